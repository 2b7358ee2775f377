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
    """Basis pursuit denoising: minimise ½‖data − A x‖² + λ‖x‖₁, by FISTA with restarts.

    Args:
        operator: A, a PyLops operator or a matrix, real or complex.
        data: The measurements.
        threshold: λ, as one number or one for each element of x.
        start: The first iterate.
        iterations: The most iterations.
        tolerance: It stops when a step moves x by less than this share of its length.

    Returns:
        A :class:`Solution`.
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
    """The Dantzig selector: minimise ‖x‖₁ subject to ``|A'(data − A x)| ≤ threshold``.

    The method is over-relaxed primal-dual hybrid gradients, and the arguments and the result are
    those of :func:`bpdn`. Once the duality gap is small, a short BPDN repairs the constraints that
    are still broken. It stops when the primal and dual infeasibility and the gap are all under
    ``tolerance``, relatively. The constraints may also be exceeded by the rounding of A'data, if
    that is more.
    """
    problem = NormalEquations.of(operator, data)
    return solve_dantzig(problem, threshold, start, iterations, tolerance)
