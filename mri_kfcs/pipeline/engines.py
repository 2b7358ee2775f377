"""The filter and the smoother on a receiver's own frames, each with its calibration."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mri_kfcs.calibration.agreement import Agreement
from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.centre import without_spikes
from mri_kfcs.calibration.change import Changes, InnovationWatch
from mri_kfcs.calibration.place import Place
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.filters.kfcs.smoother import Smoother
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.frame import FrameFilter, Normaliser
from mri_kfcs.pipeline.trial import Trial, Tried


@dataclass(frozen=True, eq=False)
class Setup:
    """``gated`` says that the series' last frame comes before its first.

    ``live`` says that someone waits for each image, so the receiver is learned again on the side.
    """

    place: Place
    settings: Settings
    extras: Extras
    pulse: Callable[[], None]
    warn: Callable[[str], None]
    gated: bool
    live: bool


class Engine(ABC):
    """Built from the first frames, which are then pushed like all others."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        self._setup, self._changes, self._recalibrations = setup, Changes(setup.place), 0
        self._first = self._calibration = setup.place.calibration(frames)
        self._agreement = Agreement(setup.place.receiver, self._first, setup.warn)

    def push(self, frame: Frame) -> list[Estimate]:
        return self._checked(self._push(frame))

    def finish(self) -> list[Estimate]:
        estimates = self._checked(self._finish())
        self._agreement.finish()
        return estimates

    def estimated(self) -> dict[str, Any]:
        given = {"noise_from": "given"} if self._setup.settings.noise_std else {}
        counts = {"recalibrations": self._recalibrations}
        return self._first.report | self._levels() | given | counts

    def _checked(self, estimates: list[Estimate]) -> list[Estimate]:
        for estimate in estimates:
            self._agreement.follow(estimate)
        return estimates

    def _filter_with(self, calibration: Calibration, frames: Sequence[Frame]) -> FrameFilter:
        """A filter that is about to take these frames, and has learned from the later ones."""
        setup = self._setup
        running = FrameFilter(
            calibration.maps,
            replace(setup.settings, smooth=False),
            measured_noise=calibration.noise_std,
            **vars(setup.extras),
        )
        running.rehearse(_to_rehearse(calibration, frames))
        return running

    def _tried(
        self, calibration: Calibration, frames: Sequence[Frame]
    ) -> tuple[FrameFilter, Estimate]:
        """A filter that has taken these frames, and its last estimate."""
        running = self._filter_with(calibration, frames)
        for frame in frames:
            self._setup.pulse()
            estimate = running.step(calibration.corrected(frame))
        return running, estimate

    def _adopt(self, calibration: Calibration) -> None:
        self._calibration, self._recalibrations = calibration, self._recalibrations + 1

    @abstractmethod
    def _push(self, frame: Frame) -> list[Estimate]: ...

    @abstractmethod
    def _finish(self) -> list[Estimate]: ...

    @abstractmethod
    def _levels(self) -> dict[str, Any]: ...


class Filtering(Engine):
    """Gives each frame's estimate at once. It calibrates again from past frames only."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        super().__init__(setup, frames)
        self._filter = self._filter_with(self._first, frames)
        self._trial: Trial | None = None

    def _push(self, frame: Frame) -> list[Estimate]:
        estimate = self._filter.step(self._calibration.corrected(frame))
        tried = self._trial.follow(frame) if self._trial and frame.samples else None
        if since := tuple(self._changes.to_learn_from_past(frame, estimate)):
            start = partial(self._relearned, since)
            self._trial, tried = (Trial(start), tried) if self._setup.live else (None, start())
        elif tried:
            self._trial = None
        if tried and self._changes.is_better(tried[2], estimate):
            calibration, self._filter, estimate = tried
            self._adopt(calibration)
        return [estimate]

    def _relearned(self, frames: Sequence[Frame]) -> Tried:
        calibration = self._setup.place.learn_again(frames)
        return calibration, *self._tried(calibration, frames)

    def _finish(self) -> list[Estimate]:
        return []

    def _levels(self) -> dict[str, Any]:
        return self._filter.estimated()


class Smoothing(Engine):
    """Gives estimates in windows. With estimated maps, an abrupt frame begins a part of its own."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        super().__init__(setup, frames)
        self._units = self._normaliser()
        self._smoother: Smoother | None = None
        self._ahead = _to_rehearse(self._first, frames)
        # The frames from an abrupt one on, until they are enough to calibrate from.
        self._waiting: list[Frame] = []
        self._flagged: Estimate | None = None
        self._whole = True

    def _push(self, frame: Frame) -> list[Estimate]:
        if not self._waiting:
            return self._smooth(frame, may_part=True)
        self._waiting.append(frame)
        return self._begin_part(ended=False)

    def _finish(self) -> list[Estimate]:
        begun = self._begin_part(ended=True) if self._waiting else []
        if self._smoother is None:
            return begun
        return begun + self._restored(self._smoother.finish(self._whole and self._setup.gated))

    def _smooth(self, frame: Frame, may_part: bool) -> list[Estimate]:
        measurement, setup = self._units.measure(self._calibration.corrected(frame)), self._setup
        if self._smoother is None:
            if measurement is None:
                return [self._units.blank(setup.extras)]
            ahead = list(filter(None, map(self._units.measure, self._ahead)))
            self._smoother = Smoother(
                self._units.grid, self._units.settings(), setup.extras, InnovationWatch, setup.pulse
            )
            self._smoother.rehearse(ahead)
            self._ahead = []
        filtered = self._smoother.add(measurement)
        if not (may_part and self._changes.outdates_maps(frame, filtered)):
            return self._restored(self._smoother.ready())
        ended = self._restored(self._smoother.finish_before_last())
        self._waiting, self._flagged, self._whole = [frame], filtered, False
        return ended

    def _begin_part(self, ended: bool) -> list[Estimate]:
        chosen = self._changes.to_learn_from_part(self._waiting, ended)
        if chosen is None:
            return []
        if chosen:
            calibration = self._setup.place.learn_again(chosen)
            new, old = (self._tried(each, chosen)[1] for each in (calibration, self._calibration))
            if self._changes.is_better(new, old):
                self._adopt(calibration)
        frames, self._waiting, self._smoother = self._waiting, [], None
        self._units, self._ahead = self._normaliser(), _to_rehearse(self._calibration, frames)
        return [each for frame in frames for each in self._smooth(frame, may_part=False)]

    def _restored(self, estimates: list[Estimate]) -> list[Estimate]:
        restored = [self._units.restore(each) for each in estimates]
        if restored and self._flagged:
            restored[0] = replace(restored[0], abrupt=True, innovation=self._flagged.innovation)
            self._flagged = None
        return restored

    def _normaliser(self) -> Normaliser:
        return Normaliser(self._calibration.maps, self._setup.settings, self._calibration.noise_std)

    def _levels(self) -> dict[str, Any]:
        if self._smoother is None:
            return self._units.estimated({})
        return self._units.estimated(self._smoother.levels()) | self._smoother.report()


def _to_rehearse(calibration: Calibration, frames: Sequence[Frame]) -> list[Frame]:
    return [without_spikes(calibration.corrected(frame)) for frame in frames[1:] if frame.samples]
