"""The list of scans and results, and what to show of the one that is selected."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QAbstractItemView,
    QCheckBox,
    QDialog,
    QGridLayout,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QVBoxLayout,
    QWidget,
)

from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.io.atomic import check_destinations, write_text
from mri_kfcs.viewer.canvas.board import Board
from mri_kfcs.viewer.content.subject import Subject, difference
from mri_kfcs.viewer.content.views import RAW_VIEWS, RESULT_VIEWS, VIEWS, layer_data, main_kind
from mri_kfcs.viewer.controls import saving
from mri_kfcs.viewer.controls.background import Background, CancelledError, waiting
from mri_kfcs.viewer.controls.parts import button, fill, plain_label, show_error


class ShownWidget(QWidget):
    """``subject`` is the selected one. ``pending`` holds the views that are being made."""

    selected = Signal()

    def __init__(self, board: Board) -> None:
        super().__init__()
        self._board, self._subjects = board, list[Subject]()
        self.subject: Subject | None = None
        self.pending: dict[tuple[Subject, str], Background] = {}
        self.list = QListWidget()
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setFixedHeight(104)
        self.ticks = {kind: QCheckBox(view.title) for kind, view in VIEWS.items()}
        self.note = plain_label()
        self.note.setStyleSheet("font-size: 8pt")
        tip = "The first less the second, of two that are selected, or of the two that are shown."
        self.difference = button("Difference", self._subtract, tip)
        self.report = button("Report…", self._show_report, "The run's command and its report.")
        self.save = button("Save…", self._save, "The selected image, with its geometry.")
        self.gif = button("Save GIF…", self._save_gif, "All that the canvas shows, moving.")
        buttons = [self.difference, self.report, self.save, self.gif]
        fill(self, [self.list], buttons, [self._grid()], [self.note], margin=4)
        self.list.itemChanged.connect(self._item_ticked)
        self.list.currentRowChanged.connect(self._row_selected)
        board.changed.connect(self._refresh)
        board.arrived.connect(self.select)
        self._refresh()

    def _grid(self) -> QWidget:
        widget = QWidget()
        grid = QGridLayout(widget)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(2)
        for column, (title, views) in enumerate(
            [("Result", RESULT_VIEWS), ("Raw data", RAW_VIEWS)]
        ):
            grid.addWidget(plain_label(title, wraps=False), 0, column)
            for row, (kind, view) in enumerate(views.items(), 1):
                tick = self.ticks[kind]
                tick.setToolTip(f"<p>{view.help}</p>")
                tick.clicked.connect(lambda on, kind=kind: self._view_ticked(kind, on))
                grid.addWidget(tick, row, column)
        return widget

    def select(self, subject: Subject) -> None:
        self.subject = subject
        self.note.clear()
        self._refresh()

    def set_shown(self, subject: Subject, kind: str, shown: bool) -> None:
        if waited := self.pending.pop((subject, kind), None):
            waited.cancel()
        layer = self._board.layer(subject, kind)
        if layer is not None and shown:
            layer.visible = True
        elif layer is not None:
            self._board.hide(layer)
        elif shown:
            self._make(subject, kind)
        self._refresh()

    def save_report(self, subject: Subject, path: Path) -> None:
        check_destinations([path], subject.inputs)
        write_text(path, _as_json(subject))

    def _make(self, subject: Subject, kind: str) -> None:
        def on_end(outcome: Any) -> None:
            if self.pending.get((subject, kind)) is not started:
                return
            del self.pending[subject, kind]
            if not isinstance(outcome, Exception):
                if subject in self._board.subjects():
                    self._board.add(outcome)
            elif not isinstance(outcome, CancelledError):
                show_error(outcome)
            self._refresh()

        started = Background(self, lambda _, pulse: layer_data(subject, kind, pulse), on_end)
        self.pending[subject, kind] = started

    def _refresh(self) -> None:
        subjects = self._board.subjects()
        if self.subject not in subjects:
            self.subject = subjects[-1] if subjects else None
        subject = self.subject
        self.list.blockSignals(True)
        if subjects != self._subjects:
            self._subjects = subjects
            self.list.clear()
            for _ in subjects:
                self.list.addItem(QListWidgetItem())
        for row, each in enumerate(subjects):
            item, shown = self.list.item(row), any(x.visible for x in self._board.layers(each))
            item.setText(f"{each.name}  ⚠" if each.warnings else each.name)
            item.setCheckState(Qt.CheckState.Checked if shown else Qt.CheckState.Unchecked)
            if each is subject and self.list.currentRow() != row:
                self.list.clearSelection()
                self.list.setCurrentRow(row)
        self.list.blockSignals(False)
        for kind, tick in self.ticks.items():
            layer = subject and self._board.layer(subject, kind)
            pending = (subject, kind) in self.pending
            tick.setEnabled(subject is not None and VIEWS[kind].suits(subject))
            tick.setChecked(pending or bool(layer and layer.visible))
            tick.setText(VIEWS[kind].title + " …" * pending)
        self.report.setEnabled(bool(subject and subject.report))
        self.save.setEnabled(subject is not None)
        self.gif.setEnabled(bool(self._board.panels))
        self.selected.emit()

    def _row_selected(self, row: int) -> None:
        if row >= 0:
            subject = self._subjects[row]
            self.select(subject)
            # So that Ctrl+S and the contrast slider mean the same result.
            if layer := self._board.layer(subject, main_kind(subject)):
                self._board.viewer.layers.selection.active = layer

    def _item_ticked(self, item: QListWidgetItem) -> None:
        subject = self._subjects[self.list.row(item)]
        if item.checkState() == Qt.CheckState.Checked:
            self.set_shown(subject, main_kind(subject), True)
        else:
            for layer in self._board.layers(subject):
                self._board.hide(layer)

    def _view_ticked(self, kind: str, on: bool) -> None:
        if self.subject:
            self.note.setText(f"{VIEWS[kind].title}: {VIEWS[kind].help}" if on else "")
            self.set_shown(self.subject, kind, on)

    def _subtract(self) -> None:
        picked = [self._subjects[self.list.row(item)] for item in self.list.selectedItems()]
        shown = dict.fromkeys(each.data.subject for each in self._board.panels)
        pair = [
            each
            for each in (picked if len(picked) > 1 else shown)
            if each.images is not None and not each.compared
        ]
        try:
            if len(pair) != 2:
                raise InputError("A difference takes two results; select both, with Ctrl or ⌘ held")
            self._board.add(waiting("Subtracting", lambda: layer_data(difference(*pair))))
        except KfcsError as error:
            show_error(error)

    def _show_report(self) -> None:
        if not (subject := self.subject):
            return
        dialog, text = QDialog(self), QPlainTextEdit()
        text.setPlainText(f"{subject.command}\n\n{_as_json(subject)}".strip())
        text.setReadOnly(True)

        def save() -> None:
            name, endings = subject.name, [".json"]
            saving.ask(
                dialog, "Save the report", name, endings, lambda p: self.save_report(subject, p)
            )

        column = QVBoxLayout(dialog)
        column.addWidget(text)
        column.addWidget(button("Save the report…", save))
        dialog.setWindowTitle(subject.name)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.resize(560, 600)
        dialog.show()

    def _save(self) -> None:
        if subject := self.subject:
            layer = self._board.layer(subject, main_kind(subject))
            saving.ask_to_save_layer(self, layer or self._board.layers(subject)[0])

    def _save_gif(self) -> None:
        saving.ask(
            self, "Save the cine", "cine", [".gif"], lambda p: saving.save_gif(self._board, p)
        )


def _as_json(subject: Subject) -> str:
    return json.dumps(subject.report, indent=2) + "\n"
