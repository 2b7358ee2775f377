"""Writes the captions over napari's canvas, whose own overlays hold only a layer's name."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QWidget

from mri_kfcs.viewer.canvas import cine, layout
from mri_kfcs.viewer.canvas.captions import EDGES, caption_of
from mri_kfcs.viewer.canvas.layers import LayerManager

_LINE = layout.CAPTION / 2
_SHADE = QColor(0, 0, 0, 170)


class CaptionOverlay(QWidget):
    """A transparent widget that paints each panel's name, orientation letters and unit."""

    def __init__(self, manager: LayerManager, canvas: QWidget) -> None:
        super().__init__(canvas)
        self._manager = manager
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent; font-size: 9pt")
        for signal in (manager.changed, manager.moved, manager.redrawn):
            signal.connect(self._again)
        self.show()

    def _again(self) -> None:
        self.resize(*self._manager.viewer.canvas.size[::-1])
        self.update()

    def paintEvent(self, _: Any) -> None:
        viewer, painter = self._manager.viewer, QPainter(self)
        shown = (each for each in self._manager.panels if each.visible and each in viewer.layers)
        try:
            for layer in {layout.cell_of(viewer, each): each for each in shown}.values():
                painter.setBackgroundMode(Qt.BGMode.TransparentMode)
                self._letter(painter, viewer, layer)
        finally:
            painter.end()

    def _letter(self, painter: QPainter, viewer: Any, layer: Any) -> None:
        caption = caption_of(layer, now := cine.position(viewer))
        corner, size = layout.cell_box(viewer, layer)
        cell = QRectF(*corner[::-1], *size[::-1])
        painter.setClipRect(cell)

        def write(text: str, centre: np.ndarray, colour: str) -> None:
            metrics = painter.fontMetrics()
            text = metrics.elidedText(text, Qt.TextElideMode.ElideLeft, round(size[1]) - 6)
            width = metrics.horizontalAdvance(text) + 4
            left = min(max(centre[1] - width / 2, cell.left()), cell.right() - width)
            area = QRectF(left, centre[0] - _LINE / 2, width, _LINE)
            painter.fillRect(area, _SHADE if text else QColor(0, 0, 0, 0))
            painter.setPen(QColor(colour))
            painter.drawText(area, Qt.AlignmentFlag.AlignCenter, text)

        start, extent = layout.box(layer)
        edges = layout.on_canvas(viewer, layer, start + EDGES * extent) + (EDGES - 0.5) * 12
        edges = edges.clip(corner + np.array([layout.CAPTION + 6, 8]), corner + size - 8)
        top = np.array([edges[0, 0] - 6 - layout.CAPTION, (edges[2, 1] + edges[3, 1]) / 2])
        top[0] = top[0] if layout.is_flat(viewer) else corner[0]
        lines = [caption.name, caption.notes] if caption.notes else ["", caption.name]
        for row, text in enumerate(lines):
            write(text, top + np.array([(row + 0.5) * _LINE, 0]), "white")
        if layer.colorbar.visible:
            above = np.array([size[0] / 2 + layout.BAR_SIZE[1] / 2 + 20, layout.BAR_ROOM / 2 + 4])
            write(layer.data.unit, corner + size - above, "white")
        if layout.is_flat(viewer):
            for text, place in zip(caption.letters, edges, strict=False):
                write(text, place, "yellow")
            for tile, text in caption.tiles.items():
                place = layout.on_canvas(viewer, layer, layout.box(layer, tile)[0]) + 9
                write(text, place, "orange" if tile == now else "silver")
        painter.setPen(QColor("orange"))
        painter.setBackground(_SHADE)
        painter.setBackgroundMode(Qt.BGMode.OpaqueMode)
        painter.drawText(
            cell, Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap, caption.lack
        )
