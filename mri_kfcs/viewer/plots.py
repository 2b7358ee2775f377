"""Small pictures over time, each with a cursor that follows the time slider."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QImage, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

_CURSOR = QColor("#ff9f1c")
_LINE = QColor("#4cc9f0")


class OverTime(QWidget):
    """Time runs from left to right. A click or a drag picks a frame."""

    picked = Signal(int)

    def __init__(self, height: int) -> None:
        super().__init__()
        self.frames, self.time = 0, 0
        self.setMinimumHeight(height)

    def set_time(self, time: int) -> None:
        self.time = time
        self.update()

    def mousePressEvent(self, event: Any) -> None:
        if self.frames:
            self.picked.emit(
                int(np.clip(event.position().x() / self.width() * self.frames, 0, self.frames - 1))
            )

    mouseMoveEvent = mousePressEvent

    def paintEvent(self, _: Any) -> None:
        painter = QPainter(self)
        try:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.fillRect(self.rect(), QColor(0, 0, 0, 90))
            self._draw(painter)
            if self.time < self.frames:
                painter.setPen(QPen(_CURSOR, 1))
                painter.drawLine(
                    QPointF(self._x(self.time), 0), QPointF(self._x(self.time), self.height())
                )
        finally:
            painter.end()

    def _x(self, time: float) -> float:
        return float((time + 0.5) / self.frames * self.width())

    def _draw(self, painter: QPainter) -> None:
        raise NotImplementedError


class Traces(OverTime):
    """A strip for each quantity, with its value at the cursor. ``labels`` are format strings."""

    def __init__(self, labels: Sequence[str]) -> None:
        super().__init__(42 * len(labels))
        self._labels, self.values = labels, np.zeros((len(labels), 0))

    def set_values(self, values: np.ndarray) -> None:
        """(quantity, time); NaN where there is none yet."""
        self.values, self.frames = values, values.shape[1]
        self.update()

    def captions(self) -> list[str]:
        now = (
            self.values[:, self.time]
            if self.time < self.frames
            else np.full(len(self._labels), np.nan)
        )
        return [
            label.split(":")[0] if np.isnan(v) else label.format(v)
            for label, v in zip(self._labels, now, strict=True)
        ]

    def _draw(self, painter: QPainter) -> None:
        strip = self.height() / len(self._labels)
        for index, (caption, row) in enumerate(zip(self.captions(), self.values, strict=True)):
            known = np.flatnonzero(np.isfinite(row))
            # The first frame is a start from nothing, and would flatten all the others.
            top = 1.1 * float(row[known[1:] if len(known) > 1 else known].max(initial=0)) or 1.0
            heights = (index + 1) * strip - 2 - np.minimum(row[known] / top, 1) * (strip - 18)
            painter.setPen(QPen(_LINE, 1.5))
            painter.drawPolyline(
                QPolygonF(
                    [QPointF(self._x(t), y) for t, y in zip(known.tolist(), heights, strict=True)]
                )
            )
            painter.setPen(self.palette().text().color())
            painter.drawText(QPointF(4, index * strip + 13), caption)


class Profile(OverTime):
    """Grey values (position, time)."""

    def __init__(self) -> None:
        super().__init__(110)
        self.values = np.zeros((0, 0))
        self._picture: QImage | None = None

    def set_values(self, values: np.ndarray, limits: Sequence[float]) -> None:
        self.values, self.frames = values, values.shape[1]
        grey = np.ascontiguousarray(np.interp(values, limits, (0, 255)), np.uint8)
        size = grey.shape[1], grey.shape[0], grey.shape[1]
        self._picture = (
            QImage(grey.tobytes(), *size, QImage.Format.Format_Grayscale8).copy()
            if grey.size
            else None
        )
        self.update()

    def _draw(self, painter: QPainter) -> None:
        if self._picture is not None:
            painter.drawImage(QRectF(self.rect()), self._picture)
        else:
            painter.setPen(self.palette().text().color())
            painter.drawText(
                self.rect(),
                Qt.AlignmentFlag.AlignCenter,
                "Draw a line across the heart\nto see it over time",
            )
