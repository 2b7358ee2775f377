"""Layers that fill up frame by frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.display import white_level
from mri_kfcs.viewer import layers
from mri_kfcs.viewer.cine import add, dress, stop

_OVERLAY = {"blending": "additive", "opacity": 0.55, "visible": False}
_LOOKS: dict[str, dict[str, Any]] = {
    "": {},
    "support": {"colormap": "green", **_OVERLAY},
    "support change": {"colormap": "magenta", "contrast_limits": (0, 0.5), **_OVERLAY},
    "uncertainty": {"colormap": "viridis", "visible": False},
}


class LiveLayers:
    """An image layer, named "", and others of ``kinds`` above it, all (time, slice, y, x)."""

    def __init__(
        self,
        viewer: Any,
        name: str,
        shape: tuple[int, ...],
        geometry: Geometry,
        kinds: tuple[str, ...] = (),
        translate: Any = None,
    ) -> None:
        self._viewer, self._last = viewer, (0, 0)
        stop(viewer)
        self.layers = {}
        for kind in ("", *kinds):
            title = f"{name} {kind}".strip()
            if title in viewer.layers:
                viewer.layers.remove(title)
            blank = np.zeros(shape, np.float32)
            self.layers[kind] = add(
                viewer, layers.layer(title, blank, geometry, 1, translate=translate, **_LOOKS[kind])
            )
        self._unscaled = {"", "uncertainty"} & set(self.layers)
        dress(viewer, self.layers[""])

    def put(
        self, time: int, slice_index: int, image: np.ndarray, **maps: np.ndarray | None
    ) -> None:
        self._last = time, slice_index
        for kind, values in {"": abs(image), **maps}.items():
            if kind in self.layers and values is not None:
                self.layers[kind].data[self._last] = values
                if kind in self._unscaled and values.any():
                    self._unscaled.remove(kind)
                    self._set_white(kind, values)
        if "support change" in self.layers and time:
            before, now = self.layers["support"].data[time - 1 : time + 1, slice_index]
            self.layers["support change"].data[self._last] = abs(now - before)

    def show_newest(self) -> None:
        self._viewer.dims.set_current_step((0, 1), self._last)
        for each in self.layers.values():
            each.refresh()

    def finish(self) -> None:
        """Set the contrast from all frames."""
        for kind in {"", "uncertainty"} & set(self.layers):
            self._set_white(kind, self.layers[kind].data)

    def _set_white(self, kind: str, values: np.ndarray) -> None:
        white = white_level(values)
        self.layers[kind].contrast_limits_range = 0, 2 * white
        self.layers[kind].contrast_limits = 0, white
