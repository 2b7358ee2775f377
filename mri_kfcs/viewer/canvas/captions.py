"""The words on each panel: its name, what it shows just now, and what is under the pointer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.viewer.canvas import layout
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
