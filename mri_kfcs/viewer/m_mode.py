"""A line's profile over time."""

from __future__ import annotations

from typing import Any

import napari
import numpy as np
from napari.layers import Image
from qtpy.QtWidgets import QPushButton, QVBoxLayout, QWidget

from mri_kfcs.viewer.plots import Profile
from mri_kfcs.viewer.previews import line_profile

LINE_LAYER = "M-mode line"


class MModeWidget(QWidget):
    """Shows the newest line, through the topmost visible cine under its middle."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.profile, self.draw_button = Profile(), QPushButton("Draw M-mode line")
        self.profile.setMaximumHeight(260)
        self.setMinimumWidth(260)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.draw_button)
        column.addWidget(self.profile, 1)
        column.addStretch()
        self._slice: tuple[int, ...] = ()
        self.draw_button.clicked.connect(self.start_drawing)
        self.profile.picked.connect(self._go_to)
        self._viewer.dims.events.current_step.connect(self._follow_sliders)

    def start_drawing(self) -> None:
        known = self._viewer.layers
        if LINE_LAYER in known:
            known.remove(LINE_LAYER)
        units = next((each.units[-2:] for each in known if isinstance(each, Image)), None)
        lines = self._viewer.add_shapes(
            name=LINE_LAYER, ndim=2, edge_color="#ff9f1c", units=units, axis_labels=("y", "x")
        )
        lines.events.data.connect(self.refresh)
        lines.mode = "add_line"

    def refresh(self, *_: Any) -> None:
        known = self._viewer.layers
        if LINE_LAYER not in known or not known[LINE_LAYER].data:
            return
        ends = np.array(
            [
                known[LINE_LAYER].data_to_world(point)
                for point in known[LINE_LAYER].data[-1][[0, -1]]
            ]
        )
        for layer in reversed(known):
            if (
                isinstance(layer, Image)
                and layer.visible
                and layer.ndim > 2
                and layer.blending != "additive"
            ):
                start, end = (
                    np.array(layer.world_to_data((*self._viewer.dims.point[:-2], *point)))
                    for point in ends
                )
                middle = np.rint((start + end)[1:] / 2).astype(int)
                if ((middle >= 0) & (middle < layer.data.shape[1:])).all():
                    frames = layer.data[(slice(None), *middle[:-2].tolist())]
                    self.profile.set_values(
                        line_profile(frames, start[-2:], end[-2:]), layer.contrast_limits
                    )
                    return
        self.profile.set_values(np.zeros((0, 0)), (0, 1))

    def _follow_sliders(self, *_: Any) -> None:
        time, *others = self._viewer.dims.current_step[:-2] or (0,)
        self.profile.set_time(time)
        if tuple(others) != self._slice:
            self._slice = tuple(others)
            self.refresh()

    def _go_to(self, time: int) -> None:
        self._viewer.dims.set_current_step(0, time)
