"""The Dantzig selector of a small real problem, exactly."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dger

from mri_kfcs.solvers.base import Solution

_ROUNDING = 1e-9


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
        broken = np.flatnonzero(table[:-1, -1] < -_ROUNDING)
        if not len(broken):
            break
        rows = table[broken]
        row = broken[np.argmax(rows[:, -1] ** 2 / (1 + np.einsum("ij,ij->i", rows, rows)))]
        helpful = np.flatnonzero(table[row, :-1] < -_ROUNDING)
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
