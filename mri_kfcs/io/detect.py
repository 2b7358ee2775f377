"""Which format a file has, told by its content."""

from __future__ import annotations

import gzip
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from mri_kfcs.errors import InputError
from mri_kfcs.io.faults import reading

PathName = str | PathLike[str]
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 16384
_ONE_READER = threading.RLock()
_NIFTI_SIZES = {struct.pack(order, size) for order in ("<i", ">i") for size in (348, 540)}


@dataclass(frozen=True)
class Source:
    """name: as the user typed it. files: all that it consists of, the data first."""

    name: str
    format: str
    files: tuple[Path, ...]

    @property
    def path(self) -> Path:
        return self.files[0]


def identify(path: PathName) -> Source:
    name, file = fspath(path), Path(path)
    with reading(name):
        if pair := _bart_pair(name, file):
            return Source(name, "cfl", pair)
        if file.is_dir():
            return Source(name, "dicom", (file,))
        if not file.exists():
            raise InputError(f"{name}: there is no such file; check the path")
        if not file.is_file():
            raise InputError(f"{name}: it is a pipe or a device; save it as a file first")
        return Source(name, _sniff(name, file), (file,))


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Read-only and without a file lock, so that read-only media and other readers are no obstacle.

    One thread at a time: HDF5 crashes if one closes a file whose readouts another is reading.
    """
    import h5py

    with _ONE_READER:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 refuses if this process already has the file open with a lock.
            file = h5py.File(path, "r")
        with file:
            yield file


def readout_groups(file: Any) -> list[str]:
    """The groups of an HDF5 file that hold an ISMRMRD header."""
    return [name for name, item in file.items() if hasattr(item, "keys") and "xml" in item]


def is_dicom(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def has_raw_signature(file: Path) -> bool:
    """Whether a file of any name begins as HDF5, MATLAB or twix data do. Nothing is parsed."""
    try:
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
    except OSError:
        return False
    return head.startswith((_HDF5, b"MATLAB ")) or (_is_twix(head) and not is_dicom(head))


def _is_twix(head: bytes) -> bool:
    return any(section in head for section in (b"Config\0", b"MeasYaps\0", b"<XProtocol>"))


def _bart_pair(name: str, file: Path) -> tuple[Path, Path] | None:
    """(.cfl, .hdr) when the path is either of them, or their stem."""
    named = file.suffix.lower() in (".cfl", ".hdr")
    if not named and file.exists():
        return None
    stem = str(file.with_suffix("")) if named else str(file)
    data, header = (
        next((p for p in (Path(stem + end), Path(stem + end.upper())) if p.is_file()), None)
        for end in (".cfl", ".hdr")
    )
    if data and header:
        return data, header
    if data or header:
        missing = stem + (".hdr" if data else ".cfl")
        raise InputError(f"{name}: BART data are two files, and {missing} is missing; copy it too")
    return None


def _sniff(name: str, file: Path) -> str:
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(file) as unpacked:
            if unpacked.read(4) in _NIFTI_SIZES:
                return "nifti"
        raise InputError(f"{name}: it is compressed, and is not NIfTI; unpack it with gunzip first")
    if head.startswith(_HDF5):
        with open_hdf5(file) as hdf5:
            if readout_groups(hdf5):
                return "ismrmrd"
            return "fastmri" if "ismrmrd_header" in hdf5 and "kspace" in hdf5 else "hdf5"
    signs = {
        "matlab-7.3": head[512:520] == _HDF5,
        "matlab-5": head.startswith(b"MATLAB") or head[124:128] == b"\0\1IM",
        "npy": head.startswith(b"\x93NUMPY"),
        "npz": head.startswith(b"PK\3\4"),
        "dicom": is_dicom(head),
        "nifti": head[:4] in _NIFTI_SIZES and (head[344:347] == b"n+1" or head[4:7] == b"n+2"),
        "twix": _is_twix(head),
    }
    for format_name, seen in signs.items():
        if seen:
            return format_name
    if not head:
        raise InputError(f"{name}: the file is empty; copy or export it again")
    raise InputError(
        f"{name}: its content is in no known format, or is damaged; give ISMRMRD, twix, MATLAB, "
        "fastMRI, BART, NumPy, NIfTI or DICOM data"
    )
