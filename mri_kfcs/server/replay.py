"""Replay any scan as the messages that a scanner would send."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.data import Label, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io import read
from mri_kfcs.io.detect import identify
from mri_kfcs.io.faults import reading
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import timing
from mri_kfcs.io.raw.export import has_siemens_sign, header_of, labels_of, readouts_of
from mri_kfcs.io.raw.opening import open_readouts
from mri_kfcs.io.raw.protocol import TICK_SECONDS
from mri_kfcs.io.raw.readouts import Readout, StoredReadouts, ismrmrd
from mri_kfcs.io.raw.relabel import relabelled
from mri_kfcs.io.raw.schedule import schedule
from mri_kfcs.options.fields import changed
from mri_kfcs.options.reading import EXAM_OPTIONS, ReadOptions

_BLOCK = 64
_LABELLING = (*EXAM_OPTIONS, "keep_identity")

Place = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Replay:
    """A scan as the messages that a client sends.

    Attributes:
        scan: The scan as it is read, which tells the shape and the geometry of its images.
        header: The XML header.
        readouts: Yields the readouts in their order.
        place: Gives the (slice, frame) of a readout's or an image's counters, or None.
        tick: The unit of the time stamps, in seconds.
        gated: Whether the server is to sort by the heartbeat, so that counters tell no frames.
        opposite_sign: Whether the samples have Siemens' Fourier sign.
    """

    scan: Scan
    header: bytes
    readouts: Callable[[], Iterator[Readout]]
    place: Callable[[Any], Place | None]
    tick: float = TICK_SECONDS
    gated: bool = False
    opposite_sign: bool = False


def open_replay(name: str, options: ReadOptions, realtime: bool) -> Replay:
    """Open a scan for sending.

    An MRD file goes as it is stored, if it can; all else as ``simulate`` would write it.
    """
    scan = read(name, options)
    if scan.load_maps and scan.coils > 1:
        logging.getLogger("mri_kfcs").warning(
            "%s: the protocol carries no coil maps, so the server will estimate its own", name
        )
    storable = scan.details["format"] in ("ismrmrd", "mrd-stream") and not scan.geometry.volume
    storable &= "sequence" not in scan.details
    if storable and not scan.interpolation and set(changed(options)) <= {"variable", *_LABELLING}:
        stored = open_readouts(identify(name), options.variable)
        if replay := _as_stored(scan, stored, realtime):
            return replay
    if realtime and scan.frames > 1 and not scan.geometry.frame_time:
        raise InputError(
            f"{name}: it states no frame time, which --realtime needs; give --frame-time"
        )
    place = _placer(labels_of(scan), list(range(scan.frames)))
    sign = has_siemens_sign(scan)
    return Replay(scan, header_of(scan), lambda: readouts_of(scan), place, opposite_sign=sign)


def _placer(labels: Sequence[Label], keys: Sequence[int]) -> Callable[[Any], Place | None]:
    series = {label: index for index, label in enumerate(labels)}
    times = {divmod(key, 1 << 16): time for time, key in enumerate(keys)}

    def place(counters: Any) -> Place | None:
        index = series.get(Label(*(int(counters[name]) for name in Label._fields)))
        time = times.get((int(counters["repetition"]), int(counters["phase"])))
        return None if index is None or time is None else (index, time)

    return place


def _as_stored(scan: Scan, stored: StoredReadouts, realtime: bool) -> Replay | None:
    """The replay of an MRD file's own messages.

    None if it is to keep its pace, and its time stamps do not tell that.
    """
    stored = relabelled(scan.source, stored, ReadOptions(), lambda _: None)
    heads = stored.heads.copy()
    protocol = stored.protocol
    plan = schedule(scan.source, protocol, heads, ReadOptions(), lambda _: None)
    imaging = stored.imaging()
    tick = timing.tick_of(
        protocol, heads[imaging], sorting.series_and_time(heads[imaging], None)[0]
    )
    if realtime and not (tick and np.ptp(heads["acquisition_time_stamp"])):
        return None
    slices = heads["idx"]["slice"][imaging]
    for own in (imaging[slices == number] for number in np.unique(slices)):
        heads["flags"][own[-1]] |= sorting.flag_bits(ismrmrd.ACQ_LAST_IN_SLICE)

    flagged = stored.with_heads(heads)

    def readouts() -> Iterator[Readout]:
        for start in range(0, len(heads), _BLOCK):
            with reading(scan.source):
                block = flagged.load(np.arange(start, min(start + _BLOCK, len(heads))))
            yield from block

    return Replay(
        scan, stored.document, readouts, _placer(labels_of(scan), plan.times.tolist()),
        tick or TICK_SECONDS, "gating" in plan.details, protocol.opposite_sign,
    )  # fmt: skip
