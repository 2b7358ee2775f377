import json

import numpy as np
import pytest
from PIL import Image
from scipy.stats import norm

from mri_kfcs import paper


def test_the_appendix_figures():
    assert paper.error_gains(0.8, 0.5, [True, False, False]) == pytest.approx(
        [2.62, 1.92, 1.63], abs=0.005
    )


def test_the_detection_delay_is_the_first_that_is_sure_enough():
    def chance(steps):
        return (2 * norm.sf(np.sqrt(4 * 0.1 / (steps + 1)))) ** 2

    delay = paper.detection_delay(0.1, 2, 0.1, 1.0)
    assert chance(delay - 1) < 0.9 <= chance(delay)


def test_the_random_walks_support_follows_its_model():
    sizes = (paper.random_walk(np.random.default_rng(0), 70) != 0).sum(axis=1)
    assert sizes[[0, 1, 5, 6, 41, 69]].tolist() == [8, 10, 10, 12, 26, 26]
    sizes = (paper.random_walk(np.random.default_rng(0), 12, removals=2) != 0).sum(axis=1)
    assert sizes[[0, 1, 4, 5, 6, 10]].tolist() == [8, 10, 10, 8, 10, 8]


def test_the_bounded_power_model_has_the_papers_mean_change():
    signal = paper.bounded_power(np.random.default_rng(0), 25)
    assert abs(signal).max() == 1 and set((signal != 0).sum(axis=1)) == {20, 22}
    assert (np.diff(signal, axis=0) ** 2).sum() / 24 / 20 == pytest.approx(0.0067, abs=1e-4)


def test_misses_and_extras():
    assert paper.support_errors(np.array([1, 1, 1, 0]) > 0, np.array([1, 0, 0, 1]) > 0) == (1, 2)


def test_a_few_runs_bear_out_the_paper(run, here):
    run("paper", "-o", "out", "--runs", "8").succeeded()
    results = json.loads((here / "out/results.json").read_text())
    assert results["version"] == 1
    for name in ("random_walk_a", "random_walk_b"):
        own, genie = results[name]["kfcs"], results[name]["genie"]
        assert len(own) == 70 and np.mean(own[-10:]) < 1.4 * np.mean(genie[-10:])
    mean = {method: np.mean(errors) for method, errors in results["bounded_n59"].items()}
    assert mean["kfcs"] < min(0.015, mean["lscs"]) and min(mean["cs"], mean["gauss_dantzig"]) > 0.35
    ends = {method: np.mean(errors[21:24]) for method, errors in results["bounded_n45"].items()}
    assert ends["lscs"] > 1.5 * ends["kfcs"]
    for figure in ("figure1_stability.png", "figure2_comparison.png"):
        with Image.open(here / "out" / figure) as picture:
            assert picture.width > 800
