"""What the solvers take and return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Apply = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Solution:
    """The last iterate ``x``, and whether it met the stopping rule."""

    x: np.ndarray
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """All that the sparse solvers need of y ≈ A x: the map x -> A'A x, and A'y.

    ``norm`` is an upper bound on ‖A'A‖, or None to have it estimated.
    """

    gram: Apply
    correlation: np.ndarray
    norm: float | None = None

    @classmethod
    def of(cls, operator: Any, data: np.ndarray) -> NormalEquations:
        """From a PyLops operator or a matrix."""
        adjoint = operator.conj().T if isinstance(operator, np.ndarray) else operator.H
        correlation = np.asarray(adjoint @ np.ravel(data))
        correlation = correlation.astype(np.result_type(correlation, np.float32), copy=False)
        return cls(lambda x: adjoint @ (operator @ x), correlation)

    def bound(self) -> float:
        """‖A'A‖ or a little more, by power iteration from a fixed start."""
        if self.norm is not None:
            return self.norm
        start = np.random.default_rng(0).standard_normal(self.correlation.shape)
        vector, value = start.astype(self.correlation.dtype), 0.0
        for _ in range(50):
            vector = self.gram(vector / length(vector))
            previous, value = value, length(vector)
            if value - previous <= 2e-3 * value:
                break
        return 1.1 * value


def inner(left: np.ndarray, right: np.ndarray) -> float:
    """Re⟨left, right⟩, without waking a BLAS thread pool that would fight the kernels'."""
    kind = np.result_type(left, right)
    parts = (
        np.ascontiguousarray(v, kind).ravel().view(np.finfo(kind).dtype) for v in (left, right)
    )
    return float(np.einsum("i,i", *parts))


def length(vector: np.ndarray) -> float:
    return float(inner(vector, vector) ** 0.5)


def shrink(values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """Soft thresholding: move each value towards zero by ``threshold``, keeping its phase."""
    size = abs(values)
    kept = np.maximum(size - threshold, 0)
    return values * np.divide(kept, size, out=kept, where=kept > 0)


def in_own_units(problem: NormalEquations) -> tuple[NormalEquations, float]:
    """The problem with its largest correlation scaled to 1, so that squares cannot overflow."""
    unit = float(abs(problem.correlation).max(initial=0)) or 1.0
    return NormalEquations(problem.gram, problem.correlation / unit, problem.norm), unit
