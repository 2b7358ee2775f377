"""The reconstruction methods behind one protocol: ``warm_start``, ``step``, ``flush``, ``finish``.

A method works with one calibration, on frames that have passed through it. Its measurement model
turns each into H, y and σ for the numerics in ``filters/``, and scales their images back.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.constants import LEAST_LEARNING_FRAMES
from mri_kfcs.calibration.jsense import FittedFrame, MapRefiner, refine_maps
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Estimator, Extras, Measurement, blank_estimate
from mri_kfcs.filters.baselines import FrameCS, Sense, ViewSharing, ZeroFilled
from mri_kfcs.filters.kfcs.filter import Filter
from mri_kfcs.filters.kfcs.smoother import Filtered, Smoother
from mri_kfcs.filters.kfcs.tuning import HURRIED, LIVE, STIFF, tuning_for
from mri_kfcs.filters.paper.images import PaperMethod
from mri_kfcs.filters.temporal_tv import ROUGH_ITERATIONS, TemporalTV, first_weights
from mri_kfcs.options.methods import DEFAULT_METHOD
from mri_kfcs.options.settings import PAPER_METHODS, Settings
from mri_kfcs.pipeline.config import RunConfig, SeriesSetup
from mri_kfcs.pipeline.correction import Correction
from mri_kfcs.pipeline.model import MeasurementModel

# How often temporal-tv refines estimated maps from all frames, each time with a new rough solve.
_MAP_ROUNDS = 3
_STRENGTHS = "spatial_slack", "variance_ceiling"

_ESTIMATORS: dict[str, Callable[[tuple[int, int], Settings, Extras], Estimator]] = {
    "cs": FrameCS,
    "sense": Sense,
    "view-sharing": ViewSharing,
    "zero-filled": ZeroFilled,
    **dict.fromkeys(PAPER_METHODS, PaperMethod),
}


def start_method(calibration: Calibration, setup: SeriesSetup) -> Method:
    """Make the method that the settings name. The arguments are those of :class:`Method`."""
    settings = setup.config.settings
    kinds: dict[str, type[Method]] = {
        DEFAULT_METHOD: _KalmanSmoother if settings.smooth else _KalmanFilter,
        "temporal-tv": _TemporalTV,
        "view-sharing": _ViewSharing,
    }
    return kinds.get(settings.method, Method)(calibration, setup)


class Method:
    """A method that finishes each frame at once, and the protocol of all others.

    Every ``step`` is owed one final estimate, which ``flush`` or ``finish`` gives, in order.
    Frames and estimates are on the data's own scale, and images on the grid of the maps.

    Args:
        calibration: What the frames have passed through. It has the maps and the noise level.
        setup: The series'. If it shows images at once, no frame may take much longer than another.
        coil_loss: As for :class:`MeasurementModel`.
    """

    # Whether a hurried step is any quicker.
    can_hurry = False

    def __init__(
        self, calibration: Calibration, setup: SeriesSetup, coil_loss: float | None = None
    ) -> None:
        self.calibration = calibration
        self._setup = setup
        self._config = setup.config
        self._model = MeasurementModel(calibration, setup.config, coil_loss)
        self._last = blank_estimate(np.shape(calibration.maps)[-2:], setup.config.extras)
        self._levels: dict[str, float] = {}

    def warm_start(self, frames: Sequence[Frame]) -> None:
        """Before the first ``step``, take in the frames that will follow it, if that helps."""

    def step(self, frame: Frame, hurried: bool = False) -> Estimate:
        """Estimate the next frame from it and its past. One without data repeats the last."""
        if (measurement := self._model.measure(frame)) is None:
            self._last = self._last.repeated()
        else:
            self._last = self._model.restore(self._estimator.step(measurement))
            self._levels = self._estimator.levels()
        return self._last

    def flush(self, wait: bool) -> list[Estimate]:
        """After a step, give the estimates that have become final.

        ``wait`` asks to hold them back if possible, since better maps may come for their frames.
        """
        return [self._last]

    def finish(self, loop: bool | None, without: int = 0) -> list[Estimate]:
        """Give the estimates that are still held, ``without`` so many of the newest.

        ``loop`` is True if the last frame is known to come before the first, False if it may, and
        None if the series goes on with another method.
        """
        return []

    def estimated(self) -> dict[str, Any]:
        """Give the scale, the noise level and the thresholds in use, by their settings' names."""
        return self._model.estimated(self._levels)

    @cached_property
    def _estimator(self) -> Estimator:
        """It is made after the first measurement, which sets the scale of its thresholds."""
        make = _ESTIMATORS[self._config.settings.method]
        return make(self._model.grid, self._model.settings(), self._config.extras)


class _ViewSharing(Method):
    def warm_start(self, frames: Sequence[Frame]) -> None:
        # Backwards, so that each line is left with its earliest value.
        for measurement in filter(None, map(self._model.measure, reversed(frames))):
            self._estimator.step(measurement)


class _KalmanFilter(Method):
    """KF-CS, from whose images estimated coil maps go on learning."""

    can_hurry = True

    def __init__(self, calibration: Calibration, setup: SeriesSetup) -> None:
        config = setup.config
        self._changes = {**config.parts.tuning, **(LIVE if setup.at_once else {})}
        self._tuning = tuning = tuning_for(config.settings, self._changes)
        # A user's operator gets the samples as they are, and the maps cannot learn through it.
        built_in = config.operator is None
        super().__init__(calibration, setup, tuning.coil_loss if built_in else None)
        self._refiner: MapRefiner | None = None
        if built_in and calibration.refinable and tuning.map_interval:
            background = setup.background if setup.at_once else None
            self._refiner = MapRefiner(tuning.map_interval, background, self._model.prepare)
        self._correction: Correction | None = None
        if built_in and config.settings.corrections:
            make_stiff = partial(_filter_of, self._model, config, self._changes | STIFF, Extras())
            refits = calibration.has_readouts and not setup.at_once
            self._correction = Correction(
                self._model, make_stiff if refits else None, calibration.has_readouts
            )
        # The frames with samples so far.
        self._time = 0

    def warm_start(self, frames: Sequence[Frame]) -> None:
        """Filter the frames there and back."""
        times = range(1, len(frames) + 1)
        for time in (*times[:-1], *reversed(times)):
            if measurement := self._model.measure(frames[time - 1]):
                # On the way back, a frame would recall its own poorer image and agree with it.
                frame, _ = self._filtered(frames[time - 1], measurement, reliable=False)
                self._refine_maps(frame, time)
        if self._levels:
            self._filter.interrupt()

    def step(self, frame: Frame, hurried: bool = False) -> Estimate:
        if (measurement := self._model.measure(frame)) is None:
            self._last = self._last.repeated()
            self._hold(None, None)
            return self._last
        self._time += 1
        frame, estimate = self._filtered(frame, measurement, hurried=hurried)
        self._hold(frame, estimate)
        self._last = self._model.restore(estimate)
        if self._last.abrupt or not hurried:
            self._refine_maps(frame, self._time - 1)
        return self._last

    def estimated(self) -> dict[str, Any]:
        found = super().estimated()
        if self._levels:
            # These two keys are of releases that tuned the strengths to each scan.
            found["strengths"] = {name: getattr(self._tuning, name) for name in _STRENGTHS}
            found["strength_trials"] = 0
            found["map_refinements"] = self._refiner.updates if self._refiner else 0
        return found

    @cached_property
    def _filter(self) -> Filter:
        return _filter_of(self._model, self._config, self._changes, self._config.extras)

    @cached_property
    def _hurried_filter(self) -> Filter:
        return _filter_of(self._model, self._config, self._changes | HURRIED, self._config.extras)

    def _filtered(
        self, frame: Frame, measurement: Measurement, reliable: bool = True, hurried: bool = False
    ) -> tuple[Frame, Estimate]:
        """Step the filter. Gives the frame as it was corrected, and its normalised estimate."""
        running = self._hurried_filter if hurried else self._filter
        running.state = self._filter.state
        if self._correction:
            frame, estimate = self._correction.step(running, frame, measurement, reliable)
        else:
            estimate = running.step(measurement, reliable)
        self._filter.state = running.state
        self._levels = running.levels()
        return frame, estimate

    def _hold(self, frame: Frame | None, estimate: Estimate | None) -> None:
        """Keep what smoothing needs of the frame just filtered. Both are None if it had no data."""

    def _refine_maps(self, frame: Frame, time: int) -> None:
        """Let the maps learn from the frame just filtered, unless it may be corrupt."""
        state, model = self._filter.state, self._model
        if not (self._refiner and state):
            return
        if state.fallback is None:
            fitted = model.fitted(frame, state.image)
            model.maps = self._refiner.follow(time, fitted, model.maps, state.noise_std)
        elif self._last.abrupt:
            self._refiner.forget()


@dataclass(frozen=True, eq=False)
class _Held:
    """A frame that waits, with the forward filter's estimate and its σ. An empty one has no fit."""

    fitted: FittedFrame | None
    estimate: Estimate
    noise_std: float


class _KalmanSmoother(_KalmanFilter):
    """KF-CS that holds its frames, and gives their smoothed estimates a window at a time."""

    def __init__(self, calibration: Calibration, setup: SeriesSetup) -> None:
        super().__init__(calibration, setup)
        self._held: list[_Held] = []
        # The estimates of the empty frames before the first that is held.
        self._blanks: list[Estimate] = []
        self._smoother: Smoother | None = None

    def flush(self, wait: bool) -> list[Estimate]:
        if wait or len(self._held) < self._tuning.window + max(self._tuning.overlap, 1):
            return []
        return self._smoothed(self._tuning.window, None)

    def finish(self, loop: bool | None, without: int = 0) -> list[Estimate]:
        del self._held[max(len(self._held) - without, 0) :]
        return self._smoothed(len(self._held), loop)

    def estimated(self) -> dict[str, Any]:
        return super().estimated() | (self._smoother.report() if self._smoother else {})

    @cached_property
    def _filter(self) -> Filter:
        extras = replace(self._config.extras, uncertainty=True)
        return _filter_of(self._model, self._config, self._changes, extras)

    def _hold(self, frame: Frame | None, estimate: Estimate | None) -> None:
        if frame and estimate and (state := self._filter.state):
            fitted = self._model.fitted(frame, state.image)
            self._held.append(_Held(fitted, replace(estimate, image=state.image), state.noise_std))
        elif self._held:
            self._held.append(_Held(None, self._held[-1].estimate.repeated(), 0.0))
        else:
            self._blanks.append(self._last)

    def _smoothed(self, count: int, loop: bool | None) -> list[Estimate]:
        """Smooth the first ``count`` held frames, with maps that have learned from them all."""
        blanks, self._blanks = self._blanks, []
        if not (count and self._filter.state):
            return blanks
        config, model = self._config, self._model
        steady = [each.fitted for each in self._held if each.fitted and not each.estimate.abrupt]
        if self._refiner and len(steady) >= LEAST_LEARNING_FRAMES:
            model.maps, _ = refine_maps(model.maps, steady)
        frames = [
            Filtered(model.measure_again(each.fitted), each.estimate, each.noise_std)
            for each in self._held
        ]
        self._smoother = self._smoother or Smoother(
            model.grid, model.settings(), config.extras, config.parts, self._setup.check_cancelled
        )
        estimates = self._smoother.smooth(frames, count, self._filter.state, loop)
        del self._held[:count]
        return blanks + [model.restore(each) for each in estimates]


class _TemporalTV(Method):
    """Holds all frames, and solves for their images together when the series ends."""

    def __init__(self, calibration: Calibration, setup: SeriesSetup) -> None:
        super().__init__(calibration, setup)
        self._held: list[FittedFrame | None] = []

    def step(self, frame: Frame, hurried: bool = False) -> Estimate:
        """Hold the frame. Its estimate is blank for now."""
        has_data = self._model.measure(frame) is not None
        self._held.append(self._model.fitted(frame, self._last.image) if has_data else None)
        return self._last

    def flush(self, wait: bool) -> list[Estimate]:
        return []

    def finish(self, loop: bool | None, without: int = 0) -> list[Estimate]:
        model = self._model
        if not any(self._held):
            return [self._last] * len(self._held)
        settings = model.settings()
        solver = TemporalTV(model.grid, settings, bool(loop), self._setup.check_cancelled)
        frames, images = self._measurements(), None
        if self.calibration.refinable and sum(map(bool, frames)) >= LEAST_LEARNING_FRAMES:
            for _ in range(_MAP_ROUNDS):
                images = solver.solve(frames, first_weights(frames), images, ROUGH_ITERATIONS)
                pairs = zip(self._held, images, strict=True)
                fits = [replace(each, image=image) for each, image in pairs if each]
                model.maps, _ = refine_maps(model.maps, fits)
                frames = self._measurements()
        weights = solver.best_weights(frames, settings.tv_weight, settings.cs_threshold)
        self._levels = {"tv_weight": weights.temporal, "cs_threshold": weights.spatial}
        return [model.restore(Estimate(image)) for image in solver.solve(frames, weights, images)]

    def _measurements(self) -> list[Measurement | None]:
        return list(map(self._model.measure_again, self._held))


def _filter_of(
    model: MeasurementModel, config: RunConfig, changes: dict[str, Any], extras: Extras
) -> Filter:
    return Filter(model.grid, model.settings(), extras, replace(config.parts, tuning=changes))
