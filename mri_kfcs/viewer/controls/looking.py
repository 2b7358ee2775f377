"""The row that says how the panels are shown: their window, a montage, and the way back."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QWidget
from superqt import QDoubleRangeSlider

from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.controls.parts import button, fill

_MONTAGES = {"One slice": None, "All slices": "slice", "All coils": "coil"}


class LookingWidget(QWidget):
    def __init__(self, manager: LayerManager) -> None:
        super().__init__()
        self._manager = manager
        self.slider, self.montage = QDoubleRangeSlider(Qt.Orientation.Horizontal), QComboBox()
        self.slider.setRange(0, 1)
        self.slider.setToolTip("The window of the panel that you last clicked, and of its like.")
        self.montage.addItems(list(_MONTAGES))
        self.montage.setCurrentIndex(list(_MONTAGES.values()).index(manager.montage))
        fill(
            self, [self.slider, self.montage, button("Fit", manager.fit, "Show each panel whole.")]
        )
        self.montage.currentTextChanged.connect(lambda text: manager.set_montage(_MONTAGES[text]))
        self.slider.valueChanged.connect(self._set_window)
        for signal in (manager.changed, manager.selected):
            signal.connect(self.showEvent)

    def showEvent(self, _: Any = None) -> None:
        """The slider runs from 0 to 1, since images may be on any scale."""
        if layer := self._manager.active():
            low, high = layer.contrast_limits_range
            self.slider.blockSignals(True)
            self.slider.setValue(tuple((end - low) / (high - low) for end in layer.contrast_limits))
            self.slider.blockSignals(False)

    def _set_window(self, ends: tuple[float, float]) -> None:
        if (layer := self._manager.active()) and ends[0] < ends[1]:
            low, high = layer.contrast_limits_range
            layer.contrast_limits = [low + end * (high - low) for end in ends]
