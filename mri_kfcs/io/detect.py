"""Which format a file has, told by its content."""

from __future__ import annotations

import gzip
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from mri_kfcs.errors import InputError, MissingExtraError
from mri_kfcs.io.faults import reading
from mri_kfcs.io.vendors import files as vendors

PathName = str | PathLike[str]
RAW_FORMATS = ("ismrmrd", "mrd-stream", "twix", "bruker", "philips")
YARDL = b"yardl"  # MRD version 2 begins so.
MRD_VERSION_2 = "MRD version 2 is not supported; convert the scan to version 1 (ISMRMRD)"
# A config's name and the id of a text; or at once such an id, a length, and the text.
_MESSAGES = re.compile(
    rb"\x01\0.{1023}\0[\x02\x03\x05]\0|[\x02\x03\x05]\0...\0(\xef\xbb\xbf)?[\s!-~]{2}", re.DOTALL
)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 16384
_ONE_READER = threading.RLock()
_NIFTI_SIZES = {struct.pack(order, size) for order in ("<i", ">i") for size in (348, 540)}


@dataclass(frozen=True)
class Source:
    """An input whose format is known.

    name: as the user typed it. files: all that it consists of, the data first.
    """

    name: str
    format: str
    files: tuple[Path, ...]

    @property
    def path(self) -> Path:
        return self.files[0]


def identify(path: PathName) -> Source:
    """Tell an input's format from its content, and find the files that belong to it."""
    name, file = fspath(path), Path(path)
    with reading(name):
        if pair := _bart_pair(name, file):
            return Source(name, "cfl", pair)
        if parts := vendors.bruker_files(name, file):
            return Source(name, "bruker", parts)
        if pair := vendors.philips_pair(file):
            return Source(name, "philips", pair)
        if file.is_dir():
            return Source(name, "dicom", (file,))
        if not file.exists():
            raise InputError(f"{name}: there is no such file; check the path")
        if not file.is_file():
            raise InputError(f"{name}: it is a pipe or a device; save it as a file first")
        return Source(name, _sniff(name, file), (file,))


def import_h5py(name: str) -> Any:
    """Import h5py, so that a faulty installation is not taken for damage to the file ``name``."""
    try:
        import h5py
    except Exception as error:
        cause = " ".join(str(error).split())[:120]
        raise MissingExtraError(
            f"{name}: reading it needs h5py, which cannot be imported ({cause}); "
            "run `pip install --upgrade --force-reinstall h5py`"
        ) from error
    return h5py


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open read-only and without a lock, so that read-only media and other readers do no harm.

    One thread at a time: HDF5 crashes if one closes a file whose readouts another is reading.
    """
    h5py = import_h5py(str(path))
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


def image_groups(file: Any) -> list[str]:
    """The paths of an HDF5 file's MRD image series."""
    return [
        f"{name}/{series}"
        for name, scan in file.items()
        if hasattr(scan, "keys")
        for series, item in scan.items()
        if hasattr(item, "keys") and {"data", "header", "attributes"} <= set(item)
    ]


def is_dicom(head: bytes) -> bool:
    """Whether a file that begins with these bytes has the DICOM mark."""
    return head[128:132] == b"DICM"


def has_raw_signature(file: Path) -> bool:
    """Whether a file of any name begins as raw data do, readable or not. Nothing is parsed."""
    try:
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if vendors.philips_pair(file) or vendors.is_unreadable_scan(file, head):
            return True
    except OSError:
        return False
    raw = _is_twix(head) or bool(_MESSAGES.match(head))
    return head.startswith((_HDF5, b"MATLAB ", YARDL)) or (raw and not is_dicom(head))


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


def _sniff_hdf5(name: str, path: Path, file: Any) -> str:
    groups = readout_groups(file)
    if not any("data" in file[group] for group in groups) and image_groups(file):
        return "mrd-images"
    if groups:
        return "ismrmrd"
    if "Mrd/$schema" in file:
        raise InputError(f"{name}: {MRD_VERSION_2}")
    if cause := vendors.unreadable_hdf5(path, file):
        raise InputError(f"{name}: {cause}")
    return "fastmri" if "ismrmrd_header" in file and "kspace" in file else "hdf5"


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
            return _sniff_hdf5(name, file, hdf5)
    if head.startswith((YARDL, b'{"%s"' % YARDL)):
        raise InputError(f"{name}: {MRD_VERSION_2}")
    signs = {
        "matlab-7.3": head[512:520] == _HDF5,
        "matlab-5": head.startswith(b"MATLAB") or head[124:128] == b"\0\1IM",
        "npy": head.startswith(b"\x93NUMPY"),
        "npz": head.startswith(b"PK\3\4"),
        "dicom": is_dicom(head),
        "nifti": head[:4] in _NIFTI_SIZES and (head[344:347] == b"n+1" or head[4:7] == b"n+2"),
        "mrd-stream": _MESSAGES.match(head),
        "twix": _is_twix(head),
    }
    for format_name, seen in signs.items():
        if seen:
            return format_name
    if not head:
        raise InputError(f"{name}: the file is empty; copy or export it again")
    if cause := vendors.unreadable(file, head):
        raise InputError(f"{name}: {cause}")
    raise InputError(
        f"{name}: its content is in no known format, or is damaged; give ISMRMRD, twix, Bruker, "
        "Philips .list, MATLAB, fastMRI, BART, NumPy, NIfTI or DICOM data"
    )
