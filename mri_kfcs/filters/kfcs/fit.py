"""An image being fitted to one frame: the Kalman update, solved by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mri_kfcs.filters.base import Measurement
from mri_kfcs.kernels import planes, update
from mri_kfcs.kernels.simd import LANES
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.solvers.base import inner

# Added to each band's sampling gain, so that a band with no samples is not stepped without bound.
_LEAST_GAIN = 0.02
_ON, _OFF = 1, -1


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
        self.images = [planes.zeros(2, *basis.grid) for _ in range(3)]
        self.stacks = [planes.zeros(basis.count, 2, *basis.grid) for _ in range(3)]
        self.sums = planes.zeros(2 * basis.count, LANES)
        self.row_sums = planes.zeros(basis.grid[0], LANES)

    def without_phase(
        self, image: np.ndarray, phase: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        return self._turn(image, phase, _OFF, out)

    def with_phase(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return self._turn(image, phase, _ON, None)

    def _turn(
        self, image: np.ndarray, phase: np.ndarray, sign: int, out: np.ndarray | None
    ) -> np.ndarray:
        out = planes.empty(*image.shape) if out is None else out
        update.turn(image[None], phase, sign, False, self.images[0], out, self.row_sums)
        return out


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
        self._target = self.without_phase(seen.back_projection)
        self.move_to(image)

    def without_phase(self, image: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self.space.without_phase(image, self.phase, out)

    def whole(self) -> np.ndarray:
        """The image with its phase."""
        return self.space.with_phase(self.image, self.phase)

    def move_to(self, image: np.ndarray) -> None:
        self.image = image.copy()
        self.gradient = self._target - self._normal(image[None])[1]
        self._forget_coefficients()

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(shift, 2, y, x): Φ_k' z in each basis."""
        return self.basis.analyse(self.image)

    def misfit(self) -> float:
        """‖y − H z‖², from what is at hand."""
        return max(
            self.seen.energy - inner(self.image, self._target) - inner(self.image, self.gradient),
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
        """H'H image, on planes with the phase taken out. The result lasts until the next call."""
        return self._normal(image[None])[1]

    def line_search(self, start: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """a and b, for which start + (a / b) · direction fits the samples best."""
        response = self.gram(direction)
        return inner(direction, self._target) - inner(start, response), inner(direction, response)

    def update(self, prior: Prior, iterations: int) -> None:
        """Add the mean of Φ_k w_k to z, for the w that minimise

        ‖y − H (z + mean_k Φ_k w_k)‖² + mean_k Σ precision_k (w_k + offset_k)².

        This is the Kalman update in the coefficients' own space, which is safe to cut short.
        """
        direction, residual, work = self.space.stacks
        flat = (-1, *self.basis.grid)
        d, r, c = (stack.reshape(flat) for stack in self.space.stacks)
        weights = prior.preconditioner.reshape(flat), prior.precision.reshape(flat)
        self.basis.analyse(self.gradient, residual)
        work.fill(0)
        update.descend(r, c, prior.offset.reshape(flat), *weights, np.float32(1), self.space.sums)
        direction.fill(0)
        progress, keep = _total(self.space.sums), 0.0
        for left in reversed(range(iterations)):
            update.next_direction(d, r, *weights, np.float32(keep), self.space.sums)
            change, response = self._normal(self.basis.synthesise(direction, work))
            curvature = self.basis.count * _total(self.space.row_sums) + _total(self.space.sums)
            if not 1e-30 < curvature < np.inf:
                break
            step = np.float32(progress / curvature)
            update.advance(self.image, self.gradient, change, response, step)
            if left:
                self.basis.analyse(response, work)
                update.descend(r, c, d, *weights, step, self.space.sums)
                previous, progress = progress, _total(self.space.sums)
                keep = progress / previous
        self._forget_coefficients()

    def _normal(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of ``images`` (shift, 2, y, x), and H'H of it. Row sums get their product."""
        mean, turned, response = self.space.images
        update.turn(images, self.phase, _ON, True, mean, turned, self.space.row_sums)
        self.seen.operator.normal(turned, response)
        return mean, self.without_phase(response, turned)

    def _forget_coefficients(self) -> None:
        self.__dict__.pop("coefficients", None)


def _total(sums: np.ndarray) -> np.float64:
    return np.float64(sums.sum(dtype=np.float64))
