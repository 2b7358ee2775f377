"""The checks of a live series against its data, which wait while its calibration grows."""

from __future__ import annotations

import statistics
from collections.abc import Callable

import numpy as np

from mri_kfcs.calibration.consistency import Agreement
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.filters.base import Estimate
from mri_kfcs.pipeline.live.growth import Candidate, Step

# Stands for a frame that is not checked, so that a warning names the right frame.
_UNCHECKED = Estimate(np.zeros((0, 0), np.complex64))


class Checks:
    """Gives a series' steps to an :class:`Agreement`, which warns of images that may be wrong.

    Steps with maps that are about to be replaced would raise false alarms. They are held, and if
    the maps are indeed replaced, the new run's steps are checked in their place.
    """

    def __init__(self, receiver: Receiver, warn: Callable[[str], None]) -> None:
        self._receiver = receiver
        self._warn = warn
        self._agreement: Agreement | None = None
        self._held: list[Step] = []
        self._spiked: set[int] = set()
        self._time = 0

    def hold(self, step: Step, spiked: bool) -> None:
        """Take the next step. ``spiked``: its frame was abrupt, and has a spike."""
        self._held.append(step)
        if spiked:
            self._spiked.add(step.time)

    def is_better(self, candidate: Candidate, share: float) -> bool:
        """Whether the candidate leaves less than this share of the held steps' residual."""
        new, old = (
            statistics.median([step.estimate.residual for step in steps] or [np.inf])
            for steps in (candidate.steps, self._held)
        )
        return new < share * old

    def replace(self, candidate: Candidate) -> None:
        """Hold the steps of a final candidate that takes over, in place of the old run's."""
        if self._agreement is None:
            self._agreement = Agreement(self._receiver, candidate.calibration, self._warn)
        self._held = list(candidate.steps)

    def release(self) -> None:
        """Check the steps that are held."""
        assert self._agreement is not None
        estimates = dict.fromkeys(self._spiked, _UNCHECKED)
        estimates |= {step.time: step.excused() for step in self._held}
        for time in range(self._time, max(estimates, default=-1) + 1):
            self._agreement.follow(estimates.get(time, _UNCHECKED), time in self._spiked)
            self._time = time + 1
        self._held = []
        self._spiked = set()

    def finish(self) -> None:
        """Check the last steps, and judge a short series by the frames that it has."""
        if self._agreement:
            self.release()
            self._agreement.finish()
