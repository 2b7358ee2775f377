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
from mri_kfcs.calibration.place import Place
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.engines import Engine, Filtering, Setup, Smoothing
from mri_kfcs.pipeline.frame import Normaliser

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
    ``warn`` is told if the images are in doubt. For the flags, see :class:`Setup`.
    """

    def __init__(
        self,
        place: Place,
        settings: Settings,
        extras: Extras,
        image_shape: tuple[int, int] | None,
        pulse: Callable[[], None] = lambda: None,
        warn: Callable[[str], None] = lambda _: None,
        *,
        gated: bool = False,
        live: bool = False,
    ) -> None:
        self._setup = Setup(place, settings, extras, pulse, warn, gated, live)
        self._image_shape = image_shape or place.receiver.grid
        self._held: list[Frame] = []
        self._samples: list[int] = []
        self._engine: Engine | None = None
        self._unbilled = 0.0

    def push(self, frame: Frame) -> Iterator[Timed]:
        self._samples.append(frame.samples)
        if self._engine is None and not self._held and not frame.samples:
            units = Normaliser(np.ones((1, *self._setup.place.receiver.grid)), self._setup.settings)
            yield from self._timed(lambda: [units.blank(self._setup.extras)])
            return
        self._held.append(frame)
        if self._engine is not None or self._setup.place.is_ready(self._held):
            yield from self._release()

    def finish(self) -> Iterator[Timed]:
        yield from self._release()
        if self._engine is not None:
            yield from self._timed(self._engine.finish)

    def estimated(self) -> dict[str, Any]:
        return self._engine.estimated() if self._engine else {}

    def _release(self) -> Iterator[Timed]:
        while self._held:
            yield from self._timed(self._advance)

    def _advance(self) -> list[Estimate]:
        if self._engine is None:
            kind = Smoothing if self._setup.settings.smooth else Filtering
            self._engine = kind(self._setup, self._held)
        return self._engine.push(self._held.pop(0))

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
