"""A calibration that grows beside a live series: a rough one soon, and then the final one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace

from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.calibrate import Calibration, calibrate
from mri_kfcs.calibration.receiver import Receiver, is_ready
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.live.arrival import MOST_MERGED, Arrival, corrected, merged
from mri_kfcs.pipeline.live.run import LiveRun

# Frames that the rough maps wait for: time in the preview against aliasing in the maps.
_ROUGH_FRAMES = 2
# Virtual coils that they have at most: the same time against unfolding.
_ROUGH_COILS = 8
# A run that is to replace another starts so many frames back, and takes at most so many steps to
# reach the newest: time until it takes over against a dip in quality when it does.
_HEAD_START = 4
_CATCH_UP_STEPS = 6
_RECENT_FRAMES = _HEAD_START + MOST_MERGED
# The share of a frame's samples that a hurried or merged update may leave unexplained by itself.
_HASTE_RESIDUAL = 0.06


@dataclass(frozen=True, eq=False)
class LiveSetup:
    """``background`` runs all that takes longer than a frame.

    ``check_cancelled`` is called now and then in that work, and an exception from it ends the work.
    """

    receiver: Receiver
    config: RunConfig
    background: Executor
    check_cancelled: Callable[[], None]


@dataclass(frozen=True, eq=False)
class Step:
    """An estimate of the frame at ``time``. A ``hasty`` one is hurried, or of merged frames."""

    time: int
    estimate: Estimate
    hasty: bool

    def excused(self) -> Estimate:
        """The estimate with only that part of its residual which haste does not explain."""
        estimate = self.estimate
        if not (self.hasty and estimate.residual):
            return estimate
        kept = max(1 - _HASTE_RESIDUAL / estimate.residual, 0.5)
        return replace(estimate, residual=kept * estimate.residual, misfit=kept * estimate.misfit)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A calibration, and a run with it that has taken these ``steps`` up to the newest frames."""

    calibration: Calibration
    run: LiveRun
    steps: list[Step]
    final: bool


class Growth:
    """Gathers the frames of one slice plane, and makes candidates from them in the background.

    The rough one has maps from the first two frames, merged. The final one has the calibration that
    ``recon`` would make.
    """

    def __init__(self, setup: LiveSetup) -> None:
        self._setup = setup
        self._frames: list[Frame] = []
        self._ready = False
        self._begun = False
        # The newest frames. The background reads this, so it is only ever replaced.
        self._recent: tuple[Arrival, ...] = ()
        self._job: Future[Candidate] | None = None

    @property
    def first(self) -> Frame | None:
        """The first frame that has samples."""
        return self._frames[0] if self._frames else None

    def add(self, arrival: Arrival) -> None:
        if not self._ready:
            if not (frame := arrival.raw()).samples:
                return
            self._frames.append(frame)
            self._ready = is_ready(self._setup.receiver, self._frames, self._setup.config.settings)
        self._recent = (*self._recent, arrival)[-_RECENT_FRAMES:]

    def advance(self, replacing: bool) -> None:
        """Begin the next candidate, if it is due. ``replacing``: a run is giving images already."""
        rough = len(self._frames) >= _ROUGH_FRAMES and not self._begun
        if self._job or not (self._ready or rough):
            return
        self._begun = True
        self._job = self._setup.background.submit(
            self._candidate, list(self._frames), self._ready, replacing and self._ready
        )

    def take(self) -> Candidate | None:
        """The next candidate, if it is done."""
        if not (self._job and self._job.done()):
            return None
        job, self._job = self._job, None
        return job.result()

    def cancel(self) -> None:
        if self._job:
            self._job.cancel()

    def finish(self) -> Candidate | None:
        """Wait for the final candidate, from the frames that there are. None without any."""
        if self._job and not self._job.cancel() and (candidate := self._job.result()).final:
            return candidate
        return self._candidate(self._frames, final=True, catch_up=True) if self._frames else None

    def _candidate(self, frames: list[Frame], final: bool, catch_up: bool) -> Candidate:
        """Calibrate from these frames, and start a run on the newest ones.

        To ``catch_up`` it starts some frames back, and follows those that come meanwhile.
        """
        setup = self._setup
        if final:
            calibration = calibrate(setup.receiver, frames, setup.config.settings)
        else:
            calibration = _rough(frames, setup)
        setup.check_cancelled()
        learn = final and setup.receiver.needs_maps
        run = LiveRun(calibration, setup.config, setup.background if learn else None)

        def step(arrivals: Sequence[Arrival], hasty: bool) -> Step:
            clean = [without_spikes(corrected(each, calibration)) for each in arrivals]
            return Step(arrivals[-1].time, run.step(merged(clean)), hasty)

        recent = self._recent
        first = recent[: max(len(recent) - _HEAD_START * catch_up, 1)][-MOST_MERGED:]
        steps = [step(first, hasty=True)]
        for left in range(_CATCH_UP_STEPS * catch_up, 0, -1):
            setup.check_cancelled()
            if not (missed := [each for each in self._recent if each.time > steps[-1].time]):
                break
            due = missed[: math.ceil(len(missed) / left)][-MOST_MERGED:]
            steps.append(step(due, hasty=len(due) > 1))
        return Candidate(calibration, run, steps, final)


def _rough(frames: list[Frame], setup: LiveSetup) -> Calibration:
    """Calibrate a few virtual coils from the first frames, merged.

    So few lines tell the maps better as one still frame than with an image for each frame.
    """
    settings = setup.config.settings
    count = min(settings.virtual_coils or _ROUGH_COILS, _ROUGH_COILS)
    still = merged([without_spikes(frame) for frame in frames[:_ROUGH_FRAMES]])
    return calibrate(setup.receiver, [still], replace(settings, virtual_coils=count))
