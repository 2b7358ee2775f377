"""Each front end shows each warning once, and nothing below a front end logs one."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.errors import KfcsError
from mri_kfcs.io.faults import note
from mri_kfcs.io.images.pseudonyms import KEY_VARIABLE
from mri_kfcs.io.reading import open_images, open_scan
from mri_kfcs.io.writing import write_scan
from mri_kfcs.pipeline.job import Job
from mri_kfcs.viewer.content.opening import open_file
from tests.io.test_exam import document, first

EARLY = "--frames 0:99 ends early, at 5: there are only 6"
QUICK = "--method", "zero-filled"


def test_warnings_travel_with_what_was_opened_and_are_not_logged(raw, truth, caplog):
    mri_kfcs.write(truth, "a.nii")
    options = mri_kfcs.ReadOptions(frames="0:99")
    assert open_scan(raw, options).warnings == open_images("a.nii", options).warnings == (EARLY,)
    assert open_file(str(raw), options).warnings == open_file("a.nii", options).warnings == [EARLY]
    assert not caplog.records


def test_python_logs_a_warning_once_however_often_its_scan_is_used(raw, truth, caplog):
    scan = mri_kfcs.read("scan.h5", frames="0:99")
    result = mri_kfcs.reconstruct(mri_kfcs.read(scan, slice=0), method="zero-filled")
    assert result.report["warnings"] == [EARLY]
    mri_kfcs.write(mri_kfcs.read_images(truth, frames="0:99"), "a.nii", frame_time=0.1)
    assert caplog.messages == [f"scan.h5: {EARLY}", f"images: {EARLY}"]


def test_a_warning_that_arises_as_frames_are_loaded_is_logged_once(raw, caplog):
    scan = mri_kfcs.read("scan.h5")

    def load_frame(index, time):
        note(scan, "a frame is odd")
        return scan.load_frame(index, time)

    mri_kfcs.reconstruct(replace(scan, load_frame=load_frame), method="zero-filled")
    assert caplog.messages == ["scan.h5: a frame is odd"]


def test_recon_shows_a_readers_warning_before_the_work_and_not_again(run, raw, monkeypatch, capfd):
    before = []

    def reconstruct(*arguments, plain=Job.reconstruct):
        before.append(capfd.readouterr().err)
        return plain(*arguments)

    monkeypatch.setattr(Job, "reconstruct", reconstruct)
    ran = run("recon", "scan.h5", "-o", "a.npy", "--frames", "0:99", *QUICK).succeeded()
    assert before == [f"warning: scan.h5: {EARLY}\n"] and not ran.err


def test_the_warnings_about_a_file_that_is_refused_are_not_lost(run, raw, caplog):
    with pytest.raises(KfcsError, match="--voxel-size"):
        mri_kfcs.read("scan.h5", frames="0:99", voxel_size="1")
    assert caplog.messages == [f"scan.h5: {EARLY}"]
    ran = run("recon", "scan.h5", "-o", "missing/a.npy", "--frames", "0:99")
    ran.refused("missing")
    assert ran.err.count(EARLY) == 1


def test_the_lack_of_a_key_is_told_once_for_all_outputs(run, here, monkeypatch):
    first(document())  # It leaves a.mrd, which names a patient.
    monkeypatch.delenv(KEY_VARIABLE)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(here / "a.mrd"))
    ran = run("recon", "a.mrd", "-o", "a.dcm", "--phase", "p.dcm", "--report", "a.json", *QUICK)
    assert ran.succeeded().err.count(KEY_VARIABLE) == 1
    assert KEY_VARIABLE in json.loads(Path("a.json").read_text())["warnings"][-1]
    ran = run("simulate", "a.mrd", "-o", "b.h5", "--acceleration", 1, "--truth", "t.dcm")
    assert ran.succeeded().err.count(KEY_VARIABLE) == 1


def test_compare_warns_once_of_a_mask_that_lies_elsewhere(run, truth):
    moved = np.eye(4)
    moved[0, 3] = 1
    for name, affine in {"a": np.eye(4), "b": np.eye(4), "mask": moved}.items():
        series = mri_kfcs.ImageSeries(truth.images, mri_kfcs.Geometry(affine=affine))
        mri_kfcs.write(series, f"{name}.nii")
    ran = run("compare", "a.nii", "b.nii", "--reference", "a.nii", "--mask", "mask.nii")
    (line,) = ran.succeeded().err.splitlines()
    assert line.startswith("warning: the mask: by the affines")


def test_validate_warns_once_of_its_slices(raw, caplog):
    mri_kfcs.validate("scan.h5", methods="zero-filled", slice="0:9", frames="0:99")
    slices = "--slice 0:9 ends early, at 0: there are only 1"
    assert caplog.messages == [f"scan.h5: {EARLY}", f"scan.h5: {slices}"]


def test_a_batch_records_the_warnings_of_its_reader_and_its_comparison(run, scan, truth):
    write_scan(replace(scan, geometry=mri_kfcs.Geometry.of_planes(np.eye(4)[None], 0.1)), "scan.h5")
    moved = mri_kfcs.read("scan.h5").geometry.affine.copy()
    moved[:, 3] += moved[:, 0]
    mri_kfcs.write(mri_kfcs.ImageSeries(truth.images, mri_kfcs.Geometry(affine=moved)), "t.nii")
    Path("scans.csv").write_text("input,reference\nscan.h5,t.nii\n")
    ran = run("batch", "scans.csv", "-o", "out", "--frames", "0:99", *QUICK).succeeded()
    page = Path("out/index.html").read_text("utf-8")
    for warning in (EARLY, "against t.nii: by the affines"):
        assert ran.err.count(warning) == 1 and warning in page
