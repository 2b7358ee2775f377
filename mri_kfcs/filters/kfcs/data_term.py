"""The data term ‖y − H z‖² of one frame."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.base import Measurement
from mri_kfcs.kernels import images
from mri_kfcs.operators.held_out import held_out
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

    def __init__(
        self, measurement: Measurement, noise_std: float, last_density: np.ndarray | None = None
    ) -> None:
        self.operator = measurement.operator
        self.values = measurement.values
        self.noise_std = noise_std
        self.measured_noise_std = measurement.noise_std
        self.density = self.operator.density
        self.back_projection = self.operator.rmatvec(self.values).reshape(self.operator.dims)
        self.energy = inner(self.values, self.values)
        sampled = self.density > 0
        shared = 0 if last_density is None else np.count_nonzero(sampled & (last_density > 0))
        # The share of the samples that the frame before lacked.
        self.new_share = 1 - int(shared) / max(int(np.count_nonzero(sampled)), 1)

    def normal(self, image: np.ndarray) -> np.ndarray:
        """The normal operator: H'H image."""
        return np.asarray(self.operator.gram(image).reshape(image.shape))

    def parted(self, fold: int, folds: int) -> list[DataTerm] | None:
        """The data terms of the readouts that are kept and of those held out, if there are both."""
        parts = held_out(self.operator, self.values, fold, folds)
        if parts is None:
            return None
        return [
            DataTerm(Measurement(operator, values, self.measured_noise_std), self.noise_std)
            for operator, values in parts
        ]

    def best_step(self, start: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """An exact line search: a and b, for which start + (a / b) · direction fits y best."""
        response = self.normal(direction)
        slope = images.dot(direction, self.back_projection) - images.dot(start, response)
        return slope, images.dot(direction, response)
