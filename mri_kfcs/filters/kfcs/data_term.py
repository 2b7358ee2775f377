"""The data term ‖y − H z‖² of one frame."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.base import Measurement
from mri_kfcs.kernels import images
from mri_kfcs.solvers.base import inner


class DataTerm:
    """One frame's data term ‖y − H z‖², as the filter hands it to a predictor or a detector.

    Images are complex (y, x), of the shape ``operator.dims``, and scaled to a root-mean-square
    value near 1.

    Attributes:
        operator: H, a PyLops operator.
        values: The samples y, as a flat vector.
        noise_std: The σ that the frame is fitted with, which may exceed the measured one.
    """

    def __init__(self, measurement: Measurement, noise_std: float) -> None:
        self.operator = measurement.operator
        self.values = measurement.values
        self.noise_std = noise_std
        self.measured_noise_std = measurement.noise_std
        self.density = self.operator.density
        self.back_projection = self.operator.rmatvec(self.values).reshape(self.operator.dims)
        self.energy = inner(self.values, self.values)

    def normal(self, image: np.ndarray) -> np.ndarray:
        """Apply the normal operator H'H to a complex image (y, x)."""
        return np.asarray(self.operator.gram(image).reshape(image.shape))

    def best_step(self, start: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """Make an exact line search from the image ``start`` along ``direction``, both (y, x).

        The result is a and b, for which start + (a / b) · direction fits the samples best.
        """
        response = self.normal(direction)
        slope = images.dot(direction, self.back_projection) - images.dot(start, response)
        return slope, images.dot(direction, response)
