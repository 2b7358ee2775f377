"""Input fields for options, derived from their dataclasses."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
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

from mri_kfcs.options.config import OPTIONS, parse_value
from mri_kfcs.options.fields import Option
from mri_kfcs.options.groups import GROUPS, group_of
from mri_kfcs.viewer.content.words import IN_FRONT
from mri_kfcs.viewer.controls.parts import fill

_AUTOMATIC = "automatic"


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
