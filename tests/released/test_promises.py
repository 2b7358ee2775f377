"""Programs and files made for a release keep working. Each folder here was written by one."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.batch.study import load_study
from mri_kfcs.options.config import read_config
from mri_kfcs.simulation import figures
from mri_kfcs.viewer.content.rois import read_rois
from tests.released.surface import surface
from tests.support import ROOT, distance, kspace_of

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
# The releases that have a version number of their own.
NUMBERED = {"6a28be8": "0.3.0"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, here):
    shutil.copytree(request.param, here, dirs_exist_ok=True)
    return here


def those_with(file):
    """Run a test only on the releases that wrote this file."""
    found = [path for path in RELEASES if (path / file).exists()]
    assert found, f"no release has {file}"
    return pytest.mark.parametrize("release", found, indirect=True, ids=lambda path: path.name)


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


@pytest.mark.parametrize("report", ["report.json", "results/a.json"])
def test_the_documented_command_names_the_release_of_a_report(request, release, report):
    program = re.search(r'python -c "([^"]+)"', (ROOT / "docs/upgrading.md").read_text("utf-8"))[1]
    said = subprocess.check_output([sys.executable, "-c", program, report], text=True)
    commit = request.node.callspec.params["release"].name
    assert said.strip() == NUMBERED.get(commit, commit)


def test_the_version_is_not_that_of_a_recorded_release(release):
    assert mri_kfcs.__version__ != loaded("report.json")["mri_kfcs_version"]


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
    now, stored = np.load("now.npy"), mri_kfcs.read_images("images.npy").images
    # Each is 7 to 10% from the truth, so a better filter may differ by nearly as much.
    assert distance(now, stored) < 0.07
    assert np.vdot(stored, now) / np.vdot(stored, stored) == pytest.approx(1, abs=0.015)


def test_stored_images_show_the_phantom(release):
    truth = abs(mri_kfcs.phantom((20, 24), 4).images)
    assert distance(abs(mri_kfcs.read_images("images.npy").images), truth[:, :3]) < 0.3
    batch = mri_kfcs.read_images("results/a.nii.gz")
    assert distance(batch.images, truth) < 0.3
    assert batch.geometry.voxel_size == pytest.approx((12.5, 12.45, 8))


@those_with("images.mat")
def test_a_matlab_file_keeps_its_axes_and_its_geometry(release):
    series = mri_kfcs.read_images("images.mat")
    assert distance(series.images, np.load("images.npy")) < 1e-5
    assert series.geometry.voxel_size == pytest.approx((12.5, 12.45, 8))
    assert series.geometry.frame_time == pytest.approx(0.04)


@those_with("results/.mri-kfcs-batch/study")
def test_a_study_that_was_moved_knows_its_scans(release):
    [row] = load_study(release / "results")
    assert not row.inherited and str(release.resolve() / "study" / "a.npz") in row.places
    assert (row.label, row.output_name, row.choices) == ("study/a.npz", "a.nii.gz", "preset=fast")
    assert (row.outcome.status, row.outcome.figures["acceleration"]) == ("skipped", 2)


def test_a_finished_batch_stays_finished_under_a_new_version(release, run, monkeypatch):
    monkeypatch.setattr(mri_kfcs, "__version__", "99.0.0")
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


@those_with("rois.json")
def test_rois_open_whole(release):
    pool, septum, centre = read_rois(release / "rois.json")
    assert (pool.name, pool.shape, septum.name) == ("blood pool", "ellipse", "septum µ")
    assert septum.points.tolist() == [[0.1, 0.2], [0.4, 0.6]] and septum.is_line
    assert np.argwhere(pool.mask((100, 100))).mean(axis=0) == pytest.approx([39.5, 54.5], abs=0.5)
    assert pool.anatomical and not centre.anatomical


@those_with("check/results.json")
def test_a_validation_keeps_its_keys(release, run):
    run("validate", "study/a.npz", "-o", "now", "--preset", "fast").succeeded()
    before, now = loaded("check/results.json"), loaded("now/results.json")
    assert kinds(before) <= kinds(now)
    assert now["held_out"]["sense"] == pytest.approx(before["held_out"]["sense"], rel=0.01)
