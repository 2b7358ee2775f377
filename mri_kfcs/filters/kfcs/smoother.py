"""The smoother: the filter both ways, and then each frame again, given its neighbours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Judge, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.filter import KFCS
from mri_kfcs.filters.kfcs.joint import JointFit
from mri_kfcs.filters.kfcs.uncertainty import refitted
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.blur import blur
from mri_kfcs.options.settings import Settings

# Frames given out at a time, and later frames that are seen first: memory against repeated work.
WINDOW, OVERLAP = 32, 8
# Pixels over which the two filters' variances are averaged before they weigh them.
_WEIGHT_WIDTH = 3.0
# The correlation of the two filters' errors, which share the frame's own data.
_CORRELATION = 0.9
# A scan is a loop if its ends are no further apart than this many times most of its neighbours are.
_CLOSED = 1.5
# And no further than this share of the way that it has gone: contrast that stays is no return.
_RETURNED = 0.5
_SHORTEST_LOOP = 6


@dataclass(frozen=True, eq=False)
class _Held:
    """A frame that waits, with the forward filter's estimate and its σ. No measurement: empty."""

    measurement: Measurement | None
    estimate: Estimate
    noise_std: float


class Smoother:
    """Takes frames one by one, and gives them back in windows. ``judge`` makes one for each run."""

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        extras: Extras,
        judge: Callable[[], Judge],
        pulse: Callable[[], None],
    ) -> None:
        self._forward = KFCS(grid, settings, Extras(extras.support, uncertainty=True), judge())
        self._backward = lambda state: KFCS(
            grid, settings, Extras(uncertainty=True), judge(), state
        )
        self._joint, self._extras, self._pulse = JointFit(grid, settings, pulse), extras, pulse
        self._held: list[_Held] = []
        self._given, self._looped = 0, False

    def rehearse(self, measurements: Sequence[Measurement]) -> None:
        self._forward.rehearse(measurements)

    def add(self, measurement: Measurement | None) -> Estimate:
        """The forward filter's estimate. Call ``ready`` or ``finish`` next."""
        forward = self._forward
        estimate = forward.step(measurement) if measurement else self._held[-1].estimate.repeated()
        self._held.append(_Held(measurement, estimate, forward.noise_std))
        return estimate

    def ready(self) -> list[Estimate]:
        return self._give(WINDOW) if len(self._held) == WINDOW + OVERLAP else []

    def finish(self, gated: bool) -> list[Estimate]:
        """``gated`` says that the frames make a loop; otherwise they must show it."""
        if len(self._held) >= _SHORTEST_LOOP and not self._given:
            self._looped = gated or _returns([each.estimate.image for each in self._held])
        return self._give(len(self._held))

    def finish_before_last(self) -> list[Estimate]:
        """End before the last frame, which belongs to something else."""
        self._held.pop()
        return self._give(len(self._held))

    def levels(self) -> dict[str, float]:
        return self._forward.levels()

    def report(self) -> dict[str, Any]:
        return {"loop": self._looped, "smoothing_sweeps": self._joint.sweeps}

    def _give(self, count: int) -> list[Estimate]:
        if not count:
            return []
        held, blended = self._held, self._both_ways()
        times = [time for time, each in enumerate(held) if each.measurement]
        fitted = self._joint.fit(
            {self._given + time: blended[time] for time in times},
            [(each.measurement, each.noise_std) for each in held if each.measurement],
            self._given + count,
            self._looped,
        )
        fitted = {time: refitted(blended[time - self._given], f) for time, f in fitted.items()}
        smoothed = [fitted.get(self._given + time, blended[time]) for time in range(count)]
        self._held, self._given = held[count:], self._given + count
        return smoothed

    def _both_ways(self) -> list[Estimate]:
        """Turn round at the last frame held, filter back to the first, and blend the two."""
        assert self._forward.state is not None
        held, later = self._held, self._held[-1].estimate
        start = replace(self._forward.state, image=planes.to_planes(later.image), flow=None)
        backward, blended = self._backward(start), []
        for time, each in reversed(list(enumerate(held))):
            if each.measurement and time < len(held) - 1:
                self._pulse()
                later = backward.step(each.measurement)
            blended.append(self._blend(each.estimate, later))
        return blended[::-1]

    def _blend(self, earlier: Estimate, later: Estimate) -> Estimate:
        assert earlier.uncertainty is not None and later.uncertainty is not None
        first, second = blur(np.square([earlier.uncertainty, later.uncertainty]), _WEIGHT_WIDTH)
        # Squared, since much of the variance is common to both and would even the weights out.
        weight = 1 / (1 + (first / second) ** 2)
        a, b = weight * earlier.uncertainty, (1 - weight) * later.uncertainty
        deviation = (
            np.sqrt(a * a + b * b + 2 * _CORRELATION * a * b) if self._extras.uncertainty else None
        )
        image = weight * earlier.image + (1 - weight) * later.image
        return replace(earlier, image=image, uncertainty=deviation)


def _returns(images: Sequence[np.ndarray]) -> bool:
    """Whether the last image leads on to the first, as each does to the next."""
    sizes = np.array([blur(motion.halved(planes.to_planes(image)), 1.0) for image in images])
    steps = np.linalg.norm((sizes - np.roll(sizes, 1, axis=0)).reshape(len(sizes), -1), axis=1)
    furthest = np.linalg.norm((sizes - sizes[0]).reshape(len(sizes), -1), axis=1).max()
    return bool(steps[0] <= min(_CLOSED * np.quantile(steps[1:], 0.75), _RETURNED * furthest))
