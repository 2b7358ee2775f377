"""The paper's signal models. Each returns x_t as (time, coefficient); its support is x_t ≠ 0."""

from __future__ import annotations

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
    """Signal Model 1, and with no removals Signal Model 2.

    The arguments are m, S_0, S_a, S_r, d, S_max, σ_sys and σ_sys,0. Coefficients are added at
    t = 1 + jd as far as S_max allows, and removed at t = (j + 1)d.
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
    """The bounded-power model; the arguments are m, S_0, S_a = S_r, d, r, a_i and M.

    At the start of each period new coefficients begin to grow by a_i a step, up to M. Over its last
    r steps as many of full size fall to zero.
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
    """Misses |N \\ N̂| and extras |N̂ \\ N|, for boolean supports (..., coefficient)."""
    return (true & ~estimated).sum(axis=-1), (estimated & ~true).sum(axis=-1)


def nmse(estimates: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Mean squared error over mean energy at each time, for arrays (run, time, coefficient)."""
    return np.asarray(
        (abs(estimates - signals) ** 2).sum(axis=(0, 2)) / (abs(signals) ** 2).sum(axis=(0, 2))
    )


def _some(rng: np.random.Generator, among: np.ndarray, count: int) -> np.ndarray:
    places = np.flatnonzero(among)
    return rng.choice(places, max(min(count, len(places)), 0), replace=False)
