"""The sparse solvers by name, and in terms of an operator and its data."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.solvers.base import NormalEquations, Solution
from mri_kfcs.solvers.basis_pursuit import solve_bpdn
from mri_kfcs.solvers.dantzig_selector import solve_dantzig

SOLVERS = {"bpdn": solve_bpdn, "dantzig": solve_dantzig}


def bpdn(
    operator: Any,
    data: np.ndarray,
    threshold: float | np.ndarray,
    *,
    start: np.ndarray | None = None,
    iterations: int = 1000,
    tolerance: float = 1e-5,
) -> Solution:
    """min ½‖data − A x‖² + Σ threshold_i |x_i|, for a PyLops operator or matrix A, real or complex.

    Stops when a step moves x by less than ``tolerance`` of its length.
    """
    return solve_bpdn(NormalEquations.of(operator, data), threshold, start, iterations, tolerance)


def dantzig(
    operator: Any,
    data: np.ndarray,
    threshold: float | np.ndarray,
    *,
    start: np.ndarray | None = None,
    iterations: int = 20_000,
    tolerance: float = 1e-4,
) -> Solution:
    """min ‖x‖₁ subject to |A'(data − A x)| ≤ threshold, for an operator or matrix, real or complex.

    Stops when infeasibility and the duality gap are both under ``tolerance``, relatively. The
    constraints may also be exceeded by the rounding of A'data, if that is more.
    """
    problem = NormalEquations.of(operator, data)
    return solve_dantzig(problem, threshold, start, iterations, tolerance)
