"""Small pieces of Qt that the panels share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from napari.utils import notifications
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QApplication,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from mri_kfcs.viewer.content.words import in_words, inert


def plain_label(text: str = "", wraps: bool = True) -> QLabel:
    """Make a label that can be copied from, and never takes its text for HTML."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(wraps)
    label.setMinimumWidth(100)  # Or else a long path would widen the dock.
    return label


def button(text: str, action: Callable[[], Any], tip: str = "") -> QPushButton:
    made = QPushButton(text)
    made.clicked.connect(lambda: action())
    made.setToolTip(tip)
    made.setMinimumWidth(30)  # Or else Qt lays out a row of five wider than its tab.
    return made


def fill(
    widget: QWidget, *rows: Sequence[QWidget], rest: QWidget | None = None, margin: int = 0
) -> QWidget:
    """Lay out rows of widgets from the top down.

    Spare width goes to each row's first widget, and spare height to ``rest``.
    """
    column = QVBoxLayout(widget)
    column.setContentsMargins(margin, margin, margin, margin)
    column.setSpacing(5)
    for first, *others in rows:
        row = QHBoxLayout()
        row.addWidget(first, 1)
        for each in others:
            row.addWidget(each)
        column.addLayout(row)
    if rest is None:
        column.addStretch()
    else:
        column.addWidget(rest, 1)
    return widget


def scrolling(widget: QWidget) -> QScrollArea:
    area = QScrollArea(widgetResizable=True)
    area.setWidget(widget)
    return area


def show_error(error: BaseException) -> None:
    notifications.show_error(inert(in_words(error)))


def dismiss_pop_ups() -> None:
    """Close napari's notifications, which would otherwise outlast what they are about."""
    for each in QApplication.allWidgets():
        if type(each).__name__ == "NapariQtNotification":
            each.close()


def show_warning(message: str) -> None:
    notifications.show_warning(inert(message))
