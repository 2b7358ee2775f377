"""MATLAB files up to version 7. Fields of structs are named ``struct.field``."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from mri_kfcs.data import Geometry
from mri_kfcs.io.arrays.stored import (
    MATLAB_ORDER,
    Container,
    StoredArray,
    described_geometry,
    short_name,
)
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import MAX_COMPRESSION, check_array_size, check_claim, damaged

MAT_VERSION = 1
_ABOUT = "mri_kfcs"
_OUR_AXES = {
    "images": ("x", "y", "slice", "t"),
    "maps": ("x", "y", "coil", "slice", "set"),
    "kspace": MATLAB_ORDER,
    "trajectory": ("x", "y", "slice", "t"),
}
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_NUMERIC_CLASSES, _COMPLEX_FLAG = range(6, 16), 0x800


def open_matlab(source: Source) -> Container:
    """Read all numeric variables, after checking that the file's claims fit its size."""
    check_array_size(source.name, [source.path.stat().st_size], 1)
    content = memoryview(source.path.read_bytes())
    _check_elements(source.name, content[128:], "<" if content[126:128] == b"IM" else ">")
    del content
    with source.path.open("rb") as stream:
        for _, shape, _ in scipy.io.whosmat(stream):
            check_array_size(source.name, shape)
            claimed = int(np.prod(shape, dtype=float))
            check_claim(source.name, claimed, source.path.stat().st_size * MAX_COMPRESSION)
        variables = scipy.io.loadmat(stream)
    arrays = {
        name: StoredArray.holding(source.name, name, values)
        for key, value in variables.items()
        if not key.startswith("__")
        for name, values in _numeric(key, value)
    }
    return with_description(Container(source.name, "matlab-5", arrays, MATLAB_ORDER))


def write_matlab(path: Path, arrays: dict[str, np.ndarray], geometry: Geometry) -> None:
    """Write arrays with the axes in ``_OUR_AXES``, and what is known of the first."""
    name = next(iter(arrays))
    known = {field: getattr(geometry, field) for field in ("voxel_size", "affine", "frame_time")}
    about = {field: np.array(each, float) for field, each in known.items() if each is not None}
    about |= {"axes": ",".join(_OUR_AXES[name]), "version": float(MAT_VERSION)}  # type: ignore[dict-item]
    with path.open("wb") as stream:
        scipy.io.savemat(stream, {**arrays, _ABOUT: about})


def with_description(container: Container) -> Container:
    """Restore the axes and the geometry of a file that we wrote, also if MATLAB saved it again."""
    arrays = dict(container.arrays)
    about = {
        short_name(name): np.asarray(arrays.pop(name).fetch(()), float)
        for name in container.arrays
        if name.startswith(f"{_ABOUT}.")
    }
    if "version" not in about:
        return container
    geometry = described_geometry(container.source, about, MAT_VERSION)
    for name in _OUR_AXES.keys() & arrays.keys():
        arrays[name] = replace(arrays[name], axes=_OUR_AXES[name][: len(arrays[name].shape)])
    results = "kspace" not in arrays
    creator = "mri-kfcs" if results else None
    return replace(
        container, arrays=arrays, geometry=geometry, holds_results=results, creator=creator
    )


def _numeric(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())


def _check_elements(name: str, content: memoryview, order: str) -> int:
    """Count the elements, checking their tags: scipy trusts them, and crashes on a wrong one."""
    at = count = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, at)
        if kind >> 16:  # A small element keeps its size and its value inside the tag.
            kind, size = kind & 0xFFFF, 0
        check_claim(name, at + 8 + size, len(content))
        body = content[at + 8 : at + 8 + size]
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            tag = unpacker.decompress(body, 8)
            claimed = struct.unpack(order + "II", tag)[1]
            rest = unpacker.decompress(unpacker.unconsumed_tail, claimed + 8)
            _check_elements(name, memoryview(tag + rest), order)
        elif kind == _MATRIX and size:
            flags = struct.unpack_from(order + "I", body, 8)[0]
            parts = _check_elements(name, body, order)
            if flags & 0xFF in _NUMERIC_CLASSES and parts != (5 if flags & _COMPLEX_FLAG else 4):
                raise damaged(name, "a numeric array lacks one of its parts")
        elif kind not in _VALUE_TYPES and kind != _MATRIX:
            raise damaged(name, f"it has an element of the unknown type {kind}")
        at, count = at + 8 + (size if kind == _COMPRESSED else -(-size // 8) * 8), count + 1
    return count
