"""Open a raw file of any of the formats."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.io.detect import PathName, Source, identify
from mri_kfcs.io.faults import reading
from mri_kfcs.io.raw import mrd
from mri_kfcs.io.raw.protocol import parse_header
from mri_kfcs.io.raw.readouts import StoredReadouts
from mri_kfcs.io.raw.scan import scan_of_readouts
from mri_kfcs.io.vendors import bruker, philips, pulseq, pulseq_alone, twix
from mri_kfcs.io.vendors.files import beside
from mri_kfcs.options.reading import ReadOptions

_VENDORS = {"twix": twix.open_twix, "bruker": bruker.open_bruker, "philips": philips.open_philips}
_FROM_PULSEQ = "twix", "ismrmrd", "mrd-stream"


def open_readouts(source: Source, group: str | None) -> StoredReadouts:
    """Open a raw file's readouts. ``group`` names one of the scans in an HDF5 file."""
    with reading(source.name):
        if source.format in _VENDORS:
            return _VENDORS[source.format](source)
        return mrd.open_mrd(source, group)


def read_raw(source: Source, options: ReadOptions) -> Scan:
    """Read a raw file as a scan, with its Pulseq sequence if it has one."""
    with reading(source.name):
        stored = open_readouts(source, options.variable)
        if sequence := _sequence_of(source, stored, options):
            stored = pulseq.with_sequence(source.name, stored, sequence)
        elif stored.pulseq:
            stored = pulseq_alone.without_sequence(source.name, stored, bool(options.trajectory))
        # These readers give cycles per pixel, so the unit need not be guessed.
        scaled = sequence or source.format == "bruker"
        if scaled and stored.heads["trajectory_dimensions"].any() and not options.trajectory:
            options = replace(options, trajectory_units=options.trajectory_units or "cycles")
        scan = replace(scan_of_readouts(source, stored, options), files=source.files)
    if not sequence:
        return scan
    details = {**scan.details, "sequence": str(sequence)}
    return replace(scan, files=(*scan.files, sequence), details=details)


def _sequence_of(source: Source, stored: StoredReadouts, options: ReadOptions) -> Path | None:
    """The Pulseq file that is named, or the one beside a scan that has no other trajectory."""
    if source.format not in _FROM_PULSEQ:
        return None
    if options.sequence and options.trajectory:
        raise InputError(
            f"{source.name}: --sequence and --trajectory each place the samples; give one of them"
        )
    placed = options.trajectory or (stored.heads["trajectory_dimensions"] > 1).any()
    return options.sequence or (None if placed else beside(source.path, ".seq"))


def is_siemens(path: PathName, variable: str | None = None) -> bool:
    """Whether a file is twix, or ISMRMRD that names that vendor. False if it cannot be read."""
    try:
        source = identify(path)
        if source.format != "ismrmrd":
            return source.format == "twix"
        with reading(source.name):
            return parse_header(source.name, mrd.read_document(source, variable)).opposite_sign
    except KfcsError:
        return False
