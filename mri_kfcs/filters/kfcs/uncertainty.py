"""Each pixel's standard deviation, from the filter's own variances.

The error lies where the image changes, in the bands that are not sampled, and in the noise that the
shrinkage lets through. The weights are fixed numbers, fitted once on simulated scans so that about
97% of the errors lie within two deviations.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.priors import Priors
from mri_kfcs.kernels.blur import blur
from mri_kfcs.operators import WaveletBasis

# Weights of this frame's change variance, its long mean, the variance that Wiener shrinkage of the
# coefficients leaves, and the squared residual at the pixel.
_WEIGHTS = (2.2, 0.35, 1.2, 0.2)
# No pixel is surer than this share of σ².
_LEAST = 1e-3
# Share of the long mean that is kept each frame.
_MEMORY = 0.85
# With no past to lean on, this share of the coefficients' energy is in doubt.
_WITHOUT_PAST = 0.05
_WIDTH = 1.0  # pixels: a coefficient's error spreads about as far


class Uncertainty:
    def __init__(self, basis: WaveletBasis, priors: Priors) -> None:
        self._basis, self._priors = basis, priors
        self._long_mean, self._count = np.zeros(basis.grid, np.float32), 0

    def deviation(self, fit: Fit, change: np.ndarray | None) -> np.ndarray:
        """(y, x), for the fit's image. ``change`` is its update's energy; None after a start."""
        noise = np.float32(fit.seen.noise_variance)
        energy = self._priors.energy(fit.coefficients)
        if change is None:
            change, self._count = np.float32(_WITHOUT_PAST) * energy, 0
        recent = self._at_pixels(change.mean(axis=(0, 1)) * np.maximum(1 - fit.seen.gains, 0))
        self._count += 1
        share = np.float32(max(1 - _MEMORY, 1 / self._count))
        self._long_mean += share * (recent - self._long_mean)
        shrunk = noise * (_LEAST + self._at_pixels((energy / (energy + noise)).mean(axis=(0, 1))))
        residual = (fit.gradient**2).sum(axis=0) / fit.seen.gains.mean()
        terms = recent, self._long_mean, shrunk, residual
        return np.sqrt(sum(weight * term for weight, term in zip(_WEIGHTS, terms, strict=True)))

    def _at_pixels(self, variances: np.ndarray) -> np.ndarray:
        return blur(self._basis.spread(variances), _WIDTH)
