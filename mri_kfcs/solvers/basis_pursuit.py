"""Basis pursuit denoising."""

from __future__ import annotations

import numpy as np

from mri_kfcs.solvers.base import NormalEquations, Solution, in_own_units, inner, length, shrink


def solve_bpdn(
    problem: NormalEquations,
    threshold: float | np.ndarray,
    start: np.ndarray | None = None,
    iterations: int = 1000,
    tolerance: float = 1e-5,
    free: np.ndarray | None = None,
) -> Solution:
    """min ½‖y − A x‖² + Σ threshold_i |x_i|, by FISTA with adaptive restarts.

    Entries marked ``free`` carry no penalty.
    """
    threshold = threshold if free is None else np.float32(1) * ~free * threshold
    if (abs(problem.correlation) <= threshold).all():
        return Solution(np.zeros_like(problem.correlation), 0, True)
    problem, unit = in_own_units(problem)
    step = 1 / problem.bound()
    cut = threshold * (step / unit)
    x = np.zeros_like(problem.correlation) if start is None else start / unit
    ahead, momentum = x, 1.0
    for done in range(1, iterations + 1):
        new = shrink(ahead + step * (problem.correlation - problem.gram(ahead)), cut)
        descent, change, x = new - ahead, new - x, new
        if length(descent) <= tolerance * length(x):
            return Solution(x * unit, done, True)
        previous = 1.0 if inner(descent, change) < 0 else momentum
        momentum = (1 + (1 + 4 * previous**2) ** 0.5) / 2
        ahead = x + (previous - 1) / momentum * change
    return Solution(x * unit, iterations, False)
