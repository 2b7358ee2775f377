"""The alternating direction method of multipliers (ADMM), for least squares with ℓ₁ penalties."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mri_kfcs.solvers.base import Apply, NormalEquations, shrink
from mri_kfcs.solvers.cg import conjugate_gradients


@dataclass(frozen=True, eq=False)
class Penalty:
    """The term ``weight`` · ‖G x‖₁. ``forward`` is G, ``adjoint`` G', and ``gram`` G'G."""

    weight: float
    forward: Apply
    adjoint: Apply
    gram: Apply


def admm(
    problem: NormalEquations,
    penalties: Sequence[Penalty],
    start: np.ndarray,
    threshold: float,
    iterations: int,
    inner_iterations: int,
    check_cancelled: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """Minimise ½‖y − A x‖² + Σ weight_i ‖G_i x‖₁, for an x of any shape.

    Each term's ρ is its weight over ``threshold``, which sets only the speed: choose it near the
    size of the values of G x that matter. Each iteration takes ``inner_iterations`` steps of
    conjugate gradients from the last x, and calls ``check_cancelled``.
    """
    rhos = [each.weight / threshold for each in penalties]

    def system(x: np.ndarray) -> np.ndarray:
        total = problem.gram(x)
        for rho, each in zip(rhos, penalties, strict=True):
            total = total + rho * each.gram(x)
        return total

    x = start
    duals = [np.zeros_like(each.forward(x)) for each in penalties]
    for _ in range(iterations):
        check_cancelled()
        data = problem.correlation.copy()
        for rho, each, dual in zip(rhos, penalties, duals, strict=True):
            dual += each.forward(x)
            split = shrink(dual, threshold)
            dual -= split
            data += rho * each.adjoint(split - dual)
        x = conjugate_gradients(system, data, start=x, iterations=inner_iterations, tolerance=0).x
    return x
