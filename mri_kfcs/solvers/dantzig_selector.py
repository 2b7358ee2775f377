"""The Dantzig selector: min ‖x‖₁ subject to |A'(y − A x)| ≤ λ in every entry."""

from __future__ import annotations

import numpy as np

from mri_kfcs.solvers.base import NormalEquations, Solution, in_own_units, inner, length, shrink
from mri_kfcs.solvers.basis_pursuit import solve_bpdn

# Iterations between two looks at how far the iterate is from optimal. A look costs about one.
_CHECK_EVERY = 32
# Restart when the distance has fallen to this share, or the run is this share of all so far.
_DECAY, _LONGEST_RUN = 0.2, 0.36


def solve_dantzig(
    problem: NormalEquations,
    threshold: float | np.ndarray,
    start: np.ndarray | None = None,
    iterations: int = 20_000,
    tolerance: float = 1e-4,
    free: np.ndarray | None = None,
) -> Solution:
    """By primal-dual hybrid gradients with Halpern's anchoring, from BPDN's feasible solution.

    Converged means that the constraints' excess, the dual's and the duality gap are each within
    ``tolerance`` of their own scale. Entries marked ``free`` carry no penalty and fit exactly.
    """
    weights = 1.0 if free is None else np.float32(1) * ~free
    threshold = threshold * weights
    if (abs(problem.correlation) <= threshold).all():
        return Solution(np.zeros_like(problem.correlation), 0, True)
    problem, unit = in_own_units(problem)
    problem = NormalEquations(problem.gram, problem.correlation, problem.bound())
    limit, step = threshold / unit, 1 / problem.bound()
    x = solve_bpdn(problem, limit, None, iterations, tolerance).x if start is None else start / unit
    # The primal step over the dual step. A first dual step then moves x by about the threshold.
    balance = max(float(np.mean(limit)), 1e-3) * step
    anchor = pair = newest = np.stack([x, np.zeros_like(x)])
    run, anchor_distance = 0, np.inf
    for done in range(1, iterations + 1):
        x, dual = pair
        moved = shrink(x + step * balance * problem.gram(dual), step * balance * weights)
        misfit = problem.correlation - problem.gram(2 * moved - x)
        newest = np.stack([moved, shrink(dual + step / balance * misfit, step / balance * limit)])
        run += 1
        pair = (run * (2 * newest - pair) + anchor) / (run + 1)
        if done % _CHECK_EVERY and done < iterations:
            continue
        distance = _distance_from_optimal(problem, limit, weights, *newest)
        if distance <= tolerance:
            return Solution(newest[0] * unit, done, True)
        if distance <= _DECAY * anchor_distance or run >= _LONGEST_RUN * done:
            primal_way, dual_way = map(length, newest - anchor)
            if primal_way and dual_way:
                balance = (balance * primal_way / dual_way) ** 0.5
            anchor, pair, run, anchor_distance = newest, newest, 0, distance
    return Solution(newest[0] * unit, iterations, False)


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
