from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import reconstruct, simulate

MODES = pytest.mark.parametrize("options", [{}, {"preset": "fast"}, {"smooth": True}], ids=str)
REAL_SCANS = {
    "folded": {"acceleration": 6, "view": 0.75},
    "radial": {"pattern": "radial", "acceleration": 8, "view": 0.8, "delay_x": 1.1},
}


@pytest.fixture(scope="module")
def heart():
    return mri_kfcs.phantom((80, 96), 16)


def coverage_and_ranking(error, deviation, truth):
    """In the body: the share within two deviations, and the outer tenths' ratio of errors."""
    body = abs(truth).mean(axis=(0, 1)) > 0.1 * np.percentile(abs(truth), 99)
    error, deviation = error[..., body].ravel(), deviation[..., body].ravel()
    tenths = np.array_split(error[np.argsort(deviation)], 10)
    return np.mean(error < 2 * deviation), tenths[-1].mean() / tenths[0].mean()


def with_true_maps(truth, options, **sampling):
    result = reconstruct(simulate(truth, **sampling), uncertainty=True, **options)
    error = abs(result.images - truth.images)
    return coverage_and_ranking(error, result.uncertainty.images, truth.images)


@MODES
@pytest.mark.parametrize("snr", [20, 30, 50])
def test_error_bars_cover_the_errors_and_rank_them(heart, snr, options):
    covered, ranking = with_true_maps(heart, options, snr=snr)
    assert 0.9 < covered < 0.995
    assert ranking > 2


@MODES
@pytest.mark.parametrize("kind", REAL_SCANS)
def test_they_hold_with_estimated_maps_on_a_body_larger_than_the_view(kind, options):
    series = mri_kfcs.phantom((96, 96), 10)
    scan = simulate(series, true_maps=False, phase_swing=0.4, **REAL_SCANS[kind])
    result = reconstruct(replace(scan, noise=None), uncertainty=True, **options)
    found, wanted = abs(result.images), abs(scan.load_truth().images)
    gain = shading(found, wanted)
    covered, ranking = coverage_and_ranking(
        abs(gain * found - wanted), gain * result.uncertainty.images, wanted
    )
    assert 0.9 < covered < 0.995
    assert ranking > 2


def shading(found, wanted):
    """The quadratic gain that estimated maps leave open."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in found.shape[2:]), indexing="ij")
    terms = np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1)
    return terms @ np.linalg.lstsq((found[..., None] * terms).reshape(-1, 6), wanted.ravel())[0]


@MODES
def test_they_cover_the_noise_of_a_fully_sampled_scan(options):
    covered, _ = with_true_maps(mri_kfcs.phantom((48, 64), 8), options, acceleration=1, snr=25)
    assert covered > 0.9
