"""The Reconstruct dock widget. It only gathers options and shows what the pipeline makes."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.utils.notifications import show_error
from qtpy import QtWidgets
from qtpy.QtCore import Qt
from superqt import QCollapsible

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.io import read
from mri_kfcs.options.command_line import recon_command
from mri_kfcs.options.config import OPTIONS, split_options
from mri_kfcs.viewer import layers
from mri_kfcs.viewer.background import Background, CancelledError, in_words
from mri_kfcs.viewer.cine import dress, recaption
from mri_kfcs.viewer.form import OptionForm
from mri_kfcs.viewer.live import LiveLayers
from mri_kfcs.viewer.m_mode import MModeWidget
from mri_kfcs.viewer.plots import Traces

_IN_FRONT = ("method", "preset", "smooth")
_OVERLAYS = ("support", "support change")
_TRACES = ("Support: {:,.0f} coefficients", "Innovation: {:.1%} of the data", "Time: {:.0f} ms")


class ReconstructWidget(QtWidgets.QScrollArea):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.background: Background | None = None
        self.live: LiveLayers | None = None
        self._figures = np.zeros((1, len(_TRACES), 0))
        self._name, self._kinds = "", tuple[str, ...]()
        self._build()
        self._connect()
        self._list_scans()
        self._show_command()
        self._set_running(False)

    def _build(self) -> None:
        self.scans, self._browse = QtWidgets.QComboBox(), QtWidgets.QPushButton("Open…")
        self.scans.setPlaceholderText("Drop a scan on the window")
        self.scans.setSizeAdjustPolicy(
            QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.form = OptionForm(OPTIONS[name] for name in _IN_FRONT)
        self.more = OptionForm(option for name, option in OPTIONS.items() if name not in _IN_FRONT)
        folded = QCollapsible("More options")
        if layout := folded.layout():
            layout.setContentsMargins(0, 0, 0, 0)
        folded.addWidget(self.more)
        self.uncertainty = QtWidgets.QCheckBox("Uncertainty layer")
        self.overlay = QtWidgets.QCheckBox("Show support")
        self.overlay.setToolTip(
            "Green: the coefficients that the filter follows. Magenta: where that changed."
        )
        self.run_button, self.cancel_button = map(QtWidgets.QPushButton, ("Run", "Cancel"))
        self.progress, self.status = QtWidgets.QProgressBar(), QtWidgets.QLabel("Ready")
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setWordWrap(True)
        self.traces, self.m_mode = Traces(_TRACES), MModeWidget(self._viewer)
        self.command, self._copy = QtWidgets.QPlainTextEdit(), QtWidgets.QPushButton("Copy")
        self.command.setReadOnly(True)
        self.command.setFixedHeight(62)
        content = QtWidgets.QWidget()
        column = QtWidgets.QVBoxLayout(content)
        column.setSpacing(5)
        for first, *rest in (
            [self.scans, self._browse],
            [self.form],
            [folded],
            [self.uncertainty, self.overlay],
            [self.run_button, self.cancel_button],
            [self.progress],
            [self.status],
            [self.traces],
            [self.m_mode],
            [self.command, self._copy],
        ):
            row = QtWidgets.QHBoxLayout()
            row.addWidget(first, 1)
            for each in rest:
                row.addWidget(each)
            column.addLayout(row)
        column.addStretch()
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setMinimumWidth(350)

    def _connect(self) -> None:
        self._browse.clicked.connect(self._ask_for_scan)
        self.scans.currentIndexChanged.connect(self._scan_chosen)
        for changed in (self.form.changed, self.more.changed, self.uncertainty.toggled):
            changed.connect(self._show_command)
        self.overlay.toggled.connect(self._show_overlays)
        self.run_button.clicked.connect(self.run)
        self.cancel_button.clicked.connect(self.cancel)
        self._copy.clicked.connect(self._copy_command)
        self.traces.picked.connect(self._go_to)
        self._viewer.layers.events.inserted.connect(self._list_scans)
        self._viewer.dims.events.current_step.connect(self._follow_sliders)

    def add_scan(self, path: str) -> None:
        """Offer a file, and choose it."""
        if self.scans.findData(path) < 0:
            self.scans.addItem(Path(path).name, path)
            self.scans.setItemData(self.scans.count() - 1, path, Qt.ItemDataRole.ToolTipRole)
            self.scans.setCurrentIndex(self.scans.count() - 1)

    def run(self) -> None:
        try:
            if (path := self.scans.currentData()) is None:
                raise InputError("There is no scan yet; drop one on the window, or use Open…")
            settings, options = split_options(self._values())
        except KfcsError as error:
            self._fail(error)
            return
        uncertainty = self.uncertainty.isChecked()

        def work(emit: Callable[[Any], None], pulse: Callable[[], None]) -> Any:
            from mri_kfcs.pipeline.scan import reconstruct

            scan = read(path, options)
            emit(scan)
            return reconstruct(
                scan, settings, uncertainty=uncertainty, support=True, on_frame=emit, pulse=pulse
            )

        self._name = f"{Path(path).name} {settings.method}"
        self._kinds = (*_OVERLAYS, "uncertainty") if uncertainty else _OVERLAYS
        self.progress.setRange(0, 0)
        self.status.setText("Starting; the very first run also compiles")
        self._set_running(True)
        self.background = Background(self, work, self._receive, self._end)

    def cancel(self) -> None:
        if self.background:
            self.background.cancel()

    def _receive(self, items: list[Any]) -> None:
        for item in items:
            if isinstance(item, Scan):
                self._begin(item)
                continue
            assert self.live is not None
            estimate = item.estimate
            self.live.put(
                item.time,
                item.slice,
                estimate.image,
                support=estimate.support,
                uncertainty=estimate.uncertainty,
            )
            self._figures[item.slice, :, item.time] = (
                estimate.support_size,
                estimate.innovation,
                1000 * item.seconds,
            )
        seconds = self._figures[:, -1][np.isfinite(self._figures[:, -1])] / 1000
        if self.live and len(seconds):
            self.progress.setValue(len(seconds))
            self.status.setText(
                f"{len(seconds)} of {self.progress.maximum()} frames, "
                f"{1 / np.median(seconds):.1f} frames a second"
            )
            self.live.show_newest()
            self._follow_sliders()

    def _begin(self, scan: Scan) -> None:
        source = self._layer_of(scan.source)
        shape = scan.frames, scan.slices, *(scan.image_shape or scan.grid)
        self._figures = np.full((scan.slices, len(_TRACES), scan.frames), np.nan)
        place = None if source is None else source.translate
        self.live = LiveLayers(self._viewer, self._name, shape, scan.geometry, self._kinds, place)
        if source is not None:
            recaption(self._viewer, source, self._name)
        self._show_overlays()
        self.progress.setRange(0, scan.slices * scan.frames)

    def _end(self, outcome: Any) -> None:
        self.background = None
        self._set_running(False)
        if self.progress.maximum() == 0:
            self.progress.setRange(0, 1)
        if isinstance(outcome, CancelledError):
            self.status.setText("Cancelled")
        elif isinstance(outcome, Exception):
            self._fail(outcome)
        elif self.live:
            self.live.layers[""].metadata[layers.SERIES] = outcome
            self.live.finish()
            self.status.setText(
                "; ".join([f"Done: {self.status.text()}", *outcome.report["look_ahead"]])
            )
            self.m_mode.refresh()

    def _fail(self, error: Exception) -> None:
        self.status.setText(in_words(error))
        show_error(in_words(error))

    def _set_running(self, running: bool) -> None:
        self.run_button.setEnabled(not running)
        self.cancel_button.setEnabled(running)

    def _values(self) -> dict[str, Any]:
        return {**self.form.values(), **self.more.values()}

    def _layer_of(self, path: str) -> Any:
        sources = (each for each in self._viewer.layers if layers.SOURCE in each.metadata)
        return next(
            (each for each in sources if each.metadata[layers.SOURCE].scan.source == path), None
        )

    def _list_scans(self, *_: Any) -> None:
        for each in self._viewer.layers:
            if opened := each.metadata.get(layers.SOURCE):
                self.add_scan(opened.scan.source)

    def _ask_for_scan(self) -> None:
        if path := QtWidgets.QFileDialog.getOpenFileName(self, "Open k-space")[0]:
            self.add_scan(path)

    def _scan_chosen(self) -> None:
        if (layer := self._layer_of(self.scans.currentData())) is not None:
            self.more.set_values(vars(layer.metadata[layers.SOURCE].options))
            dress(self._viewer, layer)
        self._show_command()

    def _show_command(self) -> None:
        more = ["--uncertainty", "uncertainty.nii.gz"] if self.uncertainty.isChecked() else []
        try:
            text = recon_command(
                self.scans.currentData() or "SCAN", "cine.nii.gz", self._values(), *more
            )
        except KfcsError as error:
            text = f"# {error}"
        self.command.setPlainText(text)

    def _copy_command(self) -> None:
        QtWidgets.QApplication.clipboard().setText(self.command.toPlainText())

    def _show_overlays(self) -> None:
        for kind in _OVERLAYS if self.live else ():
            self.live.layers[kind].visible = self.overlay.isChecked()  # type: ignore[union-attr]

    def _follow_sliders(self, *_: Any) -> None:
        time, slice_index = (*self._viewer.dims.current_step, 0)[:2]
        self.traces.set_values(self._figures[min(slice_index, len(self._figures) - 1)])
        self.traces.set_time(time)

    def _go_to(self, time: int) -> None:
        self._viewer.dims.set_current_step(0, time)
