"""Readouts as every raw file and stream delivers them, and the rules that sort them.

A readout's header is a record of ``HEAD``, ISMRMRD's acquisition header. The functions here take
one header or an array of them, so that files and streams are sorted by the same rules. A readout
has a *kind*, which its flags tell, and its counters put it into a *series*, which is one slice
of one contrast and set, and at a *time* within that.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.faults import check_finite
from mri_kfcs.io.raw.protocol import Protocol

with warnings.catch_warnings():  # Importing ismrmrd resets the process's warning filters.
    import ismrmrd
    import ismrmrd.hdf5

HEAD = ismrmrd.hdf5.acquisition_header_dtype
# More noise samples a coil improve its covariance by nothing that matters.
MAX_NOISE_SAMPLES = 1 << 16
# Noise readouts are read, or held, until they have so many samples a coil.
NOISE_SAMPLES_READ = 2 * MAX_NOISE_SAMPLES
# A readout's counters have 16 bits.
COUNTER_LIMIT = 1 << 16
# The lowest bits of a series' number are its slice.
SLICE_BITS = 16
_MOST_SPACES_TRIED = 16

_CALIBRATION_FLAG = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
_BOTH_FLAG = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
_COMPRESSION_FLAGS = 53, 54, 55, 56
# Any of these ends a frame of a stream.
LAST_FLAGS = (
    ismrmrd.ACQ_LAST_IN_PHASE,
    ismrmrd.ACQ_LAST_IN_REPETITION,
    ismrmrd.ACQ_LAST_IN_SLICE,
    ismrmrd.ACQ_LAST_IN_MEASUREMENT,
)
COMPRESSED = "compressed readouts are not supported; send or save the scan without compression"
_SET_ASIDE = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,),
    "navigator": (ismrmrd.ACQ_IS_NAVIGATION_DATA,),
    "phase correction": (ismrmrd.ACQ_IS_PHASECORR_DATA,),
    "dummy": (ismrmrd.ACQ_IS_DUMMYSCAN_DATA,),
    "feedback": (ismrmrd.ACQ_IS_HPFEEDBACK_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA),
    "surface coil correction": (ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,),
    "phase stabilisation": (
        ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    ),
}
KINDS = ("imaging", "calibration", "other encoding", *_SET_ASIDE)
IMAGING, CALIBRATION, NOISE = (KINDS.index(kind) for kind in ("imaging", "calibration", "noise"))
OTHER_ENCODING = KINDS.index("other encoding")
SURFACE_COIL = KINDS.index("surface coil correction")

Warn = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Readout:
    """One acquisition, with its header.

    ``data`` is (coil, sample) complex64; ``trajectory`` is (sample, dimension), or None.
    ``weight`` is what it counts for in the mean of a line that its frame has more than once.
    """

    head: Any
    data: np.ndarray
    trajectory: np.ndarray | None = None
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Waveform:
    """An ECG or the like: ISMRMRD's waveform header, and (channel, sample) uint32."""

    head: Any
    data: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredReadouts:
    """A raw file of any vendor, in ISMRMRD's terms. The samples stay on disk until they are loaded.

    Attributes:
        protocol: What its header states.
        heads: (readout,), the headers of all readouts, in the order of measuring.
        load: Reads the readouts at an array of rising indices.
        document: The XML header, if the file has one.
        notes: Warnings about the file.
        pulseq: Whether the protocol is only that of Pulseq's interpreter.
    """

    protocol: Protocol
    heads: np.ndarray
    load: Callable[[np.ndarray], list[Readout]]
    document: bytes = b""
    notes: tuple[str, ...] = ()
    pulseq: bool = False

    def imaging(self) -> np.ndarray:
        """Return the indices of the imaging readouts."""
        return imaging_of(self.heads, self.protocol)

    def with_heads(self, heads: np.ndarray) -> StoredReadouts:
        """Return the same samples under other headers."""

        def load(indices: np.ndarray) -> list[Readout]:
            pairs = zip(self.load(indices), heads[indices], strict=True)
            return [replace(each, head=head) for each, head in pairs]

        return self if heads is self.heads else replace(self, heads=heads, load=load)


def file_loader(
    path: Path, read: Callable[[IO[bytes], int], Readout]
) -> Callable[[np.ndarray], list[Readout]]:
    """Make ``StoredReadouts.load`` of a function that reads one index from the open file."""

    def load(indices: np.ndarray) -> list[Readout]:
        with path.open("rb") as stream:
            return [read(stream, index) for index in indices.tolist()]

    return load


def flag_bits(*flags: int) -> np.uint64:
    """Turn ISMRMRD's flag numbers, which count from 1, into a mask of bits."""
    return np.uint64(sum(1 << (flag - 1) for flag in flags))


def has_flag(heads: Any, *flags: int) -> Any:
    """Tell for each readout whether it has any of these flags."""
    return heads["flags"] & flag_bits(*flags) != 0


def kinds_of(heads: Any, protocol: Protocol) -> Any:
    """Return each readout's index in ``KINDS``. Embedded ACS lines count as imaging ones."""
    flagged, both = has_flag(heads, _CALIBRATION_FLAG, _BOTH_FLAG), has_flag(heads, _BOTH_FLAG)
    in_frames = protocol.calibration in ("embedded", "interleaved")
    kinds = np.where(flagged & ~both & (not in_frames), CALIBRATION, IMAGING)
    elsewhere = np.where(flagged, CALIBRATION, OTHER_ENCODING)
    kinds = np.where(heads["encoding_space_ref"] != protocol.space, elsewhere, kinds)
    for kind, flags in reversed(_SET_ASIDE.items()):
        kinds = np.where(has_flag(heads, *flags), KINDS.index(kind), kinds)
    return kinds


def imaging_of(heads: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Return the indices of the imaging readouts among ``heads``."""
    return np.flatnonzero(kinds_of(heads, protocol) == IMAGING)


def no_imaging(source: str) -> InputError:
    """Make the error for a file that holds only noise, navigators and the like."""
    return InputError(f"{source}: it holds no imaging readouts; give the scan itself")


def main_space(protocol: Protocol, heads: np.ndarray, wanted: int | None = None) -> Protocol:
    """Choose the encoding space to reconstruct, and return its protocol.

    Unless one is ``wanted``, it is one with several frames and the most samples.
    """
    if wanted is not None:
        return protocol.in_space(wanted)

    def size(space: Protocol) -> tuple[bool, int]:
        own = heads[imaging_of(heads, space)]
        moving = len(np.unique(series_and_time(own, None)[1])) > 1
        return moving, int(own["number_of_samples"].sum())

    numbers = np.unique(heads["encoding_space_ref"])[:_MOST_SPACES_TRIED].tolist()
    return max(map(protocol.in_space, numbers), key=size, default=protocol)


def other_series(protocol: Protocol, others: Iterable[int]) -> str:
    """Word the warning that the encoding spaces ``others`` have images too."""
    numbers = " or ".join(map(str, list(others)[:_MOST_SPACES_TRIED]))
    return (
        f"only encoding space {protocol.space} is reconstructed, though another has images too; "
        f"--encoding-space {numbers} gives those"
    )


def with_mode(protocol: Protocol, heads: np.ndarray) -> Protocol:
    """Settle the protocol's calibration mode.

    Where the header names no mode, a line flagged for both uses shows that they are embedded.
    """
    both = has_flag(heads, _BOTH_FLAG) & (heads["encoding_space_ref"] == protocol.space)
    embedded = protocol.calibration is None and both.any()
    return replace(protocol, calibration="embedded") if embedded else protocol


def roles_of(heads: np.ndarray, protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """Mark which of a frame's readouts are its data, and which calibrate.

    Embedded ACS lines do both.
    """
    data = kinds_of(heads, with_mode(protocol, heads)) == IMAGING
    if protocol.calibration == "interleaved":
        return data, ~data
    return data, has_flag(heads, _CALIBRATION_FLAG, _BOTH_FLAG)


def lines_of(heads: np.ndarray) -> np.ndarray:
    """Return each readout's phase-encoding counter."""
    return np.asarray(heads["idx"]["kspace_encode_step_1"], int)


def partitions_of(heads: np.ndarray) -> np.ndarray:
    """Return each readout's counter along kz."""
    return np.asarray(heads["idx"]["kspace_encode_step_2"], int)


def centre_samples(heads: np.ndarray) -> np.ndarray:
    """The sample of each readout that is at k = 0.

    A centre of 0 is a field left unset: a Cartesian readout never starts at k = 0.
    """
    stated = heads["center_sample"]
    return np.where(stated, stated, heads["number_of_samples"] // 2).astype(int)


def is_mirrored(heads: np.ndarray) -> np.ndarray:
    """Whether a readout is reversed, with its centre counted in the stored order.

    A symmetric echo states half its length, whichever way it runs.
    """
    symmetric = 2 * centre_samples(heads) == heads["number_of_samples"]
    return np.asarray(has_flag(heads, ismrmrd.ACQ_IS_REVERSE) & ~symmetric)


def series_and_time(heads: Any, time_counter: str | None) -> tuple[Any, Any]:
    """Two sortable numbers for each readout: which image series it is of, and which frame.

    Time counts phases within repetitions. If ``time_counter`` names one, the other parts series.
    """
    index = heads["idx"]
    slice_, contrast, set_, phase, repetition = (
        index[name].astype(np.uint64)
        for name in ("slice", "contrast", "set", "phase", "repetition")
    )
    time, spare = {
        None: (repetition << 16 | phase, 0),
        "phase": (phase, repetition),
        "repetition": (repetition, phase),
    }[time_counter]
    return ((set_ | spare << 16) << 16 | contrast) << SLICE_BITS | slice_, time


def slice_of(series: int) -> int:
    """Return the slice counter of a series' number."""
    return series % (1 << SLICE_BITS)


def noise_samples(
    source: str, readouts: Iterable[Readout], imaging: Any, protocol: Protocol
) -> np.ndarray | None:
    """Gather the samples of the noise readouts.

    They are (coil, sample), scaled to the noise of readouts with the header ``imaging``.
    """
    parts = []
    for readout in readouts:
        if len(readout.data) == imaging["active_channels"]:
            dwell, wanted = float(readout.head["sample_time_us"]), float(imaging["sample_time_us"])
            ratio = dwell / wanted if 0 < dwell < np.inf and 0 < wanted < np.inf else 1.0
            parts.append(readout.data * (ratio / protocol.noise_bandwidth) ** 0.5)
    if not parts:
        return None
    return check_finite(
        source, np.concatenate(parts, axis=1)[:, :MAX_NOISE_SAMPLES], "its noise scan"
    )


def heads_of(readouts: Sequence[Readout]) -> np.ndarray:
    """Join the headers of readouts into a read-only array."""
    return np.frombuffer(b"".join(readout.head.tobytes() for readout in readouts), HEAD)


def is_plain(head: Any) -> bool:
    """Tell whether no flag marks a readout as anything but imaging data."""
    return not has_flag(head, _CALIBRATION_FLAG, *chain(*_SET_ASIDE.values()))


def is_compressed(heads: Any) -> bool:
    """Tell whether any readout's samples are compressed."""
    return bool(np.any(has_flag(heads, *_COMPRESSION_FLAGS)))


def check_coils(source: str, heads: np.ndarray, coils: int) -> None:
    """Refuse readouts that do not all have so many ``coils``."""
    if (heads["active_channels"] != coils).any():
        raise InputError(f"{source}: its readouts differ in their number of coils; split the scan")


def groups(*columns: np.ndarray) -> np.ndarray:
    """Number the rows of a table from 0 in rising order, so that equal rows share a number."""
    found = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, ranks = np.unique(column, return_inverse=True)
        found = np.unique(found * len(values) + ranks, return_inverse=True)[1]
    return found


def count_earlier(keys: np.ndarray) -> np.ndarray:
    """Count for each of the ``keys`` how often it has come before."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
