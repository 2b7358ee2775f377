"""The Header tab: what ``info`` says of the selected file, its ECG, and its own header."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtWidgets import QCheckBox, QPlainTextEdit, QWidget

from mri_kfcs.data import ImageSeries
from mri_kfcs.io.detect import identify
from mri_kfcs.io.headers import header_text
from mri_kfcs.io.raw.ecg import Ecg, read_ecg
from mri_kfcs.pipeline.description import description_of
from mri_kfcs.text import printable
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.content.dataset import Dataset
from mri_kfcs.viewer.controls.background import Latest
from mri_kfcs.viewer.controls.parts import Plot, fill

_MARGIN = 0.5  # seconds of ECG before a slice's first frame, and after its last


class HeaderWidget(QWidget):
    """It reads the file only while it is seen."""

    def __init__(self, manager: LayerManager) -> None:
        super().__init__()
        self._viewer, self.worker = manager.viewer, Latest(self)
        self._dataset: Dataset | None = None
        self._read: tuple[Any, ...] = ()
        self._ecg: Ecg | None = None
        self._slice: int | None = None
        self.text, self.plot = QPlainTextEdit(readOnly=True), Plot(manager)
        self.own = QCheckBox("The file's own (it may name the patient)")
        fill(self, [self.plot], [self.own], rest=self.text, margin=4)
        self.own.toggled.connect(self.showEvent)
        manager.moved.connect(self._draw)

    def select(self, dataset: Dataset | None) -> None:
        """Show this dataset's header, now or when the tab is next seen."""
        self._dataset = dataset
        if self.isVisible():
            self.showEvent(None)

    def showEvent(self, _: Any) -> None:
        dataset, own = self._dataset, self.own.isChecked()
        if self._read != (dataset, own):
            self._read = dataset, own
            self._show(("Reading…" * bool(dataset), None))
            self.worker.start(lambda _: dataset and _about(dataset, own), self._show)

    def _show(self, found: tuple[str, Ecg | None] | None) -> None:
        (text, self._ecg), self._slice = found or ("", None), None
        self.text.setPlainText(text)
        self._draw()

    def _draw(self) -> None:
        """The ECG about the present slice's frames, or all of it if their times are not known."""
        place, dataset, ecg = cine.position(self._viewer).slice, self._dataset, self._ecg
        if place == self._slice:
            return
        self._slice = place
        if not (dataset and ecg):
            self.plot.rows([], {})
            return
        start = ecg.readouts[0]
        stamps = dataset.geometry.stamps_for((len(dataset.slices), len(dataset.times)))
        clock = np.array([])
        if stamps and place in dataset.slices and not dataset.geometry.gated:
            clock = stamps.clock[dataset.slices.index(place)] - start
        places = {
            t: x for t, x in zip(dataset.times, clock.tolist(), strict=False) if np.isfinite(x)
        }
        labels = ["ECG"] * bool(len(ecg.leads)) + ["since trigger (s)"]
        *upper, lower = self.plot.rows(labels, places, height=90)
        for lead in ecg.leads:
            scaled = (lead - lead.min()) / (np.ptp(lead) or 1)
            upper[0].plot(ecg.times - start, scaled, linewidth=0.6)
        lower.plot(ecg.readouts - start, ecg.since_trigger, linewidth=0.8)
        if len(places) > 1:
            lower.set_xlim(min(places.values()) - _MARGIN, max(places.values()) + _MARGIN)


def _about(dataset: Dataset, own: bool) -> tuple[str, Ecg | None]:
    source, group = dataset.path and identify(dataset.path), dataset.options.variable
    ecg = read_ecg(source, group) if source else None
    if own:
        text = (source and header_text(source, group)) or "This file has no header of its own."
    else:
        content = dataset.scan or ImageSeries(np.asarray(dataset.images), dataset.geometry)
        text = "\n".join(f"{k}: {v}" for k, v in description_of(content, dataset.settings).items())
    lines = (printable(line.expandtabs(4)) for line in text.splitlines())
    return "\n".join([*lines, *["ECG: none in the file"] * (not (ecg or own))]), ecg
