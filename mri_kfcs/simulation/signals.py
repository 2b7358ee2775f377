"""The paper's signal models, which give x_t as (time, coefficient), and two of its bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from statistics import NormalDist

import numpy as np


def random_walk(
    rng: np.random.Generator,
    steps: int,
    *,
    length: int = 256,
    initial: int = 8,
    additions: int = 2,
    removals: int = 0,
    period: int = 5,
    largest: int = 26,
    process_std: float = 1.0,
    initial_std: float = 3.0,
) -> np.ndarray:
    """Draw a sparse signal (time, coefficient) whose nonzero coefficients are random walks.

    This is the paper's Signal Model 1, and with no removals its Signal Model 2.

    Args:
        rng: A NumPy random generator.
        steps: The number of times.
        length: m, the number of coefficients.
        initial: S_0, the size of the first support.
        additions: S_a, how many join at each t = 1 + jd, as far as S_max allows.
        removals: S_r, how many leave at each t = (j + 1)d.
        period: d.
        largest: S_max, the largest support.
        process_std: σ_sys, the standard deviation of a step.
        initial_std: σ_sys,0, that of the first values.
    """
    signal, support = np.zeros((steps, length)), np.zeros(length, bool)
    support[_some(rng, ~support, initial)] = True
    signal[0, support] = rng.normal(0, initial_std, support.sum())
    for time in range(1, steps):
        before = support.copy()
        if time % period == 0:
            support[_some(rng, before, removals)] = False
        if (time - 1) % period == 0:
            support[_some(rng, ~before, min(additions, largest - support.sum()))] = True
        signal[time, support] = signal[time - 1, support] + rng.normal(
            0, process_std, support.sum()
        )
    return signal


def bounded_power(
    rng: np.random.Generator,
    steps: int,
    *,
    length: int = 200,
    initial: int = 20,
    changes: int = 2,
    period: int = 8,
    fall: int = 3,
    rate: float = 0.2,
    peak: float = 1.0,
) -> np.ndarray:
    """Draw a sparse signal (time, coefficient) from the paper's bounded-power model.

    Args:
        rng: A NumPy random generator.
        steps: The number of times.
        length: m, the number of coefficients.
        initial: S_0, the size of the first support.
        changes: S_a = S_r, how many begin to grow, and how many fall to zero, in each period.
        period: d, in steps.
        fall: r, the period's last steps, over which those of full size fall.
        rate: a_i, by how much a new coefficient grows in a step.
        peak: M, the full size.
    """
    signs = rng.choice([-1.0, 1.0], length)
    size = np.zeros((steps, length))
    size[0, _some(rng, size[0] == 0, initial)] = peak
    falling = np.zeros(0, int)
    for time in range(1, steps):
        before, left = size[time - 1], -time % period
        size[time] = np.minimum(before + rate * (before > 0), peak)
        if left == period - 1:
            size[time, _some(rng, before == 0, changes)] = rate
        if left == fall - 1:
            falling = _some(rng, before == peak, changes)
        if left < fall:
            size[time, falling] = peak * left / fall
    return size * signs


def gaussian_matrix(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """A random measurement matrix with columns of unit length."""
    matrix = rng.standard_normal((rows, columns))
    return np.asarray(matrix / np.linalg.norm(matrix, axis=0))


def support_errors(estimated: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count the misses and the extras of an estimated support, for booleans (..., coefficient)."""
    return (true & ~estimated).sum(axis=-1), (estimated & ~true).sum(axis=-1)


def nmse(estimates: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Mean squared error over mean energy at each time, for arrays (run, time, coefficient)."""
    return np.asarray(
        (abs(estimates - signals) ** 2).sum(axis=(0, 2)) / (abs(signals) ** 2).sum(axis=(0, 2))
    )


def _some(rng: np.random.Generator, among: np.ndarray, count: int) -> np.ndarray:
    places = np.flatnonzero(among)
    return rng.choice(places, max(min(count, len(places)), 0), replace=False)


def detection_delay(failure: float, additions: int, error_bound: float, process_std: float) -> int:
    """Lemma 1's τ_det(ε, S): the steps within which all S additions are found, but for a chance ε.

    ``error_bound`` is B*, the bound on the CS step's squared error.
    """
    quantile = -NormalDist().inv_cdf((1 - failure) ** (1 / additions) / 2)
    return math.ceil(4 * error_bound / (process_std * quantile) ** 2) - 1


def error_gains(isometry: float, ratio: float, support_changed: Iterable[bool]) -> list[float]:
    """The appendix's a_t, for δ = ``isometry`` and r = σ_sys² / σ². LS-CS has 1 / (1 − δ) always.

    >>> error_gains(0.8, 0.5, [True, False, False])  # 2.62, 1.92, 1.63
    """
    restarted = gain = 1 / (1 - isometry)
    gains = []
    for changed in support_changed:
        gain = 1 / (1 - isometry + 1 / ((restarted if changed else gain) + ratio))
        gains.append(gain)
    return gains
