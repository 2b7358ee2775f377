"""The phase that is taken out of an image, so that what is left is nearly its magnitude."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.blur import blur
from mri_kfcs.kernels.phase import double_angle, halve_angle
from mri_kfcs.kernels.pointwise import opposition

# Pixels fainter than this, on the normalised scale, have no phase of their own.
_FAINT = np.float32(1e-9)
_UNREST_WIDTH = 1.5  # pixels


def smooth_phase(image: np.ndarray, width: float) -> np.ndarray:
    """Planes of modulus 1: the phase of the image blurred over ``width`` pixels; none for 0."""
    smooth = blur(image, width) if width else planes.zeros(*image.shape)
    smooth[0] += _FAINT
    smooth /= np.sqrt(smooth[0] ** 2 + smooth[1] ** 2) + _FAINT**2
    return smooth


def stepped_phase(
    image: np.ndarray, unrest: np.ndarray, noise_std: float, tuning: Tuning
) -> np.ndarray:
    """A smooth phase that may step by π, as it does between fat and water.

    Doubling the angle hides such steps, so the blur does not cross them. A pixel takes a step only
    where it stands out from the noise and from the ``unrest`` (y, x) about it: a step that is
    about to move would be worse than none.
    """
    if not (tuning.phase_width and tuning.phase_steps):
        return smooth_phase(image, tuning.phase_width)
    doubled, phase = planes.empty(4, *image.shape[1:]), planes.empty(*image.shape)
    double_angle(image.reshape(2, -1), doubled.reshape(4, -1))
    smooth = blur(doubled, tuning.phase_width).reshape(4, -1)
    lean = np.float32(tuning.lean * noise_std)
    least = np.float32(tuning.phase_steps * noise_std) + np.float32(tuning.restless) * np.sqrt(
        unrest
    )
    halve_angle(image.reshape(2, -1), smooth, lean, least.ravel(), phase.reshape(2, -1))
    return phase


def unrest_of(image: np.ndarray, before: np.ndarray) -> np.ndarray:
    """(y, x): the power, about each pixel, of what has turned round between two images."""
    return blur(opposition(image, before), _UNREST_WIDTH)
