"""BART's .cfl and .hdr pair."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import ORDER, STAND_INS, Axes, Container, StoredArray
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import damaged
from mri_kfcs.text import decode_text

_DIMENSIONS = 16


def bart_axes(x_and_y: tuple[int, int] = (0, 1), volume: bool = False) -> Axes:
    """The names of BART's dimensions. A volume has its third axis in 2, where slices are in 13."""
    depth = {2: "kz"} if volume and x_and_y == (0, 1) else {13: "slice"}
    meanings = {3: "coil", 10: "t", **depth, x_and_y[0]: "x", x_and_y[1]: "y"}
    return tuple(meanings.get(dimension, "_") for dimension in range(_DIMENSIONS))


def axes_for(geometry: Geometry) -> Axes:
    """Name BART's dimensions so that a result lines up with the scan that it is of."""
    return bart_axes(geometry.bart_axes, geometry.volume)


def maps_axes(axes: Axes) -> Axes:
    """The axis names for coil maps, which have sets and no time."""
    return (*axes[:4], "set", *("_" if name == "t" else name for name in axes[5:]))


def open_cfl(source: Source) -> Container:
    """Open a pair. Which of its first three dimensions are x and y follows from their lengths."""
    data, header = source.files
    with header.open("rb") as stream:
        text = decode_text(stream.read(1 << 16), errors="replace")
    shape = _read_sizes(source.name, text)
    claimed, held = 8 * math.prod(shape), data.stat().st_size
    if claimed != held:
        raise damaged(source.name, f"its header claims {claimed:,} bytes, but it holds {held:,}")

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        return np.memmap(data, "<c8", "r", shape=shape, order="F")[index]

    x_and_y = (1, 2) if shape[0] == 1 < shape[2] else (0, 2) if shape[1] == 1 < shape[2] else (0, 1)
    axes = bart_axes(x_and_y, volume=min(shape[:3]) > 1)
    array = StoredArray(source.name, "the array", shape, True, fetch, axes)
    geometry = Geometry(bart_axes=x_and_y)
    return Container(source.name, "cfl", {"data": array}, geometry=geometry, creator=_creator(text))


def check_supported(array: StoredArray) -> None:
    """Refuse by name what only maps may have."""
    if array.shape[4] > 1:
        raise InputError(
            f"{array.source}: it has {array.shape[4]} sets, as coil maps do; give it as --maps, or "
            "keep one with `bart slice 4 0`"
        )


def sign(path: Path) -> None:
    """Say in the header of a written pair that it is ours, in the section that BART has for it."""
    with path.with_suffix(".hdr").open("a") as stream:
        stream.write("# Creator\nmri-kfcs\n")


def _creator(header: str) -> str | None:
    """Us or BART's nlinv, if the header's text names one of them."""
    found = re.search(r"# Creator\s+(mri-kfcs)\s|# Command\s+(?:rt)?(nlinv)\s", header)
    return found and (found[1] or found[2])


def _read_sizes(name: str, text: str) -> tuple[int, ...]:
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    start = lines.index("# Dimensions") if "# Dimensions" in lines else 0
    words = next((line.split() for line in lines[start:] if not line.startswith("#")), [])
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise damaged(name, "its header has no line of positive sizes under '# Dimensions'")
    if any(int(word) > 1 for word in words[_DIMENSIONS:]):
        raise damaged(name, f"its header has more than {_DIMENSIONS} dimensions")
    return (*map(int, words), *[1] * _DIMENSIONS)[:_DIMENSIONS]


def write_cfl(path: Path, values: np.ndarray, axes: Axes) -> None:
    """Write (slice, t or set, coil, y, x) to the dimensions that ``axes`` names."""
    places = [ORDER.index(STAND_INS.get(name, name)) for name in axes if name != "_"]
    sizes = (values.shape[place] for place in places)
    dimensions = [1 if name == "_" else next(sizes) for name in axes]
    write_dimensions(path, values.transpose(places[::-1]), dimensions)


def write_dimensions(path: Path, values: np.ndarray, sizes: list[int]) -> None:
    """Write C-ordered ``values`` whose axes are BART's ``sizes``, last first."""
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    with path.open("wb") as stream:
        for part in values:
            stream.write(np.ascontiguousarray(part, "<c8").data)
