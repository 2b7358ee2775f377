"""Programs and files made for a release keep working. Each folder here was written by one."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.options.config import read_config
from mri_kfcs.simulation import figures
from tests.released.surface import surface
from tests.support import distance, kspace_of

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, here):
    shutil.copytree(request.param, here, dirs_exist_ok=True)
    return here


def loaded(path):
    return json.loads(Path(path).read_text())


def kinds(value, prefix=""):
    """Each key's path, with the type of its value unless that is null."""
    if isinstance(value, dict):
        return {found for key, each in value.items() for found in kinds(each, f"{prefix}/{key}")}
    if isinstance(value, list):
        return {(prefix, list)}.union(*(kinds(each, f"{prefix}/*") for each in value))
    return {(prefix, None)} | ({(prefix, type(value))} if value is not None else set())


def test_names_arguments_and_flags_are_all_there(release):
    today = surface()
    for name, arguments in loaded("surface.json").items():
        assert set(arguments) <= set(today[name]), name


def test_a_config_gives_its_options(release):
    options = {"preset": "fast", "calibration_frames": 4, "frames": "0:3"}
    assert read_config(release / "config.toml") == options


def test_a_scan_opens_whole(release):
    scan = mri_kfcs.read("study/a.npz")
    with np.load("study/a.npz") as stored:
        np.testing.assert_array_equal(kspace_of(scan), stored["kspace"][0])
        np.testing.assert_array_equal(scan.load_maps(0), stored["maps"][0])
    assert scan.geometry.voxel_size == pytest.approx((12.5, 12.45, 8))
    assert scan.geometry.frame_time == pytest.approx(0.04)


def test_a_report_keeps_its_keys_and_the_images_their_scale(release, run):
    words = "study/a.npz --config config.toml -o now.npy --report now.json"
    run("recon", *words.split()).succeeded()
    assert kinds(loaded("report.json")) <= kinds(loaded("now.json"))
    assert distance(np.load("now.npy"), mri_kfcs.read_images("images.npy").images) < 0.15


def test_a_finished_batch_stays_finished(release, run):
    state = loaded(next(release.glob("results/.mri-kfcs-batch/*.json")))
    stamps = {  # Git keeps no times of change.
        "study/a.npz": state["recipe"]["inputs"][0][1],
        "results/a.nii.gz": state["outputs"]["output"],
        "results/a.json": state["outputs"]["report"],
    }
    for name, [[_, time]] in stamps.items():
        os.utime(name, ns=(time, time))

    def row():
        with Path("results/summary.csv").open(encoding="utf-8-sig") as stream:
            return next(csv.DictReader(stream))

    before = row()
    run("batch", "study", "-o", "results", "--preset", "fast").succeeded()
    assert (before | {"status": "skipped"}).items() <= row().items()
    assert mri_kfcs.read_images("results/a.nii.gz").images.shape == (1, 4, 20, 24)


def test_the_papers_results_are_drawn(release):
    results = loaded("paper/results.json")
    drawn = [
        list(line.get_ydata())
        for figure in (figures.stability_figure(results), figures.comparison_figure(results))
        for axes in figure.axes
        for line in axes.lines
    ]
    assert results["bounded_n45"]["kfcs"] in drawn and results["random_walk_a"]["kfcs"] in drawn
