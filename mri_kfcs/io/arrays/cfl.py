"""BART's .cfl and .hdr pair."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import Axes, Container, Stored
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import damaged
from mri_kfcs.text import decode_text

_DIMENSIONS = 16
_MEANINGS = {3: "coil", 10: "t", 13: "slice"}


def bart_axes(x_and_y: tuple[int, int]) -> Axes:
    meanings = {**_MEANINGS, x_and_y[0]: "x", x_and_y[1]: "y"}
    return tuple(meanings.get(dimension, "_") for dimension in range(_DIMENSIONS))


def open_cfl(source: Source) -> Container:
    data, header = source.files
    shape = _read_sizes(source.name, header)
    claimed, held = 8 * math.prod(shape), data.stat().st_size
    if claimed != held:
        raise damaged(source.name, f"its header claims {claimed:,} bytes, but it holds {held:,}")

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        return np.memmap(data, "<c8", "r", shape=shape, order="F")[index]

    x_and_y = (1, 2) if shape[0] == 1 < shape[2] else (0, 2) if shape[1] == 1 < shape[2] else (0, 1)
    array = Stored(source.name, "the array", shape, True, fetch, bart_axes(x_and_y))
    return Container(source.name, "cfl", {"data": array}, geometry=Geometry(bart_axes=x_and_y))


def check_supported(array: Stored) -> None:
    """Refuse by name the BART dimensions that a 2-D series does not have."""
    if min(array.shape[:3]) > 1:
        raise InputError(
            f"{array.source}: 3-D encoding {array.shape[:3]} is not supported; transform the "
            "readout and move it to dimension 13, or name the axes with --axes"
        )
    if array.shape[4] > 1:
        raise InputError(f"{array.source}: several map sets are not supported; use `ecalib -m1`")


def _read_sizes(name: str, header: Path) -> tuple[int, ...]:
    with header.open("rb") as stream:
        text = decode_text(stream.read(1 << 16), errors="replace")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    start = lines.index("# Dimensions") if "# Dimensions" in lines else 0
    words = next((line.split() for line in lines[start:] if not line.startswith("#")), [])
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise damaged(name, "its header has no line of positive sizes under '# Dimensions'")
    if any(int(word) > 1 for word in words[_DIMENSIONS:]):
        raise damaged(name, f"its header has more than {_DIMENSIONS} dimensions")
    return (*map(int, words), *[1] * _DIMENSIONS)[:_DIMENSIONS]


def write_cfl(path: Path, values: np.ndarray, x_and_y: tuple[int, int] = (0, 1)) -> None:
    """Write (slice, t, coil, y, x)."""
    slices, frames, coils, ny, nx = values.shape
    sizes = {"slice": slices, "t": frames, "coil": coils, "y": ny, "x": nx, "_": 1}
    write_dimensions(path, values, [sizes[name] for name in bart_axes(x_and_y)])


def write_dimensions(path: Path, values: np.ndarray, sizes: list[int]) -> None:
    """Write C-ordered ``values`` whose axes are BART's ``sizes``, last first."""
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    with path.open("wb") as stream:
        for part in values:
            stream.write(np.ascontiguousarray(part, "<c8").data)
