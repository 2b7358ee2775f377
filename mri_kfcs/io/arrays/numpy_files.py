"""NumPy's .npy and .npz. Pickled arrays are never loaded."""

from __future__ import annotations

import functools
import json
import math
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mri_kfcs.data import Geometry
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import Container, StoredArray, described_geometry
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import MAX_COMPRESSION, check_array_size, check_claim

NPZ_VERSION = 1
_ABOUT = "mri_kfcs.json"
_SIGNATURE = b"mri-kfcs"


def open_npy(source: Source) -> Container:
    """Open a file's one array, which is mapped and read a frame at a time."""
    with source.path.open("rb") as stream:
        shape, dtype = _read_header(source.name, stream, source.path.stat().st_size)
        stream.seek(-len(_SIGNATURE), os.SEEK_END)
        creator = "mri-kfcs" if stream.read() == _SIGNATURE else None
    if dtype.kind not in "biufc":
        raise _not_numbers(source.name, dtype)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        return np.load(source.path, mmap_mode="r", allow_pickle=False)[index]

    array = StoredArray(source.name, "the array", shape, dtype.kind == "c", fetch)
    return Container(source.name, "npy", {"data": array}, creator=creator)


def open_npz(source: Source) -> Container:
    """Open an archive's numeric arrays, with their axes and geometry if we wrote it."""

    @functools.cache
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(source.path) as archive, archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    def fetch(member: str, index: tuple[Any, ...]) -> np.ndarray:
        return load(member)[index]

    arrays, others = {}, []
    with zipfile.ZipFile(source.path) as archive:
        about: dict[str, Any] = {"version": NPZ_VERSION}
        if _ABOUT in archive.namelist():
            with archive.open(_ABOUT) as stream:
                about = json.loads(stream.read(1 << 16))
        geometry = described_geometry(source.name, about, NPZ_VERSION)
        for member in (entry for entry in archive.infolist() if entry.filename.endswith(".npy")):
            held = min(member.file_size, source.path.stat().st_size * MAX_COMPRESSION)
            with archive.open(member) as stream:
                shape, dtype = _read_header(source.name, stream, held)
            if dtype.kind not in "biufc":
                others.append(dtype)
                continue
            check_array_size(source.name, shape, dtype.itemsize)
            name = member.filename.removesuffix(".npy")
            axes = tuple(about.get("axes", {}).get(name, ())) or None
            read = functools.partial(fetch, member.filename)
            arrays[name] = StoredArray(source.name, name, shape, dtype.kind == "c", read, axes)
    if others and not arrays:
        raise _not_numbers(source.name, others[0])
    creator = "mri-kfcs" if "axes" in about and "kspace" not in arrays else None
    return Container(source.name, "npz", arrays, geometry=geometry, creator=creator)


def write_npy(path: Path, values: np.ndarray) -> None:
    """Write an array under exactly this name, to which ``np.save`` might add a suffix."""
    with path.open("wb") as stream:
        np.save(stream, values)


def sign_npy(path: Path) -> None:
    """Say in a written file that it is ours, by a second array, which ``np.load`` passes over."""
    with path.open("ab") as stream:
        np.save(stream, np.array(_SIGNATURE))


def write_npz(path: Path, arrays: dict[str, tuple[np.ndarray, str]], geometry: Geometry) -> None:
    """Write arrays, each with its axes such as "t,y,x", and a description that names them."""
    with path.open("wb") as stream:
        values: dict[str, Any] = {name: array for name, (array, _) in arrays.items()}
        np.savez_compressed(stream, **values)
    about = {
        "version": NPZ_VERSION,
        "axes": {name: axes.split(",") for name, (_, axes) in arrays.items()},
        "voxel_size": geometry.voxel_size,
        "affine": None if geometry.affine is None else geometry.affine.tolist(),
        "frame_time": geometry.frame_time,
    }
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(zipfile.ZipInfo(_ABOUT), json.dumps(about))


def _read_header(name: str, stream: IO[bytes], held: int) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = npy.read_magic(stream)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    if not dtype.hasobject:
        check_claim(name, stream.tell() + math.prod(shape) * dtype.itemsize, held)
    return shape, dtype


def _not_numbers(name: str, dtype: np.dtype) -> InputError:
    what = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype}, not numbers"
    return InputError(f"{name}: it holds {what}; save a plain numeric array")
