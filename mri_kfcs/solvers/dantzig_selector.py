"""The Dantzig selector: min ‖x‖₁ subject to |A'(y − A x)| ≤ λ in every entry.

Its dual is max Re⟨A'y, z⟩ − λ‖z‖₁ subject to |A'A z| ≤ 1. A *pair* is x and z, stacked.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from mri_kfcs.solvers.base import NormalEquations, Solution, in_own_units, inner, length, shrink
from mri_kfcs.solvers.basis_pursuit import solve_bpdn

# Each step is taken this many times over. Anything under 2 converges, and longer is faster.
_RELAXATION = 1.9
# The first primal step over the first dual step, in thresholds, and how fast that is then learned.
_BALANCE, _LEARNING = 4.0, 0.25
# The first run has this share of that, so that x stays nearly feasible until the dual has formed.
_GENTLE = 0.1
# The iterations between two looks at the iterate: at least so many, and this share of all so far.
_SHORTEST_RUN, _RUN_SHARE = 32, 0.2
# Rows of A'A are measured with this many random vectors. One that is longer than this many times
# the median gets a shorter step; lengthening the steps of short rows only slows the rest.
_PROBES, _LONG_ROW = 16, 2.0
# The rounding in A'y, in units of the last place of its largest entry.
_ROUNDING = 4


@dataclass(frozen=True, eq=False)
class _Programme:
    """min Σ weights |x| subject to |correlation − gram(x)| ≤ limit, in the problem's own units."""

    problem: NormalEquations
    limit: float | np.ndarray
    weights: float | np.ndarray
    step: float | np.ndarray

    @property
    def scale(self) -> float:
        """What an excess over the limit is measured against, even if the limit is zero."""
        return max(float(np.max(self.limit)), 1e-3)

    def first_dual(self, x: np.ndarray) -> np.ndarray:
        """The multiple of x's signs that A'A best maps to them, as it does the optimal dual."""
        signs = np.sign(x) * self.weights
        curvature = inner(signs, self.problem.gram(signs))
        return signs * (inner(signs, signs) / curvature if curvature > 0 else 0)

    def move(self, pair: np.ndarray, balance: float) -> np.ndarray:
        """What one step of primal-dual hybrid gradients leads to."""
        (x, dual), gram, step = pair, self.problem.gram, self.step
        moved = shrink(x + step * balance * gram(dual), step * balance * self.weights)
        misfit = self.problem.correlation - gram(2 * moved - x)
        return np.stack(
            [moved, shrink(dual + step / balance * misfit, step / balance * self.limit)]
        )

    def unrest(self, pair: np.ndarray, balance: float) -> float:
        """How far a step moves the pair, which is zero only at the optimum."""
        primal, dual = map(length, self.move(pair, balance) - pair)
        return primal**2 / balance + dual**2 * balance

    def slacks(self, pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the primal constraints bound, and what the dual ones do."""
        return self.problem.correlation - self.problem.gram(pair[0]), -self.problem.gram(pair[1])

    def repaired(self, pair: np.ndarray, margin: float, iterations: int) -> np.ndarray:
        """A feasible pair nearby: BPDN's optimality conditions are these very constraints."""
        bounds, gram = (self.limit * (1 - margin), self.weights), self.problem.gram
        corrections = [
            solve_bpdn(NormalEquations(gram, slack, self.problem.norm), bound, None, iterations).x
            for slack, bound in zip(self.slacks(pair), bounds, strict=True)
        ]
        return pair + np.stack(corrections)

    def gap(self, pair: np.ndarray) -> float:
        x, dual = pair
        objective = float((self.weights * abs(x)).sum(dtype=float))
        terms = (self.problem.correlation.conj() * dual).real - self.limit * abs(dual)
        return abs(objective - float(terms.sum(dtype=float))) / (objective or 1)

    def solved_by(self, pair: np.ndarray, tolerance: float, rounding: float = 0) -> bool:
        primal, dual = self.slacks(pair)
        return bool(
            (abs(primal) - self.limit).max() <= max(tolerance * self.scale, rounding)
            and (abs(dual) - self.weights).max() <= tolerance
            and self.gap(pair) <= tolerance
        )


def solve_dantzig(
    problem: NormalEquations,
    threshold: float | np.ndarray,
    start: np.ndarray | None = None,
    iterations: int = 20_000,
    tolerance: float = 1e-4,
    free: np.ndarray | None = None,
) -> Solution:
    """By over-relaxed primal-dual hybrid gradients, from BPDN's feasible solution.

    The objective settles long before the last few constraints are met, so those are repaired
    apart. Converged means that the constraints' excess, the dual's and the duality gap are each
    within ``tolerance`` of their own scale; the first may be as large as the rounding of A'y.
    Entries marked ``free`` carry no penalty and fit exactly.
    """
    weights = 1.0 if free is None else np.float32(1) * ~free
    threshold = threshold * weights
    if (abs(problem.correlation) <= threshold).all():
        return Solution(np.zeros_like(problem.correlation), 0, True)
    problem, unit = in_own_units(problem)
    problem = NormalEquations(problem.gram, problem.correlation, problem.bound())
    limit = threshold / unit
    x = solve_bpdn(problem, limit, None, iterations, tolerance).x if start is None else start / unit
    step = _own_steps(problem) if iterations > 10 * _PROBES else 1 / problem.bound()
    programme = _Programme(problem, limit, weights, step)
    balance = _BALANCE * max(float(np.mean(limit)), 1e-3)
    rounding = _ROUNDING * float(np.finfo(problem.correlation.dtype).eps)
    pair, done = np.stack([x, programme.first_dual(x)]), 0
    while done < iterations:
        run = min(max(_SHORTEST_RUN, int(_RUN_SHARE * done)), iterations - done)
        before, pair = pair, _run(programme, pair, balance if done else _GENTLE * balance, run)
        done += run
        if programme.gap(pair) <= tolerance:
            if programme.solved_by(pair, tolerance):
                return Solution(pair[0] * unit, done, True)
            feasible = programme.repaired(pair, min(tolerance, rounding / programme.scale), run)
            if programme.solved_by(feasible, tolerance, rounding):
                return Solution(feasible[0] * unit, done, True)
        primal_way, dual_way = map(length, pair - before)
        if primal_way and dual_way:
            balance *= (primal_way / dual_way / balance) ** _LEARNING
    return Solution(pair[0] * unit, iterations, False)


def _own_steps(problem: NormalEquations) -> np.ndarray:
    """A step for each entry, so that a few long columns (a radial centre) do not dictate all."""
    rng, like, norm = np.random.default_rng(0), problem.correlation, problem.bound()
    probes = (rng.choice([-1, 1], like.shape).astype(like.dtype) for _ in range(_PROBES))
    rows = np.sqrt(sum(abs(problem.gram(probe) / norm) ** 2 for probe in probes))
    longest = _LONG_ROW * np.median(rows[rows > 0])
    shares = longest / np.maximum(rows, longest)
    root = np.sqrt(shares)
    return shares / NormalEquations(lambda x: root * problem.gram(root * x), like).bound()


def _run(programme: _Programme, pair: np.ndarray, balance: float, steps: int) -> np.ndarray:
    """The last iterate, or the mean if that is nearer: real problems circle their optimum."""
    first, drift = pair, np.zeros_like(pair)
    for _ in range(steps):
        newest = programme.move(pair, balance)
        pair = pair + _RELAXATION * (newest - pair)
        drift = drift + (newest - first)
    return min(newest, first + drift / steps, key=lambda each: programme.unrest(each, balance))


_PIVOT_TOLERANCE = 1e-9


def dantzig_exact(matrix: np.ndarray, data: np.ndarray, threshold: float) -> Solution:
    """Solve the problem of :func:`dantzig` for a small real matrix, by the dual simplex method.

    It starts at x = 0, which is optimal but for the constraints, and a filter's residual is only a
    few pivots from there. A general solver spends many times longer on setting up alone.
    """
    size, correlation = matrix.shape[1], matrix.T @ data
    unit = float(abs(correlation).max())
    if unit <= threshold:
        return Solution(np.zeros(size), 0, True)
    gram = matrix.T @ matrix
    scale = float(gram.max())
    # Rows are the constraints and then the cost; columns are x⁺, x⁻ and then the bounds.
    table = np.zeros((2 * size + 1, 2 * size + 1))
    table[:size, :size] = table[size:-1, size:-1] = gram / scale
    table[:size, size:-1] = table[size:-1, :size] = -table[:size, :size]
    table[:-1, -1], table[-1, :-1] = (threshold + np.r_[correlation, -correlation]) / unit, 1
    outside, basic = np.arange(2 * size), np.arange(2 * size, 4 * size)
    pivots = 0
    while pivots < 100 * size:
        broken = np.flatnonzero(table[:-1, -1] < -_PIVOT_TOLERANCE)
        if not len(broken):
            break
        rows = table[broken]
        row = broken[np.argmax(rows[:, -1] ** 2 / (1 + np.einsum("ij,ij->i", rows, rows)))]
        helpful = np.flatnonzero(table[row, :-1] < -_PIVOT_TOLERANCE)
        if not len(helpful):
            break
        column = helpful[np.argmax(table[-1, helpful] / table[row, helpful])]
        _pivot(table, row, column)
        pivots += 1
        basic[row], outside[column] = outside[column], basic[row]
    values = np.zeros(4 * size)
    values[basic] = table[:-1, -1] * unit / scale
    return Solution(values[:size] - values[size : 2 * size], pivots, not len(broken))


def _pivot(table: np.ndarray, row: int, column: int) -> None:
    pivot, down = table[row, column], table[:, column].copy()
    across = table[row] / pivot
    dger(-1.0, across, down, a=table.T, overwrite_a=True)
    table[row], table[:, column] = across, -down / pivot
    table[row, column] = 1 / pivot
