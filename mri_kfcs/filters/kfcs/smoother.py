"""The two-filter Kalman smoother: the filter forwards and backwards, weighted by variance."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Judge, Measurement
from mri_kfcs.filters.kfcs.filter import KFCS
from mri_kfcs.kernels.blur import blur
from mri_kfcs.options.settings import Settings

# Frames given out at a time, and later frames that are seen first: memory against repeated work.
WINDOW, OVERLAP = 32, 8
# Pixels over which the two filters' variances are averaged before they weigh them.
_WEIGHT_WIDTH = 3.0
# The correlation of the two filters' errors, which share the frame's own data.
_CORRELATION = 0.9


class Smoother:
    """Takes frames one by one, and gives them back in windows. None is an empty later frame."""

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        extras: Extras,
        judge: Judge,
        pulse: Callable[[], None],
    ) -> None:
        self._judge = judge
        self._forward = KFCS(grid, settings, Extras(extras.support, uncertainty=True), judge)
        self._grid, self._settings, self._extras, self._pulse = grid, settings, extras, pulse
        self._held: list[tuple[Measurement | None, Estimate]] = []

    def add(self, measurement: Measurement | None) -> Estimate:
        """The forward filter's estimate. Call ``ready`` or ``finish`` next."""
        filtered = self._forward.step(measurement) if measurement else self._held[-1][1].repeated()
        self._held.append((measurement, filtered))
        return filtered

    def ready(self) -> list[Estimate]:
        return self._give(WINDOW) if len(self._held) == WINDOW + OVERLAP else []

    def finish(self) -> list[Estimate]:
        return self._give(len(self._held)) if self._held else []

    def levels(self) -> dict[str, float]:
        return self._forward.levels()

    def _give(self, count: int) -> list[Estimate]:
        """Turn round at the last frame held, and filter back to the first."""
        assert self._forward.state is not None
        start, extras = self._forward.state.reversed(), Extras(uncertainty=True)
        backward = KFCS(self._grid, self._settings, extras, copy(self._judge), start)
        later, smoothed = self._held[-1][1], []
        for time, (measurement, filtered) in reversed(list(enumerate(self._held))):
            if measurement and time < len(self._held) - 1:
                self._pulse()
                later = backward.step(measurement)
            if time < count:
                smoothed.append(self._combine(filtered, later))
        del self._held[:count]
        return smoothed[::-1]

    def _combine(self, earlier: Estimate, later: Estimate) -> Estimate:
        assert earlier.uncertainty is not None and later.uncertainty is not None
        first, second = blur(np.square([earlier.uncertainty, later.uncertainty]), _WEIGHT_WIDTH)
        weight = second / (first + second)
        a, b = weight * earlier.uncertainty, (1 - weight) * later.uncertainty
        deviation = (
            np.sqrt(a * a + b * b + 2 * _CORRELATION * a * b) if self._extras.uncertainty else None
        )
        image = weight * earlier.image + (1 - weight) * later.image
        return replace(earlier, image=image, uncertainty=deviation)
