"""Each pixel's standard deviation, from the filter's own variances.

The error lies where the image changes and in the bands that are not sampled. The weights are fixed
numbers, chosen once so that about 97% of the errors on simulated scans lie within two deviations.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.priors import Priors
from mri_kfcs.kernels.blur import blur

# Weights of this frame's change variance, its long mean, the coefficients' own energy, σ², and
# the squared residual at the pixel.
_WEIGHTS = (1.5, 0.2, 0.0008, 0.45, 0.2)
# Share of the long mean that is kept each frame.
_MEMORY = 0.85
# With no past to lean on, this share of the coefficients' energy is in doubt.
_WITHOUT_PAST = 0.05
_WIDTH = 1.0  # pixels: a coefficient's error spreads about as far


class Uncertainty:
    def __init__(self, fit: Fit, priors: Priors) -> None:
        self._fit, self._priors = fit, priors
        self._long_mean, self._count = np.zeros(fit.basis.grid, np.float32), 0

    def deviation(self, change: np.ndarray | None) -> np.ndarray:
        """(y, x), for the fit's image. ``change`` is its update's energy; None after a start."""
        energy = self._unmeasured(self._priors.energy(self._fit.coefficients))
        if change is None:
            recent, self._count = np.float32(_WITHOUT_PAST) * energy, 0
        else:
            recent = self._unmeasured(change)
        self._count += 1
        self._long_mean += np.float32(max(1 - _MEMORY, 1 / self._count)) * (
            recent - self._long_mean
        )
        residual = (self._fit.gradient**2).sum(axis=0) / self._fit.gains.mean()
        terms: tuple[Any, ...] = recent, self._long_mean, energy, self._fit.noise_variance, residual
        return np.sqrt(sum(weight * term for weight, term in zip(_WEIGHTS, terms, strict=True)))

    def _unmeasured(self, variances: np.ndarray) -> np.ndarray:
        """(y, x): the part of coefficients' variances that the frame's samples do not reach."""
        missing = np.maximum(1 - self._fit.gains, 0)
        return blur(self._fit.basis.spread(variances.mean(axis=(0, 1)) * missing), _WIDTH)
