"""Runs are kept, named and compared, and options and warnings stay with their files."""

import json
import shlex
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.io.writing import write_scan
from mri_kfcs.pipeline import scan as driver
from mri_kfcs.viewer.canvas import cine
from tests.support import centred_fft, kspace_of
from tests.viewer.test_curves import BOX

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture
def two_slices(scan, here):
    """The second is three times as bright."""
    kspace = kspace_of(scan)
    write_scan(mri_kfcs.Scan.from_arrays(np.array([kspace, 3 * kspace])), "two.npz")
    return "two.npz"


@pytest.fixture
def small(scan, here):
    write_scan(scan, "scan.npz")
    return "scan.npz"


def test_scans_of_one_name_and_their_runs_keep_their_own_names_and_layers(bench, scan, run):
    for folder in ("p01", "p02"):
        Path(folder).mkdir()
        write_scan(scan, f"{folder}/scan.npz")
    bench.open("p01/scan.npz")
    bench.widget.uncertainty.setChecked(True)
    first = bench.run(preset="fast")
    run(*shlex.split(first.command)[1:]).succeeded()
    bench.open("p02/scan.npz")
    bench.widget.uncertainty.setChecked(False)
    second = bench.run()

    files = bench.widget.chooser.files
    assert [files.itemText(at) for at in range(files.count())] == ["p01/scan.npz", "p02/scan.npz"]
    name = "p01/scan.npz #1 kfcs fast"
    assert bench.panels() == [name, f"{name} uncertainty", "p02/scan.npz #2 kfcs fast"]
    assert all(map(bench.is_in_view, bench.manager.panels))
    assert [each.colorbar.visible for each in bench.manager.panels] == [False, True, False]
    for layer, file in zip(
        bench.manager.panels, ["cine.nii.gz", "uncertainty.nii.gz"], strict=False
    ):
        shown = np.asarray(layer.data).swapaxes(0, 1)
        assert np.array_equal(shown, mri_kfcs.read_images(file).images)
    assert bench.widget.shown.dataset is second
    assert not bench.widget.shown.ticks["uncertainty"].isEnabled()

    bench.widget.shown.list.setCurrentRow(1)
    bench.go_to(3)
    sizes = bench.widget.traces.figure.axes[0]
    assert sizes.lines[0].get_ydata().tolist() == first.report["support_size"]
    assert "support" in sizes.get_ylabel() and sizes.get_xlabel() == "time (s)"
    assert np.array_equal(bench.seen(bench.tick("support")), first.support[0, 3])
    bench.widget.shown.save_report(first, Path("r.json"))
    assert json.loads(Path("r.json").read_text())["input"]["file"] == "p01/scan.npz"
    bench.viewer.layers[name].name = "mine"
    bench.settle()
    assert bench.panels()[:2] == ["mine", "mine uncertainty"]


def test_a_cancelled_run_is_marked_and_replaces_nothing(
    bench, small, until, monkeypatch, typing, messages
):
    bench.open(small)
    finished = bench.run(preset="fast")
    kept, whole, go_on = finished.images.copy(), driver.reconstruct_scan, threading.Event()

    def halting(scan, config, on_frame, check_cancelled):
        def pass_on(frame):
            on_frame(frame)
            if frame.time == 1:
                go_on.wait(180)
                check_cancelled()

        return whole(scan, config, pass_on, check_cancelled)

    monkeypatch.setattr(driver, "reconstruct_scan", halting)
    bench.draw(BOX)
    bench.widget.run_button.click()
    until(lambda: bench.widget.jobs.progress.value() == 2)
    bench.widget.jobs.cancel_button.click()
    go_on.set()
    bench.go_to(4)
    assert bench.panels() == ["scan.npz #1 kfcs fast", "scan.npz #2 kfcs fast (partial)"]
    assert np.array_equal(finished.images, kept) and "not reconstructed" in bench.lacks()
    assert bench.status().startswith("Cancelled after 2 of 6")
    assert [len(each.mean) for each in bench.measure.curves] == [6, 2]
    typing("part.npy")
    bench.widget.shown.save.click()
    assert np.array_equal(np.load("part.npy"), kept[:, :2])
    assert "only 2 of 6 frames" in messages()[-1]


def test_a_part_lies_at_its_own_slice_and_frames(bench, two_slices):
    bench.open(two_slices)
    bench.run(method="zero-filled", slice="-1", frames="2:5")
    (layer,) = bench.manager.panels
    wanted = mri_kfcs.reconstruct(two_slices, method="zero-filled", slice="1", frames="2:5")
    bench.go_to(3, 1)
    assert np.array_equal(bench.seen(layer), abs(wanted.images[0, 1]))
    assert bench.panels() == ["two.npz #1 zero-filled"] and bench.lacks() == [""]
    for place, words in (((3, 0), "has no slice 0"), ((0, 1), "has no frame 0")):
        bench.go_to(*place)
        assert words in bench.lacks() and not bench.seen(layer).any()


def test_two_runs_give_their_difference_where_both_have_images(bench, two_slices, messages):
    bench.open(two_slices)
    one = bench.run(method="zero-filled")
    bench.widget.shown.difference.click()
    assert "takes two results" in messages()[-1]
    other = bench.run(method="view-sharing", slice="1")
    bench.widget.shown.difference.click()
    bench.go_to(4, 1)
    first, second, layer = bench.manager.panels
    assert (
        layer.name == "two.npz #1 zero-filled − #2 view-sharing slice=1" and layer.colorbar.visible
    )
    assert np.array_equal(bench.seen(layer), abs(one.images[1, 4]) - abs(other.images[0, 4]))
    assert first.contrast_limits == second.contrast_limits
    bench.go_to(4, 0)
    assert "not in both" in bench.lacks()


def test_a_volume_opens_on_its_middle_slice_to_scale_and_with_true_counts(bench):
    """Its k-space has gaps along kz, so it is reconstructed as 16 planes across x."""
    volume = np.random.default_rng(1).random((5, 12, 16)) / 10
    volume[2, 4:8, 5:12], volume[1:4, 5:7, 7:10] = 1, 2
    mask = np.random.default_rng(0).random((3, 1, 5, 12, 1)) < 0.5
    mask[np.arange(5) % 3, :, np.arange(5)] = True
    np.save("v.npy", (mask * centred_fft(volume, (0, 1, 2))).astype(np.complex64))
    options = {"axes": "t,coil,kz,y,x", "voxel_size": "2,3,7"}
    bench.widget.chooser.choose("v.npy")
    bench.set(**options)
    bench.widget.reload.click()
    bench.settle()
    assert bench.viewer.dims.nsteps == (3, 5, 12, 16) and bench.viewer.dims.current_step[1] == 2
    np.testing.assert_allclose(bench.seen(bench.tick("time average")), volume[2], atol=1e-5)
    bench.run(method="zero-filled")
    wanted = mri_kfcs.reconstruct("v.npy", method="zero-filled", **options)
    layer = bench.manager.panels[-1]
    assert layer.name == "v.npy #1 zero-filled" and bench.status() == "Done: 3 frames of 5 slices"
    assert np.array_equal(np.asarray(layer.data), abs(wanted.images).swapaxes(0, 1))
    assert bench.viewer.dims.nsteps[:2] == (3, 5) and tuple(layer.scale[1:]) == (7, 3, 2)


def test_runs_that_differ_in_a_further_option_say_so_and_share_their_window(bench, small):
    bench.open(small)
    bench.run(method="cs", iterations="2")
    assert bench.panels() == ["scan.npz #1 cs"]
    bench.run(wavelet="haar")
    assert bench.panels() == ["scan.npz #1 cs", "scan.npz #2 cs wavelet=haar"]
    one, other = bench.manager.panels
    bench.widget.window_level.slider.setValue((0.1, 0.3))
    span = other.contrast_limits_range[1]
    assert one.contrast_limits == other.contrast_limits == pytest.approx([0.1 * span, 0.3 * span])
    one.gamma = 0.5
    assert other.gamma == 0.5


def test_validate_gives_the_commands_figures_and_shows_its_maps(bench, scan):
    kspace = np.tile(kspace_of(scan), (3, 1, 1, 1))[:14]
    write_scan(mri_kfcs.Scan.from_arrays(np.array([kspace[::-1], kspace])), "two.npz")
    bench.open("two.npz")
    bench.go_to(0, 1)
    bench.set(method="view-sharing")
    bench.widget.validate_button.click()
    bench.settle()
    wanted = mri_kfcs.validate("two.npz", "check", method="view-sharing", slice="1")
    name = "two.npz validation of view-sharing"
    assert bench.panels()[1:] == [f"{name} response", f"{name} SNR"]
    _, response, snr = bench.manager.panels
    assert np.allclose(bench.seen(snr), mri_kfcs.read_images("check/snr.nii.gz").images[0, 0])
    x, y = np.transpose(wanted["slices"][0]["response"]["spots"])
    assert bench.seen(response)[y, x].mean() > 0.3 > 10 * np.median(abs(bench.seen(response)))
    assert f"response {wanted['response']['view-sharing']:.0%}" == bench.captions()[1].notes
    assert f"sense: held-out error {wanted['held_out']['sense']:.1%}" in bench.status()


def test_the_shown_slices_maps_come_first_and_nothing_waits_for_the_others(
    bench, scan, until, monkeypatch
):
    from mri_kfcs.pipeline import maps

    write_scan(mri_kfcs.Scan.from_arrays(np.array([kspace_of(scan)] * 3)), "three.npz")
    asked, go_on = [], threading.Semaphore(0)

    def slowly(scan, _, index):
        asked.append(index)
        assert go_on.acquire(timeout=180)
        return np.full((1, 4, *scan.grid), index + 1.0)

    monkeypatch.setattr(maps, "slice_maps", slowly)
    bench.open("three.npz")
    bench.widget.shown.ticks["maps"].click()
    assert bench.status() == "Working on: Coil maps"
    go_on.release()
    bench.settle()
    layer = bench.manager.panels[-1]
    assert asked == [1] and (bench.seen(layer) == 2).all() and bench.status() == "Ready"
    bench.widget.window_level.montage.setCurrentText("All slices")
    until(lambda: bench.lacks()[-1] == "working: 1 of 3" and "Coil maps" in bench.status())
    go_on.release(2)
    bench.settle()
    assert bench.seen(layer)[::48, ::56].tolist() == [[1, 2], [3, 0]] and bench.lacks()[-1] == ""


def test_options_belong_to_their_scan_and_opening_it_again_chooses_it(bench, small, two_slices):
    fields = bench.widget.form.fields
    bench.open(small)
    bench.set(maps="maps.npy", noise_std="0.5", wavelet="haar")
    titles = [each.text() for each in bench.widget.form.groups.values() if "set)" in each.text()]
    assert titles == ["Coils and sampling (1 set)", "Tuning (2 set)"]
    bench.open(two_slices)
    assert [fields[name].text() for name in ("maps", "noise_std", "wavelet")] == ["", "", "haar"]
    bench.open(Path(small).absolute())
    assert (
        bench.widget.chooser.files.currentText() == small
        and bench.widget.chooser.files.count() == 2
    )
    assert [fields[name].text() for name in ("maps", "noise_std")] == ["maps.npy", "0.5"]
    assert sorted(bench.panels()) == ["scan.npz time average", "two.npz time average"]


def test_every_warning_of_the_reader_and_of_the_report_is_shown(bench, small, monkeypatch):
    box, whole = bench.widget.warnings, driver.reconstruct_scan
    bench.open(small)
    assert not box.isVisibleTo(bench.widget)
    bench.set(frames="2:40")
    bench.widget.reload.click()
    bench.settle()
    assert box.isVisibleTo(bench.widget) and box.text().count("--frames 2:40 ends early") == 1

    def doubting(*arguments, **options):
        result = whole(*arguments, **options)
        doubts = {"warnings": ["one doubt", "and another"], "misfit": [1, None, 1, 7.5]}
        return replace(result, report=result.report | doubts)

    monkeypatch.setattr(driver, "reconstruct_scan", doubting)
    bench.run(method="zero-filled")
    assert all(each in box.text() for each in ("one doubt", "and another", "ends early"))
    misfits = bench.widget.traces.figure.axes[-1]
    assert "misfit" in misfits.get_ylabel()
    np.testing.assert_allclose(misfits.lines[0].get_xydata()[-1], (5 * 0.04, 7.5))


def test_what_was_corrected_is_plotted_for_the_present_slice(bench, two_slices, monkeypatch):
    whole = driver.reconstruct_scan

    def correcting(*arguments, **options):
        result = whole(*arguments, **options)
        result.report.pop("interference", None)
        lists = {"spikes": [0] * 6 + [3, 0, None, 0, 1, 0], "readout_phase": [0.1] * 6 + [0] * 6}
        return replace(result, report=result.report | lists | {"readout_gain": [None] * 12})

    monkeypatch.setattr(driver, "reconstruct_scan", correcting)
    bench.open(two_slices)
    bench.run(method="zero-filled")
    for place, word, sizes in ((0, "phase", [0.1] * 6), (1, "spikes", [3, 0, 0, 0, 1, 0])):
        cine.go_to(bench.viewer, slice=place)
        bench.settle()
        [axes] = [each for each in bench.widget.traces.figure.axes if each.patches]
        assert word in axes.get_ylabel()
        assert [bar.get_height() for bar in axes.patches] == sizes


def test_a_failed_run_leaves_a_message_and_no_layer(bench, small, messages):
    bench.open(small)
    bench.set(maps="absent.npy")
    bench.widget.run_button.click()
    bench.settle()
    assert messages()[-1].startswith("absent.npy: ") and bench.widget.run_button.isEnabled()
    assert bench.panels() == ["scan.npz time average"]


def test_a_name_that_looks_like_html_stays_text(bench, scan, messages):
    from qtpy import QtGui
    from qtpy.QtCore import Qt
    from qtpy.QtWidgets import QLabel

    name = "<h1>a&lt;b\n.npz"
    write_scan(scan, name)
    bench.open(name)
    bench.set(frames="2:40", slice="7")
    bench.widget.reload.click()
    tip = bench.widget.chooser.files.itemData(0, Qt.ItemDataRole.ToolTipRole)
    assert QtGui.Qt.mightBeRichText(name)
    for text in (bench.panels()[0], messages()[-1], tip):
        assert not QtGui.Qt.mightBeRichText(text)
        assert "<h1>a&lt;b\\n.npz" in text.replace("\u2060", "")
    assert bench.captions()[0].name == "<h1>a&lt;b\\n.npz time average"
    named = [each for each in bench.widget.findChildren(QLabel) if "<h1>" in each.text()]
    assert named and all(each.textFormat() == Qt.TextFormat.PlainText for each in named)
