"""The filter and the smoother on a receiver's own frames, each with its calibration.

Estimated coil maps hold only where the body was. So after a change that lasts, such as a jump or a
new slice plane, both calibrate again and start afresh.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import Calibration, Receiver, calibrate, is_ready
from mri_kfcs.calibration.coils import mix_frame
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.filters.kfcs.smoother import Smoother
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.frame import FrameFilter, Normaliser

# The frames since a change from which the filter calibrates again: soon at first, and then well.
_RECALIBRATIONS = (2, 8)
# A change lasts if the image still differs by this share: needless restarts against stale maps.
_LASTING = 0.2


@dataclass(frozen=True, eq=False)
class Setup:
    receiver: Receiver
    settings: Settings
    extras: Extras
    pulse: Callable[[], None]


class _Engine(ABC):
    """Built from the first frames, which are then pushed like all others."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        self._setup, self._recalibrations = setup, 0
        self._first = self._calibration = calibrate(setup.receiver, frames, setup.settings)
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
        self._calibration = calibrate(self._setup.receiver, frames, self._setup.settings)
        self._start(self._calibration)
        self._recalibrations += 1

    def _mixed(self, frame: Frame) -> Frame:
        return mix_frame(self._calibration.mix, frame)

    @abstractmethod
    def _start(self, calibration: Calibration) -> None: ...

    @abstractmethod
    def _levels(self) -> dict[str, Any]: ...


class Filtering(_Engine):
    """Gives each frame's estimate at once. It calibrates again from past frames only."""

    def __init__(self, setup: Setup, frames: Sequence[Frame]) -> None:
        super().__init__(setup, frames)
        self._last = self._before = np.zeros(setup.receiver.grid, np.complex64)
        # The frames after an abrupt one, which may itself be corrupt; None while all is steady.
        self._since: list[Frame] | None = None

    def push(self, frame: Frame) -> list[Estimate]:
        estimate = self._filter.step(self._mixed(frame))
        if self._since is not None and frame.samples:
            estimate = self._after_change(self._since, frame, estimate)
        elif estimate.abrupt and self._setup.receiver.needs_maps:
            self._since, self._before = [], self._last
        self._last = estimate.image
        return [estimate]

    def finish(self) -> list[Estimate]:
        return []

    def _after_change(self, since: list[Frame], frame: Frame, estimate: Estimate) -> Estimate:
        if not since and _difference(estimate.image, self._before) < _LASTING:
            self._since = None
            return estimate
        if estimate.abrupt and len(since) >= _RECALIBRATIONS[0]:  # Another change, on new maps.
            self._since, self._before = [], self._last
            return estimate
        since.append(frame)
        if len(since) in _RECALIBRATIONS:
            self._recalibrate(since)
            for earlier in since:
                self._setup.pulse()
                estimate = self._filter.step(self._mixed(earlier))
        if len(since) == _RECALIBRATIONS[-1]:
            self._since = None
        return estimate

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
            return self._smooth(frame, may_part=self._setup.receiver.needs_maps)
        self._waiting.append(frame)
        ready = is_ready(self._setup.receiver, self._waiting[1:], self._setup.settings)
        return self._begin_part() if ready else []

    def finish(self) -> list[Estimate]:
        begun = self._begin_part() if self._waiting else []
        return begun + self._restored(self._smoother.finish() if self._smoother else [])

    def _smooth(self, frame: Frame, may_part: bool) -> list[Estimate]:
        measurement = self._units.measure(self._mixed(frame))
        if self._smoother is None:
            if measurement is None:
                return [self._units.blank(self._setup.extras)]
            settings, setup = self._units.settings(), self._setup
            self._smoother = Smoother(self._units.grid, settings, setup.extras, setup.pulse)
        filtered = self._smoother.add(measurement)
        if not (filtered.abrupt and may_part):
            return self._restored(self._smoother.ready())
        ended = self._restored(self._smoother.finish()[:-1])
        self._waiting, self._flagged = [frame], filtered
        return ended

    def _begin_part(self) -> list[Estimate]:
        frames, self._waiting = self._waiting, []
        self._recalibrate(frames[1:] if any(frame.samples for frame in frames[1:]) else frames)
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


def _difference(image: np.ndarray, other: np.ndarray) -> float:
    size, wanted = abs(image).astype(float), abs(other).astype(float)
    return float(np.linalg.norm(size - wanted) / (np.linalg.norm(wanted) or 1))
