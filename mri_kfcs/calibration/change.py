"""What a change in the data means, and when the receiver must be learned again.

Estimated coil maps hold only where the body was. So after a change that lasts, such as a jump or a
new slice plane, the filter and the smoother both try a new calibration.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration.centre import covers_centre, without_spikes
from mri_kfcs.calibration.place import Place
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Evidence, Measurement
from mri_kfcs.operators import CartesianEncoding

# An innovation this many times the recent peak is abrupt: false alarms against slow recovery.
_JUMP = 2.5
# No smaller share of the image is abrupt, however still the past was. Heartbeats stay under it.
_LEAST = 0.15
# How much of the peak is left a frame later. It should outlast the pause between two beats.
_DECAY = 0.95
# A line that was not measured for so many frames is expected to surprise.
_FORGOTTEN = 24
# A frame that leaves so many σ unexplained may be corrupt. σ follows the residual of steady frames.
_SUSPECT = 1.5
# The frames since a change from which the filter calibrates again: soon at first, and then well.
_RECALIBRATIONS = (2, 8)
# A change lasts if the image still differs by this share: needless restarts against stale maps.
_LASTING = 0.2


class InnovationWatch:
    """Tells an abrupt change from ordinary motion, for one run of a filter.

    A frame's own energy swings with its sampling, so the innovation is set against the whole
    image's. Lines that the filter has not seen lately are expected to be all news.
    """

    def __init__(self) -> None:
        self._peak = 2 * _LEAST / _JUMP
        self._ages: np.ndarray | None = None

    def is_abrupt(self, evidence: Evidence) -> bool:
        expected = evidence.noise + self._unfamiliar(evidence.measurement)
        if not evidence.level:
            return False
        innovation = (max(evidence.misfit - expected, 0) / evidence.level) ** 0.5
        limit = max(_JUMP * self._peak, _LEAST)
        abrupt = innovation > limit
        # After a jump the limit rises a little, so that lasting unrest becomes the normal.
        self._peak = 1.2 * limit / _JUMP if abrupt else max(innovation, _DECAY * self._peak)
        return abrupt

    def is_suspect(self, residual: float) -> bool:
        return residual > _SUSPECT

    def _unfamiliar(self, measurement: Measurement) -> float:
        """The energy of the samples in such lines."""
        if not isinstance(measurement.operator, CartesianEncoding):
            return 0.0
        counts = measurement.operator.counts
        ages = np.full(len(counts), _FORGOTTEN) if self._ages is None else self._ages
        self._ages = np.where(counts, 0, ages + 1)
        news = measurement.values.reshape(-1, counts.sum())[:, (ages >= _FORGOTTEN).repeat(counts)]
        return float(np.sum(abs(news) ** 2))


class Changes:
    """Decides from which frames one series learns its receiver again, and if that holds."""

    def __init__(self, place: Place) -> None:
        self._place = place
        self._last = self._before = np.zeros(place.receiver.grid, np.complex64)
        # The frames after an abrupt one, which may itself be corrupt; None while all is steady.
        self._since: list[Frame] | None = None

    def outdates_maps(self, frame: Frame, estimate: Estimate) -> bool:
        """A spike explains why a frame is abrupt, and says nothing against the maps."""
        return (
            estimate.abrupt and self._place.receiver.needs_maps and without_spikes(frame) is frame
        )

    def to_learn_from_past(self, frame: Frame, estimate: Estimate) -> list[Frame]:
        """For a filter: the frames up to this one, if it is time; usually none."""
        since, last = self._since, self._last
        self._last = fourier.crop_centre(estimate.image, self._place.receiver.grid)
        if since is None or not frame.samples:
            if self.outdates_maps(frame, estimate):
                self._since, self._before = [], last
            return []
        if not since and _difference(self._last, self._before) < _LASTING:
            self._since = None
            return []
        if estimate.abrupt and len(since) >= _RECALIBRATIONS[0]:  # Another change, on new maps.
            self._since, self._before = [], last
            return []
        since.append(frame)
        if len(since) == _RECALIBRATIONS[-1]:
            self._since = None
        return since if len(since) in _RECALIBRATIONS and covers_centre(since) else []

    def to_learn_from_part(self, frames: list[Frame], ended: bool) -> list[Frame] | None:
        """For a smoother, which can wait: which of the frames from an abrupt one on, if any.

        None means that it should wait for more.
        """
        later = [frame for frame in frames[1:] if frame.samples]
        if not (ended or self._place.has_enough(later)):
            return None
        return (later or frames) if covers_centre(later or frames) else []

    @staticmethod
    def is_better(new: Estimate, old: Estimate) -> bool:
        """Whether a frame's estimate with a new calibration earns that its place."""
        return new.residual < old.residual


def _difference(image: np.ndarray, other: np.ndarray) -> float:
    size, wanted = abs(image).astype(float), abs(other).astype(float)
    return float(np.linalg.norm(size - wanted) / (np.linalg.norm(wanted) or 1))
