"""What radial spokes tell about themselves: their gradient delays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import optimize

from mri_kfcs.calibration.constants import (
    CROSSING_FINENESS,
    CROSSING_PARTNERS,
    CROSSING_REACH,
    CROSSING_SINE,
    CROSSING_SPOKES,
    DELAY_CHECK_ITERATIONS,
    DELAY_RESIDUAL,
    LEAST_DELAY,
    TRIED_DELAYS,
)
from mri_kfcs.data import Frame
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.solvers import conjugate_gradients

Delays = tuple[float, float, float]


def spoke_steps(frame: Frame) -> np.ndarray | None:
    """Give each spoke's step (spoke, 2) from one sample to the next, in cycles per pixel.

    The result is None unless all readouts are straight and evenly sampled.
    """
    points = frame.trajectory
    if points is None or points.ndim != 3 or points.shape[1] < 2 or not len(points):
        return None
    steps = (points[:, -1] - points[:, 0]).astype(float) / (points.shape[1] - 1)
    even = points[:, :1] + steps[:, None] * np.arange(points.shape[1])[:, None]
    lengths = np.linalg.norm(steps, axis=1)
    straight = np.linalg.norm(points - even, axis=2).max(axis=1) < 0.1 * lengths
    return steps if straight.all() else None


def delayed(frame: Frame, delays: Delays | None) -> Frame:
    """Correct a frame's trajectory for gradient ``delays`` (x, y, xy), which are in samples.

    Each spoke moves by S · its step, with S = [[x, xy], [xy, y]]. Other frames stay as they are.
    """
    if not delays or not any(delays) or frame.trajectory is None or not frame.samples:
        return frame
    points = frame.trajectory
    steps = (points[:, -1] - points[:, 0]) / max(points.shape[1] - 1, 1)
    return replace(frame, trajectory=(points + (steps @ _matrix(delays))[:, None]).astype("f4"))


def estimate_delays(frames: Sequence[Frame]) -> Delays | None:
    """Estimate the gradient delays (x, y, xy) in samples, or give None if they cannot be told.

    They minimise the squared differences between spokes where those cross. That is the idea of RING
    (Rosenzweig et al., Magn Reson Med 81:1898, 2019), here as one nonlinear least-squares fit.
    """
    crossings = _Crossings.of(frames)
    if crossings is None:
        return None
    start = min(
        ((x, y, 0.0) for x, y in product(TRIED_DELAYS, TRIED_DELAYS)), key=crossings.disagreement
    )
    found = optimize.least_squares(crossings.differences, start, xtol=1e-4).x
    better = crossings.disagreement(found) < DELAY_RESIDUAL * crossings.disagreement((0, 0, 0))
    x, y, xy = found.round(3).tolist() if better and abs(found).max() > LEAST_DELAY else [0.0] * 3
    return x, y, xy


def suits_maps(frame: Frame, delays: Delays, maps: np.ndarray) -> bool:
    """Say whether ``delays`` let given maps (coil, y, x) fit a frame better than none do.

    Maps that were made without the delays may fit worse with them.
    """
    values, coils = frame.kspace.ravel() / abs(frame.kspace).max(), CoilMaps(maps / abs(maps).max())

    def residual(each: Frame) -> float:
        operator = NonCartesianEncoding(coils, np.asarray(each.trajectory))
        image = conjugate_gradients(
            operator.gram, operator.rmatvec(values), iterations=DELAY_CHECK_ITERATIONS
        ).x
        return float(np.linalg.norm(values - operator.matvec(image)))

    return residual(delayed(frame, delays)) < residual(frame)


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
        if not ((nearest >= CROSSING_REACH) & (nearest < count - CROSSING_REACH)).all():
            return None
        unit, pairs = steps / np.linalg.norm(steps, axis=1, keepdims=True), []
        for one in np.unique(np.linspace(0, len(steps) - 1, CROSSING_SPOKES).astype(int)):
            clear = np.flatnonzero(abs(unit @ [unit[one, 1], -unit[one, 0]]) > CROSSING_SINE)
            order = np.lexsort((abs(clear - one), abs(times[clear] - times[one])))
            pairs += [(one, other) for other in clear[order[:CROSSING_PARTNERS]]]
        if len(pairs) < 6:
            return None
        used, numbers = np.unique(pairs, return_inverse=True)
        samples = np.concatenate([frame.kspace for frame in frames], axis=1)[:, used]
        samples = samples / (abs(samples).max() or 1)
        fine = (
            np.arange(-CROSSING_REACH * CROSSING_FINENESS, CROSSING_REACH * CROSSING_FINENESS + 1)
            / CROSSING_FINENESS
        )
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
        places = (np.einsum("pij,pj->ip", self._solve, apart) + CROSSING_REACH) * CROSSING_FINENESS
        below = np.clip(places, 0, self._values.shape[1] - 2).astype(int)
        share = np.clip(places - below, 0, 1)[..., None]
        lower, upper = self._values[self._pairs, below], self._values[self._pairs, below + 1]
        first, second = both = lower + share * (upper - lower)
        return np.asarray((first - second).ravel().view(float) / (np.linalg.norm(both) or 1))

    def disagreement(self, delays: Sequence[float]) -> float:
        return float(np.sum(self.differences(delays) ** 2))
