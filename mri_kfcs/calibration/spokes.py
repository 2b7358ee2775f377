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
    CROSSING_ROUNDS,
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


def delayed(frame: Frame, delays: Sequence[float] | None) -> Frame:
    """Correct a frame's trajectory for gradient ``delays`` (x, y, xy), which are in samples.

    Along each principal axis of D = [[x, xy], [xy, y]], sample n lies where the trajectory states
    n + d, with d that axis' eigenvalue. A straight spoke thus moves by D · its step. A readout that
    starts at k = 0 waits there for its gradient. Cartesian frames stay as they are.
    """
    points = frame.trajectory
    if not delays or not any(delays) or points is None or not frame.samples or points.shape[1] < 2:
        return frame
    steps = np.diff(points, axis=1)
    waits = np.linalg.norm(points[:, 0], axis=1).max() < abs(steps).max() / 2
    moved = np.zeros(points.shape)
    lags, axes = np.linalg.eigh(_matrix(delays))
    for lag, axis in zip(lags, axes.T, strict=True):
        times = np.maximum(np.arange(points.shape[1]) + lag, 0 if waits else -np.inf)
        below = np.clip(times.astype(int), 0, points.shape[1] - 2)
        along = (points @ axis)[:, below] + (times - below) * (steps @ axis)[:, below]
        moved += along[..., None] * axis
    return replace(frame, trajectory=moved.astype(np.float32))


def estimate_delays(frames: Sequence[Frame]) -> Delays | None:
    """Estimate the gradient delays (x, y, xy) in samples, or give None if they cannot be told.

    They minimise the squared differences between spokes where those cross. That is the idea of RING
    (Rosenzweig et al., Magn Reson Med 81:1898, 2019), here as one nonlinear least-squares fit.
    The part of a difference that the spokes' gains could make is weighed down as far as it exceeds
    the rest, so that with several coils such gains do not pass for delays.
    """
    crossings = _Crossings.of(frames)
    if crossings is None:
        return None
    found: Sequence[float] = min(
        ((x, y, 0.0) for x, y in product(TRIED_DELAYS, TRIED_DELAYS)), key=crossings.disagreement
    )
    for _ in range(CROSSING_ROUNDS):
        trust = crossings.trust_in_gains(found)
        found = optimize.least_squares(crossings.differences, found, xtol=1e-4, args=(trust,)).x
    better = crossings.disagreement(found) < DELAY_RESIDUAL * crossings.disagreement((0, 0, 0))
    x, y, xy = (
        np.round(found, 3).tolist() if better and max(map(abs, found)) > LEAST_DELAY else [0.0] * 3
    )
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
        strengths = np.linalg.svd(
            values[:, ::CROSSING_FINENESS].reshape(-1, values.shape[2]), False
        )[1]
        self._coils_differ = strengths[1:].sum() > 1e-3 * strengths[0]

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

    def differences(self, delays: Sequence[float], trust: float) -> np.ndarray:
        """As one real vector, in which what gains could make has the weight ``trust``."""
        gained, rest = self._parts(delays)
        return np.asarray((trust * gained + rest).ravel().view(float))

    def trust_in_gains(self, delays: Sequence[float]) -> float:
        """The weight, up to 1, that makes both parts of the differences equally large."""
        gained, rest = self._variances(delays)
        return float(min(rest / gained, 1) ** 0.5)

    def disagreement(self, delays: Sequence[float]) -> float:
        """The differences' variance, as a geometric mean over the coils' dimensions."""
        gained, rest = self._variances(delays)
        return float(rest * (gained / rest) ** (1 / self._values.shape[2]))

    def _variances(self, delays: Sequence[float]) -> tuple[float, float]:
        """Of both parts, in each dimension. Coils that are all alike have only the first."""
        gained, rest = (float(np.sum(abs(part) ** 2)) + 1e-30 for part in self._parts(delays))
        return gained, rest / (self._values.shape[2] - 1) if self._coils_differ else gained

    def _parts(self, delays: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The differences (pair, coil) between spokes where they would cross, over their size.

        The first part lies along the two spokes' mean, as one from their gains would. The second is
        the rest.
        """
        middles = self._middles + self._steps @ _matrix(delays)
        apart = middles[self._pairs[1]] - middles[self._pairs[0]]
        places = (np.einsum("pij,pj->ip", self._solve, apart) + CROSSING_REACH) * CROSSING_FINENESS
        below = np.clip(places, 0, self._values.shape[1] - 2).astype(int)
        share = np.clip(places - below, 0, 1)[..., None]
        lower, upper = self._values[self._pairs, below], self._values[self._pairs, below + 1]
        first, second = both = lower + share * (upper - lower)
        mean = (first + second) / np.maximum(np.linalg.norm(first + second, axis=1), 1e-30)[:, None]
        difference = (first - second) / (np.linalg.norm(both) or 1)
        gained = mean * np.sum(mean.conj() * difference, axis=1, keepdims=True)
        return gained, difference - gained
