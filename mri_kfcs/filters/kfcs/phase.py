"""The reference phase that is taken out of an image, so that what is left is nearly real.

This is the phase constraint of partial Fourier imaging, but soft: see ``Fit``.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import images


def smooth_phase(image: np.ndarray, width: float) -> np.ndarray:
    """Give exp(iφ) of a complex image (y, x) blurred over ``width`` pixels; ones for width 0."""
    return images.unit_phasor(images.blur(image, width)) if width else np.ones_like(image)


def stepped_phase(
    image: np.ndarray, reversal: np.ndarray, noise_std: float, tuning: Tuning
) -> np.ndarray:
    """The unit phasor of a smooth phase that may step by π, as it does between fat and water.

    Doubling the angle hides such steps, so the blur does not cross them. A pixel takes a step only
    where it stands out from the noise and from the ``reversal`` (y, x) about it: a step that is
    about to move would be worse than none.
    """
    if not (tuning.phase_width and tuning.phase_steps):
        return smooth_phase(image, tuning.phase_width)
    least = tuning.phase_steps * noise_std + tuning.reversal_weight * np.sqrt(reversal)
    pull = tuning.plain_phase_below * noise_std
    return images.phase_up_to_sign(image, tuning.phase_width, pull, least)


def reversal_of(image: np.ndarray, before: np.ndarray, tuning: Tuning) -> np.ndarray:
    """(y, x): the power, about each pixel, of what has changed sign between two images."""
    return images.blur(images.opposition(image, before), tuning.reversal_width)
