"""An image being fitted to one frame: the Kalman update, solved by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mri_kfcs.filters.base import Measurement
from mri_kfcs.kernels import planes, strips, update
from mri_kfcs.kernels.pointwise import dot, times, times_conjugate
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.solvers.base import inner

# Added to each band's sampling gain, so that a band with no samples is not stepped without bound.
_LEAST_GAIN = 0.07


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian on each coefficient (shift, 2, y, x).

    precision: σ² over its variance. offset: the current coefficient less its mean.
    """

    precision: np.ndarray
    preconditioner: np.ndarray
    offset: np.ndarray


class Workspace:
    """The buffers that one filter's fits use in turn."""

    def __init__(self, *bases: WaveletBasis) -> None:
        """The ``bases`` differ only in their shifts. A fit starts in the first."""
        self.basis = basis = bases[0]
        self.bases = bases
        self.direction, self.residual = planes.zeros(2, basis.count, 2, *basis.grid)
        self.work = planes.zeros(3, 2, *basis.grid)
        self.change, self.response = strips.empty(*basis.grid), strips.empty(*basis.grid)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy gets new buffers, since copied strips would not start on a cache line."""
        return Workspace, self.bases


class Observation:
    """What every fit to one frame needs of it: H, σ², ‖y‖², H'y and each coefficient's gain.

    ``noise_std`` is the σ to fit with, which may be more than the measured one. ``novelty``
    is the share of the samples that the neighbouring frame, with the density ``beside``, lacks.
    """

    def __init__(
        self,
        measurement: Measurement,
        noise_std: float,
        basis: WaveletBasis,
        beside: np.ndarray | None = None,
    ) -> None:
        self.operator, self.values = measurement.operator, measurement.values
        self.measured_std, self.noise_variance = measurement.noise_std, noise_std**2
        self.density = self.operator.density
        self.gains = basis.gains(self.density) + np.float32(_LEAST_GAIN)
        own = self.density > 0
        shared = 0 if beside is None else np.count_nonzero(own & (beside > 0))
        self.novelty = 1 - int(shared) / max(int(np.count_nonzero(own)), 1)
        self.back_projection = self.operator.back_project(self.values)
        self.energy = inner(self.values, self.values)


class Fit:
    """Holds ``image`` z and ``gradient`` H'(y − H z) as planes (2, y, x), less ``phase``.

    With a smooth phase taken out, the real part is nearly the magnitude and the imaginary part
    nearly zero. The two get their own variances, so the data decide how far that holds.
    """

    def __init__(
        self, space: Workspace, seen: Observation, phase: np.ndarray, image: np.ndarray
    ) -> None:
        self.space, self.basis, self.seen, self.phase = space, space.basis, seen, phase
        self._target, self._turn = self.without_phase(seen.back_projection), strips.pack(phase)
        self.move_to(image)

    def without_phase(self, image: np.ndarray) -> np.ndarray:
        return times_conjugate(image, self.phase)

    def whole(self) -> np.ndarray:
        """The image with its phase."""
        return times(self.image, self.phase)

    def move_to(self, image: np.ndarray) -> None:
        self.image, self.gradient = planes.copy(image), self.gram(image)
        np.subtract(self._target, self.gradient, out=self.gradient)
        self._forget_coefficients()

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(shift, 2, y, x): Φ_k' z in each basis."""
        return self.basis.analyse(self.image)

    def misfit(self) -> float:
        """‖y − H z‖², from what is at hand."""
        return max(
            self.seen.energy - dot(self.image, self._target) - dot(self.image, self.gradient),
            0.0,
        )

    def shift_basis(self) -> None:
        """Go on in the workspace's next basis, whose blocks lie elsewhere."""
        bases = self.space.bases
        self.basis = bases[(bases.index(self.basis) + 1) % len(bases)]
        self._forget_coefficients()

    def left(self) -> dict[str, Any]:
        """An Estimate's ``residual`` and ``misfit``."""
        seen, left = self.seen, self.misfit()
        return {
            "residual": (left / (seen.energy or 1)) ** 0.5,
            "misfit": (left / len(seen.values)) ** 0.5 / seen.measured_std,
        }

    def gram(self, image: np.ndarray) -> np.ndarray:
        """H'H image, on planes with the phase taken out."""
        space = self.space
        self.seen.operator.respond(strips.pack(image, space.change), self._turn, space.response)
        return strips.unpack(space.response, planes.empty(*image.shape))

    def line_search(self, start: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """a and b, for which start + (a / b) · direction fits the samples best."""
        response = self.gram(direction)
        return dot(direction, self._target) - dot(start, response), dot(direction, response)

    def update(self, prior: Prior, iterations: int) -> None:
        """Add the mean of Φ_k w_k to z, for the w that minimise

        ‖y − H (z + mean_k Φ_k w_k)‖² + mean_k Σ precision_k (w_k + offset_k)².

        This is the Kalman update in the coefficients' own space, which is safe to cut short.
        """
        space, work = self.space, (self.basis.plan, self.space.work)
        stacks = space.residual, prior.preconditioner, prior.precision
        images = space.response, self.image, self.gradient
        progress = update.descend(update.START, prior.offset, *stacks, 0.0, *work, *images)
        keep = 0.0
        for left in reversed(range(iterations)):
            curvature = update.search(space.direction, *stacks, keep, *work, space.change)
            seen = self.seen.operator.respond(space.change, self._turn, space.response)
            curvature += self.basis.count * seen
            if not (1e-30 < curvature < np.inf and progress > 0):
                break
            step, previous = progress / curvature, progress
            stage = update.BETWEEN if left else update.LAST
            progress = update.descend(stage, space.direction, *stacks, step, *work, *images)
            keep = progress / previous
        self._forget_coefficients()

    def _forget_coefficients(self) -> None:
        self.__dict__.pop("coefficients", None)
