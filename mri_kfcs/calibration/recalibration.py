"""When the receiver must be calibrated again.

Estimated coil maps hold only where the body was. So after a change that lasts, such as a jump or a
new slice plane, a new calibration is tried. So it is, once, if the maps fit badly, as they may when
the first frames had little signal.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration import constants
from mri_kfcs.calibration.acs import covers_centre
from mri_kfcs.calibration.consistency import FrameFit
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Frame
from mri_kfcs.options.settings import Settings


class Recalibration:
    """Follows one series, and says when to calibrate again and from which frame on.

    Attributes:
        since: The number of the frame at which a change began, while new maps may yet be wanted
            from the frames after it. None while all is steady.
    """

    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        self._receiver = receiver
        most = settings.calibration_frames
        self._tries = min(constants.FIRST_TRY_FRAMES, most), most
        self.since: int | None = None
        # The frames from that one on, the newest image, and the one before the change.
        self._frames: list[Frame] = []
        self._last = self._before = np.zeros(receiver.grid, np.complex64)
        # Whether a misfit began them instead, and the frames in a row that have misfit so far.
        self._stale = False
        self._misfits: int | None = 0

    @property
    def most_residual(self) -> float:
        """The share of the old residual under which a new calibration is taken."""
        return constants.STALE_RESIDUAL if self._stale else 1.0

    @property
    def is_open(self) -> bool:
        """Whether the frames since a change may yet be wanted again."""
        return self.since is not None

    def follow(self, frame: Frame, image: np.ndarray, fit: FrameFit) -> int | None:
        """Take the next frame with its image (y, x). If new maps are due, give ``since``."""
        last, self._last = self._last, fourier.crop_centre(image, self._receiver.grid)
        after, (first_try, last_try) = _measured(self._frames[1:]), self._tries
        # A spike explains why a frame is abrupt, and says nothing against the maps.
        changed = fit.abrupt and self._receiver.needs_maps and not fit.spiked
        if changed and (not self.is_open or after >= first_try):
            self._begin(frame, fit, stale=False)
            self._before = last
            return None
        if not self.is_open:
            self._follow_misfit(frame, fit)
            return None
        self._frames.append(frame)
        if not frame.samples:
            return self._end() if len(self._frames) > 2 * last_try else None
        if (
            not (after or self._stale)
            and _difference(self._last, self._before) < constants.LASTING_CHANGE
        ):
            return self._end()
        due = after + 1 >= last_try or (after + 1 == first_try and not self._stale)
        since = self.since if due and covers_centre(self._frames[1:]) else None
        if after + 1 >= last_try:
            self._end()
        return since

    def at_the_end(self) -> int | None:
        """Give ``since`` if the series ends before all frames after a change have been tried."""
        frames = self._frames[1:] or self._frames
        untried = _measured(self._frames[1:]) not in self._tries
        usable = _measured(frames) and covers_centre(frames)
        return self.since if untried and usable and not self._stale else None

    def _begin(self, frame: Frame, fit: FrameFit, stale: bool) -> None:
        self.since = fit.time
        self._frames = [frame]
        self._stale = stale

    def _end(self) -> int | None:
        self.since = None
        self._frames = []
        return None

    def _follow_misfit(self, frame: Frame, fit: FrameFit) -> None:
        if self._misfits is None or not (self._receiver.needs_maps and frame.samples):
            return
        self._misfits = self._misfits + 1 if fit.misfit > constants.STALE_MISFIT else 0
        if self._misfits >= constants.STALE_FRAMES:
            self._begin(frame, fit, stale=True)
            self._misfits = None


def _measured(frames: list[Frame]) -> int:
    return sum(frame.samples > 0 for frame in frames)


def _difference(image: np.ndarray, other: np.ndarray) -> float:
    size, wanted = abs(image).astype(float), abs(other).astype(float)
    return float(np.linalg.norm(size - wanted) / (np.linalg.norm(wanted) or 1))
