"""A run of a method that takes all frames at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mri_kfcs.calibration.constants import LEAST_LEARNING_FRAMES
from mri_kfcs.calibration.jsense import FittedFrame, refine_maps
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Measurement
from mri_kfcs.filters.temporal_tv import ROUGH_ITERATIONS, TemporalTV, first_weights
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.runs import Run

# How often estimated maps are refine_maps from all frames, each time with a new rough solve.
_MAP_ROUNDS = 3


class JointRun(Run):
    """Holds the frames, and solves for all their images when the series ends."""

    def __init__(
        self,
        maps: np.ndarray,
        config: RunConfig,
        measured_noise: float | None,
        learn: bool,
        check_cancelled: Callable[[], None],
    ) -> None:
        super().__init__(maps, config, measured_noise)
        self._learns = learn
        self._check_cancelled = check_cancelled
        self._held: list[FittedFrame | None] = []
        self._levels: dict[str, float] = {}

    def step(self, frame: Frame) -> Estimate:
        """Hold the frame. Its estimate is blank for now."""
        measured = self._units.measure(frame) is not None
        self._held.append(self._units.fitted(frame, self._last.image) if measured else None)
        return self._last

    def take(self, estimate: Estimate, wait: bool) -> list[Estimate]:
        return []

    def finish(self, gated: bool, without: int = 0) -> list[Estimate]:
        if not any(self._held):
            return [self._last] * len(self._held)
        units, settings = self._units, self._units.settings()
        solver = TemporalTV(units.grid, settings, gated, self._check_cancelled)
        frames, images = self._measurements(), None
        if self._learns and sum(map(bool, frames)) >= LEAST_LEARNING_FRAMES:
            for _ in range(_MAP_ROUNDS):
                images = solver.solve(frames, first_weights(frames), images, ROUGH_ITERATIONS)
                pairs = zip(self._held, images, strict=True)
                fits = [
                    FittedFrame(each.packed, image, each.scale) for each, image in pairs if each
                ]
                units.maps, _ = refine_maps(units.maps, fits)
                frames = self._measurements()
        weights = solver.best_weights(frames, settings.tv_weight, settings.cs_threshold)
        self._levels = {"tv_weight": weights.temporal, "cs_threshold": weights.spatial}
        return [units.restore(Estimate(image)) for image in solver.solve(frames, weights, images)]

    def estimated(self) -> dict[str, Any]:
        return self._units.estimated(self._levels)

    def _measurements(self) -> list[Measurement | None]:
        return [self._units.measure(each.frame()) if each else None for each in self._held]
