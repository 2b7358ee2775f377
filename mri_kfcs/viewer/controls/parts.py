"""The pieces of Qt that the tabs share: labels, buttons, rows, pop-ups and plots."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils import notifications
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import (
    QApplication,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.layers import LayerManager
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
    """Make a button that calls ``action`` with no arguments."""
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
    """Wrap a widget so that it scrolls where it does not fit."""
    area = QScrollArea(widgetResizable=True)
    area.setWidget(widget)
    return area


def show_error(error: BaseException) -> None:
    """Show an error as a pop-up."""
    notifications.show_error(inert(in_words(error)))


def dismiss_pop_ups() -> None:
    """Close napari's notifications, which would otherwise outlast what they are about."""
    for each in QApplication.allWidgets():
        if type(each).__name__ == "NapariQtNotification":
            each.close()


def show_warning(message: str) -> None:
    """Show a warning as a pop-up."""
    notifications.show_warning(inert(message))


class Plot(FigureCanvasQTAgg):
    """Rows of plots over time, with a cursor that follows the time slider.

    A click or a drag goes to that frame.
    """

    def __init__(self, manager: LayerManager) -> None:
        super().__init__(Figure(layout="constrained"))
        self._viewer = manager.viewer
        self.places: Mapping[int, float] = {}
        manager.moved.connect(self.update)
        self.rows([], {})

    def rows(
        self, labels: Sequence[str], places: Mapping[int, float], unit: str = "s", height: int = 130
    ) -> list[Any]:
        """Start anew, with axes for each label. ``places`` has each frame's x, in that unit."""
        self.figure.clear()
        self.places, made = places, []
        if labels:
            made = self.figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0].tolist()
        for axes, label in zip(made, labels, strict=True):
            axes.set_ylabel(label, fontsize=8)
            axes.set_xlabel(f"time ({unit})", fontsize=7, labelpad=0)
            axes.tick_params(labelsize=7, labelbottom=True)
            axes.yaxis.get_offset_text().set_fontsize(7)
        self.setFixedHeight((len(made) or 1) * (height + 30))
        self.setVisible(bool(made))
        self.draw_idle()
        return made

    def over_frames(
        self, labels: Sequence[str], times: Sequence[int], step: float | None, height: int = 130
    ) -> list[Any]:
        """The same, for frames that are ``step`` seconds apart, if that is known."""
        places = {time: time * (step or 1) for time in times}
        return self.rows(labels, places, "s" if step else "frames", height)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()  # The tab scrolls.

    def mousePressEvent(self, event: Any) -> None:
        if self.places and event.buttons():
            distances = {t: abs(self._pixel(t) - event.position().x()) for t in self.places}
            cine.go_to(self._viewer, time=min(distances, key=distances.__getitem__))

    mouseMoveEvent = mousePressEvent

    def paintEvent(self, event: Any) -> None:
        super().paintEvent(event)
        if self.figure.axes and (time := cine.position(self._viewer).time) in self.places:
            painter, x = QPainter(self), round(self._pixel(time))
            painter.fillRect(x, 0, 1, self.height(), QColor("#ff9f1c"))
            painter.end()

    def _pixel(self, time: int) -> float:
        x, _ = self.figure.axes[0].transData.transform(np.array([self.places[time], 0]))
        return float(x / self.devicePixelRatioF())
