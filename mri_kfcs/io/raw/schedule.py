"""Which readouts make which frame: by their counters, by the heartbeat, or by counting spokes."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.raw import gating, timing
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Warn, groups
from mri_kfcs.options.reading import ReadOptions

# The lines within this share of the matrix from its centre are those that no image can do without.
CENTRAL = 1 / 16
# Real-time scans count phases too, but for longer than any heartbeat lasts.
_LONGEST_BEAT_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Schedule:
    """The assignment of readouts to frames. A readout may go to several, with a weight in each.

    Attributes:
        index, series, time, weight: (entry,). The readout at ``index`` goes to the frame ``time``
            of ``series``, where it counts for ``weight``.
        times: (frame,), the frames' keys in order, with those of any empty frames.
        frame_time: Seconds from one frame to the next, if known.
        gated: Whether the frames are the phases of one whole heartbeat.
        details: What the report says of how the frames were made.
        triggered: Whether the frames are counted from the start of a heartbeat.
        phases: Into how many frames a heartbeat is sorted, or 0.
        beats: For each slice of such a scan, its usual heartbeat in seconds.
        interpolation: If that scan's frames are still the measured ones, for each series the
            (cardiac phase, frame) weights that make the phases of their images.
    """

    index: np.ndarray
    series: np.ndarray
    time: np.ndarray
    weight: np.ndarray
    times: np.ndarray
    frame_time: float | None
    gated: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    triggered: bool = False
    phases: int = 0
    beats: dict[int, float] = field(default_factory=dict)
    interpolation: dict[int, Any] = field(default_factory=dict)

    @cached_property
    def members(self) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """For each series and time, its readouts' rising indices and their weights."""
        return {
            key: (self.index[part], self.weight[part])
            for key, part in grouped(self.series, self.time, self.index).items()
        }


def grouped(
    series: np.ndarray, time: np.ndarray, index: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """Find the positions that have each series and time, in the order of ``index``."""
    order = np.lexsort((index, time, series))
    starts = np.flatnonzero((np.diff(series[order]) != 0) | (np.diff(time[order]) != 0)) + 1
    parts = np.split(order, starts) if len(order) else []
    return {(int(series[part[0]]), int(time[part[0]])): part for part in parts}


def cardiac_phases(protocol: Protocol, options: ReadOptions) -> int:
    """Into how many frames the scan is to be gated, or 0. Another way to make frames overrules."""
    otherwise = options.time_counter or options.spokes_per_frame
    return options.cardiac_phases or (0 if otherwise else protocol.gated_frames)


def schedule(
    source: str, protocol: Protocol, heads: np.ndarray, options: ReadOptions, warn: Warn
) -> Schedule:
    """Assign the imaging readouts among ``heads`` to series and frames.

    ECG times make the frames of a gated scan, ``--spokes-per-frame`` those of a continuous one, and
    the counters all others.
    """
    index = sorting.imaging_of(heads, protocol)
    if not len(index):
        raise sorting.no_imaging(source)
    heads = heads[index]
    series, time = sorting.series_and_time(heads, options.time_counter)
    if options.cardiac_phases and (options.time_counter or options.spokes_per_frame):
        raise InputError(
            f"{source}: --cardiac-phases, --time-counter and --spokes-per-frame each make the "
            "frames; give --cardiac-phases alone"
        )
    if count := cardiac_phases(protocol, options):
        if gating.has_triggers(heads):
            return _by_heartbeat(protocol, heads, index, series, count, warn)
        if options.cardiac_phases:
            raise InputError(
                f"{source}: its readouts have no ECG times; leave out --cardiac-phases"
            )
        warn("the header says gated, but there are no ECG times; the counters make the frames")
    if options.spokes_per_frame:
        return _by_spokes(source, protocol, heads, index, series, options.spokes_per_frame, warn)
    times = frame_times(time)
    if protocol.frames not in (0, len(times)) and not options.time_counter:
        warn(f"the header states {protocol.frames} frames, but the data have {len(times)}")
    varying = [counter for counter in ("repetition", "phase") if np.ptp(heads["idx"][counter])]
    details = {"time_counter": options.time_counter or " and ".join(varying) or None}
    seconds = timing.frame_interval(protocol, heads, series, times.searchsorted(time))
    brief = len(times) * (seconds or 0) < _LONGEST_BEAT_SECONDS
    triggered = details["time_counter"] == "phase" and brief and not protocol.untriggered
    entries = index, series, time, np.ones(len(index))
    return Schedule(*entries, times, seconds, details=details, triggered=triggered)


def frame_times(time: np.ndarray) -> np.ndarray:
    """The frames' time keys. A few that are missing from a plain count are empty frames."""
    present = np.unique(time)
    step = np.gcd.reduce(np.diff(present)) or np.uint64(1)
    if (present[-1] - present[0]) // step < 1.5 * len(present):
        return np.arange(present[0], present[-1] + 1, step)
    return present


def check_has_spokes(source: str, protocol: Protocol) -> None:
    """Refuse to cut a Cartesian scan into frames by counting its readouts."""
    if protocol.trajectory == "cartesian":
        raise InputError(
            f"{source}: --spokes-per-frame needs a trajectory; leave it out, or for a file give "
            "--trajectory"
        )


def frames_of_spokes(total: int, spokes: int, warn: Warn) -> int:
    """Count the frames of so many ``spokes`` in the longest series, and warn of a rest."""
    frames, rest = divmod(total, spokes)
    if rest:
        warn(f"the last {rest} spokes make no whole frame, and are unused")
    return frames


def _by_spokes(
    source: str, protocol: Protocol, heads: np.ndarray, index: np.ndarray, series: np.ndarray,
    spokes: int, warn: Warn,
) -> Schedule:  # fmt: skip
    """Cut each partition of each series into runs of ``spokes``."""
    rank = sorting.count_earlier(groups(series, sorting.partitions_of(heads)))
    total = int(rank.max()) + 1
    if spokes > total:
        raise InputError(f"{source}: it has only {total} spokes; lower --spokes-per-frame")
    check_has_spokes(source, protocol)
    frames = frames_of_spokes(total, spokes, warn)
    time = rank // spokes
    used = time < frames
    seconds = timing.frame_interval(protocol, heads[used], series[used], time[used])
    details = {"time_counter": None, "spokes_per_frame": spokes, "spokes_left_over": total % spokes}
    entries = index[used], series[used], time[used], np.ones(used.sum())
    return Schedule(*entries, np.arange(frames), seconds, details=details)


def _by_heartbeat(
    protocol: Protocol, heads: np.ndarray, index: np.ndarray, series: np.ndarray, count: int,
    warn: Warn,
) -> Schedule:  # fmt: skip
    """Sort readouts into cardiac phases, by retrospective gating.

    Repetitions of a whole cine stay apart. Each slice has its own usual beat.
    """
    counters = heads["idx"]
    repeat = counters["repetition"].astype(int) * bool(np.ptp(counters["phase"]))
    lines = groups(series, repeat, sorting.lines_of(heads), sorting.partitions_of(heads))
    parts = grouped(counters["slice"], repeat, index)
    found = {key: gating.find_beats(heads[own]) for key, own in parts.items()}
    tick = timing.tick_of(protocol, heads, series)
    usual = {
        number: (tick or np.nan)
        * np.median([found[key].usual for key in found if key[0] == number])
        for number, _ in found
    }
    beat = tick and tick * float(np.median([each.usual for each in found.values()]))
    total = sum(len(each.lengths) for each in found.values())
    counts = {"beats": total, "beats_left_out": 0, "beat_s": beat}
    details = {"time_counter": "ECG times", "gating": counts}

    time = sorting.series_and_time(heads, None)[1]
    measured = frame_times(time)
    frames = measured.searchsorted(time)
    cines = {
        (key, int(repeat[own[0]])): gating.Cine.of(found[place], within, frames[own[within]])
        for place, own in parts.items()
        for (key, _), within in grouped(series[own], repeat[own], index[own]).items()
    }
    real = {key: cine for key, cine in cines.items() if cine}
    if len(real) == len(cines) and any(each.is_too_coarse(count) for each in real.values()):
        counts["beats_left_out"] = sum(int(each.irregular.sum()) for each in found.values())
        counts["interpolated_from"] = len(measured)
        seconds = timing.frame_interval(protocol, heads, series, frames)
        matrices = gating.interpolation_weights(real, count, len(measured), warn)
        return Schedule(
            index, series, time, np.ones(len(index)), measured, seconds, details=details,
            phases=count, beats=usual, interpolation=matrices,
        )  # fmt: skip

    share = np.empty(len(index))
    phases = np.empty(len(index))
    kept = np.empty(len(index), bool)
    left_out = 0
    for place, own in parts.items():
        beats = found[place]
        dropped = _beats_to_drop(protocol, heads[own], lines[own], beats, warn)
        share[own] = beats.share
        phases[own] = beats.phases[beats.number]
        kept[own] = ~dropped[beats.number]
        left_out += int(dropped.sum())
    used = np.flatnonzero(kept)
    if protocol.trajectory == "cartesian":
        chosen, frames, weights = gating.spread(lines[used], share[used], phases[used], count)
        used = used[chosen]
    else:
        frames = gating.nearest(share[used], count)
        weights = np.ones(len(used))
    times = (np.unique(repeat)[:, None] << 16 | np.arange(count)).ravel()
    counts["beats_left_out"] = left_out
    entries = index[used], series[used], repeat[used] << 16 | frames, weights
    return Schedule(
        *entries, times, beat and beat / count, len(times) == count, details,
        phases=count, beats=usual,
    )  # fmt: skip


def _beats_to_drop(
    protocol: Protocol, heads: np.ndarray, lines: np.ndarray, beats: gating.Beats, warn: Warn
) -> np.ndarray:
    """Reject arrhythmic beats, except those that alone measured the centre of k-space."""
    dropped = beats.irregular
    if protocol.trajectory != "cartesian":
        return dropped
    ny = protocol.encoded[1]
    numbers = sorting.lines_of(heads)
    central = abs(numbers - (protocol.centre_line or ny // 2)) <= CENTRAL * ny
    lost = ~np.isin(lines, lines[~dropped[beats.number]])
    if (lost & central).any():
        dropped[beats.number[lost & central]] = False
        warn("an irregular heartbeat is kept, since no other measured its central lines")
    if (lost & dropped[beats.number]).any():
        warn("an irregular heartbeat is left out, and no other measured its lines")
    return dropped
