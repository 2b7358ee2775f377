"""What is believed of a frame beforehand: a Gaussian on each coefficient."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.kfcs.fit import Fit, Prior
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import planes, variance
from mri_kfcs.operators import WaveletBasis

# In a start without a past, the least variance of a coefficient, in σ².
_START_FLOOR = 0.3
_UNBOUNDED = 1e12


class Priors:
    """Builds priors in buffers of its own, so each is valid until the next one is built."""

    def __init__(self, basis: WaveletBasis, tuning: Tuning, process_std: float | None) -> None:
        self._tuning, self._process_std = tuning, process_std
        shape = basis.count, 2, *basis.grid
        self._prior = Prior(*(planes.zeros(*shape) for _ in range(3)))
        self._size, self._change = planes.zeros(*shape), planes.zeros(*shape)
        self._rows = planes.zeros(2, shape[-1] + 32)

    def energy(
        self, values: np.ndarray, base: np.ndarray | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The local energy of coefficients, or of their difference from ``base``."""
        out = planes.empty(*values.shape) if out is None else out
        weight, share = np.float32(base is not None), np.float32(self._tuning.neighbour_share)
        base = values if base is None else base
        variance.local_energy(values, base, weight, share, out, self._rows)
        if not self._tuning.phase_width:
            out[:] = out.mean(axis=1, keepdims=True)
        return out

    def sparse(self, fit: Fit, coefficients: np.ndarray) -> Prior:
        """Near zero, with the variances that ``coefficients`` suggest: reweighted CS."""
        size = self.energy(coefficients, out=self._size)
        floor = _START_FLOOR * fit.seen.noise_variance
        self._change.fill(0)
        return self._combine(fit, size, size, size, self._change, (1, 0, floor, _UNBOUNDED))

    def around(
        self,
        fit: Fit,
        predicted: np.ndarray,
        learned: np.ndarray,
        learned_weight: float,
        change_weight: float,
    ) -> Prior:
        """Near the ``predicted`` coefficients and near zero.

        The variance about the prediction is the ``learned`` one plus the fit's change so far.
        """
        current = fit.coefficients
        size = self.energy(current, out=self._size)
        change = self.energy(current, predicted, self._change) if change_weight else size
        floor = self._tuning.floor_at(fit.seen.novelty) * fit.seen.noise_variance
        if self._process_std is not None:
            floor = self._process_std**2 + 1e-6 * floor
        weights = learned_weight, change_weight, floor, self._tuning.spatial_slack
        return self._combine(fit, learned, change, size, predicted, weights)

    def _combine(
        self,
        fit: Fit,
        learned: np.ndarray,
        change: np.ndarray,
        size: np.ndarray,
        predicted: np.ndarray,
        weights: tuple[float, ...],
    ) -> Prior:
        prior = self._prior
        variance.combine_priors(
            learned,
            change,
            size,
            fit.coefficients,
            predicted,
            fit.seen.gains,
            np.array([*weights, fit.seen.noise_variance], np.float32),
            prior.precision,
            prior.preconditioner,
            prior.offset,
        )
        return prior
