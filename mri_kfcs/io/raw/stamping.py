"""Each frame's own time and place, from the headers of its readouts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mri_kfcs.exam.stamps import DAY_SECONDS, Stamps
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import timing
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.schedule import Schedule

# Without an ECG, the time since the trigger just runs on. No two heartbeats are as far apart.
LONGEST_PAUSE_SECONDS = 5.0


def stamps_of(heads: np.ndarray, plan: Schedule, framing: Framing, keys: Sequence[int]) -> Stamps:
    """The stamps of the series with these keys. Each plane of a slab gets the slab's times."""
    firsts, centres = np.full((2, len(keys), len(plan.times)), -1)
    distance = abs(sorting.lines_of(heads) - framing.y.centre) * (framing.spokes is None)
    distance = distance + abs(sorting.partitions_of(heads) - framing.z.centre)
    rows = {key: row for row, key in enumerate(keys)}
    for (key, time), (indices, _) in plan.members.items():
        nearest = indices[distance[indices] == distance[indices].min()]
        at = rows[key], plan.times.searchsorted(time)
        firsts[at], centres[at] = indices[0], nearest[len(nearest) // 2]

    own, tick = heads[plan.index], _tick(heads, plan, framing)
    clock, trigger = np.full((2, *firsts.shape), np.nan)
    stamps, since = heads["acquisition_time_stamp"], heads["physiology_time_stamp"][:, 0]
    if own["acquisition_time_stamp"].any():
        clock = np.where(firsts < 0, np.nan, tick * stamps[firsts])
        if framing.protocol.opposite_sign:  # Siemens' clock begins again at midnight.
            clock += DAY_SECONDS * (clock < np.nanmax(clock) - DAY_SECONDS / 2)
    if 0 < tick * own["physiology_time_stamp"][:, 0].max() < LONGEST_PAUSE_SECONDS:
        trigger = np.where(centres < 0, np.nan, tick * since[centres])
    times = (np.repeat(each, framing.z.kept, axis=0) for each in (clock, trigger))
    measured = Stamps(next(times), next(times), _planes(heads, centres, framing))
    if plan.phases and not plan.interpolation:
        return of_cardiac_phases(measured, plan, keys, len(plan.times))
    return measured


def of_cardiac_phases(measured: Stamps, plan: Schedule, keys: Sequence[int], count: int) -> Stamps:
    """The stamps of ``count`` frames that are ``plan.phases`` of each slice's own usual beat.

    They are of no one moment, so all have the time and the place of their slice's start.
    """
    planes = len(measured.clock) // len(keys)
    beats = np.repeat([plan.beats[sorting.slice_of(key)] for key in keys], planes)
    trigger = np.outer(beats, np.arange(count) % plan.phases / plan.phases)
    start = np.fmin.reduce(measured.clock, axis=1, keepdims=True)
    return Stamps(np.repeat(start, count, axis=1), trigger)


def _tick(heads: np.ndarray, plan: Schedule, framing: Framing) -> float:
    """The time stamps' unit in seconds, as the frame time has it. NaN if it is not known."""
    frames = plan.times.searchsorted(plan.time)
    order = np.argsort(plan.index, kind="stable")
    own, series = heads[plan.index[order]], plan.series[order]
    step = timing.frame_step(own, series, frames[order])
    return timing.tick_of(framing.protocol, own, series, step) or np.nan


def _planes(heads: np.ndarray, chosen: np.ndarray, framing: Framing) -> np.ndarray | None:
    """(slice, time, 4, 4) from the readouts ``chosen`` (series, time), if any slice moved."""
    known = chosen >= 0
    latest = np.maximum.accumulate(np.where(known, np.arange(known.shape[1]), 0), axis=1)
    latest = np.maximum(latest, known.argmax(axis=1)[:, None])
    own = heads[np.take_along_axis(chosen, latest, axis=1)]
    if not framing.in_other_plane(own, own[:, :1]).any():
        return None
    found = [[framing.planes(head) for head in series] for series in own]
    if any(planes is None for series in found for planes in series):
        return None
    return np.array(found).swapaxes(1, 2).reshape(-1, own.shape[1], 4, 4)
