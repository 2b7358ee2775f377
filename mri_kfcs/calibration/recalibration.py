"""When the receiver must be calibrated again.

Estimated coil maps hold only where the body was. So after a change that lasts, such as a jump or a
new slice plane, a new calibration is tried. So it is, once, if the maps fit badly, as they may when
the first frames had little signal.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration import constants
from mri_kfcs.calibration.acs import covers_centre, without_spikes
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate


class Recalibration:
    """Follows one series, and says when to calibrate again and from which frames."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._last = self._before = np.zeros(receiver.grid, np.complex64)
        # The frames from an abrupt one on; none while all is steady.
        self._since: list[Frame] = []
        # Whether a misfit began them instead, and the frames in a row that have misfit so far.
        self._stale = False
        self._misfits: int | None = 0

    @property
    def most_residual(self) -> float:
        """The share of the old residual under which a new calibration is taken."""
        return constants.STALE_RESIDUAL if self._stale else 1.0

    @property
    def is_open(self) -> bool:
        """Whether the frames from the last abrupt one on may yet be wanted again."""
        return bool(self._since)

    def take_lasting(self) -> bool:
        """Whether a change has just proved to last. If so, its frames are left to the caller."""
        lasting = _measured(self._since[1:]) > 0
        if lasting:
            self._since = []
        return lasting

    def follow(self, frame: Frame, estimate: Estimate) -> list[Frame]:
        """Take the next frame. If it is time, give those from the abrupt one on; usually none."""
        last, self._last = self._last, fourier.crop_centre(estimate.image, self._receiver.grid)
        after, tries = _measured(self._since[1:]), constants.RECALIBRATION_FRAMES
        if not self._since or (estimate.abrupt and after >= tries[0]):
            # A spike explains why a frame is abrupt, and says nothing against the maps.
            if estimate.abrupt and self._receiver.needs_maps and without_spikes(frame) is frame:
                self._since, self._before, self._stale = [frame], last, False
            elif self._since:
                self._since.append(frame)
            else:
                self._follow_misfit(frame, estimate)
            return []
        self._since.append(frame)
        if not frame.samples:
            if len(self._since) > 2 * tries[-1]:
                self._since = []
            return []
        passing = not (after or self._stale)
        if passing and _difference(self._last, self._before) < constants.LASTING_CHANGE:
            self._since = []
            return []
        since = list(self._since)
        if after + 1 >= tries[-1]:
            self._since = []
        due = tries[-1:] if self._stale else tries
        return since if after + 1 in due and covers_centre(since[1:]) else []

    def at_the_end(self) -> list[Frame]:
        """The frames from an abrupt one on, if the series ends before they have all been tried."""
        since = self._since
        untried = _measured(since[1:]) not in constants.RECALIBRATION_FRAMES
        usable = _measured(since[1:] or since) and covers_centre(since[1:] or since)
        return list(since) if untried and usable and not self._stale else []

    def _follow_misfit(self, frame: Frame, estimate: Estimate) -> None:
        if self._misfits is None or not (self._receiver.needs_maps and frame.samples):
            return
        self._misfits = self._misfits + 1 if estimate.misfit > constants.STALE_MISFIT else 0
        if self._misfits >= constants.STALE_FRAMES:
            self._since, self._stale, self._misfits = [frame], True, None


def _measured(frames: list[Frame]) -> int:
    return sum(frame.samples > 0 for frame in frames)


def _difference(image: np.ndarray, other: np.ndarray) -> float:
    size, wanted = abs(image).astype(float), abs(other).astype(float)
    return float(np.linalg.norm(size - wanted) / (np.linalg.norm(wanted) or 1))
