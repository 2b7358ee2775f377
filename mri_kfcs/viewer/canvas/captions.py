"""The words on each panel: its name, what it shows just now, and what is under the pointer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QWidget

from mri_kfcs.viewer.canvas import cine, layout
from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.content.stack import Position, Stack
from mri_kfcs.viewer.content.words import inert, plain

# Top, bottom, left and right, in parts of a picture.
EDGES = np.array([[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]])


@dataclass(frozen=True)
class Caption:
    """``lack`` says why the panel is blank or not up to date. ``letters`` go to the EDGES.

    ``tiles`` has the number of each picture of a montage, by its position.
    """

    name: str
    notes: str
    lack: str
    letters: tuple[str, ...]
    tiles: dict[Position, str]


def caption_of(layer: Any, position: Position) -> Caption:
    """The words to write on a layer's panel while the sliders are at this position."""
    stack = layer.data
    dataset, tiles, at = stack.dataset, stack.tiles(position), stack.index(position)
    notes = _series(stack, at) if at and len(tiles) == 1 else []
    notes += filter(None, [dataset.notes.get(stack.kind)])
    lack = lack_of(stack, position)
    if left := stack.cache and sum(not each.done() for each in stack.cache.awaited):
        lack = f"working: {len(tiles) - left} of {len(tiles)}" if len(tiles) > 1 else "working…"
    letters = dataset.orientation.letters if stack.anatomical and len(tiles) == 1 else ()
    numbers = {each: str(getattr(each, stack.montage)) for each in tiles if len(tiles) > 1}
    own = letters[at[0]] if letters and at else ()
    return Caption(plain(layer.name), ", ".join(notes), lack, own, numbers)


def under_pointer(viewer: Any, panels: Sequence[Any]) -> str | None:
    """The panel's name, the pixel's index in the file's own order, and its value."""
    layer, tile, parts = layout.pointed_at(viewer, panels)
    if layer is None:
        return None
    stack = layer.data
    if not (tile and (at := stack.index(tile))) or (picture := stack.tile(tile, True)) is None:
        return str(layer.name)
    pixel = tuple((parts * stack.tile_shape).astype(int))
    y, x = stack.upright(np.indices(stack.plane), at[0])[(..., *pixel)]
    index = f"slice {tile.slice}, frame {tile.time}{f', coil {tile.coil}' * bool(stack.coils)}"
    stale = stack.cache and not all(each.done() for each in stack.cache.awaited)
    value = "working…" if stale else f"{picture[pixel]:.4g} {stack.unit}".strip()
    return inert(f"{layer.name}   {index}, x {x}, y {y}: {value}")


def lack_of(stack: Stack, position: Position) -> str:
    """Why there is no picture at this position, if there is none."""
    dataset = stack.dataset
    if position.slice not in dataset.slices:
        return f"has no slice {position.slice}"
    if position.time not in dataset.times:
        return f"has no frame {position.time}"
    if dataset.index(position.time, position.slice) is None:
        return "not in both" if dataset.compared else "not reconstructed"
    if 0 < stack.coils <= position.coil:
        return f"has no coil {position.coil}"
    return stack.faults.get(position._replace(coil=position.coil * bool(stack.coils)), "")


def _series(stack: Stack, at: tuple[int, ...]) -> list[str]:
    """Which coil, set and contrast it is, where there are several."""
    notes, labels = [f"coil {coil}" for coil in at[2:]], stack.dataset.geometry.labels or ()
    for name in ("contrast", "set"):
        if any(getattr(label, name) for label in labels):
            notes.append(f"{name} {getattr(labels[at[0]], name)}")
    if not stack.anatomical and stack.dataset.scan and stack.dataset.scan.restack:
        notes.append("the middle plane, with kz downwards")
    return notes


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
