"""Retrospective gating: place one slice's readouts in the cardiac cycle, and make its phases.

Usually the readouts are sorted into the phases by their share of their heartbeat. A real-time
cine may have fewer frames than the phases that are wanted. Sorting would then give each phase a
part of a measured frame, often without the centre of k-space, so its images are interpolated.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mri_kfcs.io.raw.readouts import Warn

# A beat whose length differs from the usual one by more than this share is left out.
TOLERANCE = 0.3
# If the next trigger comes so many times later than a beat's last readout, the scan paused.
_PAUSE = 1.5
# A line is interpolated in time across gaps of up to so many frames, or measured phases.
_BRIDGED = 1.5
# A beat with fewer phases only finishes the segment that the beat before it began.
_FEWEST_PHASES = 3


@dataclass(frozen=True, eq=False)
class Beats:
    """Where readouts lie in the cardiac cycle.

    For each readout, its beat's ``number`` and its ``share`` of that beat.
    For each beat, its ``lengths`` in ticks and the ``phases`` that were measured in it.
    """

    number: np.ndarray
    share: np.ndarray
    lengths: np.ndarray
    phases: np.ndarray
    usual: float

    @property
    def irregular(self) -> np.ndarray:
        """Which beats are too long or too short to be used."""
        return np.asarray(abs(self.lengths - self.usual) > TOLERANCE * self.usual)


def has_triggers(heads: np.ndarray) -> bool:
    """Tell whether the readouts note their time since an ECG trigger."""
    return bool(np.ptp(heads["physiology_time_stamp"][:, 0]))


def find_beats(heads: np.ndarray) -> Beats:
    """Divide one slice's readouts into heartbeats, by their times since the ECG trigger."""
    order = np.argsort(heads["acquisition_time_stamp"], kind="stable")
    since = heads["physiology_time_stamp"][order, 0].astype(float)
    triggers = heads["acquisition_time_stamp"][order] - since
    leap = 0.15 * np.percentile(since, 90)
    starts = np.flatnonzero((np.diff(since) < -leap) | (np.diff(triggers) > leap)) + 1
    parts = np.split(np.arange(len(heads)), starts)
    steps = np.diff(since)
    step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    seen = np.array([since[part].max() + step for part in parts])
    phases = np.array([len(np.unique(heads["idx"]["phase"][order[part]])) for part in parts])

    to_next = np.diff(triggers[[0, *starts]], append=-np.inf)
    closed = (to_next >= 0.9 * (seen - step)) & (to_next < _PAUSE * seen)
    lengths = np.where(closed, to_next, seen)
    # A sequence that counts phases measures until the beat ends. Any other stops when it is done.
    known = closed | (phases >= _FEWEST_PHASES)
    usual = float(np.percentile(lengths[known] if known.any() else lengths, 50, method="nearest"))
    lengths = np.where(known, lengths, np.maximum(lengths, usual))

    number, share = np.empty(len(heads), int), np.empty(len(heads))
    number[order] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    share[order] = since / lengths[number[order]] % 1
    return Beats(number, share, lengths, phases, usual)


def nearest(share: np.ndarray, count: int) -> np.ndarray:
    """Each readout's nearest cardiac phase. Frame n of ``count`` lies at the share n / count."""
    return np.asarray(np.floor(share * count + 0.5).astype(int) % count)


def spread(
    lines: np.ndarray, share: np.ndarray, phases: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Share out Cartesian readouts among ``count`` cardiac phases.

    A line that is measured in phase after phase is interpolated linearly between those times, so
    that a short beat leaves no frame without it. Any other readout goes to its nearest frame alone.

    Args:
        lines: (readout,), a number that is equal for the repeats of a line.
        share: (readout,), from 0 to 1, how far its heartbeat had come.
        phases: (readout,), how many phases were measured in that beat.
        count: The number of frames to a beat.

    Returns:
        Three arrays of one length: a readout's index, a frame that it goes to, and its weight.
    """
    order = np.lexsort((share, lines))
    place, everyone = share[order] * count, np.arange(len(order))
    firsts = np.flatnonzero(np.diff(lines[order], prepend=-1))
    lasts = np.append(firsts[1:], len(order)) - 1
    following = everyone + 1
    following[lasts] = firsts
    after, before = place[following] - place, np.empty(len(order))
    after[lasts] += count
    step = np.where(phases[order] > _FEWEST_PHASES, count / phases[order], 1).clip(min=1)
    after = np.where(after <= _BRIDGED * np.maximum(step, step[following]), after.clip(min=1), 0)
    before[following] = after

    found, middle = [], np.floor(place + 0.5).astype(int)
    farthest = int(after.max(initial=0)) + 1
    for offset in range(-farthest, farthest + 1):
        distance = middle + offset - place
        reach = np.where(distance > 0, after, before)
        weights = np.where(reach > 0, 1 - abs(distance) / reach.clip(min=1), offset == 0)
        used = weights > 1e-6
        found.append((order[used], (middle[used] + offset) % count, weights[used]))
    readouts, frames, weights = map(np.concatenate, zip(*found, strict=True))
    return readouts, frames, weights


# A frame is real-time if all of its readouts lie within this share of a heartbeat.
_LONGEST_FRAME = 0.5
# With so many measured frames for each one wanted, the readouts fill the frames well enough.
_ENOUGH = 2
_FEWEST_FRAMES = 3


@dataclass(frozen=True, eq=False)
class Cine:
    """The real-time frames of one series in one repetition.

    ``frames`` are their indices in the scan. ``places`` are where their middles lie, as the
    beat's number plus the share of that beat. ``regular`` marks those of a usual beat.
    """

    frames: np.ndarray
    places: np.ndarray
    regular: np.ndarray

    @classmethod
    def of(cls, beats: Beats, own: np.ndarray, frames: np.ndarray) -> Cine | None:
        """Place the ``frames`` of the readouts ``own`` in their beats. None unless real-time."""
        numbers, ranks = np.unique(frames, return_inverse=True)
        place = beats.number[own] + beats.share[own]
        first, last = np.full((2, len(numbers)), np.nan)
        np.fmin.at(first, ranks, place)
        np.fmax.at(last, ranks, place)
        middles = (first + last) / 2
        if (last - first).max() > _LONGEST_FRAME or len(np.unique(middles)) < _FEWEST_FRAMES:
            return None
        return cls(numbers, middles, ~beats.irregular[middles.astype(int)])

    @property
    def step(self) -> float:
        """A frame's duration, as a share of the beat."""
        return float(np.median(np.diff(np.unique(self.places))))

    def is_too_coarse(self, count: int) -> bool:
        """Whether its frames are longer than ``count`` to a beat, and too few to be sorted."""
        return self.step * count > 1 and len(self.frames) < _ENOUGH * count

    def weights(self, count: int) -> tuple[np.ndarray, bool]:
        """(cardiac phase, frame): linear interpolation within each beat, and their mean.

        Also says whether the frames reach all phases. One that they do not gets the nearest.
        """
        distance = abs((np.arange(count)[:, None] / count - self.places + 0.5) % 1 - 0.5)
        distance = np.where(self.regular | ~self.regular.any(), distance, np.inf)
        found = np.maximum(1 - distance / max(self.step, 1 / count), 0)
        unreached = ~found.any(axis=1)
        found[unreached, distance[unreached].argmin(axis=1)] = 1
        return found / found.sum(axis=1, keepdims=True), not unreached.any()


def interpolation_weights(
    cines: Mapping[tuple[int, int], Cine], count: int, frames: int, warn: Warn
) -> dict[int, sparse.csr_array]:
    """Weigh a scan's ``frames`` real-time frames, to make ``count`` cardiac phases of their images.

    ``cines`` are by series and repetition. Returns for each series a matrix (repetition and
    cardiac phase, frame).
    """
    repeats = sorted({repeat for _, repeat in cines})
    shape = len(repeats) * count, frames
    found = {key: sparse.lil_array(shape, dtype=np.float32) for key, _ in cines}
    whole = len(cines) == len(found) * len(repeats)
    for (key, repeat), cine in cines.items():
        block, reached = cine.weights(count)
        found[key][np.ix_(repeats.index(repeat) * count + np.arange(count), cine.frames)] = block
        whole &= reached
    if not whole:
        warn(
            "its real-time frames do not cover the whole heartbeat, so some cardiac phases "
            "were never measured; --time-counter gives the frames as they are"
        )
    return {key: matrix.tocsr() for key, matrix in found.items()}
