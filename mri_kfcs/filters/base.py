"""What every method has in common: ``step``, from one frame's data to an :class:`Estimate`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mri_kfcs.fourier import crop_centre
from mri_kfcs.solvers.base import length


@dataclass(frozen=True, eq=False)
class Measurement:
    """One frame's data, values = operator · signal + noise: the paper's y_t = H z_t + w_t.

    Attributes:
        operator: For the paper's filters on vectors, any PyLops operator or matrix. For the
            methods on images, an encoding operator.
        values: The samples y, as a flat vector.
        noise_std: The noise's standard deviation σ, for filters that are not told it beforehand.
    """

    operator: Any
    values: np.ndarray
    noise_std: float = 0.0


@dataclass(frozen=True)
class Corrections:
    """The imperfections that were taken out of one frame's samples.

    Attributes:
        readout_gain: The root-mean-square change of the readouts' size, as a share.
        readout_phase: The same for their phase, in radians.
        spikes: The number of samples that were left out.
        interference: The root-mean-square amplitude of the tones, in units of the noise's σ.
    """

    readout_gain: float = 0.0
    readout_phase: float = 0.0
    spikes: int = 0
    interference: float = 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """One frame's result, on the data's own scale. y is the frame's samples, and H its encoding.

    Attributes:
        image: The signal z_t; for MRI, complex64 (y, x).
        support_size: The number of coefficients that the filter treats as changing.
        innovation: ‖y − H prediction‖ / ‖y‖, the part of the frame that was not predicted.
        abrupt: Whether that part was so large that the filter restarted.
        support: (y, x), the share of the coefficients at each place that are in the support.
            None unless it was asked for and the method has it.
        uncertainty: (y, x), the standard deviation of each pixel's complex error. None likewise.
        residual: ‖y − H image‖ / ‖y‖.
        misfit: The same residual over what noise alone would leave. About 1 is good.
        recall: The share of the prediction that came from frames before the last one.
        corrections: What was taken out of the samples first, by the names of the report's lists.
    """

    image: np.ndarray
    support_size: int = 0
    innovation: float = 0.0
    abrupt: bool = False
    support: np.ndarray | None = None
    uncertainty: np.ndarray | None = None
    residual: float = 0.0
    misfit: float = 0.0
    recall: float = 0.0
    corrections: Corrections = Corrections()

    def repeated(self) -> Estimate:
        """Give the estimate of a next frame that brings no data."""
        steady = replace(self, innovation=0.0, abrupt=False, residual=0.0, misfit=0.0)
        return replace(steady, recall=0.0, corrections=Corrections())

    def cropped(self, shape: tuple[int, int]) -> Estimate:
        """Give the estimate with only the central (y, x) pixels of its image and its maps."""
        maps = {name: getattr(self, name) for name in ("image", "support", "uncertainty")}
        crops: dict[str, Any] = {
            name: crop_centre(each, shape) for name, each in maps.items() if each is not None
        }
        return replace(self, **crops)


@dataclass(frozen=True)
class Extras:
    """Which of an :class:`Estimate`'s optional maps to compute; each costs time.

    ``model`` asks for estimates that can predict samples.
    """

    support: bool = False
    uncertainty: bool = False
    model: bool = False


class Estimator(Protocol):
    """The numerics of a method that reconstructs frame by frame.

    It is given normalised, non-empty measurements: the images' root-mean-square value is near 1,
    and the coil maps' root sum of squares at most 1. The settings' levels are on that scale.
    """

    def step(self, measurement: Measurement) -> Estimate:
        """Reconstruct the next frame, as a complex image (y, x)."""

    def levels(self) -> dict[str, float]:
        """Give the variances and thresholds in use, by their settings' names."""


def blank_estimate(grid: tuple[int, ...], extras: Extras) -> Estimate:
    """Make the estimate before any data: zeros (y, x), also in the maps that are asked for."""
    support = np.zeros(grid, np.float32) if extras.support else None
    deviation = np.zeros(grid, np.float32) if extras.uncertainty else None
    return Estimate(np.zeros(grid, np.complex64), support=support, uncertainty=deviation)


def relative_misfit(measurement: Measurement, signal: np.ndarray) -> float:
    """Give ‖y − H signal‖ / ‖y‖, for a signal of any shape with as many entries as H takes."""
    residual = measurement.values - measurement.operator @ signal.ravel()
    return length(residual) / (length(measurement.values) or 1.0)


def image_level(measurement: Measurement) -> float:
    """Give the root-mean-square pixel of a frame's zero-filled image, or 1 if that is zero.

    It is near 1 only while the signal stays as strong as in the first frame.
    """
    image = measurement.operator.grid_image(measurement.values)
    return float(length(image) / image.size**0.5) or 1.0
