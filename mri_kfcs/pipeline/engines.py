"""The filter and the smoother on a receiver's own frames, each with its calibration."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.change import Changes, InnovationWatch
from mri_kfcs.calibration.place import Place
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.filters.kfcs.smoother import Smoother
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.frame import FrameFilter, Normaliser


@dataclass(frozen=True, eq=False)
class Setup:
    place: Place
    settings: Settings
    extras: Extras
    pulse: Callable[[], None]


class _Engine(ABC):
    """Built from the first frames, which are then pushed like all others."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        self._setup, self._recalibrations = setup, 0
        self._changes = Changes(setup.place)
        self._first = self._calibration = setup.place.calibration(frames)
        self._start(self._first)

    def estimated(self) -> dict[str, Any]:
        source = "noise scan" if self._first.noise_std else "k-space"
        return {
            **self._first.report,
            **self._levels(),
            "noise_from": "given" if self._setup.settings.noise_std else source,
            "recalibrations": self._recalibrations,
        }

    def _recalibrate(self, frames: Sequence[Frame]) -> None:
        self._calibration = self._setup.place.learn_again(frames)
        self._start(self._calibration)
        self._recalibrations += 1

    @abstractmethod
    def _start(self, calibration: Calibration) -> None: ...

    @abstractmethod
    def _levels(self) -> dict[str, Any]: ...


class Filtering(_Engine):
    """Gives each frame's estimate at once. It calibrates again from past frames only."""

    def push(self, frame: Frame) -> list[Estimate]:
        estimate = self._filter.step(self._calibration.corrected(frame))
        if since := self._changes.to_learn_from_past(frame, estimate):
            self._recalibrate(since)
            for earlier in since:
                self._setup.pulse()
                estimate = self._filter.step(self._calibration.corrected(earlier))
            self._changes.relearned(estimate)
        return [estimate]

    def finish(self) -> list[Estimate]:
        return []

    def _start(self, calibration: Calibration) -> None:
        self._filter = FrameFilter(
            calibration.maps,
            self._setup.settings,
            measured_noise=calibration.noise_std,
            **vars(self._setup.extras),
        )

    def _levels(self) -> dict[str, Any]:
        return self._filter.estimated()


class Smoothing(_Engine):
    """Gives estimates in windows. With estimated maps, an abrupt frame begins a part of its own."""

    _smoother: Smoother | None

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        super().__init__(setup, frames)
        # The frames from an abrupt one on, until they are enough to calibrate from.
        self._waiting: list[Frame] = []
        self._flagged: Estimate | None = None

    def push(self, frame: Frame) -> list[Estimate]:
        if not self._waiting:
            return self._smooth(frame, may_part=True)
        self._waiting.append(frame)
        return self._begin_part(ended=False)

    def finish(self) -> list[Estimate]:
        begun = self._begin_part(ended=True) if self._waiting else []
        return begun + self._restored(self._smoother.finish() if self._smoother else [])

    def _smooth(self, frame: Frame, may_part: bool) -> list[Estimate]:
        measurement = self._units.measure(self._calibration.corrected(frame))
        if self._smoother is None:
            if measurement is None:
                return [self._units.blank(self._setup.extras)]
            settings, setup = self._units.settings(), self._setup
            self._smoother = Smoother(
                self._units.grid, settings, setup.extras, InnovationWatch(), setup.pulse
            )
        filtered = self._smoother.add(measurement)
        if not (may_part and self._changes.outdates_maps(filtered)):
            return self._restored(self._smoother.ready())
        ended = self._restored(self._smoother.finish()[:-1])
        self._waiting, self._flagged = [frame], filtered
        return ended

    def _begin_part(self, ended: bool) -> list[Estimate]:
        if not (chosen := self._changes.to_learn_from_part(self._waiting, ended)):
            return []
        frames, self._waiting = self._waiting, []
        self._recalibrate(chosen)
        return [each for frame in frames for each in self._smooth(frame, may_part=False)]

    def _restored(self, estimates: list[Estimate]) -> list[Estimate]:
        restored = [self._units.restore(each) for each in estimates]
        if restored and self._flagged:
            restored[0] = replace(restored[0], abrupt=True, innovation=self._flagged.innovation)
            self._flagged = None
        return restored

    def _start(self, calibration: Calibration) -> None:
        self._units = Normaliser(calibration.maps, self._setup.settings, calibration.noise_std)
        self._smoother = None

    def _levels(self) -> dict[str, Any]:
        return self._units.estimated(self._smoother.levels() if self._smoother else {})
