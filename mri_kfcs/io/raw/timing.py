"""The time from frame to frame, where a scan's time stamps or its repetition time tell it."""

from __future__ import annotations

import numpy as np

from mri_kfcs.io.raw.protocol import TICK_SECONDS, Protocol

# ISMRMRD fixes no unit for time stamps. These are in use.
_TICKS = TICK_SECONDS, 1e-3, 1e-4, 1e-6
# A repetition time under this is that of one line. A longer one may be a line's or a frame's.
LONGEST_LINE_SECONDS = 0.015
_LONGEST_PHASE_SECONDS = 0.2
# Without an ECG, the time since the trigger just runs on. No two heartbeats are as far apart.
LONGEST_PAUSE_SECONDS = 5.0
# How far stamps may differ from a stated time, as a share of it, and still confirm their unit.
_AGREEMENT = 0.1
# How far a step may differ from the median and still be a usual one. Heartbeats vary as much.
_JITTER = 0.25


def frame_interval(
    protocol: Protocol, heads: np.ndarray, series: np.ndarray, frames: np.ndarray
) -> float | None:
    """Find the seconds from one frame to the next, or None.

    Args:
        protocol: What the header states.
        heads: (readout,), the imaging readouts' headers, in the order of measuring.
        series, frames: (readout,), each one's series, and its frame counted from 0.
    """
    own = series == series[0]
    if not np.ptp(frames[own]):
        return None
    stamps = heads["acquisition_time_stamp"].astype(float)
    if not np.ptp(stamps[own]):
        interleaved = not own[: np.flatnonzero(own)[-1]].all()
        return _from_repetition_time(protocol, heads[own], frames[own], interleaved)
    step = frame_step(heads, series, frames)
    tick = tick_of(protocol, heads, series, step)
    if not (step and tick):
        return None
    stated = protocol.repetition_time
    return stated if abs(stated - step * tick) <= min(tick, _AGREEMENT * stated) else step * tick


def tick_of(
    protocol: Protocol, heads: np.ndarray, series: np.ndarray, frame_ticks: float = 0.0
) -> float | None:
    """Find the unit of the time stamps in seconds, or None.

    It is the one that makes the stamps agree with TR or the echo spacing, or else the vendor's.
    ``heads`` are imaging readouts, of the ``series``. ``frame_ticks`` is the step between frames.
    """
    if protocol.tick_is_certain:
        return protocol.tick
    stamps, stated = heads["acquisition_time_stamp"].astype(float), protocol.repetition_time
    line = _usual(np.diff(stamps[series == series[0]]))
    pairs = [(line, protocol.echo_spacing), (line, stated), (frame_ticks, stated)]
    for step, seconds in [*pairs, (_usual(np.diff(stamps)), stated)]:
        for tick in _TICKS:
            if abs(step * tick - seconds) < _AGREEMENT * seconds:
                return tick
    if protocol.tick and line and 0 < stated < LONGEST_LINE_SECONDS:
        return protocol.tick if 0.5 < line * protocol.tick / stated < 3 else None
    return protocol.tick


def _usual(steps: np.ndarray) -> float:
    """The mean of the steps near the median, since stamps are whole ticks; 0 if few are near."""
    if not len(steps) or (median := float(np.percentile(steps, 50, method="lower"))) <= 0:
        return 0.0
    near = abs(steps - median) <= max(_JITTER * median, 1)
    return float(steps[near].mean()) if near.mean() >= 0.5 else 0.0


def _visits(frames: np.ndarray) -> np.ndarray:
    """Number the runs of readouts that are of one frame. A segmented scan has many for each."""
    return np.concatenate([[0], np.cumsum(np.diff(frames) != 0)])


def frame_step(heads: np.ndarray, series: np.ndarray, frames: np.ndarray) -> float:
    """The usual step of the time stamps from one frame of the first series to its next, or 0."""
    own = series == series[0]
    stamps, frames = heads["acquisition_time_stamp"][own].astype(float), frames[own]
    visits = _visits(frames)
    middles, numbers = (np.bincount(visits, v) / np.bincount(visits) for v in (stamps, frames))
    onwards = np.diff(numbers) > 0
    return _usual(np.diff(middles)[onwards] / np.diff(numbers)[onwards])


def _from_repetition_time(
    protocol: Protocol, heads: np.ndarray, frames: np.ndarray, interleaved: bool
) -> float | None:
    """The frame time that follows from TR.

    ``interleaved``: other series come between this one's readouts, and take an unknown time.
    """
    stated, visits = protocol.repetition_time, _visits(frames)
    lines = float(np.median(np.bincount(visits)))
    if stated >= LONGEST_LINE_SECONDS:
        # Cardiac protocols state the duration of a phase in its place.
        phases = np.ptp(heads["idx"]["phase"]) and lines * stated > _LONGEST_PHASE_SECONDS
        confirmed = abs(lines * protocol.echo_spacing - stated) < _AGREEMENT * stated
        return stated if phases or confirmed else None
    # Lines that are stored frame by frame were not measured so, if they are of many segments.
    resorted = visits[-1] < len(np.unique(frames)) and np.ptp(heads["idx"]["segment"][visits == 0])
    return None if interleaved or resorted else stated * lines or None
