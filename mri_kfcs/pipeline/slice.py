"""One slice, from frames as they arrive to images: calibration, then the filter or the smoother."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.cores import one_blas_thread
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate
from mri_kfcs.kernels.compiler import compile_seconds
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.model import blank_estimate
from mri_kfcs.pipeline.series import Series, Setup


@dataclass(frozen=True, eq=False)
class Timed:
    """``seconds`` is all the time from k-space in memory to this image, but for compiling."""

    estimate: Estimate
    seconds: float
    samples: int


class SliceStream:
    """Each frame pushed gives one result, in order: at once, or in a later ``push`` or ``finish``.

    ``check_cancelled`` is called now and then during long work; an exception from it ends that
    work. ``warn`` is told if the images are in doubt. For the flags, see :class:`Setup`.
    """

    def __init__(
        self,
        calibration: SliceCalibration,
        config: RunConfig,
        image_shape: tuple[int, int] | None,
        check_cancelled: Callable[[], None] = lambda: None,
        warn: Callable[[str], None] = lambda _: None,
        *,
        gated: bool = False,
        streamed: bool = False,
    ) -> None:
        self._setup = Setup(calibration, config, check_cancelled, warn, gated, streamed)
        self._image_shape = image_shape or calibration.receiver.grid
        self._held: list[Frame] = []
        self._samples: list[int] = []
        self._series: Series | None = None
        self._unbilled = 0.0

    def push(self, frame: Frame) -> Iterator[Timed]:
        self._samples.append(frame.samples)
        if self._series is None and not self._held and not frame.samples:
            blank = blank_estimate(self._setup.calibration.receiver.grid, self._setup.config.extras)
            yield from self._timed(lambda: [blank])
            return
        self._held.append(frame)
        if self._series is not None or self._setup.calibration.is_ready(self._held):
            yield from self._release()

    def finish(self) -> Iterator[Timed]:
        yield from self._release()
        if self._series is not None:
            yield from self._timed(self._series.finish)

    def estimated(self) -> dict[str, Any]:
        return self._series.estimated() if self._series else {}

    def _release(self) -> Iterator[Timed]:
        while self._held:
            yield from self._timed(self._advance)

    def _advance(self) -> list[Estimate]:
        if self._series is None:
            self._series = Series(self._setup, self._held)
        return self._series.push(self._held.pop(0))

    def _timed(self, work: Callable[[], list[Estimate]]) -> list[Timed]:
        """Frames that come out together share their time evenly."""
        start = time.perf_counter() - compile_seconds()
        # Overflow needs no warning: a result that is not finite is refused.
        with one_blas_thread(), np.errstate(all="ignore"):
            estimates = [self._cropped(estimate) for estimate in work()]
        self._unbilled += max(time.perf_counter() - compile_seconds() - start, 0)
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
