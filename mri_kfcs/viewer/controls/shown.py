"""The controls for what is on the canvas: which datasets and panels, and their window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QAbstractItemView,
    QCheckBox,
    QComboBox,
    QDialog,
    QGridLayout,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QVBoxLayout,
    QWidget,
)
from superqt import QDoubleRangeSlider

from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.io.atomic import check_destinations, write_text
from mri_kfcs.pipeline.job import to_json
from mri_kfcs.text import printable
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.drawing import drawing_of
from mri_kfcs.viewer.canvas.figure import FIGURES, MOVIES, Snapshot
from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.content.dataset import Dataset, difference
from mri_kfcs.viewer.content.kinds import (
    LAYER_KINDS,
    RAW_LAYER_KINDS,
    RESULT_LAYER_KINDS,
    layer_data,
    main_kind,
)
from mri_kfcs.viewer.controls import saving
from mri_kfcs.viewer.controls.background import JobBar, Latest, waiting
from mri_kfcs.viewer.controls.parts import button, fill, plain_label, show_error

_MONTAGES = {"One slice": None, "All slices": "slice", "All coils": "coil"}


class ShownWidget(QWidget):
    """The Show tab, which chooses what is on the canvas.

    ``dataset`` is the selected one. ``pending`` holds the layers that are being made.
    """

    selected = Signal()

    def __init__(self, manager: LayerManager, jobs: JobBar) -> None:
        super().__init__()
        self._manager, self._jobs, self._datasets = manager, jobs, list[Dataset]()
        self.dataset: Dataset | None = None
        self.pending: dict[tuple[Dataset, str], Latest] = {}
        self.list = QListWidget()
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setFixedHeight(88)
        self.ticks = {kind: QCheckBox(style.title) for kind, style in LAYER_KINDS.items()}
        self.note = plain_label()
        self.note.setStyleSheet("font-size: 8pt")
        tip = "The first less the second, of two that are selected, or of the two that are shown."
        self.difference = button("Difference", self._subtract, tip)
        self.report = button("Report…", self._show_report, "The run's command and its report.")
        self.save = button("Save…", self._save, "The selected panel's values and geometry.")
        self.figure = button("Figure…", lambda: self._save_panels(FIGURES), "The panels as shown.")
        self.movie = button("Movie…", lambda: self._save_panels(MOVIES), "The same, moving.")
        buttons = [self.difference, self.report, self.save, self.figure, self.movie]
        fill(self, [self.list], buttons, [self._grid()], [self.note], margin=4)
        self.list.itemChanged.connect(self._item_ticked)
        self.list.currentRowChanged.connect(self._row_selected)
        manager.changed.connect(self._refresh)
        manager.arrived.connect(self.select)
        manager.selected.connect(self._follow_panel)
        for signal in (manager.redrawn, manager.moved):
            signal.connect(self._tell_awaited)
        self._refresh()

    def _grid(self) -> QWidget:
        widget = QWidget()
        grid = QGridLayout(widget)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(1)
        for column, (title, kinds) in enumerate(
            [("Result", RESULT_LAYER_KINDS), ("Raw data", RAW_LAYER_KINDS)]
        ):
            grid.addWidget(plain_label(title, wraps=False), 0, column)
            for row, (kind, style) in enumerate(kinds.items(), 1):
                tick = self.ticks[kind]
                tick.setToolTip(f"<p>{style.help}</p>")
                tick.clicked.connect(lambda on, kind=kind: self._kind_ticked(kind, on))
                grid.addWidget(tick, row, column)
        return widget

    def select(self, dataset: Dataset) -> None:
        """Make this the dataset that the ticks and the buttons apply to."""
        self.dataset = dataset
        self.note.clear()
        self._refresh()

    def set_shown(self, dataset: Dataset, kind: str, shown: bool) -> None:
        """Show or hide one kind of a dataset's layers. A new one is made in the background."""
        if waited := self.pending.pop((dataset, kind), None):
            waited.cancel()
        layer = self._manager.layer(dataset, kind)
        if layer is not None and shown:
            with self._manager.batch():
                layer.visible = True
        elif layer is not None:
            self._manager.hide(layer)
        elif shown:
            self._make(dataset, kind)
        self._refresh()

    def save_report(self, dataset: Dataset, path: Path) -> None:
        """Write a dataset's report as JSON, but never over one of its inputs."""
        check_destinations([path], dataset.inputs)
        write_text(path, to_json(dataset.report))

    def _make(self, dataset: Dataset, kind: str) -> None:
        def show(data: Any) -> None:
            del self.pending[dataset, kind]
            if data and dataset in self._manager.datasets():
                self._manager.add(data)
            self._refresh()

        place = cine.position(self._manager.viewer).slice
        self.pending[dataset, kind] = Latest(self)
        self.pending[dataset, kind].start(lambda _: layer_data(dataset, kind, place), show)

    def _tell_awaited(self) -> None:
        kinds = [kind for _, kind in self.pending] + [x.data.kind for x in self._manager.awaited()]
        titles = ", ".join(dict.fromkeys(LAYER_KINDS[kind].title for kind in kinds))
        self._jobs.meanwhile(titles and f"Working on: {titles}")

    def _follow_panel(self) -> None:
        layer = self._manager.active(or_first=False)
        if layer and layer.data.dataset is not self.dataset:
            self.select(layer.data.dataset)

    def _refresh(self) -> None:
        datasets = self._manager.datasets()
        if self.dataset not in datasets:
            self.dataset = datasets[-1] if datasets else None
        dataset = self.dataset
        self.list.blockSignals(True)
        if datasets != self._datasets:
            self._datasets = datasets
            self.list.clear()
            for _ in datasets:
                self.list.addItem(QListWidgetItem())
        for row, each in enumerate(datasets):
            item, shown = self.list.item(row), any(x.visible for x in self._manager.layers(each))
            item.setText(f"{each.name}  ⚠" if each.warnings else each.name)
            item.setCheckState(Qt.CheckState.Checked if shown else Qt.CheckState.Unchecked)
            if each is dataset and self.list.currentRow() != row:
                self.list.clearSelection()
                self.list.setCurrentRow(row)
        self.list.blockSignals(False)
        for kind, tick in self.ticks.items():
            layer = dataset and self._manager.layer(dataset, kind)
            pending = (dataset, kind) in self.pending
            tick.setEnabled(bool(dataset and LAYER_KINDS[kind].suits(dataset)))
            tick.setChecked(pending or bool(layer and layer.visible))
            tick.setText(LAYER_KINDS[kind].title + " …" * pending)
        self.report.setEnabled(bool(dataset and dataset.report))
        self.save.setEnabled(dataset is not None)
        for saver in (self.figure, self.movie):
            saver.setEnabled(bool(self._manager.panels))
        self._tell_awaited()
        self.selected.emit()

    def _row_selected(self, row: int) -> None:
        if row >= 0:
            dataset = self._datasets[row]
            self.select(dataset)
            # So that Ctrl+S and the contrast slider mean the same result.
            if layer := self._manager.layer(dataset, main_kind(dataset)):
                self._manager.viewer.layers.selection.active = layer

    def _item_ticked(self, item: QListWidgetItem) -> None:
        dataset = self._datasets[self.list.row(item)]
        if item.checkState() == Qt.CheckState.Checked:
            for kind in dataset.evidence or [main_kind(dataset)]:
                self.set_shown(dataset, kind, True)
        else:
            with self._manager.batch():
                for layer in self._manager.layers(dataset):
                    self._manager.hide(layer)

    def _kind_ticked(self, kind: str, on: bool) -> None:
        if self.dataset:
            self.note.setText(f"{LAYER_KINDS[kind].title}: {LAYER_KINDS[kind].help}" if on else "")
            self.set_shown(self.dataset, kind, on)

    def _subtract(self) -> None:
        picked = [self._datasets[self.list.row(item)] for item in self.list.selectedItems()]
        shown = dict.fromkeys(each.data.dataset for each in self._manager.panels)
        pair = [
            each
            for each in (picked if len(picked) > 1 else shown)
            if each.images is not None and not each.compared
        ]
        try:
            if len(pair) != 2:
                raise InputError("A difference takes two results; select both, with Ctrl or ⌘ held")
            self._manager.add(waiting("Subtracting", lambda: layer_data(difference(*pair))))
        except KfcsError as error:
            show_error(error)

    def _show_report(self) -> None:
        if not (dataset := self.dataset):
            return
        dialog, text = QDialog(self), QPlainTextEdit()
        text.setPlainText(f"{dataset.command}\n\n{to_json(dataset.report)}".strip())
        text.setReadOnly(True)

        def save() -> None:
            write = partial(self.save_report, dataset)
            saving.ask(dialog, "Save the report", dataset.name, [".json"], write)

        column = QVBoxLayout(dialog)
        column.addWidget(text)
        column.addWidget(button("Save the report…", save))
        dialog.setWindowTitle(dataset.name)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.resize(560, 600)
        dialog.show()

    def _save(self) -> None:
        if dataset := self.dataset:
            layers, active = self._manager.layers(dataset), self._manager.active()
            saving.ask_to_save_layer(self, active if active in layers else layers[0])

    def _save_panels(self, endings: Sequence[str]) -> None:
        def save(path: Path) -> None:
            taken = Snapshot(self._manager, drawing_of(self._manager).rois, path)

            def work(emit: Callable[[int], None], check_cancelled: Callable[[], None]) -> str:
                taken.save(emit, check_cancelled)
                return f"Saved {printable(path.name)}"

            def advance(done: list[int]) -> None:
                self._jobs.advance(done[-1], count, f"{done[-1]} of {count} frames")

            count = len(taken.times)
            self._jobs.start(f"Saving {printable(path.name)}", work, lambda said: said, advance)

        saving.ask(self, "Save the panels", "panels", endings, save)


class WindowLevelBar(QWidget):
    """The selected panel's window and level, the choice of a montage, and the Fit button."""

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
