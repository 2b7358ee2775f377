"""From a raw file's readouts to a Scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame, Geometry, Label, Scan, is_even_stack
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import reading, warn
from mri_kfcs.io.orientation import stack_order
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.framing import Framing, no_trajectory
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import StoredReadouts
from mri_kfcs.options.reading import ReadOptions

# A repetition time under this is that of one line; over it, that of a frame.
_LONGEST_LINE_SECONDS = 0.015
_NONE = np.zeros(0, int)


def scan_of_readouts(source: Source, stored: StoredReadouts, options: ReadOptions) -> Scan:
    name, heads, protocol = source.name, stored.heads, stored.protocol
    kinds, notes = sorting.kinds_of(heads, protocol), list[str]()
    imaging = np.flatnonzero(kinds == sorting.IMAGING)
    if not len(imaging):
        raise InputError(f"{name}: it holds no imaging readouts; give the scan itself")
    framing = Framing.fit(name, protocol, heads[imaging], notes)
    sorting.check_coils(name, heads[imaging], framing.coils)
    series, time = sorting.series_and_time(heads, options.time_counter)
    keys, firsts = np.unique(series[imaging], return_index=True)
    times = frame_times(time[imaging])
    if protocol.frames not in (0, len(times)) and not options.time_counter:
        warn(
            name,
            notes,
            f"the header states {protocol.frames} frames, but the data have {len(times)}",
        )
    members = _groups(np.flatnonzero(kinds <= sorting.CALIBRATION), series, time)
    references = _references(np.flatnonzero(kinds == sorting.CALIBRATION), series, time)
    starts = {key: time[imaging][series[imaging] == key].min() for key in keys.tolist()}
    first = stored.load(members[int(keys[0]), int(time[imaging[firsts[0]]])])
    framing = framing.with_units(first, options.trajectory_units)
    if not (framing.cartesian or options.trajectory or framing.frame(first).trajectory is not None):
        raise no_trajectory(name)

    own = imaging[series[imaging] == keys[0]]
    frame_time = frame_interval(protocol, heads[own], time[own])
    order, geometry = stack_geometry(framing, heads[imaging[firsts]], keys, frame_time, notes)

    def load_frame(slice_index: int, frame_index: int) -> Frame:
        key, now = int(keys[order[slice_index]]), int(times[frame_index])
        reference = references.get(sorting.slice_of(key), _NONE) if now <= starts[key] else _NONE
        with reading(name):
            return framing.frame(
                stored.load(members.get((key, now), _NONE)), stored.load(reference)
            )

    noise = np.flatnonzero((kinds == sorting.NOISE) & (heads["active_channels"] == framing.coils))
    noise = noise[np.cumsum(heads["number_of_samples"][noise]) <= 2 * sorting.MAX_NOISE_SAMPLES]
    index = heads["idx"][imaging]
    varying = [counter for counter in ("repetition", "phase") if np.ptp(index[counter])]
    labels = tuple(Label(*(int(index[c][i]) for c in Label._fields)) for i in firsts[order])
    details = {
        "format": source.format,
        "fourier_sign": "siemens" if protocol.opposite_sign else "usual",
        "time_counter": options.time_counter or " and ".join(varying) or None,
        "encoded_matrix": list(framing.encoded[::-1]),
        "readouts": {sorting.KINDS[k]: n for k, n in enumerate(np.bincount(kinds).tolist()) if n},
        "series": [label._asdict() for label in labels],
        **({"trajectory_units": framing.units} if framing.units else {}),
        "warnings": notes,
    }
    return Scan(
        source=name,
        slices=len(keys),
        frames=len(times),
        coils=framing.coils,
        grid=framing.grid,
        load_frame=load_frame,
        image_shape=None if framing.image_shape == framing.grid else framing.image_shape,
        noise=sorting.noise_samples(name, stored.load(noise), heads[imaging[0]], protocol),
        geometry=replace(geometry, labels=labels),
        details=details,
    )


def frame_interval(protocol: Protocol, heads: np.ndarray, time: np.ndarray) -> float | None:
    """Seconds between frames, from one slice's time stamps or else the repetition time."""
    times, frame, counts = np.unique(time, return_inverse=True, return_counts=True)
    stated = protocol.repetition_time
    middles = np.bincount(frame, heads["acquisition_time_stamp"]) / counts
    if len(times) > 1 and (step := float(np.median(np.diff(middles))) * sorting.TICK_SECONDS) > 0:
        return stated if abs(stated - step) <= sorting.TICK_SECONDS else step
    if len(times) > 1 and stated:
        return stated * float(np.median(counts)) if stated < _LONGEST_LINE_SECONDS else stated
    return None


def frame_times(time: np.ndarray) -> np.ndarray:
    """The frames' time keys. A few that are missing from a plain count are empty frames."""
    present = np.unique(time)
    step = np.gcd.reduce(np.diff(present)) or np.uint64(1)
    if (present[-1] - present[0]) // step < 1.5 * len(present):
        return np.arange(present[0], present[-1] + 1, step)
    return present


def _groups(
    used: np.ndarray, series: np.ndarray, time: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """The indices ``used``, parted by series and time."""
    used = used[np.lexsort((time[used], series[used]))]
    starts = np.flatnonzero((np.diff(series[used]) != 0) | (np.diff(time[used]) != 0)) + 1
    parts = np.split(used, starts) if len(used) else []
    return {(int(series[part[0]]), int(time[part[0]])): part for part in parts}


def _references(used: np.ndarray, series: np.ndarray, time: np.ndarray) -> dict[int, np.ndarray]:
    """Each slice's first reference scan, whatever its set and contrast."""
    groups = sorted(_groups(used, series, time).items(), key=lambda group: -group[1][0])
    return {sorting.slice_of(key): indices for (key, _), indices in groups}


def stack_geometry(
    framing: Framing,
    heads: np.ndarray,
    keys: np.ndarray,
    frame_time: float | None,
    notes: list[str],
) -> tuple[np.ndarray, Geometry]:
    """The order of the series, by set, contrast and position, and their geometry in that order."""
    found = [framing.plane(head) for head in heads]
    if any(plane is None for plane in found):
        size = framing.pixel and (*framing.pixel, framing.protocol.thickness or 1.0)
        return np.arange(len(keys)), Geometry(size, None, frame_time)
    planes = np.array(found)
    order = stack_order(planes)
    order = order[np.argsort(keys[order] >> sorting.SLICE_BITS, kind="stable")]
    if not is_even_stack(planes[order]):
        message = "its slices are not one even stack, so NIfTI places only the first; use --slice"
        warn(framing.source, notes, message)
    return order, Geometry.of_planes(planes[order], frame_time)
