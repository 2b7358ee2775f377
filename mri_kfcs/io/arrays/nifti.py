"""NIfTI-1 and NIfTI-2, with axes (x, y, slice, t, coil)."""

from __future__ import annotations

import functools
import gzip
import logging
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from mri_kfcs.data import Geometry, is_even_stack
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import Container, StoredArray
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import MAX_COMPRESSION, check_array_size, check_claim, damaged

AXES = ("x", "y", "slice", "t", "coil", "_", "_")
_MILLIMETRES = {1: 1000.0, 3: 1e-3}  # by the header's code, for metres and microns
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_NIFTI1_MAX_SIDE = 32767
# A step in time is uneven if it is off by this share, and by more than stamps are rounded.
_UNEVEN, _STAMP_SECONDS = 0.4, 0.005


def header_of(path: Path) -> Any:
    """Read a file's header as it is stored, whatever the file's name."""
    with _opener(path)(path, "rb") as stream:
        head = stream.read(540)
    kind = nib.Nifti2Header if head[4:7] == b"n+2" else nib.Nifti1Header
    return kind(head[: kind.sizeof_hdr], check=False)


def _opener(path: Path) -> Any:
    with path.open("rb") as stream:
        return gzip.open if stream.read(2) == b"\x1f\x8b" else open


def open_nifti(source: Source) -> Container:
    """Check a file's header. Its values are read, all at once, when the first are needed."""
    opener, header = _opener(source.path), header_of(source.path)
    # Repair what nibabel would, but quietly, and raise for what it cannot.
    header.check_fix(logger=logging.Logger("nibabel", logging.CRITICAL + 1))
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if dtype.kind not in "iufc":
        raise InputError(f"{source.name}: it holds colour values; export it as grey values")
    if min(shape) < 1:
        raise damaged(source.name, f"its header gives the shape {shape}")
    held = source.path.stat().st_size * (MAX_COMPRESSION if opener is gzip.open else 1)
    check_claim(source.name, header.get_data_offset() + math.prod(shape) * dtype.itemsize, held)
    check_array_size(source.name, shape, dtype.itemsize)

    @functools.cache
    def load() -> np.ndarray:
        with opener(source.path, "rb") as stream:
            values = np.asarray(nib.arrayproxy.ArrayProxy(stream, header, mmap=False))
            stream.read(1)  # Reaching the end makes gzip verify its checksum.
            return values

    axes = AXES[: len(shape)]
    array = StoredArray(
        source.name, "the array", shape, dtype.kind == "c", lambda at: load()[at], axes
    )
    return Container(source.name, "nifti", {"data": array}, AXES[:5], _geometry(header))


def _geometry(header: Any) -> Geometry:
    """Read the voxel size, the affine and the frame time, in millimetres and seconds."""
    units = int(header["xyzt_units"])
    millimetres, seconds = _MILLIMETRES.get(units & 7, 1.0), _SECONDS.get(units & 56)
    dx, dy, dz, dt = (
        size if 0 < size < math.inf else 1.0 for size in header["pixdim"][1:5].tolist()
    )
    affine = None
    if header["sform_code"] or header["qform_code"]:
        affine = np.diag([millimetres] * 3 + [1.0]) @ header.get_best_affine()
        if not (np.isfinite(affine).all() and np.linalg.det(affine)):
            affine = None
    timed = seconds and header["dim"][0] > 3 and header["pixdim"][4] > 0
    voxel_size = dx * millimetres, dy * millimetres, dz * millimetres
    sized = affine is not None or units & 7 or voxel_size != (1, 1, 1)
    return Geometry(
        voxel_size if sized else None, affine, dt * seconds if timed and seconds else None
    )


def caveats(geometry: Geometry, sizes: tuple[int, ...]) -> Iterator[str]:
    """What NIfTI, with its one affine and one time step, misstates of so many slices and frames."""
    stacks = list(geometry.stacks(sizes[0]).values())
    if len(stacks) > 1:
        yield (
            f"its {len(stacks)} sets or contrasts follow each other on NIfTI's slice axis, as if "
            "they lay apart; the report lists them, DICOM places them, and --slice takes one"
        )
    if geometry.planes is not None and not is_even_stack(geometry.planes[stacks[0]]):
        yield "its slices are not one even stack, so NIfTI places only the first; use --slice"
    stamps, step = geometry.stamps_for(sizes), geometry.frame_time
    if stamps and step and not (geometry.gated or geometry.triggered):
        errors = abs(abs(np.diff(stamps.clock)) - step)
        if (errors > max(_UNEVEN * step, _STAMP_SECONDS)).any():
            yield (
                f"its frames are not evenly {step:.3g} s apart, as NIfTI states; DICOM and the "
                "report's frame_clock_s have each one's own time"
            )


def write_nifti(path: Path, values: np.ndarray, geometry: Geometry, description: str = "") -> None:
    """Write (x, y, slice, t[, coil]). An unknown size or time is stored as 1, in no unit."""
    affine = geometry.stack_affine()
    kind = nib.Nifti1Image if max(values.shape) <= _NIFTI1_MAX_SIDE else nib.Nifti2Image
    image = kind(values, None)
    code = "unknown" if geometry.affine is None else "scanner"
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    image.header.set_xyzt_units(
        "mm" if geometry.is_sized else "unknown", "sec" if geometry.frame_time else "unknown"
    )
    image.header["descrip"] = description.encode()
    image.header["pixdim"][4] = geometry.frame_time or 1.0
    with path.open("wb") as stream:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", 1, stream, mtime=0) as packed:
                # Noisy floats hold no repeats but runs of zeros. Seeking more doubles the time.
                packed.compress = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
                image.to_stream(packed)
        else:
            image.to_stream(stream)
