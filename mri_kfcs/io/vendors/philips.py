"""Philips ``.list`` and ``.data``, translated to ISMRMRD's terms.

The list has general values, and a row for each vector in the data: one channel of one readout.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.exam import Exam
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import MAX_SIDE, check_claim, damaged
from mri_kfcs.io.raw import echoes
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import HEAD, Readout, StoredReadouts, flag_bits, ismrmrd

_FLAGS = {
    b"NOI": ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    b"NAV": ismrmrd.ACQ_IS_NAVIGATION_DATA,
    b"DNA": ismrmrd.ACQ_IS_NAVIGATION_DATA,
    b"PHX": ismrmrd.ACQ_IS_PHASECORR_DATA,
    b"FRX": ismrmrd.ACQ_IS_PHASECORR_DATA,
    b"REJ": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,  # rejected for arrhythmia, and measured again
}
_COUNTERS = {
    "dyn": "repetition",
    "card": "phase",
    "echo": "contrast",
    "loca": "slice",
    "aver": "average",
}
_SETS = "mix", "extr1", "extr2"
_MOST_SAMPLES = (1 << 16) - 1
_MULTIBAND = re.compile(r"multi.?band|\bMB.?factor", re.IGNORECASE)


def open_philips(source: Source) -> StoredReadouts:
    """Open a Philips pair. The FOV is centred as its samples are read."""
    name = source.name
    listing = _read_list(name, source.files[1])
    _check(name, listing, source.path.stat().st_size)
    vectors = _readouts(name, listing.rows)
    rows = listing.rows[[each[0] for each in vectors]]
    image = rows["typ"] == b"STD"
    protocol = _protocol(name, listing, rows[image])
    heads = _heads(name, listing, rows, protocol)
    heads["available_channels"] = heads["active_channels"] = list(map(len, vectors))
    windows, notes = _windows(listing, rows[image], protocol)
    offsets = listing.rows["offset"]
    backwards = np.zeros(len(rows), bool)

    def read(stream: Any, index: int) -> Readout:
        head = heads[index]
        data = np.empty((len(vectors[index]), head["number_of_samples"]), "<c8")
        for coil, offset in zip(data, offsets[vectors[index]].tolist(), strict=True):
            stream.seek(offset)
            check_claim(name, coil.nbytes, stream.readinto(coil.data))
        if backwards[index]:
            data = data[:, ::-1]
        if image[index]:
            row = rows[index]
            along_x, along_y, along_z = windows[row["mix"], row["echo"], row["loca"]]
            kx = np.arange(data.shape[1]) - int(head["center_sample"])
            turns = kx * along_x + row["ky"] * along_y + row["kz"] * along_z
            data = data * np.exp(2j * np.pi * turns).astype(np.complex64)
        return Readout(head, data)

    load = sorting.file_loader(source.path, read)
    stored = StoredReadouts(protocol, heads, load, notes=notes)
    if _negative_are_backwards(stored, rows):
        backwards[:] = image & (rows["sign"] < 0)
    lines = np.flatnonzero(image & (rows["kz"] == 0))
    lines = lines[np.unique(rows["ky"][lines], return_index=True)[1]]
    if echoes.all_cross_the_centre(load(np.sort(lines[:: len(lines) // 32 + 1]))):
        return replace(stored, protocol=replace(protocol, trajectory="other"))
    return stored


def _check(source: str, listing: _Listing, held: int) -> None:
    """Refuse a list that does not fit the ``held`` bytes of data, and a scan with SENSE."""
    rows = listing.rows
    if unknown := set(np.unique(rows["typ"]).tolist()) - {b"STD", *_FLAGS}:
        raise damaged(source, f"its list has vectors of the type {min(unknown)!r}")
    if (rows["size"] <= 0).any() or (rows["size"] % 8).any() or (rows["offset"] < 0).any():
        raise damaged(source, "its list has a vector of no sensible size")
    check_claim(source, int(rows["offset"].max()), held)
    check_claim(source, int((rows["offset"] + rows["size"]).max()), held)
    check_claim(source, int(rows["size"].sum(dtype=np.int64)), held)
    # A list that is cut off leaves samples over. The scanner pads the data by less than a block.
    if held - int((rows["offset"] + rows["size"]).max()) >= max(rows["size"][-1], 512):
        raise damaged(source, "its list ends before its data do")
    image = rows[rows["typ"] == b"STD"]
    if not len(image):
        raise sorting.no_imaging(source)
    if any(not 0 <= image[n].min() <= image[n].max() < 1 << 16 for n in _COUNTERS):
        raise damaged(source, "a counter in its list is out of range")
    if max(abs(image["ky"]).max(), abs(image["kz"]).max()) > 1 << 14:
        raise damaged(source, "its lines lie outside any matrix")
    for axis in "XYZ":
        if (factor := max(listing.value(f"{axis}-direction SENSE factor"), default=1)) > 1.001:
            raise InputError(
                f"{source}: with a SENSE factor of {factor:g} its FOV is folded, and the pair "
                "holds no reference scan; export a scan without SENSE, or convert both to ISMRMRD"
            )


def _readouts(source: str, rows: np.ndarray) -> list[np.ndarray]:
    """Join the channels' vectors into readouts: the rows of each, in the order of measuring."""
    found = []
    for kind in np.unique(rows["typ"]):
        own = np.flatnonzero(rows["typ"] == kind)
        if kind not in (b"STD", b"NOI"):  # These are only counted.
            found += list(own[rows["chan"][own] == rows["chan"][own[0]], None])
            continue
        names = [*_COUNTERS, *_SETS, "ky", "kz", "size"] if kind == b"STD" else ["loca", "size"]
        own = own[np.lexsort([rows[name][own] for name in (*names, "chan")])]
        counts = np.unique(rows["chan"][own], return_counts=True)[1]
        table = own.reshape(len(counts), -1) if not np.ptp(counts) else None
        if table is not None and all((rows[n][table] == rows[n][table[0]]).all() for n in names):
            found += list(table.T)
        elif kind == b"STD":
            raise InputError(
                f"{source}: its channels do not all have the same readouts; export it again, one "
                "stack at a time"
            )
    return sorted(found, key=lambda each: each[0])


def _sizes(source: str, listing: _Listing, axis: str, steps: int) -> tuple[int, int]:
    """The length of the Fourier transform along an axis, and how many of its pixels are kept."""
    (factor,) = listing.value(f"k{axis.lower()}_oversample_factor") or [1.0]
    (resolution,) = listing.value(f"{axis}-resolution") or [steps / factor]
    first, last = listing.value(f"{axis}_range") or (1, resolution)
    length = resolution * factor
    if not (1 <= length <= 4 * MAX_SIDE and abs(last - first) < 4 * MAX_SIDE):
        raise damaged(source, f"its {axis}-resolution is no sensible number")
    return round(length), min(round(abs(last - first)) + 1, round(length))


def _protocol(source: str, listing: _Listing, rows: np.ndarray) -> Protocol:
    """Describe the matrix, from the general values and the imaging readouts' ``rows``."""
    lowest = {name: -int(rows[name].min()) for name in ("ky", "kz")}
    nx, kept_x = _sizes(source, listing, "X", int(rows["size"].max()) // 8)
    ny, kept_y = _sizes(source, listing, "Y", 2 * max(lowest["ky"], int(rows["ky"].max()) + 1))
    nz, kept_z = _sizes(source, listing, "Z", int(np.ptp(rows["kz"])) + 1)
    bands = [listing.value(name) for name in filter(_MULTIBAND.search, listing.values)]
    return Protocol(
        encoded=(nx, ny),
        recon=(kept_x, kept_y),
        centre_line=max(ny // 2, lowest["ky"]),
        partitions=nz,
        centre_partition=max(nz // 2, lowest["kz"]),
        thickness=nz,  # The pair states no lengths. These two only crop the slab.
        recon_thickness=kept_z,
        trajectory="epi" if rows["grad"].max() > 0 else "cartesian",
        tick=1e-3,
        tick_is_certain=True,
        noise_bandwidth=1.0,
        exam=Exam(vendor="Philips"),
        bands=int(max((max(each, default=1) for each in bands), default=1)),
    )


def _heads(source: str, listing: _Listing, rows: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Make ISMRMRD headers of the ``rows`` of each readout's first channel."""
    heads = np.zeros(len(rows), HEAD)
    heads["version"] = 1
    heads["number_of_samples"] = np.minimum(rows["size"] // 8, _MOST_SAMPLES)
    for kind, flag in _FLAGS.items():
        heads["flags"][rows["typ"] == kind] = flag_bits(flag)
    at = np.flatnonzero(rows["typ"] == b"STD")
    rows, counters = rows[at], heads["idx"]
    for theirs, ours in _COUNTERS.items():
        counters[ours][at] = rows[theirs]
    counters["set"][at] = sorting.groups(*(rows[name] for name in _SETS))
    counters["kspace_encode_step_1"][at] = rows["ky"] + protocol.centre_line
    counters["kspace_encode_step_2"][at] = rows["kz"] + protocol.centre_partition
    for mix, echo in np.unique(rows[["mix", "echo"]]).tolist():
        own = at[(rows["mix"] == mix) & (rows["echo"] == echo)]
        first, last = listing.value("kx_range", mix, echo) or (0, -1)
        if not (first <= 0 <= last and (heads["number_of_samples"][own] == last - first + 1).all()):
            raise damaged(source, "its readouts do not have the length of its kx_range")
        heads["center_sample"][own] = -first
    if np.ptp(rows["card"]):
        since = rows["rtop"].clip(0, 1e5)
        heads["physiology_time_stamp"][at, 0] = since
        heads["acquisition_time_stamp"][at] = _beat_starts(since, rows["rr"].clip(0, 1e5)) + since
    return heads


def _beat_starts(since: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each readout, the milliseconds from the first R wave to that of its own heartbeat."""
    ended = np.diff(since) < 0
    return np.concatenate([[0], np.cumsum(ended * np.maximum(lengths, since)[:-1], dtype=float)])


def _windows(
    listing: _Listing, rows: np.ndarray, protocol: Protocol
) -> tuple[dict[tuple[int, ...], np.ndarray], tuple[str, ...]]:
    """By mix, echo and location: the image's centre, as shares of the FOV in x, y and z."""
    lengths = np.array([*protocol.encoded, protocol.partitions])
    windows, notes = {}, {}
    for place in np.unique(rows[["mix", "echo", "loca"]]).tolist():
        ranges = np.array([listing.value(f"{axis}_range", *place) or (0, -1) for axis in "XYZ"])
        centres = np.ceil(ranges.sum(axis=1) / 2)
        windows[place] = np.nan_to_num(centres / lengths) % 1
        # A shift by half the FOV is the same either way.
        if (abs((2 * centres + lengths / 2) % lengths - lengths / 2) > 4).any():
            notes["its FOV is off-centre, which no measured file has tested; check for wrap"] = 0
        if (ranges[:, 0] > ranges[:, 1] + 1).any():
            notes["its list has an axis that runs backwards, so the image is mirrored"] = 0
    return windows, tuple(notes)


def _negative_are_backwards(stored: StoredReadouts, rows: np.ndarray) -> bool:
    """Whether readouts under a negative gradient are stored as they were measured.

    The list implies that the scanner has turned them round. The central lines can disprove that.
    """
    image = np.flatnonzero(rows["typ"] == b"STD")
    distance = abs(rows["ky"][image]) + abs(rows["kz"][image])
    nearest = image[np.lexsort((rows["loca"][image], distance))]
    pair = [nearest[rows["sign"][nearest] * sign > 0][:1] for sign in (1, -1)]
    if not all(map(len, pair)):
        return False
    (positive,), (negative,) = map(stored.load, pair)
    return echoes.run_opposite_ways([(positive, negative)])


_MOST_BYTES = 1 << 30
_LONGEST_LINE = 1024
_MOST_VALUES = 1 << 18
_USUAL_COLUMNS = (
    "typ mix dyn card echo loca chan extr1 extr2 ky kz n.a. aver sign rf grad enc rtop rr "
    "size offset"
)


@dataclass(frozen=True, eq=False)
class _Listing:
    """``values`` are by name, and then by (mix, echo, location). ``rows`` is a structured array."""

    values: dict[str, dict[tuple[int, ...], list[float]]]
    rows: np.ndarray

    def value(self, name: str, *place: int) -> list[float]:
        """The numbers for a mix, echo and location, else for the nearest that is stated, or []."""
        stated = self.values.get(name, {})
        keys = [(*place[:known], 0, 0, 0)[:3] for known in (3, 2, 1, 0)]
        keys.insert(1, (place[0], 0, place[2]) if len(place) == 3 else keys[0])
        return next((stated[key] for key in keys if key in stated), [])


def _read_list(source: str, file: Path) -> _Listing:
    """Parse a list. Its columns are those that it names, or else the usual ones."""
    if file.stat().st_size > _MOST_BYTES:
        raise InputError(
            f"{source}: its list is over the limit of {_MOST_BYTES >> 30} GiB; export it in parts"
        )
    values: dict[str, dict[tuple[int, ...], list[float]]] = {}
    columns = _USUAL_COLUMNS.split()
    with file.open(encoding="latin-1") as stream:
        lines = _rows(source, stream, values, columns)
        if (first := next(lines, None)) is None:
            raise damaged(source, "its list names no data")
        if "kx" in columns:
            raise InputError(f"{source}: it is spectroscopy, and no image; give an imaging scan")
        kinds = {"typ": "S4", "offset": "i8", "enc": "f4", "rtop": "f4", "rr": "f4"}
        dtype = [(name, kinds.get(name, "i4")) for name in columns]
        rows = np.loadtxt(chain([first], lines), dtype, comments=None, ndmin=1)
    return _Listing(values, rows)


def _rows(
    source: str,
    stream: IO[str],
    values: dict[str, dict[tuple[int, ...], list[float]]],
    columns: list[str],
) -> Iterator[str]:
    """Yield the vectors' rows. General values and the columns' titles are noted on the way."""
    count = 0
    while line := stream.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE or count > _MOST_VALUES:
            raise damaged(source, "its list is no table")
        if line.startswith("."):
            left, _, right = line[1:].partition(":")
            *place, name = left.split(maxsplit=3)
            numbers = [float(each) for each in right.split()]
            values.setdefault(name.strip(), {})[tuple(map(int, place))] = numbers
            count += 1
        elif line.startswith("# typ "):
            titles = line[1:].split()
            columns[:] = [f"{n}{at}" if n == "n.a." else n for at, n in enumerate(titles)]
        elif line.strip() and not line.startswith("#"):
            yield line
