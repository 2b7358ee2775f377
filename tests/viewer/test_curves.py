"""ROIs and lines: their editing, their file, and what they show over time."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.exam import Exam, Stamps
from mri_kfcs.viewer.content.rois import Roi, read_rois

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

# Rows 2 to 5 and columns 10 to 14 of an image of 16 x 20.
BOX = Roi("box", "rectangle", np.array([[2, 10], [2, 15], [6, 15], [6, 10]]) / [16, 20])
LINE = Roi("cut", "line", np.array([[3.5, 8.5], [3.5, 16.5]]) / [16, 20])


@pytest.fixture
def ramps():
    """The box holds its frame's number plus 1, ten times that in the second slice, at 0.5 rad."""
    images = np.full((2, 4, 16, 20), 100, np.complex64)
    images[:, :, 2:6, 10:15] = np.outer([1, 10], [1, 2, 3, 4])[..., None, None] * np.exp(0.5j)
    return images


def table(bench, typing):
    typing("curves")
    bench.measure.export.click()
    with Path("curves.csv").open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))


def test_an_roi_gives_a_curve_for_each_result_and_a_table(bench, ramps, typing):
    measure = bench.measure
    bench.show("=é", ramps, uncertainty=np.full(ramps.shape, 0.25))
    upside_down = np.array([[-2, 0, 0, 9], [0, 2, 0, 9], [0, 0, 8, 9], [0, 0, 0, 1.0]])
    geometry = mri_kfcs.Geometry((2, 2, 8), upside_down, 0.05)
    bench.show("b", 2 * abs(ramps[:, 1:, ::-1]), geometry, times=[1, 2, 3])
    bench.draw(BOX)
    bench.go_to(0, 1)
    one, other = measure.curves
    np.testing.assert_allclose([*one.mean, *other.mean], [10, 20, 30, 40, 40, 60, 80], rtol=1e-6)
    assert "does not cover" in measure.note.text()
    (axes,) = measure.plot.figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (s)", "mean magnitude")
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [(0.05, 40), (0.1, 60), (0.15, 80)])
    assert not measure.plot.grab().isNull()

    header, *rows = table(bench, typing)
    assert header[:7] == ["result", "region", "slice", "frame", "time_s", "pixels", "mean"]
    assert rows[1][:6] == ["'=é", "1", "1", "1", "0.05", "20"] and len(rows) == 7
    np.testing.assert_allclose(list(map(float, rows[1][6:10])), [20, 0, 0.5, 0.5], atol=1e-4)
    assert rows[-1] == ["b", "1", "1", "3", "0.15", "20", "80", "0", "", "", "box", "", "80", ""]

    bench.manager.panels[0].visible = False
    bench.settle()
    assert [curve.stack.name for curve in measure.curves] == ["b"] and not measure.note.text()


def test_a_line_gives_its_length_and_its_profile_over_time(bench, ramps):
    layer = bench.show("a", ramps, mri_kfcs.Geometry((1.5, 4, 8)))
    bench.draw(LINE)
    bench.go_to(0, 1)
    profile = bench.measure.profiles[layer]
    np.testing.assert_allclose(profile, abs(ramps[1, :, 3, 8:17]).T, rtol=1e-5)
    assert bench.manager.sheets[layer].text.values.tolist() == ["cut: 12.0 mm"]
    assert bench.measure.plot.figure.axes[0].get_xlabel() == "time (frames)"
    assert LINE.label(bench.show("b", ramps, mri_kfcs.Geometry()).data) == "cut: 8.0 pixels"


def test_the_phases_mean_is_that_of_directions(bench):
    images = np.exp(1j * (np.pi - 0.05 + 0.1 * (-1) ** np.arange(16)))[:, None] * np.ones(
        (1, 2, 1, 20)
    )
    bench.show("a", images)
    bench.tick("phase")
    bench.draw(BOX)
    np.testing.assert_allclose(bench.measure.curves[1].mean, np.pi - 0.05, rtol=1e-5)
    np.testing.assert_allclose(bench.measure.curves[1].spread, 0.1, rtol=1e-4)


def test_rois_are_renamed_deleted_saved_and_loaded_one_by_one(bench, ramps, typing, monkeypatch):
    from qtpy.QtWidgets import QFileDialog

    measure, one = bench.measure, bench.show("a", ramps)
    bench.draw(BOX, LINE, replace(BOX, shape="ellipse"))
    other = bench.show("b", ramps[..., ::2, ::2], mri_kfcs.Geometry((4, 4, 8)))
    sheets = bench.manager.sheets
    assert [each.name for each in bench.drawing.rois] == ["box", "cut", "box (2)"]
    assert np.allclose(sheets[one].data[0], sheets[other].data[0]) and bench.is_in_view(other)
    measure.list.item(2).setText("aorta é")
    typing("rois")
    measure.save.click()
    measure.list.setCurrentRow(1)
    measure.delete.click()
    sheets[other].remove([0])
    bench.settle()
    assert sheets[one].text.values.tolist() == ["aorta é"]

    Path("rois.json").write_text(Path("rois.json").read_text(), "utf-8-sig")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("rois.json", ""))
    measure.load.click()
    rois = bench.drawing.rois
    assert [each.name for each in rois] == ["aorta é", "box", "cut", "aorta é (2)"]
    assert np.array_equal(rois[2].points, LINE.points) and rois[3].shape == "ellipse"

    bench.viewer.layers.remove(one)
    bench.viewer.layers.remove(sheets[other])
    bench.settle()
    assert list(bench.viewer.layers) == [other, sheets[other]] and len(sheets[other].data) == 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "a later mri-kfcs"),
        ({"format": "other"}, "no ROIs of ours"),
        (
            {"rois": [{"name": "a", "shape": "ellipse", "anatomical": True, "yx": [[0, 0]]}]},
            "damaged",
        ),
        (
            {"rois": [{"name": "a", "shape": "line", "anatomical": True, "yx": [[0, None]] * 2}]},
            "damaged",
        ),
    ],
)
def test_a_file_that_holds_no_rois_is_refused_by_name(here, change, words):
    Path("a.json").write_text(json.dumps({"format": "mri-kfcs ROIs", "version": 1} | change))
    with pytest.raises(mri_kfcs.KfcsError, match=rf"a\.json: .*{words}"):
        read_rois(Path("a.json"))


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        ({}, "14.4 ml in these 0.4 s"),
        ({"gated": True}, "14.4 ml a beat"),
        ({"stamps": Stamps(np.zeros((2, 8)), np.tile([2, 0, 1], (2, 3))[:, :8])}, "5.4 ml a beat"),
    ],
)
def test_an_roi_on_velocity_gives_flow_and_volume(bench, typing, facts, words):
    """The box is 20 pixels of 2 x 3 mm, so 1.2 cm²; frames are 0.05 s."""
    from mri_kfcs.data import Label

    speeds = np.array([20, 60, 10, 20, 60, 10, 20, 40])
    images = np.ones((2, 8, 16, 20), np.complex64)
    images[1, :, 2:6, 10:15] = np.exp(1j * np.pi * speeds / 100)[:, None, None]
    labels, exam = (Label(0), Label(0, set=1)), Exam(vencs=(100.0,))
    bench.show(
        "a", images, mri_kfcs.Geometry((2, 3, 8), None, 0.05, labels=labels, exam=exam, **facts)
    )
    bench.tick("velocity")
    bench.draw(BOX)
    assert f"a velocity, box: {words}" in bench.measure.note.text()
    flow = bench.measure.plot.figure.axes[0]
    assert flow.get_ylabel() == "flow (ml/s)"
    np.testing.assert_allclose(flow.lines[0].get_ydata(), 1.2 * speeds, rtol=1e-5)
    np.testing.assert_allclose(float(table(bench, typing)[-1][-1]), 48, rtol=1e-5)


@pytest.mark.parametrize("file", ["v.nii.gz", "v.dcm"])
def test_a_saved_velocity_map_gives_the_same_flow(bench, typing, file):
    flow = mri_kfcs.phantom((32, 40), frames=3, flow=80)
    bench.show("a", flow.images, flow.geometry)
    bench.viewer.layers.selection.active = bench.tick("velocity")
    typing(file)
    bench.widget.shown.save.click()
    bench.open(file)
    bench.draw(Roi("aorta", "rectangle", np.array([[6, 5], [6, 7], [8.5, 7], [8.5, 5]]) / 10))
    _, own, stored = bench.measure.curves
    assert own.flow.max() > 10
    np.testing.assert_allclose(stored.flow, own.flow, atol=0.2)
