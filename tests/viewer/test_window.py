"""A real window, driven as a user would."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mri_kfcs
from mri_kfcs.io.writing import write_scan
from tests.server.test_server import serving
from tests.support import COMMAND, kspace_of

# napari and Qt have deprecations of their own.
pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("application", "here"),
]


@pytest.fixture
def viewer(application):
    import napari

    made = napari.Viewer()
    made.window.resize(1100, 640)
    yield made
    if made in napari.Viewer._instances:
        made.close()


@pytest.fixture
def window(application):
    """The bench in the window of the view command."""
    from mri_kfcs.viewer.controls.docking import dock
    from mri_kfcs.viewer.window import new_viewer, settle
    from tests.viewer.bench import Bench

    made = new_viewer()
    settle(made)
    yield Bench(made, dock(made))
    made.close()


def drop(viewer, file):
    """Returns the bench with the widget that the scan has brought."""
    from tests.viewer.bench import Bench

    viewer.open(file, plugin="mri-kfcs")
    bench = Bench(viewer, viewer.window.dock_widgets["Reconstruct (mri-kfcs)"])
    bench.settle()
    return bench


def pixel(bench, layer, place):
    from qtpy.QtCore import QPoint

    low, high = bench.box(layer)
    y, x = low + np.array(place) * (high - low)
    return QPoint(round(x), round(y))


def drag(bench, layer, *places):
    """With the mouse, through places in parts of the layer's panel."""
    from qtpy.QtCore import Qt
    from qtpy.QtTest import QTest

    canvas = bench.viewer.window._qt_viewer.canvas.native
    points = [pixel(bench, layer, place) for place in places]
    QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=points[0])
    for point in points[1:]:
        # A move that comes too soon is dropped. The second wait ends napari's pause between two,
        # even if the first went by in drawing.
        QTest.qWait(20)
        QTest.qWait(20)
        QTest.mouseMove(canvas, point)
    QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=points[-1])
    bench.settle()


def pop_ups():
    from napari._qt.dialogs.qt_notification import NapariQtNotification
    from qtpy.QtWidgets import QApplication

    return [
        x for x in QApplication.allWidgets() if type(x) is NapariQtNotification and x.isVisible()
    ]


def likeness(bench, layer):
    """Of the canvas where the layer lies, to what the layer holds."""
    (top, left), (bottom, right) = bench.box(layer).round()
    canvas = Image.fromarray(bench.viewer.screenshot(flash=False)).convert("L")
    wanted = bench.seen(layer).clip(*layer.contrast_limits)
    shown = canvas.crop((left, top, right, bottom)).resize(wanted.shape[::-1])
    return np.corrcoef(np.ravel(shown), wanted.ravel())[0, 1]


def test_the_manifest_is_valid():
    done = subprocess.run(
        [Path(sys.executable).with_name("npe2"), "validate", "mri-kfcs"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "valid!" in done.stdout


def test_from_a_dropped_scan_to_saved_results_in_plain_napari(viewer, raw, typing, messages):
    from napari._app_model import get_app_model

    from mri_kfcs.viewer.canvas import cine

    bench = drop(viewer, raw)
    (preview,) = bench.manager.panels
    assert bench.is_in_view(preview) and likeness(bench, preview) > 0.9
    run = bench.run(preset="fast")
    (image,) = bench.manager.panels
    assert bench.is_in_view(image) and likeness(bench, image) > 0.9

    typing("x.nii.gz")
    get_app_model().commands.execute_command(
        "napari.window.file.save_layers_dialog.selected"
    ).result()
    assert np.array_equal(mri_kfcs.read_images("x.nii.gz").images, abs(run.images))

    # A coil slider comes in front of time's, which must still be the one that plays.
    sliders = viewer.window._qt_viewer.dims
    cine.play(viewer)
    bench.tick("log k-space")
    assert viewer.dims.axis_labels[viewer.dims.last_used] == "time"
    assert sliders.slider_widgets[1].fps == 25 and not messages()


def test_two_hearts_are_zoomed_probed_and_measured_together(window, truth, until):
    from qtpy.QtTest import QTest

    bench, images = window, abs(truth.images)
    one, other = bench.show("one", images), bench.show("other", 0.9 * images[..., ::-1, :])
    canvas = bench.viewer.window._qt_viewer.canvas.native
    assert canvas.window().height() <= 768 and canvas.width() > 0.65 * canvas.window().width()
    camera = bench.viewer.scene.camera
    camera.zoom, camera.center = 0.6 * camera.zoom, (10, -15)
    assert likeness(bench, one) > 0.9 and likeness(bench, other) > 0.9
    bench.manager.fit()

    bench.viewer.layers.selection.active, bench.viewer.mouse_over_canvas = one, True
    wanted = f"other   slice 0, frame 0, x 20, y 30: {0.9 * images[0, 0, 47 - 30, 20]:.4g}"

    def is_told():
        QTest.mouseMove(canvas, pixel(bench, other, (0.1, 0.1)))
        QTest.qWait(20)
        QTest.mouseMove(canvas, pixel(bench, other, (30.5 / 48, 20.5 / 56)))
        QTest.qWait(50)
        return bench.viewer.status == wanted

    until(is_told)

    # A drag draws on whichever panel it begins, and does not pan.
    centre = camera.center
    bench.measure.tools["add_ellipse"].click()
    drag(bench, other, (0.25, 0.25), (0.5, 0.5), (0.75, 0.75))
    assert [each.pixels for each in bench.measure.curves] == [
        pytest.approx(np.pi * 12 * 14, rel=0.1)
    ] * 2
    drag(bench, one, (0.5, 0.5), (0.55, 0.5), (0.6, 0.5))
    np.testing.assert_allclose(bench.drawing.rois[0].points.mean(axis=0), (0.6, 0.5), atol=0.02)
    bench.measure.tools["add_line"].click()
    drag(bench, one, (0.1, 0.25), (0.1, 0.5), (0.1, 0.75))
    for sheet in bench.manager.sheets.values():
        name, length = sheet.text.values[1].split(": ")
        assert name == "line 1" and float(length.removesuffix(" mm")) == pytest.approx(56, abs=1.5)
    assert camera.center == centre and all(map(bench.is_in_view, (one, other)))


def test_no_button_is_cut_off_when_its_tab_is_first_shown(window, application):
    from qtpy.QtWidgets import QPushButton

    tabs = window.widget.tabs
    for at in range(tabs.count()):
        tabs.setCurrentIndex(at)
        application.processEvents()
        for each in filter(QPushButton.isVisible, tabs.findChildren(QPushButton)):
            assert each.mapTo(tabs, each.rect().topRight()).x() < tabs.width(), each.text()
            assert each.width() >= each.fontMetrics().horizontalAdvance(each.text())


def test_a_small_panel_hides_no_line_of_kspace(window, until):
    """Every fourth of 512 lines, on less than a pixel for each."""
    kspace = np.zeros((1, 1, 512, 512), np.complex64)
    kspace[..., ::4, :] = np.exp(-np.hypot(*np.ogrid[-256:256:4, -256:256]) / 40)
    write_scan(mri_kfcs.Scan.from_arrays(kspace), "k.npz")
    window.open("k.npz")
    layer = window.tick("sampling")
    window.viewer.scene.camera.zoom = 0.66
    until(lambda: layer.data.widening == (2, 2))
    (top, left), (bottom, right) = window.box(layer).round().astype(int)
    column = window.viewer.screenshot(flash=False)[top - 2 : bottom + 2, (left + right) // 2, 0]
    assert np.count_nonzero(np.diff((column > 100).astype(int)) == 1) == 128


def test_the_window_lives_during_a_read_and_may_close_in_mid_run(viewer, until, monkeypatch):
    from qtpy.QtCore import QTimer

    from mri_kfcs.viewer import plugin

    write_scan(mri_kfcs.simulate(mri_kfcs.phantom((48, 56), 100), coils=2), "long.npz")
    ticked, whole = threading.Event(), plugin.open_file

    def slowly(file):
        assert ticked.wait(180)
        return whole(file)

    monkeypatch.setattr(plugin, "open_file", slowly)
    QTimer.singleShot(0, ticked.set)
    bench = drop(viewer, "long.npz")
    bench.set(iterations="300")
    bench.widget.run_button.click()
    until(lambda: bench.widget.jobs.progress.value() > 0)
    background = bench.widget.jobs.background
    viewer.close()
    until(lambda: not background.thread.is_alive())
    assert type(background._outcome).__name__ == "CancelledError"


def test_a_file_that_needs_options_gets_them_and_its_run_outlives_the_widget(
    viewer, scan, application, monkeypatch
):
    from napari._qt.dialogs.qt_notification import NapariQtNotification
    from qtpy.QtCore import QEvent

    from mri_kfcs.viewer.controls.docking import dock

    monkeypatch.setattr(NapariQtNotification, "DISMISS_AFTER", 3_600_000)
    np.save("k.npy", kspace_of(scan))
    bench = drop(viewer, "k.npy")
    assert "--axes" in bench.status() and not viewer.layers
    field = bench.widget.form.fields["axes"]
    assert field.isVisible() and bench.widget.focusWidget() is field
    assert [title for title, x in bench.widget.form.groups.items() if x.isExpanded()] == [
        "What the file does not say"
    ]
    assert pop_ups()
    run = bench.run(axes="t,coil,y,x", method="zero-filled")
    assert not pop_ups()
    viewer.window.remove_dock_widget(bench.widget)
    bench.widget.deleteLater()
    application.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    bench.manager.arrange()
    viewer.dims.set_current_step(0, 2)
    assert dock(viewer).shown.dataset is run


def test_the_samples_open_and_the_writer_keeps_complex_values():
    from mri_kfcs.viewer import plugin

    assert plugin.sample_scan()[0][0].dataset.is_scan
    data, options, _ = plugin.sample_images()[0]
    plugin.write_layer("a.npy", data, options)
    assert np.array_equal(np.load("a.npy"), mri_kfcs.phantom().images)
    plugin.write_layer("b.npy", np.ones((3, 4, 5)), {})
    assert np.load("b.npy").shape == (1, 3, 4, 5)


def test_a_screenshot_shows_the_images(raw, truth):
    mri_kfcs.write(truth, "a.nii")
    done = subprocess.run(
        [*COMMAND, "view", "a.nii", raw, "--screenshot", "a.png"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    with Image.open("a.png") as picture:
        canvas = np.asarray(picture.convert("L"))[100:650, 50:950]
    assert np.mean(canvas > 150) > 0.03 and np.mean(canvas < 20) > 0.1


def test_an_unknown_kind_is_refused(run):
    run("view", "a.cfl", "--as", "maps").refused("--as", "k-space or images")


@pytest.mark.parametrize("command", ["recon", "send"])
def test_view_shows_the_result_of_a_command(run, raw, until, monkeypatch, command):
    import napari

    shown = []

    def look():
        viewer = napari.current_viewer()
        until(lambda: viewer.layers and "partial" not in viewer.layers[0].name)
        shown.append(np.asarray(viewer.layers[0].data).swapaxes(0, 1))
        viewer.close()

    monkeypatch.setattr(napari, "run", look)
    with serving() as port:
        run(
            command, raw, "-o", "a.npy", "--view", *(["--port", port] * (command == "send"))
        ).succeeded()
    assert np.array_equal(shown[0], abs(np.load("a.npy")))


def test_send_prints_a_warning_once_and_shows_it_in_its_window(
    run, raw, until, messages, monkeypatch
):
    import napari

    def look():
        until(messages)
        napari.current_viewer().close()

    monkeypatch.setattr(napari, "run", look)
    with serving() as port:
        ran = run("send", raw, "--view", "--port", port, "--live").succeeded()
    assert {(ran.out + ran.err).count(shown) for shown in messages()} == {1}
