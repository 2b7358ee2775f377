"""One slice, from frames as they arrive to images: calibration, then the filter or the smoother."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mri_kfcs import fourier
from mri_kfcs.calibration.calibrate import Calibration, Receiver, calibrate, is_ready
from mri_kfcs.calibration.coils import mix_frame
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.filters.kfcs.smoother import Smoother
from mri_kfcs.frame_filter import FrameFilter, Normaliser
from mri_kfcs.settings import Settings

_thread_pools = functools.cache(ThreadpoolController)


@dataclass(frozen=True, eq=False)
class Timed:
    """``seconds`` is all the time spent on this frame, from k-space in memory to image."""

    estimate: Estimate
    seconds: float
    samples: int


class SliceStream:
    """Each frame pushed gives one result, in order: at once, or in a later ``push`` or ``finish``.

    ``pulse`` is called now and then during long work; an exception from it ends that work.
    """

    def __init__(
        self,
        receiver: Receiver,
        settings: Settings,
        extras: Extras,
        image_shape: tuple[int, int] | None,
        pulse: Callable[[], None] = lambda: None,
    ) -> None:
        self._receiver, self._settings, self._extras = receiver, settings, extras
        self._image_shape, self._pulse = image_shape, pulse
        self._held: list[Frame] = []
        self._samples: list[int] = []
        self._calibration: Calibration | None = None
        self._engine: FrameFilter | _Smoothing | None = None
        self._unbilled = 0.0

    def push(self, frame: Frame) -> Iterator[Timed]:
        self._samples.append(frame.samples)
        if self._engine is None and not self._held and not frame.samples:
            blank = Normaliser(np.ones((1, *self._receiver.grid)), self._settings).blank(
                self._extras
            )
            yield from self._timed(lambda: [blank])
            return
        self._held.append(frame)
        if self._engine is not None or is_ready(self._receiver, self._held, self._settings):
            yield from self._release()

    def finish(self) -> Iterator[Timed]:
        yield from self._release()
        if isinstance(self._engine, _Smoothing):
            yield from self._timed(self._engine.finish)

    def estimated(self) -> dict[str, Any]:
        if self._calibration is None or self._engine is None:
            return {}
        source = (
            "given"
            if self._settings.noise_std
            else "noise scan"
            if self._calibration.noise_std
            else "k-space"
        )
        return {**self._calibration.report, **self._engine.estimated(), "noise_from": source}

    def _release(self) -> Iterator[Timed]:
        while self._held:
            yield from self._timed(self._advance)

    def _advance(self) -> list[Estimate]:
        if self._calibration is None or self._engine is None:
            self._calibration = found = calibrate(self._receiver, self._held, self._settings)
            settings = self._settings
            if settings.smooth:
                self._engine = _Smoothing(
                    Normaliser(found.maps, settings, found.noise_std), self._extras, self._pulse
                )
            else:
                self._engine = FrameFilter(
                    found.maps, settings, measured_noise=found.noise_std, **vars(self._extras)
                )
        frame = mix_frame(self._calibration.mix, self._held.pop(0))
        return (
            self._engine.push(frame)
            if isinstance(self._engine, _Smoothing)
            else [self._engine.step(frame)]
        )

    def _timed(self, work: Callable[[], list[Estimate]]) -> list[Timed]:
        """Frames that come out together share their time evenly."""
        start = time.perf_counter()
        # BLAS threads keep spinning after a call, and would take the cores from the kernels.
        # Overflow needs no warning: a result that is not finite is refused.
        with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            estimates = [self._cropped(estimate) for estimate in work()]
        self._unbilled += time.perf_counter() - start
        if not estimates:
            return []
        share, self._unbilled = self._unbilled / len(estimates), 0.0
        return [Timed(estimate, share, self._samples.pop(0)) for estimate in estimates]

    def _cropped(self, estimate: Estimate) -> Estimate:
        maps = {name: getattr(estimate, name) for name in ("image", "support", "uncertainty")}
        crops: dict[str, Any] = {
            n: fourier.crop_centre(m, self._image_shape) for n, m in maps.items() if m is not None
        }
        return replace(estimate, **crops)


class _Smoothing:
    """The smoother on the data's own scale."""

    def __init__(self, units: Normaliser, extras: Extras, pulse: Callable[[], None]) -> None:
        self._units, self._extras, self._pulse = units, extras, pulse
        self._smoother: Smoother | None = None

    def push(self, frame: Frame) -> list[Estimate]:
        measurement = self._units.measure(frame)
        if self._smoother is None:
            if measurement is None:
                return [self._units.blank(self._extras)]
            self._smoother = Smoother(
                self._units.grid, self._units.settings(), self._extras, self._pulse
            )
        return [self._units.restore(estimate) for estimate in self._smoother.push(measurement)]

    def finish(self) -> list[Estimate]:
        return (
            [self._units.restore(each) for each in self._smoother.finish()]
            if self._smoother
            else []
        )

    def estimated(self) -> dict[str, Any]:
        return self._units.estimated(self._smoother.levels() if self._smoother else {})
