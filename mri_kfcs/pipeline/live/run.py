"""A run in which no frame takes much longer than the others, and any frame can take less."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.jsense import FittedFrame, MapRefiner, refine_maps
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate
from mri_kfcs.filters.kfcs.filter import Filter
from mri_kfcs.operators.cartesian import GeometricCompression
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.model import MeasurementModel
from mri_kfcs.pipeline.runs import Run

# A frame without a past takes about as long as any other, and no strength is tried on the side.
_EVEN = {
    "start_passes": (4, 4, 4),
    "start_phased_passes": 1,
    "start_overtime": 1.0,
    "trial_interval": 0,
}
# One pass, and so neither optical flow nor recall: time against quality.
_HURRIED = {
    "passes": (5,),
    "non_cartesian_passes": (5,),
    "start_passes": (3, 3),
    "overtime": 1.0,
    "cs_iterations": 2,
    "debias_iterations": 0,
}


class LiveRun(Run):
    """Filters frames, each in full or hurried. Its maps learn in the ``background``, if given."""

    def __init__(
        self, calibration: Calibration, config: RunConfig, background: Executor | None
    ) -> None:
        learn = background is not None
        super().__init__(calibration.maps, _tuned(config, _EVEN), calibration.noise_std, learn)
        if self._learner and background:
            self._learner = _BackgroundLearner(config.tuning.map_interval, self._units, background)
        self._hurried: Filter | None = None

    def hurried_step(self, frame: Frame) -> Estimate:
        """A step with less work, from which the maps do not learn. Only KF-CS has one."""
        full = self._method
        if not isinstance(full, Filter):
            return self.step(frame)
        if (measurement := self._units.measure(frame)) is None:
            return self._last.repeated()
        if self._hurried is None:
            given = self._units.grid, self._units.settings(), self._extras()
            self._hurried = Filter(*given, _tuned(self._config, _HURRIED).parts)
        self._hurried.state = full.state
        self._last = self._units.restore(self._hurried.step(measurement))
        full.state = self._hurried.state
        if self._last.abrupt and self._learner:
            self._learner.forget()
        return self._last


class _BackgroundLearner(MapRefiner):
    """Refines the maps in the background, and hands them to ``units`` at a later frame."""

    def __init__(
        self, shortest_interval: int, units: MeasurementModel, background: Executor
    ) -> None:
        super().__init__(shortest_interval)
        self._units = units
        self._background = background
        self._job: Future[tuple[CoilMaps, float, GeometricCompression | None]] | None = None

    def forget(self) -> None:
        super().forget()
        self._job = None

    def _refined(
        self, maps: CoilMaps, frames: Sequence[FittedFrame]
    ) -> tuple[CoilMaps, float] | None:
        self._job = self._job or self._background.submit(self._refine, maps, frames)
        if not self._job.done():
            return None
        maps, change, compression = self._job.result()
        self._job = None
        self._units.use(maps, compression)
        return maps, change

    def _refine(
        self, maps: CoilMaps, frames: Sequence[FittedFrame]
    ) -> tuple[CoilMaps, float, GeometricCompression | None]:
        maps, change = refine_maps(maps, frames)
        cartesian = frames[0].packed.mask is not None
        return maps, change, self._units.compression(maps) if cartesian else None


def _tuned(config: RunConfig, changes: dict[str, Any]) -> RunConfig:
    return replace(config, parts=replace(config.parts, tuning={**config.parts.tuning, **changes}))
