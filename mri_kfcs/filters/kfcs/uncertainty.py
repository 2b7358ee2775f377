"""Each pixel's standard deviation, from the filter's own variances.

The error lies where the image changes in the bands that are not sampled, in what stands above the
noise in bands that have long gone unsampled, and at edges. The weights are fixed numbers, fitted
once on simulated scans; docs/error-bars.md says on which, and how they do on others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs.filters.base import Estimate
from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.priors import Priors
from mri_kfcs.kernels.blur import blur
from mri_kfcs.operators import WaveletBasis

# Weights of the change that is not sampled, where it happens and round about.
_CHANGE, _CHANGE_ABOUT = 0.16, 0.93
# What a coefficient above the noise is in doubt, in σ²: if just measured, and more if never.
_MEASURED, _UNMEASURED = 0.67, 13.7
# Weight of the finest detail's energy: edges are what wrong maps and unmeasured k-space blur.
_DETAIL = 0.035
# No pixel is surer than this share of σ².
_LEAST = 1e-3
# Share of a sample's worth that is left a frame later.
_MEMORY = np.float32(0.9)
# With no past to lean on, this share of the coefficients' energy is in doubt.
_WITHOUT_PAST = 0.05
# Pixels over which a coefficient's error spreads, and over which that of a change does.
_WIDTH, _WIDTH_ABOUT = 1.0, 4.0
# The share of the filters' variance that the joint fit leaves, and the weight of its own step.
_LEFT, _STEP = 0.42, 12.0


class Uncertainty:
    def __init__(self, basis: WaveletBasis, priors: Priors) -> None:
        self._basis, self._priors = basis, priors
        # For each frequency, from 1 if just sampled to 0 if never.
        self._known = np.zeros(basis.grid, np.float32)

    def deviation(self, fit: Fit, change: np.ndarray | None) -> np.ndarray:
        """(y, x), for the fit's image. ``change`` is its update's energy; None after a start."""
        basis, noise = self._basis, np.float32(fit.seen.noise_variance)
        energy = self._priors.energy(fit.coefficients)
        if change is None:
            change = np.float32(_WITHOUT_PAST) * energy
            self._known.fill(0)
        self._known = np.maximum(_MEMORY * self._known, fit.seen.operator.density > 0)
        changed = basis.spread(change.mean(axis=(0, 1)) * np.maximum(1 - fit.seen.gains, 0))
        kept = (energy / (energy + noise)).mean(axis=(0, 1))
        doubt = basis.spread(kept * (_MEASURED + _UNMEASURED * basis.gains(1 - self._known)))
        size = np.sqrt((fit.image**2).sum(axis=0))
        detail = (size - blur(size, _WIDTH)) ** 2
        local = _CHANGE * changed + noise * (_LEAST + doubt) + _DETAIL * detail
        return np.sqrt(blur(local, _WIDTH) + _CHANGE_ABOUT * blur(changed, _WIDTH_ABOUT))


def refitted(blended: Estimate, fitted: Estimate) -> Estimate:
    """The smoother's ``fitted`` frame, least sure where it had to move far from the ``blended``."""
    if blended.uncertainty is None:
        return fitted
    step = blur(abs(fitted.image - blended.image) ** 2, _WIDTH)
    return replace(fitted, uncertainty=np.sqrt(_LEFT * blended.uncertainty**2 + _STEP * step))
