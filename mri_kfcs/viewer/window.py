"""The windows that commands open: that of ``view`` and ``--view``, and that of ``send --view``."""

from __future__ import annotations

import gc
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import napari
from napari.utils.notifications import notification_manager, show_console_notification
from qtpy.QtWidgets import QApplication

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.atomic import staged
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.layers import manager_of
from mri_kfcs.viewer.canvas.running import RunView
from mri_kfcs.viewer.content.dataset import (
    Dataset,
    RunDataset,
    align_slices,
    difference,
    lend_orientation,
)
from mri_kfcs.viewer.content.kinds import AVERAGE, LayerData, layer_data, opening_layers
from mri_kfcs.viewer.controls.background import Background, Work
from mri_kfcs.viewer.controls.docking import dock, set_up
from mri_kfcs.viewer.controls.parts import show_error, show_warning

_WINDOW_SIZE = (1500, 900)
_TITLE_BAR = 30

# Opened files, or series by their names.
Contents = Sequence[Dataset] | Mapping[str, ImageSeries]


def show(
    contents: Contents,
    reference: Dataset | ImageSeries | None = None,
    uncertainty: ImageSeries | None = None,
    screenshot: Path | None = None,
) -> None:
    """Open the window and play until it is closed; or save a picture of it, and return."""
    viewer = open_window(contents, reference, uncertainty)
    if screenshot is None:
        gc.freeze()  # napari collects garbage at each change of layers, and would walk all of it.
        if any(each.data.kind != AVERAGE for each in manager_of(viewer).panels):
            cine.play(viewer)
        napari.run()
        return
    try:
        while manager_of(viewer).awaited():
            QApplication.processEvents()
        with staged() as stage:
            viewer.screenshot(str(stage(screenshot)), canvas_only=False, flash=False)
    finally:
        viewer.close()


def open_window(
    contents: Contents,
    reference: Dataset | ImageSeries | None = None,
    uncertainty: ImageSeries | None = None,
) -> Any:
    """Open a window on the layers of :func:`layers_of`, and return its viewer at once."""
    layers = layers_of(contents, reference, uncertainty)
    manager = set_up(viewer := new_viewer())
    manager.add(*layers)
    widget = dock(viewer)
    first = layers[0][0].dataset
    if not any(dataset.is_scan for dataset in manager.datasets()):
        widget.tabs.setCurrentIndex(1)
    widget.shown.select(first)
    viewer.layers.selection.active = manager.layers(first)[0]
    settle(viewer)
    return viewer


def new_viewer(docked: bool = True) -> Any:
    """Open an empty napari window that fits the screen, with our widget if ``docked``."""
    viewer = napari.Viewer(title="mri-kfcs (research software, not for diagnosis)")
    room = QApplication.primaryScreen().availableGeometry()
    size = min(_WINDOW_SIZE[0], room.width()), min(_WINDOW_SIZE[1], room.height() - _TITLE_BAR)
    viewer.window.resize(*size)
    if docked:
        dock(viewer)
        QApplication.processEvents()
        viewer.window.resize(*size)  # It can shrink only now that the docks are tabs.
    if size != _WINDOW_SIZE:  # From where napari last had it, it would reach off the screen.
        cine.qt_viewer(viewer).window().move(room.topLeft())
    return viewer


def settle(viewer: Any) -> None:
    """Let Qt size the docks, and then fit the images into what is left."""
    for _ in range(10):
        QApplication.processEvents()
    manager_of(viewer).fit()
    QApplication.processEvents()


def layers_of(
    contents: Contents, reference: Dataset | ImageSeries | None, uncertainty: ImageSeries | None
) -> list[LayerData]:
    """The contents, then the reference, then each result's difference from it."""
    if isinstance(contents, Mapping):
        contents = [Dataset.of_images(name, series) for name, series in contents.items()]
    if isinstance(reference, ImageSeries):
        reference = Dataset.of_images("reference", reference)
    results = [each for each in contents if each.images is not None]
    if uncertainty is not None:
        first = contents[0]
        if first.images is None or first.images.shape != uncertainty.images.shape:
            raise InputError(
                f"{first.source}: it holds no images of the uncertainty's shape (slice, t, y, x) "
                f"{uncertainty.images.shape}; name first the result that the uncertainty is of"
            )
        first.uncertainty = uncertainty.images
    datasets = [*contents, *filter(None, [reference])]
    lend_orientation(datasets)
    layers = [data for dataset in datasets for data in opening_layers(dataset)]
    for result in results if reference else ():
        assert reference is not None
        if (len(result.slices), len(result.times)) != (len(reference.slices), len(reference.times)):
            raise InputError(
                f"{result.source}: its {len(result.slices)} slices of {len(result.times)} frames "
                f"are not the reference's {len(reference.slices)} of {len(reference.times)}; "
                "give series of one size"
            )
        align_slices(result, results[0])
        align_slices(reference, results[0])
        layers.append(layer_data(difference(result, reference)))
    return layers


def watch(scan: Scan, work: Work) -> None:
    """Show the (time, slice, image) that ``work`` emits, until the window is closed.

    The warnings that ``work`` returns pop up when it ends, and so does its error.
    """
    manager = set_up(new_viewer(docked=False))
    # The command prints them itself, and napari would do so again.
    notification_manager.notification_ready.disconnect(show_console_notification)
    outcomes = []
    sent = Dataset(
        source="from the server",
        geometry=scan.geometry,
        shape=scan.image_shape or scan.grid,
        slices=list(range(scan.slices)),
        times=list(range(scan.frames)),
        inputs=scan.files,
    )
    run = RunDataset.of(sent)
    live = RunView(manager, run)

    def on_items(items: list[Any]) -> None:
        for time, slice_index, image in items:
            run.put(slice_index, time, image)
        live.show(slice_index, time)

    def on_end(outcome: Any) -> None:
        outcomes.append(outcome)
        if run.done is not None and run.done.all():
            run.done = None
        live.end(run)
        if isinstance(outcome, Exception):
            show_error(outcome)
        else:
            for warning in outcome:
                show_warning(warning)
            cine.play(manager.viewer)

    background = Background(manager, work, on_end, on_items)
    napari.run()
    background.cancel()
    background.thread.join()
    if outcomes and isinstance(outcomes[0], Exception):
        raise outcomes[0]
