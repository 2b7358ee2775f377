"""The options' input fields, derived from their dataclasses, and the files that they apply to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QStyle,
    QWidget,
)
from superqt import QCollapsible

from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import identify
from mri_kfcs.io.headers import series_of
from mri_kfcs.options.config import GROUPS, OPTIONS, group_of, parse_value
from mri_kfcs.options.fields import Option, options_of
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import LEVELS
from mri_kfcs.viewer.content.dataset import Dataset
from mri_kfcs.viewer.content.opening import IMAGES, KSPACE, true_path
from mri_kfcs.viewer.content.words import IN_FRONT, inert, short_name
from mri_kfcs.viewer.controls.parts import button, fill

_AUTOMATIC = "automatic"
# How a file is read, and the settings on its own scale, mean nothing for another file.
_OWN = (*(option.name for option in options_of(ReadOptions)), *LEVELS, "signal_scale")
_KINDS = None, KSPACE, IMAGES


class OptionForm(QWidget):
    """The options' fields. Those that are not IN_FRONT are folded away in their ``groups``."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.fields = {name: self._field(option) for name, option in OPTIONS.items()}
        self.groups: dict[str, QCollapsible] = {}
        self.front, parts = QWidget(), dict[str, QWidget]()
        for title in ("", *sorted(GROUPS, key=lambda title: "output" in title)):
            if names := [name for name in OPTIONS if _group(name) == title]:
                rows = QFormLayout(parts.setdefault(title, QWidget() if title else self.front))
                rows.setContentsMargins(0, 0, 0, 0)
                rows.setVerticalSpacing(3)
                for name in names:
                    self.fields[name].setToolTip(OPTIONS[name].help)
                    rows.addRow(name.replace("_", " ").capitalize(), self.fields[name])
        for title in filter(None, parts):
            self.groups[title] = group = QCollapsible()
            if layout := group.layout():
                layout.setContentsMargins(0, 0, 0, 0)
            group.addWidget(parts[title])
        fill(self, *([each] for each in self.groups.values()))
        self.set_values({name: option.default for name, option in OPTIONS.items()})
        self.defaults = self.typed()
        self.changed.connect(self._count)
        self._count()

    def lead_to(self, message: str) -> QWidget | None:
        """Unfold, and give the focus to, the field of the first flag that a message names."""
        flags = (flag.replace("-", "_") for flag in re.findall(r"(?<!\S)--([a-z-]+)", message))
        if (name := next(filter(self.fields.__contains__, flags), None)) is None:
            return None
        if _group(name):
            self.groups[_group(name)].expand(animate=False)
        self.fields[name].setFocus()
        return self.fields[name]

    def _count(self) -> None:
        given = [
            _group(name) for name, value in self.typed().items() if value != self.defaults[name]
        ]
        for title, group in self.groups.items():
            group.setText(title.split(" (")[0] + f" ({given.count(title)} set)" * (title in given))

    def typed(self) -> dict[str, Any]:
        """Each field as it stands, right or wrong, in the form that ``set_values`` takes."""
        return {name: _content(field) for name, field in self.fields.items()}

    def values(self) -> dict[str, Any]:
        """The options that are enabled and filled in. A wrong one raises SettingsError."""
        return {
            name: parse_value(OPTIONS[name], typed)
            for name, typed in self.typed().items()
            if typed not in ("", _AUTOMATIC) and self.fields[name].isEnabled()
        }

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Fill in the fields. Names that belong to no field here are passed over."""
        for name in values.keys() & self.fields.keys():
            field, value = self.fields[name], values[name]
            if isinstance(field, QCheckBox):
                field.setChecked(bool(value))
            elif isinstance(field, QComboBox):
                field.setCurrentText(value or _AUTOMATIC)
            else:
                field.setText("" if value is None else str(value))

    def _field(self, option: Option) -> Any:
        field: Any
        if option.kind is bool:
            field = QCheckBox()
            field.toggled.connect(self.changed)
        elif option.choices:
            field = QComboBox()
            field.addItems([_AUTOMATIC] * (option.default is None) + list(option.choices))
            field.currentTextChanged.connect(self.changed)
        else:
            field = QLineEdit()
            field.setPlaceholderText(_AUTOMATIC)
            field.textChanged.connect(self.changed)
        if option.kind is Path:
            icon = self.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
            action = field.addAction(icon, QLineEdit.ActionPosition.TrailingPosition)
            action.triggered.connect(
                lambda: field.setText(
                    QFileDialog.getOpenFileName(field, option.help)[0] or field.text()
                )
            )
        return field


def _group(name: str) -> str:
    return "" if name in IN_FRONT else group_of(name)


def _content(field: Any) -> Any:
    if isinstance(field, QCheckBox):
        return field.isChecked()
    return (field.currentText() if isinstance(field, QComboBox) else field.text()).strip()


@dataclass(eq=False)
class FileEntry:
    """One file in the list.

    ``kind`` is what the user says that it holds; ``values`` are its options, as typed.
    """

    source: str
    path: Path
    kind: str | None = None
    holds_images: bool = False
    values: dict[str, Any] = field(default_factory=dict)


class FileChooser(QWidget):
    """The list of files. Each keeps its own options, which fill ``form`` when it is chosen."""

    chosen = Signal()
    open_wanted = Signal()

    def __init__(self, form: OptionForm) -> None:
        super().__init__()
        self._form, self._entries = form, list[FileEntry]()
        self._defaults = {name: value for name, value in form.defaults.items() if name in _OWN}
        self.entry: FileEntry | None = None
        self.files, self.kind = QComboBox(), QComboBox()
        self.files.setPlaceholderText("Drop a scan on the window")
        self.files.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.kind.addItems(["Guess what it holds", "Read as k-space", "Read as images"])
        self.files.currentIndexChanged.connect(self._switch)
        self.kind.activated.connect(self._kind_picked)
        fill(self, [self.files, button("Open…", self._browse)])

    def current(self) -> FileEntry:
        """The chosen file. If there is none yet, an InputError says how to open one."""
        if self.entry is None:
            raise InputError("There is no scan yet; drop one on the window, or use Open…")
        return self.entry

    def choose(self, source: str) -> None:
        """Offer a file, if it is not there yet, and choose it."""
        self.files.setCurrentIndex(self._entries.index(self._entry(source, true_path(source))))

    def receive(self, dataset: Dataset) -> None:
        """A file that was opened. Images do not take the choice from a scan."""
        if dataset.path is None or dataset.label:
            return
        entry = self._entry(dataset.source, dataset.path)
        entry.holds_images = not dataset.is_scan
        given = {name: value for name, value in vars(dataset.options).items() if value is not None}
        entry.values |= given
        if entry is self.entry:
            self._form.set_values(given)
        if dataset.is_scan or self.entry is None or self.entry.holds_images:
            self.files.setCurrentIndex(self._entries.index(entry))
        self.chosen.emit()

    def _entry(self, source: str, path: Path) -> FileEntry:
        if known := next((each for each in self._entries if each.path == path), None):
            return known
        self._entries.append(FileEntry(source, path))
        self.files.addItem("")
        for at, each in enumerate(self._entries):
            self.files.setItemText(at, short_name(each.path, (e.path for e in self._entries)))
            self.files.setItemData(at, inert(str(each.path)), Qt.ItemDataRole.ToolTipRole)
        return self._entries[-1]

    def _switch(self, index: int) -> None:
        typed = {name: value for name, value in self._form.typed().items() if name in _OWN}
        left, self.entry = self.entry, self._entries[index]
        if left:
            left.values = typed
        # What was typed before there was any file is meant for the first.
        self._form.set_values((self._defaults if left else typed) | self.entry.values)
        self.kind.setCurrentIndex(_KINDS.index(self.entry.kind))
        self.chosen.emit()

    def _kind_picked(self, index: int) -> None:
        if self.entry:
            if self.entry.kind == KSPACE and self._form.typed()["centre"] == "middle":
                self._form.set_values({"centre": None})  # It was what made the file k-space.
            self.entry.kind = _KINDS[index]
            self.open_wanted.emit()

    def _browse(self) -> None:
        if source := QFileDialog.getOpenFileName(self, "Open a scan or images")[0]:
            with suppress(InputError):  # Opening it will say what is wrong.
                source = series_of(identify(source))
            self.choose(source)
            self.open_wanted.emit()
