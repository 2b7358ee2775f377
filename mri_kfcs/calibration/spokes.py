"""What radial spokes tell about themselves: their gradient delays, and how large the body is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import optimize

from mri_kfcs import fourier
from mri_kfcs.calibration.centre import gridded
from mri_kfcs.data import Frame
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.solvers import conjugate_gradients

Delays = tuple[float, float, float]

# The spokes whose crossings are used, and the partners of each: time against accuracy.
_SPOKES, _PARTNERS = 48, 3
# Spokes cross clearly if the sine of their angle is above this.
_LEAST_SINE = 0.6
# Crossings are sought within so many samples of k = 0, on so many points for each sample.
_REACH, _FINE = 8, 16
# The delays that are tried first, in samples, along each axis.
_TRIED = np.arange(-3, 3.01, 0.5)
# Smaller delays are the estimate's own error, and a corrected trajectory stays as it is.
_LEAST_DELAY = 0.04
# Delays count only if they leave less than this share of the crossings' disagreement.
_MOST_LEFT = 0.7
# Least-squares steps that show whether given maps fit a frame.
_STEPS = 30
# The body ends where a coarse image falls under this share of its bright parts.
_BODY = 0.12
# Noise and streaks raise that to so many times what they reach in the corners, up to this share.
_CLEAR, _MOST_BODY = 1.4, 0.4


def spoke_steps(frame: Frame) -> np.ndarray | None:
    """(spoke, 2), from one sample to the next; None unless all are straight and evenly sampled."""
    points = frame.trajectory
    if points is None or points.ndim != 3 or points.shape[1] < 2 or not len(points):
        return None
    steps = (points[:, -1] - points[:, 0]).astype(float) / (points.shape[1] - 1)
    even = points[:, :1] + steps[:, None] * np.arange(points.shape[1])[:, None]
    lengths = np.linalg.norm(steps, axis=1)
    straight = np.linalg.norm(points - even, axis=2).max(axis=1) < 0.1 * lengths
    return steps if straight.all() else None


def delayed(frame: Frame, delays: Delays | None) -> Frame:
    """Move each spoke by S · its step, with S = [[x, xy], [xy, y]] from the delays (x, y, xy)."""
    if not delays or not any(delays) or frame.trajectory is None or not frame.samples:
        return frame
    points = frame.trajectory
    steps = (points[:, -1] - points[:, 0]) / max(points.shape[1] - 1, 1)
    return replace(frame, trajectory=(points + (steps @ _matrix(delays))[:, None]).astype("f4"))


def estimate_delays(frames: Sequence[Frame]) -> Delays | None:
    """Those with which spokes agree where they cross, in samples. None if that cannot be told."""
    crossings = _Crossings.of(frames)
    if crossings is None:
        return None
    start = min(((x, y, 0.0) for x, y in product(_TRIED, _TRIED)), key=crossings.disagreement)
    found = optimize.least_squares(crossings.differences, start, xtol=1e-4).x
    better = crossings.disagreement(found) < _MOST_LEFT * crossings.disagreement((0, 0, 0))
    x, y, xy = found.round(3).tolist() if better and abs(found).max() > _LEAST_DELAY else [0.0] * 3
    return x, y, xy


def suits_maps(frame: Frame, delays: Delays, maps: np.ndarray) -> bool:
    """Whether the delays let these maps fit the frame better. Maps made without them may not."""
    values, coils = frame.kspace.ravel() / abs(frame.kspace).max(), CoilMaps(maps / abs(maps).max())

    def residual(each: Frame) -> float:
        operator = NonCartesianEncoding(coils, np.asarray(each.trajectory))
        image = conjugate_gradients(operator.gram, operator.rmatvec(values), iterations=_STEPS).x
        return float(np.linalg.norm(values - operator.matvec(image)))

    return residual(delayed(frame, delays)) < residual(frame)


def body_grid(frames: Sequence[Frame], grid: tuple[int, int]) -> tuple[int, int]:
    """The grid, or a larger one that holds the body, as far as the readout's oversampling sees."""
    steps = spoke_steps(frames[0])
    seen = 0 if steps is None else min(1 / np.linalg.norm(steps, axis=1).max(), 2 * max(grid))
    side = 2 * round(seen / 2)
    if side < 1.1 * min(grid) or min(grid) < 16:
        return grid
    # No finer than the spokes cover, or their streaks would pass for tissue.
    part = 2 * int(np.clip(sum(frame.kspace.shape[1] for frame in frames) / 3, 12, 28))
    kspace, taper = gridded(frames, (side, side), (part, part)).kspace, np.hanning(part + 1)[:-1]
    image = np.linalg.norm(fourier.to_images(kspace * np.outer(taper, taper) ** 0.5), axis=0)
    body, sizes = image > _body_level(image), []
    for axis, size in enumerate(grid):
        reach = abs(np.flatnonzero(body.any(axis=1 - axis)) - part // 2).max(initial=0)
        beyond = 2 * (reach - 1) * side / part > size  # The coarse image blurs by about a pixel.
        sizes.append(max(min(2 * round((reach + 1) * side / part), side), size) if beyond else size)
    return sizes[0], sizes[1]


def _body_level(image: np.ndarray) -> float:
    """The corners of the coarse image lie beyond the readouts' reach, so they hold no tissue."""
    places, bright = np.linspace(-1, 1, len(image)), np.percentile(image, 98)
    corners = image[np.hypot(places[:, None], places) > 1.05]
    floor = _CLEAR * np.percentile(corners, 98)
    return float(np.clip(floor, _BODY * bright, _MOST_BODY * bright))


def _matrix(delays: Sequence[float]) -> np.ndarray:
    x, y, xy = delays
    return np.array([[x, xy], [xy, y]])


class _Crossings:
    """Pairs of spokes. ``values`` (spoke, place, coil) are finely sampled about ``middles``."""

    def __init__(
        self, middles: np.ndarray, steps: np.ndarray, values: np.ndarray, pairs: np.ndarray
    ) -> None:
        self._middles, self._steps, self._values, self._pairs = middles, steps, values, pairs
        self._solve = np.linalg.inv(np.stack([steps[pairs[0]], -steps[pairs[1]]], axis=-1))

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> _Crossings | None:
        found = [spoke_steps(frame) for frame in frames]
        if any(each is None for each in found) or len({f.kspace.shape[2] for f in frames}) > 1:
            return None
        steps = np.concatenate([each for each in found if each is not None])
        points = np.concatenate([np.asarray(frame.trajectory) for frame in frames])
        times = np.concatenate([np.full(f.kspace.shape[1], at) for at, f in enumerate(frames)])
        nearest, count = np.linalg.norm(points, axis=2).argmin(axis=1), points.shape[1]
        if not ((nearest >= _REACH) & (nearest < count - _REACH)).all():
            return None
        unit, pairs = steps / np.linalg.norm(steps, axis=1, keepdims=True), []
        for one in np.unique(np.linspace(0, len(steps) - 1, _SPOKES).astype(int)):
            clear = np.flatnonzero(abs(unit @ [unit[one, 1], -unit[one, 0]]) > _LEAST_SINE)
            order = np.lexsort((abs(clear - one), abs(times[clear] - times[one])))
            pairs += [(one, other) for other in clear[order[:_PARTNERS]]]
        if len(pairs) < 6:
            return None
        used, numbers = np.unique(pairs, return_inverse=True)
        samples = np.concatenate([frame.kspace for frame in frames], axis=1)[:, used]
        samples = samples / (abs(samples).max() or 1)
        fine = np.arange(-_REACH * _FINE, _REACH * _FINE + 1) / _FINE
        kernels = {at: np.sinc(at + fine[:, None] - np.arange(count)) for at in set(nearest[used])}
        values = np.array(
            [
                kernels[at].astype(samples.dtype) @ samples[:, i].T
                for i, at in enumerate(nearest[used])
            ]
        )
        return cls(points[used, nearest[used]], steps[used], values, numbers.reshape(-1, 2).T)

    def differences(self, delays: Sequence[float]) -> np.ndarray:
        """Between the two spokes of each pair where they would cross, over their size there."""
        middles = self._middles + self._steps @ _matrix(delays)
        apart = middles[self._pairs[1]] - middles[self._pairs[0]]
        places = (np.einsum("pij,pj->ip", self._solve, apart) + _REACH) * _FINE
        below = np.clip(places, 0, self._values.shape[1] - 2).astype(int)
        share = np.clip(places - below, 0, 1)[..., None]
        lower, upper = self._values[self._pairs, below], self._values[self._pairs, below + 1]
        first, second = both = lower + share * (upper - lower)
        return np.asarray((first - second).ravel().view(float) / (np.linalg.norm(both) or 1))

    def disagreement(self, delays: Sequence[float]) -> float:
        return float(np.sum(self.differences(delays) ** 2))
