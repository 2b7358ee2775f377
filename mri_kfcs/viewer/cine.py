"""Making a napari viewer behave as a cine viewer."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Layer

from mri_kfcs.viewer.layers import GEOMETRY, LayerData

_PANELS = "mri_kfcs.panels"


def add(viewer: Any, data: LayerData) -> Any:
    return viewer.add_layer(Layer.create(*data))


def dress(viewer: Any, layer: Any) -> None:
    """Select the layer, and take from it the scale bar and the speed of playback."""
    geometry = layer.metadata[GEOMETRY]
    viewer.layers.selection.active = layer
    viewer.canvas.overlays.scale_bar.visible = geometry.voxel_size is not None
    if geometry.frame_time:
        _sliders(viewer).slider_widgets[0].fps = 1 / geometry.frame_time


def add_captions(viewer: Any, panels: list[Any], places: np.ndarray) -> None:
    """Write each of the layers' names at its (y, x) place."""
    text = {"string": [each.name for each in panels], "color": "white", "size": 10}
    axes = {"units": panels[0].units[2:], "axis_labels": ("y", "x")}
    viewer.add_points(
        places,
        name="captions",
        size=0,
        face_color="transparent",
        border_color="transparent",
        text=text,
        metadata={_PANELS: panels},
        **axes,
    )


def recaption(viewer: Any, panel: Any, name: str) -> None:
    """Give a panel, which is now covered by another layer, that one's name."""
    for captions in viewer.layers:
        if _PANELS in captions.metadata:
            pairs = zip(captions.metadata[_PANELS], captions.text.values, strict=True)
            captions.text.string = [name if each is panel else text for each, text in pairs]


def play(viewer: Any) -> None:
    if viewer.dims.nsteps[0] > 1:
        _sliders(viewer).play(0)


def stop(viewer: Any) -> None:
    _sliders(viewer).stop()


def _sliders(viewer: Any) -> Any:
    """napari's only public way to set the frame rate also saves it in the user's settings."""
    return getattr(viewer, "__wrapped__", viewer).window._qt_viewer.dims
