"""One observation y = A x + w, and the estimates that the paper makes from one."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.base import Measurement
from mri_kfcs.filters.paper.parameters import Parameters
from mri_kfcs.solvers import conjugate_gradients, dantzig_exact
from mri_kfcs.solvers.base import NormalEquations
from mri_kfcs.solvers.sparse import SOLVERS

# Covariances grow with the square of the support, and their inversion with its cube.
MAX_SUPPORT = 1500
_LEAST_SQUARES_ITERATIONS = 100


def check_support(support: np.ndarray) -> None:
    """Refuse a support, as a boolean vector, that is too large for a full covariance."""
    if support.sum() > MAX_SUPPORT:
        raise SettingsError(
            f"the support has {support.sum():,} coefficients, and the paper's full covariance is "
            f"limited to {MAX_SUPPORT:,}; use --method kfcs, or raise --addition-threshold"
        )


class Observed:
    """One observation y = A x + w, and the estimates of x that can be made from it.

    Supports T are boolean vectors of the signal's length. Estimates are zero outside theirs.
    """

    def __init__(self, measurement: Measurement, parameters: Parameters) -> None:
        self._operator, self._values, self._parameters = (
            measurement.operator,
            measurement.values,
            parameters,
        )
        self._equations = NormalEquations.of(self._operator, self._values)
        self.dtype = np.result_type(self._equations.correlation, np.float64)
        self.length = self._operator.shape[1]

    def correlation(self, estimate: np.ndarray) -> np.ndarray:
        """Give A'(y − A estimate), the residual's correlation with each column of A."""
        return np.asarray(self._equations.correlation - self._equations.gram(estimate), self.dtype)

    def cs(self, estimate: np.ndarray | None = None, free: np.ndarray | None = None) -> np.ndarray:
        """CS on the residual of ``estimate``, or on y itself. ``free`` entries cost nothing."""
        parameters, equations = self._parameters, self._equations
        estimate = np.zeros(self.length, self.dtype) if estimate is None else estimate
        if parameters.solver == "exact":
            if (
                not isinstance(self._operator, np.ndarray)
                or self.dtype.kind == "c"
                or free is not None
            ):
                raise SettingsError(
                    "the exact solver needs a real matrix and no modcs; use dantzig"
                )
            residual = self._values - self._operator @ estimate
            return dantzig_exact(self._operator, residual, parameters.cs_threshold).x
        correlation = self.correlation(estimate).astype(equations.correlation.dtype)
        problem = NormalEquations(equations.gram, correlation)
        solve = SOLVERS[parameters.solver]
        return solve(problem, parameters.cs_threshold, None, parameters.iterations, 1e-4, free).x

    def gram(self, support: np.ndarray) -> np.ndarray:
        """Give the matrix A_T' A_T (support, support)."""
        indices = np.flatnonzero(support)
        if isinstance(self._operator, np.ndarray):
            columns = self._operator[:, indices].astype(self.dtype)
            return np.asarray(columns.conj().T @ columns)
        out = np.empty((len(indices), len(indices)), self.dtype)
        for row, index in enumerate(indices):
            unit = np.zeros_like(self._equations.correlation)
            unit[index] = 1
            out[row] = self._equations.gram(unit)[indices]
        return np.asarray((out.T + out.conj()) / 2)

    def least_squares(self, support: np.ndarray) -> np.ndarray:
        """Give the least-squares estimate A_T^† y on a support: of several, the shortest."""
        if isinstance(self._operator, np.ndarray):
            estimate = np.zeros(self.length, self.dtype)
            estimate[support] = np.linalg.lstsq(self._operator[:, support], self._values)[0]
            return estimate
        equations = self._equations
        solution = conjugate_gradients(
            lambda x: support * equations.gram(x),
            support * equations.correlation,
            iterations=_LEAST_SQUARES_ITERATIONS,
            tolerance=100 * float(np.finfo(equations.correlation.dtype).eps),
        )
        return solution.x.astype(self.dtype)

    def covariance(self, support: np.ndarray, unseen: float) -> np.ndarray:
        """Give that estimate's covariance σ² (A_T' A_T)⁻¹, or ``unseen`` where A_T is blind."""
        values, vectors = linalg.eigh(self.gram(support))
        seen = values > 100 * np.finfo(self._equations.correlation.dtype).eps * values.max(
            initial=0
        )
        variances = np.where(
            seen, self._parameters.noise_std**2 / np.where(seen, values, 1), unseen
        )
        return np.asarray(vectors * variances @ vectors.conj().T)

    def kalman(
        self, estimate: np.ndarray, covariance: np.ndarray, support: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reduced-order update of a prediction and its covariance (support, support).

        P = (I + P A'A / σ²)⁻¹ P equals the paper's (I − K A) P, and K = P A' / σ².
        """
        variance = self._parameters.noise_std**2
        covariance = np.linalg.solve(
            np.eye(len(covariance)) + covariance @ self.gram(support) / variance, covariance
        )
        updated = estimate.astype(np.result_type(estimate, self.dtype))
        updated[support] += covariance @ self.correlation(estimate)[support] / variance
        return updated, (covariance + covariance.conj().T) / 2
