"""A real window, driven as a user would."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mri_kfcs
from mri_kfcs.io.writing import write_scan
from tests.server.test_server import serving
from tests.support import COMMAND, wait_until

# napari and Qt have deprecations of their own.
pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("application", "here"),
]


@pytest.fixture
def until(application):
    return lambda condition: wait_until(lambda: application.processEvents() or condition())


@pytest.fixture
def viewer(application):
    import napari

    made = napari.Viewer()
    yield made
    if made in napari.Viewer._instances:
        made.close()


@pytest.fixture
def widget(viewer):
    return viewer.window.add_plugin_dock_widget("mri-kfcs", "Reconstruct")[1]


@pytest.fixture
def long_scan(here):
    write_scan(mri_kfcs.simulate(mri_kfcs.phantom((48, 56), 100), coils=4), "it's long.h5")
    return "it's long.h5"


def test_the_manifest_is_valid():
    done = subprocess.run(
        [Path(sys.executable).with_name("npe2"), "validate", "mri-kfcs"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "valid!" in done.stdout


def test_run_cancel_and_run_again_gives_the_command_lines_result(
    viewer, widget, until, run, long_scan
):
    viewer.open(long_scan, plugin="mri-kfcs")
    assert [layer.name.split(".h5 ")[1] for layer in viewer.layers] == ["sampling", "zero-filled"]
    widget.form.fields["preset"].setCurrentText("fast")
    widget.more.fields["iterations"].setText("300")
    widget.run_button.click()
    until(lambda: widget.progress.value() > 0)
    assert "frames a second" in widget.status.text() and not widget.run_button.isEnabled()
    widget.cancel_button.click()
    until(widget.run_button.isEnabled)
    image = widget.live.layers[""].data
    assert widget.status.text() == "Cancelled" and image[0].any() and not image[-1].any()

    widget.more.fields["iterations"].setText("")
    widget.uncertainty.setChecked(True)
    widget.overlay.setChecked(True)
    widget.run_button.click()
    until(widget.run_button.isEnabled)
    run(*shlex.split(widget.command.toPlainText())[1:], "--report", "r.json").succeeded()
    for suffix, file in (("", "cine.nii.gz"), (" uncertainty", "uncertainty.nii.gz")):
        shown = viewer.layers[f"{long_scan} kfcs{suffix}"].data
        assert np.array_equal(shown.swapaxes(0, 1), mri_kfcs.read_images(file).images)
    for kind in ("support", "support change"):
        assert widget.live.layers[kind].visible and widget.live.layers[kind].data[5].any()
    viewer.dims.set_current_step(0, 7)
    size = mri_kfcs.reconstruct(mri_kfcs.read(long_scan), preset="fast").report["support_size"][7]
    assert widget.traces.captions()[0] == f"Support: {size:,} coefficients"


def test_closing_in_mid_run_is_clean(viewer, widget, until, long_scan):
    widget.add_scan(long_scan)
    widget.more.fields["iterations"].setText("300")
    widget.run_button.click()
    until(lambda: widget.progress.value() > 0)
    background = widget.background
    viewer.close()
    until(lambda: not background.thread.is_alive())
    assert type(background._outcome).__name__ == "CancelledError"


def test_an_error_is_a_readable_notification(widget, until):
    from napari.utils.notifications import notification_manager

    Path("bad.h5").write_text("nothing")
    widget.add_scan("bad.h5")
    widget.run_button.click()
    until(widget.run_button.isEnabled)
    assert notification_manager.records[-1].message.startswith("bad.h5: its content is in no known")


def test_a_line_gives_its_profile_over_time(viewer, widget, truth):
    mri_kfcs.write(truth, "a.npy")
    viewer.open("a.npy", plugin="mri-kfcs")
    widget.m_mode.draw_button.click()
    viewer.layers["M-mode line"].add_lines([[20, 10], [20, 40]])
    np.testing.assert_allclose(
        widget.m_mode.profile.values, abs(truth.images[0, :, 20, 10:41]).T, atol=1e-6
    )


def test_the_sample_opens_and_the_writer_keeps_complex_values(viewer):
    assert len(viewer.open_sample("mri-kfcs", "phantom")) == 2
    layer = viewer.open_sample("mri-kfcs", "phantom-images")[0]
    layer.save("a.npy", plugin="mri-kfcs")
    assert np.array_equal(np.load("a.npy"), mri_kfcs.phantom().images)


@pytest.mark.parametrize("factor", [1, 1e-6, 0])
def test_series_open_side_by_side_as_cines(truth, factor):
    from mri_kfcs.viewer import cine
    from mri_kfcs.viewer.window import open_window

    series = mri_kfcs.ImageSeries(truth.images * factor, truth.geometry)
    viewer = open_window({"one": series, "two": series}, truth)
    try:
        one, two = viewer.layers["one"], viewer.layers["two"]
        assert viewer.dims.axis_labels == ("time", "slice", "y", "x")
        assert tuple(one.scale[:1:-1]) == truth.geometry.voxel_size[:2]
        assert 0.7 < one.contrast_limits[1] / (factor or 1) < 1.2
        assert (one.translate != two.translate).any() and not viewer.layers["one phase"].visible
        assert viewer.layers["two error ×5"].data.max() == pytest.approx(
            (1 - factor) * abs(truth.images).max()
        )
        assert (
            viewer.canvas.overlays.scale_bar.visible
            and cine._sliders(viewer).slider_widgets[0].fps == 25
        )
    finally:
        viewer.close()


def test_a_screenshot_shows_the_images(raw, truth):
    mri_kfcs.write(truth, "a.nii")
    done = subprocess.run(
        [*COMMAND, "view", "a.nii", raw, "--screenshot", "a.png"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    with Image.open("a.png") as picture:
        canvas = np.asarray(picture.convert("L"))[100:700, 400:950]
    assert np.mean(canvas > 150) > 0.03 and np.mean(canvas < 20) > 0.1


@pytest.mark.parametrize("command", ["recon", "send"])
def test_view_shows_the_result_of_a_command(run, raw, until, monkeypatch, command):
    import napari

    shown = []

    def look():
        viewer = napari.current_viewer()
        until(lambda: viewer.layers[0].data[-1].any() and Path("a.npy").exists())
        shown.append(viewer.layers[0].data.swapaxes(0, 1))
        viewer.close()

    monkeypatch.setattr(napari, "run", look)
    with serving() as port:
        run(
            command, raw, "-o", "a.npy", "--view", *(["--port", port] * (command == "send"))
        ).succeeded()
    assert np.array_equal(shown[0], abs(np.load("a.npy")))
