"""The window of ``mri-kfcs view``."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import InputError
from mri_kfcs.io.atomic import staged
from mri_kfcs.viewer import layers
from mri_kfcs.viewer.cine import add, add_captions, dress, play
from mri_kfcs.viewer.layers import LayerData, OpenScan

_WINDOW_SIZE = 1400, 860
_CANVAS_ASPECT = 1.2
_CAPTION = 0.1  # the room above a panel for its name, in panel heights

Contents = Mapping[str, ImageSeries | OpenScan]


def show(
    contents: Contents,
    reference: ImageSeries | None = None,
    uncertainty: ImageSeries | None = None,
    screenshot: Path | None = None,
) -> None:
    """Open the window and play until it is closed; or save a picture of it, and return."""
    viewer = open_window(contents, reference, uncertainty)
    if screenshot is None:
        play(viewer)
        napari.run()
        return
    try:
        with staged() as stage:
            viewer.screenshot(str(stage(screenshot)), canvas_only=False, flash=False)
    finally:
        viewer.close()


def open_window(
    contents: Contents, reference: ImageSeries | None = None, uncertainty: ImageSeries | None = None
) -> Any:
    panels = _panels(contents, reference, uncertainty)
    viewer = new_viewer()
    _lay_out(viewer, panels)
    has_scan = any(isinstance(content, OpenScan) for content in contents.values())
    viewer.window.add_plugin_dock_widget("mri-kfcs", "Reconstruct" if has_scan else "M-mode")
    viewer.dims.set_current_step(0, 0)
    settle(viewer)
    return viewer


def new_viewer() -> Any:
    viewer = napari.Viewer(title="mri-kfcs (research software, not for diagnosis)")
    room = QApplication.primaryScreen().availableSize()
    viewer.window.resize(min(_WINDOW_SIZE[0], room.width()), min(_WINDOW_SIZE[1], room.height()))
    return viewer


def settle(viewer: Any) -> None:
    """Let Qt size the docks, and then fit the images into what is left."""
    for _ in range(10):
        QApplication.processEvents()
    viewer.reset_view()
    QApplication.processEvents()


def _panels(
    contents: Contents, reference: ImageSeries | None, uncertainty: ImageSeries | None
) -> list[list[LayerData]]:
    """Each panel's layers lie on top of each other; the first gives it its name."""
    panels, errors = [], []
    for name, content in contents.items():
        if isinstance(content, OpenScan):
            panels += [[each] for each in reversed(layers.scan_layers(name, content))]
            continue
        panels.append(layers.image_layers(name, content))
        for role, other in (("reference", reference), ("uncertainty", uncertainty)):
            if other is not None and content.images.shape != other.images.shape:
                raise InputError(
                    f"{name}: its shape (slice, t, y, x) {content.images.shape} is not the "
                    f"{role}'s {other.images.shape}; give series of one size"
                )
        if reference is not None:
            errors.append([layers.error_layer(name, content, reference)])
    if uncertainty is not None:
        errors.append([layers.uncertainty_layer(next(iter(contents)), uncertainty)])
    if reference is not None:
        panels.append(layers.image_layers("reference", reference))
    return panels + errors


def _lay_out(viewer: Any, panels: list[list[LayerData]]) -> None:
    """Panels of one width, in the rows that fill the canvas best."""
    firsts = [panel[0] for panel in panels]
    # Files that state no pixel size are drawn like the first one that does.
    model = next((each for each in firsts if each[1]["units"][-1] == "mm"), firsts[0])
    for data, options, _ in (each for panel in panels for each in panel):
        if options["units"] != model[1]["units"]:
            alike = data.shape[2:] == model[0].shape[2:]
            options.update(
                units=model[1]["units"], scale=model[1]["scale"] if alike else options["scale"]
            )
    height, width = np.max(
        [np.multiply(data.shape, options["scale"])[2:] for data, options, _ in firsts], axis=0
    )
    step = np.array([(1 + _CAPTION) * height, layers.GAP * width])
    count = len(panels)
    columns = min(
        range(1, count + 1),
        key=lambda n: max(n * step[1] / _CANVAS_ASPECT, -(-count // n) * step[0]),
    )
    corners = [np.array(divmod(index, columns)) * step for index in range(count)]
    added = [
        [
            add(viewer, (data, {**options, "translate": (0, 0, *corner)}, kind))
            for data, options, kind in panel
        ]
        for panel, corner in zip(panels, corners, strict=True)
    ]
    if count > 1:
        places = np.add(corners, [-_CAPTION * height / 2, width / 2])
        add_captions(viewer, [panel[0] for panel in added], places)
    dress(viewer, added[0][0])
