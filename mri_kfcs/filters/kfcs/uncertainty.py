"""Each pixel's standard deviation, from the filter's posterior variance.

That variance is diagonal, and knows nothing of errors in the model. Two terms are therefore added:
for change in the bands that are not sampled, and for edges. The three weights are fixed numbers;
docs/error-bars.md says on which scans they were fitted, and how they do on others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs.filters.base import Estimate
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.filters.kfcs.update import Fit
from mri_kfcs.kernels.images import blur, modulus


def standard_deviation(fit: Fit, change: np.ndarray | None, posterior: np.ndarray) -> np.ndarray:
    """Estimate the standard deviation (y, x) of each pixel's complex error in a fit's image.

    Args:
        fit: The frame after its last update.
        change: (shift, 2, y, x), the energy of its change from the prediction; None without a past.
        posterior: (shift, 2, y, x), the coefficients' variances.
    """
    basis, tuning = fit.basis, fit.space.tuning
    if change is None:
        change = tuning.error_without_past * fit.space.energy(fit.coefficients)
    changed = basis.spread(change.mean(axis=(0, 1)) * np.maximum(1 - fit.coverage, 0))
    size = modulus(fit.image)
    local = (
        tuning.error_of_posterior * basis.spread(posterior.mean(axis=(0, 1)))
        + tuning.error_of_change * changed
        + tuning.error_of_detail * (size - blur(size, tuning.error_width)) ** 2
    )
    near = tuning.error_near_change * blur(changed, tuning.error_near_width)
    return np.asarray(tuning.error_factor * np.sqrt(blur(local, tuning.error_width) + near))


def refitted(blended: Estimate, fitted: Estimate, tuning: Tuning) -> Estimate:
    """Give the sweep's ``fitted`` estimate its error bars, from those of the ``blended`` one.

    They are widest where the sweep had to move the image far.
    """
    if blended.uncertainty is None:
        return fitted
    step = blur(abs(fitted.image - blended.image) ** 2, tuning.error_width)
    variance = (
        tuning.smoothed_error * blended.uncertainty**2 + tuning.error_of_smoothing_step * step
    )
    return replace(fitted, uncertainty=np.sqrt(variance))
