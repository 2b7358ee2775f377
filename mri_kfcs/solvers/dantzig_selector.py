"""The Dantzig selector: min ‖x‖₁ subject to |A'(y − A x)| ≤ λ in every entry."""

from __future__ import annotations

import numpy as np

from mri_kfcs.solvers.base import NormalEquations, Solution, in_own_units, inner, length, shrink
from mri_kfcs.solvers.basis_pursuit import solve_bpdn

# Iterations between restarts from the average. Restarts turn slow spirals into steady progress.
_RESTART_EVERY = 64


def solve_dantzig(
    problem: NormalEquations,
    threshold: float | np.ndarray,
    start: np.ndarray | None = None,
    iterations: int = 20_000,
    tolerance: float = 1e-4,
    free: np.ndarray | None = None,
) -> Solution:
    """By restarted primal-dual hybrid gradients, from BPDN's solution, which is feasible.

    Converged means that the constraints' excess, the dual's and the duality gap are each within
    ``tolerance`` of their own scale. Entries marked ``free`` carry no penalty and fit exactly.
    """
    weights = 1.0 if free is None else np.float32(1) * ~free
    threshold = threshold * weights
    if (abs(problem.correlation) <= threshold).all():
        return Solution(np.zeros_like(problem.correlation), 0, True)
    problem, unit = in_own_units(problem)
    problem = NormalEquations(problem.gram, problem.correlation, problem.bound())
    gram, target, limit, step = (
        problem.gram,
        problem.correlation,
        threshold / unit,
        1 / problem.bound(),
    )
    x = (
        start / unit
        if start is not None
        else solve_bpdn(problem, limit, None, iterations, tolerance).x
    )
    dual = np.zeros_like(x)
    # The primal step over the dual step. A first dual step then moves x by about the threshold.
    balance = max(float(np.mean(limit)), 1e-3) * step
    done = 0
    while done < iterations:
        count = min(_RESTART_EVERY, iterations - done)
        first, first_dual = x, dual
        total, total_dual = np.zeros_like(x), np.zeros_like(x)
        for _ in range(count):
            previous, x = x, shrink(x + step * balance * gram(dual), step * balance * weights)
            misfit = target - gram(2 * x - previous)
            dual = shrink(dual + step / balance * misfit, step / balance * limit)
            total, total_dual = total + x, total_dual + dual
        done += count
        pairs = (x, dual), (total / count, total_dual / count)
        errors = [_distance_from_optimal(problem, limit, weights, *pair) for pair in pairs]
        x, dual = pairs[errors[1] < errors[0]]
        if min(errors) <= tolerance:
            return Solution(x * unit, done, True)
        moved, moved_dual = length(x - first), length(dual - first_dual)
        if moved and moved_dual:
            balance = (balance**3 * moved / moved_dual) ** 0.25
    return Solution(x * unit, done, False)


def _distance_from_optimal(
    problem: NormalEquations,
    limit: float | np.ndarray,
    weights: float | np.ndarray,
    x: np.ndarray,
    dual: np.ndarray,
) -> float:
    excess = float((abs(problem.correlation - problem.gram(x)) - limit).max())
    dual_excess = float((abs(problem.gram(dual)) - weights).max())
    objective = float((weights * abs(x)).sum())
    gap = objective - inner(problem.correlation, dual) + float((limit * abs(dual)).sum())
    return max(excess / max(float(np.max(limit)), 1e-3), dual_excess, abs(gap) / (objective or 1))
