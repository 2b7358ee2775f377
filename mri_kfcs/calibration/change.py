"""What a change in the data means, and when the receiver must be learned again.

Estimated coil maps hold only where the body was. So after a change that lasts, such as a jump or a
new slice plane, the filter and the smoother both start afresh from a new calibration.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs.calibration.place import Place
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Evidence

# An innovation this many times the recent peak is abrupt: false alarms against slow recovery.
_JUMP = 2.5
# No smaller share of the data is abrupt, however still the past was. Heartbeats stay under it.
_LEAST = 0.15
# How much of the peak is left a frame later. It should outlast the pause between two beats.
_DECAY = 0.95
# The frames since a change from which the filter calibrates again: soon at first, and then well.
_RECALIBRATIONS = (2, 8)
# A change lasts if the image still differs by this share: needless restarts against stale maps.
_LASTING = 0.2


class InnovationWatch:
    """Tells an abrupt change from ordinary motion, for one run of a filter."""

    def __init__(self) -> None:
        self._peak = 2 * _LEAST / _JUMP

    def is_abrupt(self, evidence: Evidence) -> bool:
        innovation = (max(evidence.misfit - evidence.noise, 0) / (evidence.energy or 1)) ** 0.5
        limit = max(_JUMP * self._peak, _LEAST)
        abrupt = innovation > limit
        # After a jump the limit rises a little, so that lasting unrest becomes the normal.
        self._peak = 1.2 * limit / _JUMP if abrupt else max(innovation, _DECAY * self._peak)
        return abrupt


class Changes:
    """Decides, for one series, from which frames its receiver is learned again."""

    def __init__(self, place: Place) -> None:
        self._place = place
        self._last = self._before = np.zeros(place.receiver.grid, np.complex64)
        # The frames after an abrupt one, which may itself be corrupt; None while all is steady.
        self._since: list[Frame] | None = None

    def outdates_maps(self, estimate: Estimate) -> bool:
        return estimate.abrupt and self._place.receiver.needs_maps

    def to_learn_from_past(self, frame: Frame, estimate: Estimate) -> list[Frame]:
        """For a filter: the frames up to this one, if it is time; usually none."""
        since, last, self._last = self._since, self._last, estimate.image
        if since is None or not frame.samples:
            if self.outdates_maps(estimate):
                self._since, self._before = [], last
            return []
        if not since and _difference(estimate.image, self._before) < _LASTING:
            self._since = None
            return []
        if estimate.abrupt and len(since) >= _RECALIBRATIONS[0]:  # Another change, on new maps.
            self._since, self._before = [], last
            return []
        since.append(frame)
        if len(since) == _RECALIBRATIONS[-1]:
            self._since = None
        return since if len(since) in _RECALIBRATIONS else []

    def relearned(self, estimate: Estimate) -> None:
        """Take the last frame's estimate with the new calibration."""
        self._last = estimate.image

    def to_learn_from_part(self, frames: list[Frame], ended: bool) -> list[Frame]:
        """For a smoother, which can wait: those of the frames from an abrupt one on, or none."""
        later = frames[1:]
        if not (ended or self._place.is_ready(later)):
            return []
        return later if any(frame.samples for frame in later) else frames


def _difference(image: np.ndarray, other: np.ndarray) -> float:
    size, wanted = abs(image).astype(float), abs(other).astype(float)
    return float(np.linalg.norm(size - wanted) / (np.linalg.norm(wanted) or 1))
