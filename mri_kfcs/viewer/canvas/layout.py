"""Where the panels lie. Each has a cell of napari's grid, whose cells share one camera.

All is (y, x). Every picture is centred on the origin, so a place is the same in each cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mri_kfcs.io.upright import pixel_size
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.content.stack import Position

# On the screen, in pixels: a caption's height, a colour bar with and without its numbers, and the
# room on each side of a picture for its letters.
CAPTION, BAR_ROOM, BAR_SIZE, _BORDER = 32, 52, (10, 80), 12
# More columns are better for comparing, so they may make the panels this much smaller.
_SIDE_BY_SIDE = 0.85


def place(layers: Sequence[Any], spacing: float) -> None:
    """Put the layers to scale. One without a size fills the others' box, and a montage its own."""
    shown = (each.data for each in layers if each.visible)
    sized = [each.fov for each in shown if pixel_size(each.dataset.geometry)]
    for layer in layers:
        stack = layer.data
        size = stack.fov * stack.tiling / max(stack.tiling)
        if sized and not pixel_size(stack.dataset.geometry):
            size *= (np.max(sized, axis=0) / stack.fov).min()
        step = size / stack.shape[-2:]
        wanted = {
            "scale": (spacing, *step),
            "translate": (stack.origin[1] * spacing, *(step - size) / 2),
        }
        for name, values in wanted.items():
            if not np.allclose((now := getattr(layer, name))[-3:], values):
                setattr(layer, name, (*now[:-3], *values))


def box(layer: Any, position: Position | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A layer's corner and size. With a position, those of that one's tile in a montage."""
    stack, step = layer.data, np.array(layer.scale[-2:])
    corner = layer.translate[-2:] - step / 2
    if position not in (tiles := stack.tiles(position) if position else []):
        return corner, step * stack.shape[-2:]
    size = step * stack.tile_shape
    return corner + size * divmod(tiles.index(position), stack.tiling[1]), size


def fit(viewer: Any, panels: Sequence[Any], cells: int) -> tuple[tuple[float, ...], float]:
    """Set the columns that show the panels largest, and return the camera's centre and zoom."""
    cells = cells if viewer.canvas.grid.enabled else 1
    size = np.max([box(each)[1] for each in panels], axis=0)
    taken = np.array([CAPTION, BAR_ROOM * any(each.colorbar.visible for each in panels)])

    def zoom_with(columns: int) -> float:
        cell = np.divide(viewer.canvas.size, (-(-cells // columns), columns))
        return float((np.maximum(cell - taken - 2 * _BORDER, 4) / size).min())

    zooms = {columns: zoom_with(columns) for columns in range(1, cells + 1)}
    good = (n for n, zoom in zooms.items() if zoom >= _SIDE_BY_SIDE * max(zooms.values()))
    columns = -(-cells // -(-cells // max(good)))  # as few as fill the same rows
    viewer.canvas.grid.shape = -1, columns
    return tuple(taken * (-1, 1) / 2 / zooms[columns]), zooms[columns]


def cell_of(viewer: Any, layer: Any) -> tuple[int, int]:
    """The row and the column of the grid."""
    return viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers)


def cell_box(viewer: Any, layer: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corner and the size of the layer's cell, in the canvas' pixels."""
    size = np.array(viewer.canvas.viewbox_size(viewer.layers), float)
    return (size + viewer.canvas.grid.spacing // 1) * cell_of(viewer, layer), size


def on_canvas(viewer: Any, layer: Any, places: np.ndarray) -> np.ndarray:
    """The canvas' pixels for places in the layer's cell."""
    camera, (corner, size) = viewer.scene.camera, cell_box(viewer, layer)
    return corner + size / 2 + (places - camera.center[-2:]) * camera.zoom


def pointed_at(viewer: Any, panels: Sequence[Any]) -> tuple[Any, Position | None, np.ndarray]:
    """The panel under the pointer, the position of its tile there, and the place in parts of it."""
    cursor, now = viewer.cursor, cine.position(viewer)
    there = [each for each in panels if cell_of(viewer, each) == cursor.viewbox]
    for tile in there[-1].data.tiles(now) if there and is_flat(viewer) else ():
        corner, size = box(there[-1], tile)
        if (abs((parts := (cursor.position[-2:] - corner) / size) - 0.5) < 0.5).all():
            return there[-1], tile, parts
    return there[-1] if there else None, None, np.zeros(2)


def is_flat(viewer: Any) -> bool:
    """Whether the canvas shows (y, x), and the user has not turned to other axes or to 3-D."""
    return tuple(viewer.dims.displayed) == (viewer.dims.ndim - 2, viewer.dims.ndim - 1)
