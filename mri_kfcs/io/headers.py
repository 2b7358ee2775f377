"""A file's own header as text, and what it says of the values' unit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mri_kfcs.io.arrays.nifti import header_of
from mri_kfcs.io.detect import Source, is_dicom
from mri_kfcs.io.faults import reading
from mri_kfcs.io.flow import VELOCITY_MARK, VELOCITY_UNIT

# A longer text is cut: nobody reads on, and a text box would stall.
_MOST_LETTERS = 200_000


def header_text(source: Source, group: str | None = None) -> str:
    """The header as its format has it, which may name the patient. Empty if there is none.

    Of a DICOM folder it is the first file's. ``group`` names one of the scans in an HDF5 file.
    """
    with reading(source.name):
        return _text(source, group)[:_MOST_LETTERS]


def holds_velocity(source: Source) -> bool:
    """Whether an image file says that its values are cm/s, as those of ``--velocity`` do."""
    with reading(source.name):
        if source.format == "nifti":
            return bytes(header_of(source.path)["descrip"]).startswith(VELOCITY_MARK.encode())
        return source.format == "dicom" and _dicom(source.path).get("RescaleType") == VELOCITY_UNIT


def series_of(source: Source) -> str:
    """The folder of a DICOM file that is one image of several there; any other file itself."""
    if source.format != "dicom" or source.path.is_dir():
        return source.name
    with reading(source.name):
        alone = int(_dicom(source.path).get("NumberOfFrames") or 1) > 1
        others = (each for each in source.path.parent.iterdir() if each != source.path)
        return (
            source.name if alone or not any(map(is_dicom_file, others)) else str(source.path.parent)
        )


def is_dicom_file(path: Path) -> bool:
    """Whether it is a readable file that begins as DICOM does."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            return is_dicom(stream.read(132))
    except OSError:
        return False


def _text(source: Source, group: str | None) -> str:
    from mri_kfcs.io.raw import mrd
    from mri_kfcs.io.vendors import twix

    match source.format:
        case "ismrmrd" | "mrd-stream":
            return mrd.read_document(source, group).decode(errors="replace")
        case "twix":
            return twix.protocol_text(source)
        case "dicom":
            return str(_dicom(source.path))
        case "nifti":
            return str(header_of(source.path))
    texts = (f for f in source.files if f.suffix.lower() in (".hdr", ".list") or f.name == "method")
    return "\n".join(each.read_text("latin-1") for each in texts)


def _dicom(path: Path) -> Any:
    import pydicom

    first = path if path.is_file() else next(filter(is_dicom_file, sorted(path.rglob("*"))))
    return pydicom.dcmread(first, stop_before_pixels=True)
