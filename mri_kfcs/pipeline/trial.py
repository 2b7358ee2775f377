"""A trial of new coil maps: calibrate, start the method again, and catch up with the series.

A trial may run in another thread while the series goes on. It is the series that decides whether
the new maps take over.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass

from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.consistency import FrameFit
from mri_kfcs.data import Frame
from mri_kfcs.filters.gridding import merge_frames
from mri_kfcs.pipeline.arrival import MOST_MERGED, Arrival, corrected
from mri_kfcs.pipeline.config import SeriesSetup
from mri_kfcs.pipeline.methods import Method, start_method

# A live method that is to replace another starts so many frames back, and takes at most so many
# steps to reach the newest: time until it takes over against a dip in quality when it does.
_HEAD_START = 4
_CATCH_UP_STEPS = 6
# The frames that it can use.
RECENT_FRAMES = _HEAD_START + MOST_MERGED


def warm_up(method: Method, frames: Iterable[Frame]) -> None:
    """Warm-start a method on the frames after its first, which are in the receiver's own coils."""
    measured = (method.calibration.corrected(frame) for frame in frames if frame.samples)
    method.warm_start(list(map(without_spikes, measured)))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A method with new maps that has caught up with its series.

    Attributes:
        method: It is ready for the next frame.
        fits: How well it fitted the frames that it took.
        is_better: Whether it fitted the newest of them enough better than the old maps did.
    """

    method: Method
    fits: list[FrameFit]
    is_better: bool


class Trial:
    """One try of new maps, which is given each frame of the series until it has caught up.

    Args:
        calibrate: Makes the new calibration.
        frames: The frames to start on, each with the fit that it has had so far.
        most_residual: The share of the old residual under which the new maps are better.
        setup: The series'. If it shows images at once, there is no warm start, and the trial skips
            to the newest frames.
    """

    def __init__(
        self,
        calibrate: Callable[[], Calibration],
        frames: Sequence[tuple[Arrival, FrameFit]],
        most_residual: float,
        setup: SeriesSetup,
    ) -> None:
        self._calibrate = calibrate
        self._most_residual = most_residual
        self._setup = setup
        self._warm_start = [] if setup.at_once else [arrival for arrival, _ in frames[1:]]
        # The series adds to this while the trial's thread takes from it.
        self._missed = deque(frames, RECENT_FRAMES if setup.at_once else None)
        self._job: Future[Candidate] | None = None
        self._cancelled = False

    @property
    def is_done(self) -> bool:
        """Whether the background has finished it."""
        return self._job is not None and self._job.done()

    def follow(self, frames: Iterable[tuple[Arrival, FrameFit]]) -> None:
        """Take the series' next frames, each with the fit that the old maps gave it."""
        self._missed.extend(frames)

    def begin(self, replaces: bool) -> None:
        """Hand it to the background, once. ``replaces``: a method is giving images already."""
        if self._job is None and self._setup.background:
            self._job = self._setup.background.submit(self._run, replaces)

    def result(self) -> Candidate:
        """Wait for the candidate, or raise its error. Work that has not begun is done here."""
        if self._job is None or self._job.cancel():
            return self._run(replaces=True)
        return self._job.result()

    def cancel(self) -> None:
        """End the work before its next step."""
        self._cancelled = True
        if self._job:
            self._job.cancel()
            self._job = None  # Its error would refer back to the trial, and keep both in memory.

    def _run(self, replaces: bool) -> Candidate:
        setup, calibration = self._setup, self._calibrate()
        method = start_method(calibration, setup)
        warm_up(method, (arrival.raw() for arrival in self._warm_start))
        fits: list[FrameFit] = []
        for count in self._frames_per_step(replaces):
            setup.check_cancelled()
            if self._cancelled:
                raise CancelledError
            due = [self._missed.popleft() for _ in range(count)][-MOST_MERGED:]
            frames = [corrected(arrival, calibration) for arrival, _ in due]
            frame = merge_frames(list(map(without_spikes, frames)) if setup.at_once else frames)
            old = due[-1][1]
            hasty = setup.at_once and (count > 1 or not fits)
            fits.append(FrameFit.of(old.time, method.step(frame), hasty))
        return Candidate(method, fits, fits[-1].residual < self._most_residual * old.residual)

    def _frames_per_step(self, replaces: bool) -> Iterator[int]:
        """How many of the missed frames each step takes. More may come between the steps."""
        if not self._setup.at_once:
            while self._missed:
                yield 1
        elif not replaces:
            yield len(self._missed)
        else:
            yield max(len(self._missed) - _HEAD_START, 1)
            for steps_left in range(_CATCH_UP_STEPS, 0, -1):
                if self._missed:
                    yield math.ceil(len(self._missed) / steps_left)
