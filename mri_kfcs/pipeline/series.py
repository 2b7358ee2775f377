"""One series on a receiver's own frames: its calibration, its run, and its recalibration.

The filter and the smoother are driven alike. After a change that lasts, a new run is tried with a
new calibration, from the abrupt frame on, and takes over if it fits the data better.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.calibrate import Calibration, SliceCalibration
from mri_kfcs.calibration.consistency import Agreement
from mri_kfcs.calibration.recalibration import Recalibration
from mri_kfcs.data import Frame
from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.base import Estimate
from mri_kfcs.options.methods import not_frame_by_frame
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.joint import JointRun
from mri_kfcs.pipeline.model import with_calibration
from mri_kfcs.pipeline.runs import Run, SmoothingRun
from mri_kfcs.pipeline.trial import Trial, Tried


@dataclass(frozen=True, eq=False)
class Setup:
    """``gated`` says that the series' last frame comes before its first.

    ``streamed`` says that someone waits for each image, so recalibration runs in the background.
    """

    calibration: SliceCalibration
    config: RunConfig
    check_cancelled: Callable[[], None]
    warn: Callable[[str], None]
    gated: bool
    streamed: bool


class Series:
    """Built from the first frames, which are then pushed like all others."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        self._setup = setup
        self._first = self._calibration = setup.calibration.first(frames)
        self._run = self._run_with(self._first, frames)
        self._recalibration = Recalibration(setup.calibration.receiver)
        self._agreement = Agreement(setup.calibration.receiver, self._first, setup.warn)
        self._trial: Trial | None = None
        self._adopted = 0
        # A new run cannot know that its first frame was abrupt. These are what the old one found:
        # the innovation, and whether the frame has a spike.
        self._jumps: dict[int, tuple[float, bool]] = {}
        self._pushed = self._given = 0
        self._latest: Estimate | None = None

    def push(self, frame: Frame) -> list[Estimate]:
        """The estimates that this frame makes final: its own, or for the smoother a window's."""
        estimate = self._run.step(self._calibration.corrected(frame))
        if estimate.abrupt:
            self._jumps[self._pushed] = estimate.innovation, without_spikes(frame) is not frame
        self._pushed += 1
        tried = self._trial.follow(frame) if self._trial and frame.samples else None
        if frames := self._recalibration.follow(frame, estimate):
            start = partial(self._tried, frames)
            background = self._setup.streamed and not self._setup.config.settings.smooth
            self._trial, tried = (Trial(start), tried) if background else (None, start())
        elif tried:
            self._trial = None
        ended, estimate = self._adopt_if_better(tried, estimate, len(frames))
        self._latest = estimate
        return self._checked(ended + self._run.take(estimate, self._recalibration.is_open))

    def finish(self) -> list[Estimate]:
        """The estimates that are still held. Those after a late change get new maps first."""
        ended: list[Estimate] = []
        held = self._given < self._pushed
        if held and self._latest and (frames := self._recalibration.at_the_end()):
            ended, _ = self._adopt_if_better(self._tried(frames), self._latest, len(frames))
        estimates = self._checked(ended + self._run.finish(self._setup.gated and not self._adopted))
        self._agreement.finish()
        return estimates

    def estimated(self) -> dict[str, Any]:
        given = {"noise_from": "given"} if self._setup.config.settings.noise_std else {}
        counts = {"recalibrations": self._adopted}
        return self._first.report | self._run.estimated() | given | counts

    def _run_with(self, calibration: Calibration, frames: Sequence[Frame]) -> Run:
        """A run that is about to take these frames, and has warmed up on all but the first."""
        learn = self._setup.calibration.receiver.needs_maps
        given = calibration.maps, self._setup.config, calibration.noise_std, learn
        if self._setup.config.joint:
            if self._setup.streamed:
                raise SettingsError(not_frame_by_frame(self._setup.config.settings.method))
            return JointRun(*given, self._setup.check_cancelled)
        smooth = self._setup.config.settings.smooth
        run = SmoothingRun(*given, self._setup.check_cancelled) if smooth else Run(*given)
        later = (calibration.corrected(frame) for frame in frames[1:] if frame.samples)
        run.warm_start(list(map(without_spikes, later)))
        return run

    def _tried(self, frames: Sequence[Frame]) -> Tried:
        """A new run that has taken these frames. The first, being abrupt, may be corrupt."""
        calibration = self._setup.calibration.again(frames[1:] or frames)
        run = self._run_with(calibration, frames)
        for frame in frames:
            self._setup.check_cancelled()
            estimate = run.step(calibration.corrected(frame))
        return calibration, run, estimate

    def _adopt_if_better(
        self, tried: Tried | None, estimate: Estimate, repeated: int
    ) -> tuple[list[Estimate], Estimate]:
        """What the old run held from before the ``repeated`` frames, and this frame's estimate."""
        most = self._recalibration.most_residual * estimate.residual
        if tried is None or not tried[2].residual < most:
            return [], estimate
        ended = with_calibration(self._run.finish(False, without=repeated), self._calibration)
        self._calibration, self._run, estimate = tried
        self._adopted += 1
        return ended, estimate

    def _checked(self, estimates: list[Estimate]) -> list[Estimate]:
        for at, estimate in enumerate(estimates):
            innovation, spiked = self._jumps.pop(self._given, (None, False))
            if innovation is not None:
                estimates[at] = replace(estimate, abrupt=True, innovation=innovation)
            self._agreement.follow(estimates[at], spiked)
            self._given += 1
        return with_calibration(estimates, self._calibration)
