"""Any scan as the messages that a scanner would send."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io import read
from mri_kfcs.io.detect import identify
from mri_kfcs.io.faults import reading
from mri_kfcs.io.raw import mrd
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.export import header_of, readouts_of
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.scan import frame_times
from mri_kfcs.options.fields import changed
from mri_kfcs.options.reading import ReadOptions

_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Playlist:
    """``place`` gives the (slice, frame) of a readout's or an image's counters, if it has one."""

    scan: Scan
    header: bytes
    readouts: Callable[[], Iterator[Readout]]
    place: Callable[[Any], tuple[int, int] | None]


def open_playlist(name: str, options: ReadOptions, realtime: bool) -> Playlist:
    """An ISMRMRD file goes as it is stored, if it can; all else as ``simulate`` would write it."""
    scan = read(name, options)
    if scan.load_maps and scan.coils > 1:
        logging.getLogger("mri_kfcs").warning(
            "%s: the protocol carries no coil maps, so the server will estimate its own", name
        )
    if scan.details["format"] == "ismrmrd" and set(changed(options)) <= {"variable"}:
        source = identify(name)
        with reading(name):
            stored = mrd.open_mrd(source, options.variable)
        if not realtime or np.ptp(stored.heads["acquisition_time_stamp"]):
            return _as_stored(scan, stored)
    if realtime and scan.frames > 1 and not scan.geometry.frame_time:
        raise InputError(
            f"{name}: it states no frame time, which --realtime needs; give --frame-time"
        )

    def place(counters: Any) -> tuple[int, int] | None:
        index, time = int(counters["slice"]), int(counters["phase"])
        return (index, time) if index < scan.slices and time < scan.frames else None

    return Playlist(scan, header_of(scan), lambda: readouts_of(scan), place)


def _as_stored(scan: Scan, stored: sorting.StoredReadouts) -> Playlist:
    imaging = stored.heads[sorting.kinds_of(stored.heads, stored.protocol) == sorting.IMAGING]
    keys = frame_times(sorting.series_and_time(imaging, None)[1]).tolist()
    times = {divmod(key, 1 << 16): time for time, key in enumerate(keys)}
    series = {tuple(each.values()): index for index, each in enumerate(scan.details["series"])}

    def place(counters: Any) -> tuple[int, int] | None:
        index = series.get(tuple(int(counters[name]) for name in ("slice", "contrast", "set")))
        time = times.get((int(counters["repetition"]), int(counters["phase"])))
        return None if index is None or time is None else (index, time)

    def readouts() -> Iterator[Readout]:
        for start in range(0, len(stored.heads), _BLOCK):
            with reading(scan.source):
                block = stored.load(np.arange(start, min(start + _BLOCK, len(stored.heads))))
            yield from block

    return Playlist(scan, stored.document, readouts, place)
