"""Compressed sensing of all frames at once, with total variation (TV) along time.

It minimises  Σ_t ½‖y_t − H_t z_t‖² + λ Σ_t ‖z_t − z_{t−1}‖₁ + μ Σ_t ‖Φ' z_t‖₁,  which is what
BART's ``pics -R T -R W`` solves. λ and μ are those that best predict held-out readouts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mri_kfcs.filters.base import Measurement, image_level
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.operators.cartesian import CartesianEncoding
from mri_kfcs.operators.encoding import Encoding
from mri_kfcs.operators.noncartesian import NonCartesianEncoding
from mri_kfcs.options.settings import Settings
from mri_kfcs.solvers.admm import Penalty, admm
from mri_kfcs.solvers.base import NormalEquations, length
from mri_kfcs.solvers.cg import conjugate_gradients

# μ as a share of λ, until its own search. It removes what all frames leave undetermined.
_SPATIAL_SHARE = 0.1
# ADMM's threshold over the images' level, its iterations, and the CG steps in each.
_THRESHOLD = 0.2
_ITERATIONS = 25
_INNER_ITERATIONS = 4
# Iterations of a solve that only serves to compare weights, or to refine the maps.
ROUGH_ITERATIONS = 10
# CG steps for the still image that every solve starts from.
_STILL_ITERATIONS = 10
# The search starts with λ at this share of σ, goes by this factor, and takes so many steps at most.
_FIRST_WEIGHT = 0.3
_WEIGHT_STEP = 2.5
_MOST_STEPS = 5
# Over the images' level, the least σ to start from: noiseless data are still aliased.
_LEAST_NOISE = 0.01
# One in so many readouts is held out: the search's precision against its likeness to the scan.
_FOLDS = 8

Measurements = Sequence[Measurement | None]


class Weights(NamedTuple):
    """λ of the total variation along time, and μ of each frame's wavelet coefficients."""

    temporal: float
    spatial: float


class TemporalTV:
    """Solves for all images (t, y, x) of a series, from normalised measurements; None is empty.

    Args:
        grid: (y, x) of the images.
        settings: They give the wavelet and the iterations.
        cyclic: Whether the last frame comes before the first.
        check_cancelled: Called at each iteration; an exception from it ends the work.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        cyclic: bool,
        check_cancelled: Callable[[], None],
    ) -> None:
        self._grid = grid
        self._basis = WaveletBasis(grid, settings.wavelet, settings.levels)
        self._iterations = settings.iterations or _ITERATIONS
        self._cyclic = cyclic
        self._check_cancelled = check_cancelled

    def solve(
        self,
        frames: Measurements,
        weights: Weights,
        start: np.ndarray | None = None,
        iterations: int | None = None,
    ) -> np.ndarray:
        """Find the images (t, y, x) for these weights by ADMM.

        Without a ``start`` (t, y, x), it starts from one still image for all frames.
        """
        problem = self._normal_equations(frames)
        penalties = [
            Penalty(weights.temporal, self._differences, self._summed, self._curvature),
            Penalty(weights.spatial, self._analysed, self._synthesised, lambda z: z),
        ]
        start = self._still(problem) if start is None else start
        counts = iterations or self._iterations, _INNER_ITERATIONS
        return admm(
            problem, penalties, start, _THRESHOLD * _level(frames), *counts, self._check_cancelled
        )

    def best_weights(
        self, frames: Measurements, temporal: float | None, spatial: float | None
    ) -> Weights:
        """Find those that are not given by cross-validation: first λ, and then μ."""

        def with_given(weight: float) -> Weights:
            return Weights(weight, spatial or _SPATIAL_SHARE * weight)

        first = with_given(temporal or first_weights(frames).temporal)
        kept, unseen = zip(*map(_parted, frames, range(len(frames))), strict=True)
        if (temporal and spatial) or not any(unseen):
            return first
        start = self.solve(kept, first, iterations=ROUGH_ITERATIONS)

        def error(weights: Weights) -> float:
            return _prediction_error(unseen, self.solve(kept, weights, start, ROUGH_ITERATIONS))

        best = with_given(temporal or _minimum(lambda w: error(with_given(w)), first.temporal))
        spatial = spatial or _minimum(lambda w: error(best._replace(spatial=w)), best.spatial)
        return Weights(best.temporal, spatial)

    def _normal_equations(self, frames: Measurements) -> NormalEquations:
        correlation = np.zeros((len(frames), *self._grid), np.complex64)
        measured = [(time, each) for time, each in enumerate(frames) if each]
        for time, each in measured:
            correlation[time].flat = each.operator.rmatvec(each.values)

        def gram(images: np.ndarray) -> np.ndarray:
            out = np.zeros(images.shape, np.complex64)
            for time, each in measured:
                out[time] = each.operator.gram(images[time]).reshape(self._grid)
            return out

        return NormalEquations(gram, correlation)

    def _still(self, problem: NormalEquations) -> np.ndarray:
        shape = problem.correlation.shape
        image = conjugate_gradients(
            lambda z: problem.gram(np.broadcast_to(z, shape)).sum(axis=0),
            problem.correlation.sum(axis=0),
            iterations=_STILL_ITERATIONS,
        ).x
        return np.broadcast_to(image, shape).copy()

    def _differences(self, images: np.ndarray) -> np.ndarray:
        """Each frame less the one before. The first has none before it, unless they are cyclic."""
        out = np.empty_like(images)
        np.subtract(images[1:], images[:-1], out=out[1:])
        out[0] = images[0] - images[-1] if self._cyclic else 0
        return out

    def _summed(self, differences: np.ndarray) -> np.ndarray:
        """The adjoint of ``_differences``, for values that it can give."""
        out = np.empty_like(differences)
        np.subtract(differences[:-1], differences[1:], out=out[:-1])
        out[-1] = differences[-1] - differences[0]
        return out

    def _curvature(self, images: np.ndarray) -> np.ndarray:
        return self._summed(self._differences(images))

    def _analysed(self, images: np.ndarray) -> np.ndarray:
        return np.array([self._basis.rmatvec(each.ravel()) for each in images])

    def _synthesised(self, coefficients: np.ndarray) -> np.ndarray:
        return np.array([self._basis.matvec(each).reshape(self._grid) for each in coefficients])


def first_weights(frames: Measurements) -> Weights:
    """Give weights that suit most scans, from the noise level alone."""
    noise_std = max(each.noise_std for each in frames if each)
    temporal = _FIRST_WEIGHT * max(noise_std, _LEAST_NOISE * _level(frames))
    return Weights(temporal, _SPATIAL_SHARE * temporal)


def _minimum(error_of: Callable[[float], float], first: float) -> float:
    """The weight with the least error: go downhill in steps, and end at a parabola's vertex."""
    error = cache(lambda step: error_of(first * _WEIGHT_STEP**step))
    direction = 1 if error(1) < error(0) else -1
    best = 0
    while abs(best) < _MOST_STEPS and error(best + direction) < error(best):
        best += direction
    lower, middle, upper = map(error, (best - 1, best, best + 1))
    curvature = lower - 2 * middle + upper
    offset = np.clip((lower - upper) / (2 * curvature), -0.5, 0.5) if curvature > 0 else 0
    return float(first * _WEIGHT_STEP ** (best + offset))


def _level(frames: Measurements) -> float:
    return float(np.mean([image_level(each) for each in frames if each]))


def _parted(frame: Measurement | None, time: int) -> tuple[Measurement | None, Measurement | None]:
    """The part of a frame to fit, and the part to test on. Neighbours hold out other readouts."""
    parts = frame and held_out(frame.operator, frame.values, 3 * time, _FOLDS)
    return (Measurement(*parts[0]), Measurement(*parts[1])) if parts else (frame, None)


def _prediction_error(unseen: Measurements, images: np.ndarray) -> float:
    """The squared error on held-out samples, with density compensation."""
    errors = []
    for each, image in zip(unseen, images, strict=True):
        if each:
            residual = each.values - each.operator.matvec(image.ravel())
            weights = each.operator.sample_density() ** -0.5
            errors.append(length(residual.reshape(-1, len(weights)) * weights) ** 2)
    return math.fsum(errors)


Part = tuple[Encoding, np.ndarray]


def held_out(operator: Encoding, values: np.ndarray, fold: int, folds: int) -> list[Part] | None:
    """Part a frame's readouts into those to fit and those to test the fit on.

    Args:
        operator: The frame's H.
        values: Its flat samples y.
        fold: Which of so many ``folds`` is held out: every so many lines, or a run of non-Cartesian
            samples.

    Returns:
        H and y of the kept samples, and of the others. None if a part would be empty, or if the
        operator is a user's, whose samples cannot be taken apart.
    """
    make: Callable[[np.ndarray], Encoding]
    if isinstance(operator, CartesianEncoding):
        counts = operator.counts
        lines = np.cumsum(counts > 0) % folds == fold % folds
        chosen = lines.repeat(counts)
        masks = operator.mask & ~lines[:, None], operator.mask & lines[:, None]
        make = partial(type(operator), operator.maps)
    elif isinstance(operator, NonCartesianEncoding):
        count = len(operator.points)
        chosen = np.arange(count) * folds // count == fold % folds
        masks = ~chosen, chosen
        make = operator.part
    else:
        return None
    if chosen.all() or not chosen.any():
        return None
    rows = values.reshape(operator.coils, -1)
    pairs = zip(masks, (~chosen, chosen), strict=True)
    return [(make(mask), rows[:, each].ravel()) for mask, each in pairs]
