"""A method running on frames with one set of coil maps: the filter alone, or with the smoother."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs.calibration.constants import LEAST_LEARNING_FRAMES
from mri_kfcs.calibration.jsense import FittedFrame, MapRefiner, refine_maps
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras, Method
from mri_kfcs.filters.baselines import FrameCS, Sense, ViewSharing, ZeroFilled
from mri_kfcs.filters.kfcs.filter import Filter
from mri_kfcs.filters.kfcs.smoother import Filtered, Smoother
from mri_kfcs.filters.paper.images import PaperMethod
from mri_kfcs.options.methods import TRAITS
from mri_kfcs.options.settings import PAPER_METHODS, Settings
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.model import MeasurementModel, blank_estimate

# The methods that are not composed of parts.
_METHODS: dict[str, Callable[[tuple[int, int], Settings, Extras], Method]] = {
    "cs": FrameCS,
    "sense": Sense,
    "view-sharing": ViewSharing,
    "zero-filled": ZeroFilled,
    **dict.fromkeys(PAPER_METHODS, PaperMethod),
}


class Run:
    """Filters frames. Each one's estimate is final at once.

    With ``learn`` the maps are only a first estimate, which KF-CS goes on refining.
    """

    def __init__(
        self, maps: np.ndarray, config: RunConfig, measured_noise: float | None, learn: bool = False
    ) -> None:
        self._config = config
        self._units = MeasurementModel(maps, config, measured_noise)
        self._method: Method | None = None
        self._last = blank_estimate(np.shape(maps)[-2:], config.extras)
        interval = config.tuning.map_interval
        # The maps are learned through our own operator, which a user's would contradict.
        learn = learn and interval > 0 and config.composed and config.operator is None
        self._learner = MapRefiner(interval) if learn else None
        # The frames with samples so far, and the last of them that the warm start has seen.
        self._time = self._seen = 0

    def step(self, frame: Frame) -> Estimate:
        """The frame's estimate, from it and its past. A frame without data repeats the last."""
        if (estimate := self._stepped(frame)) is None:
            self._last = self._last.repeated()
        else:
            self._last = self._units.restore(estimate)
            self._learn(frame, self._time - 1)
        return self._last

    def warm_start(self, frames: Sequence[Frame]) -> None:
        """Filter the frames that will follow the first, there and back, if the method can."""
        if TRAITS[self._config.settings.method].primed:
            # Backwards, so that each line is left with its earliest value.
            for each in filter(None, map(self._units.measure, reversed(frames))):
                self._started().step(each)
        if not self._config.composed:
            return
        times = range(1, len(frames) + 1)
        for count, time in enumerate((*times[:-1], *reversed(times)), 1):
            if measurement := self._units.measure(frames[time - 1]):
                # On the way back, a frame would recall its own poorer image and agree with it.
                self._filter().step(measurement, reliable=False, tune=count < len(frames))
                self._learn(frames[time - 1], time)
        if self._method:
            self._filter().interrupt()
        self._seen = len(frames)

    def take(self, estimate: Estimate, wait: bool) -> list[Estimate]:
        """After a step that gave this estimate: those that are now final, unless they can wait."""
        return [estimate]

    def finish(self, gated: bool, without: int = 0) -> list[Estimate]:
        """The estimates that are still held, but for the last few. ``gated``: they make a loop."""
        return []

    def estimated(self) -> dict[str, Any]:
        """The scale, noise level and thresholds in use, by their settings' names."""
        found = self._units.estimated(self._method.levels() if self._method else {})
        if isinstance(self._method, Filter) and self._method.state:
            strengths = self._method.state.strengths
            found["strengths"] = dict(strengths.values)
            found["strength_trials"] = strengths.trials
            found["map_refinements"] = self._learner.updates if self._learner else 0
        return found

    def _stepped(self, frame: Frame) -> Estimate | None:
        """The method's own estimate of the frame, or None if that has no data."""
        if (measurement := self._units.measure(frame)) is None:
            return None
        self._time += 1
        if not self._config.composed:
            return self._started().step(measurement)
        return self._filter().step(measurement, tune=self._time > self._seen)

    def _learn(self, frame: Frame, time: int) -> None:
        """Let the maps learn from the frame just filtered, unless it may be corrupt."""
        if self._learner is None:
            return
        state, units = self._filter().state, self._units
        assert state is not None
        if state.fallback is None:
            fitted = units.fitted(frame, state.image)
            units.maps = self._learner.follow(time, fitted, units.maps, state.noise_std)
        elif self._last.abrupt:
            self._learner.forget()

    def _extras(self) -> Extras:
        return self._config.extras

    def _started(self) -> Method:
        if self._method is None:
            given = self._units.grid, self._units.settings(), self._extras()
            if self._config.composed:
                self._method = Filter(*given, self._config.parts)
            else:
                self._method = _METHODS[self._config.settings.method](*given)
        return self._method

    def _filter(self) -> Filter:
        running = self._started()
        assert isinstance(running, Filter)
        return running


@dataclass(frozen=True, eq=False)
class _Held:
    """A frame that waits, with the forward filter's estimate and its σ. An empty one has no fit."""

    fitted: FittedFrame | None
    estimate: Estimate
    noise_std: float


class SmoothingRun(Run):
    """Filters frames, holds them, and gives their smoothed estimates in windows."""

    def __init__(
        self,
        maps: np.ndarray,
        config: RunConfig,
        measured_noise: float | None,
        learn: bool,
        check_cancelled: Callable[[], None],
    ) -> None:
        super().__init__(maps, config, measured_noise, learn)
        self._check_cancelled = check_cancelled
        self._held: list[_Held] = []
        self._blanks: list[Estimate] = []
        self._smoother: Smoother | None = None

    def step(self, frame: Frame) -> Estimate:
        if (estimate := self._stepped(frame)) is None:
            self._last = self._last.repeated()
            if self._held:
                self._held.append(_Held(None, self._held[-1].estimate.repeated(), 0.0))
            else:
                self._blanks.append(self._last)
            return self._last
        state = self._filter().state
        assert state is not None
        fitted = self._units.fitted(frame, state.image)
        self._held.append(_Held(fitted, replace(estimate, image=state.image), state.noise_std))
        self._last = self._units.restore(estimate)
        self._learn(frame, self._time - 1)
        return self._last

    def take(self, estimate: Estimate, wait: bool) -> list[Estimate]:
        tuning = self._config.tuning
        if wait or len(self._held) < tuning.window + max(tuning.overlap, 1):
            return []
        return self._smoothed(tuning.window, None)

    def finish(self, gated: bool, without: int = 0) -> list[Estimate]:
        del self._held[max(len(self._held) - without, 0) :]
        return self._smoothed(len(self._held), None if without else gated)

    def estimated(self) -> dict[str, Any]:
        return super().estimated() | (self._smoother.report() if self._smoother else {})

    def _extras(self) -> Extras:
        return replace(self._config.extras, uncertainty=True)

    def _smoothed(self, count: int, gated: bool | None) -> list[Estimate]:
        """Smooth the held frames, with maps that have learned from them all."""
        blanks, self._blanks = self._blanks, []
        if not count:
            return blanks
        config, state, units = self._config, self._filter().state, self._units
        assert state is not None
        steady = [each.fitted for each in self._held if each.fitted and not each.estimate.abrupt]
        if self._learner and len(steady) >= LEAST_LEARNING_FRAMES:
            units.maps, _ = refine_maps(units.maps, steady)
        frames = [
            Filtered(
                units.measure(each.fitted.frame()) if each.fitted else None,
                each.estimate,
                each.noise_std,
            )
            for each in self._held
        ]
        self._smoother = self._smoother or Smoother(
            units.grid, units.settings(), config.extras, config.parts, self._check_cancelled
        )
        estimates = self._smoother.smooth(frames, count, state, gated)
        del self._held[:count]
        return blanks + [units.restore(each) for each in estimates]
