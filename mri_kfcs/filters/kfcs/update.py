"""The Kalman update, solved as a regularised SENSE problem by conjugate gradients.

Only this module knows how the kernels lay out their arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.priors import UNBOUNDED, GaussianPrior
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import images, planes, strips, update, variance
from mri_kfcs.kernels.pointwise import dot
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding, WaveletBasis
from mri_kfcs.solvers.base import inner


class Workspace:
    """The wavelet bases of one filter, which differ only in their shifts, and scratch buffers."""

    def __init__(self, tuning: Tuning, *bases: WaveletBasis) -> None:
        self.tuning = tuning
        self.bases = bases
        grid = bases[0].grid
        stack = bases[0].count, 2, *grid
        self.direction, self.residual, self.size, self.change = planes.zeros(4, *stack)
        self.preconditioner, self.offset = planes.zeros(2, *stack)
        self.work = planes.zeros(3, 2, *grid)
        self.rows = planes.zeros(2, grid[1] + 32)
        self.given, self.response = strips.empty(*grid), strips.empty(*grid)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy gets new buffers, since copied strips would not start on a cache line."""
        return Workspace, (self.tuning, *self.bases)

    def energy(
        self, values: np.ndarray, base: np.ndarray | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Give the local energy of coefficients (shift, 2, y, x), or of their change from ``base``.

        Each coefficient's square is shared with its neighbours. The result has the same shape.
        """
        out = planes.empty(*values.shape) if out is None else out
        weight = np.float32(base is not None)
        share = np.float32(self.tuning.neighbour_share)
        variance.local_energy(
            values, values if base is None else base, weight, share, out, self.rows
        )
        if not self.tuning.phase_width:
            out[:] = out.mean(axis=1, keepdims=True)
        return out


# Under this share of ‖y‖², a residual that is found by subtraction is mostly rounding.
_ROUNDING = 1e-5


class Fit:
    """An image z that is being fitted to a frame, with its gradient H'(y − H z).

    ``phase`` is a smooth reference phase, of modulus 1. With it taken out, the image's real part is
    nearly its magnitude and its imaginary part nearly zero. The two get their own variances, so the
    data decide how far that holds. ``coverage`` (y, x) is ‖H φ‖² for each wavelet φ.
    """

    def __init__(
        self, space: Workspace, data: DataTerm, phase: np.ndarray, image: np.ndarray
    ) -> None:
        self.space = space
        self.basis = space.bases[0]
        self.data = data
        self.phase = phase
        self.coverage = self.basis.gains(data.density) + np.float32(space.tuning.least_coverage)
        self._phase_strips = strips.pack(planes.to_planes(phase))
        self._target = self._demodulated(data.back_projection)
        # σ² over each variance, in the last update.
        self._precision = np.zeros(0, np.float32)
        self.move_to(image)

    def move_to(self, image: np.ndarray) -> None:
        """Let z be this complex image (y, x), and find its gradient."""
        self._image = self._demodulated(image)
        space = self.space
        given = strips.pack(self._image, space.given)
        self.data.operator.fused_normal(given, self._phase_strips, space.response)
        self._gradient = strips.unpack(space.response, planes.empty(*self._image.shape))
        np.subtract(self._target, self._gradient, out=self._gradient)
        self._coefficients: np.ndarray | None = None

    def shift_basis(self) -> None:
        """Go on in the workspace's next basis, whose blocks lie elsewhere: cycle spinning."""
        bases = self.space.bases
        self.basis = bases[(bases.index(self.basis) + 1) % len(bases)]
        self._coefficients = None

    @property
    def image(self) -> np.ndarray:
        """z, complex (y, x)."""
        return images.modulated(self._image, self.phase)

    @property
    def coefficients(self) -> np.ndarray:
        """z's coefficients (shift, 2, y, x): in phase with the reference, and in quadrature."""
        if self._coefficients is None:
            self._coefficients = self.basis.analyse(self._image)
        return self._coefficients

    def analyse(self, image: np.ndarray) -> np.ndarray:
        """Give the coefficients (shift, 2, y, x) of another complex image, in this fit's terms."""
        return self.basis.analyse(self._demodulated(image))

    def correlations(self, basis: WaveletBasis) -> np.ndarray:
        """Give the gradient's complex coefficients (y, x) in a ``basis`` of one shift.

        The reference phase is taken out first.
        """
        return planes.to_complex(basis.analyse(self._gradient)[0])

    def squared_residual(self) -> float:
        """Give ‖y − H z‖², if possible from the gradient, which saves a product with H."""
        explained = dot(self._image, self._target) + dot(self._image, self._gradient)
        if explained < (1 - _ROUNDING) * self.data.energy:
            return self.data.energy - explained
        residual = self.data.values - self.data.operator.matvec(self.image.ravel())
        return images.dot(residual, residual)

    def residuals(self) -> dict[str, Any]:
        """Give an Estimate's ``residual`` and ``misfit`` for z."""
        data, left = self.data, self.squared_residual()
        return {
            "residual": (left / (data.energy or 1)) ** 0.5,
            "misfit": (left / len(data.values)) ** 0.5 / data.measured_noise_std,
        }

    def update(self, gaussian: GaussianPrior, iterations: int, overtime: float = 1.0) -> None:
        """The Kalman update: move z towards the mean of the posterior.

        With K shifted bases Φ_k, the reference phase P, and the prior's means m and variances v,
        add P Σ_k Φ_k w_k / K to z, for the w that minimise

            ‖y − H z‖² / σ² + Σ_k Σ_i (x_ki + w_ki − m_ki)² / (K v_ki),

        where x_k = Φ_k' P' z, plus the prior's term on the pixels. This is the information form of
        the update (Vaswani's step 1), and a regularised CG-SENSE (Pruessmann et al., Magn Reson Med
        46:638, 2001). Unlike the form in data space, it is safe to cut short.

        A badly conditioned frame gets up to ``overtime`` times the ``iterations``, while they pay.
        The fused kernels solve it for our own operators and prior, and PyLops for any others.
        """
        self._combine(gaussian)
        own = isinstance(self.data.operator, CartesianEncoding | NonCartesianEncoding)
        solver = _Fused(self) if own and gaussian.pixels is None else _Plain(self, gaussian.pixels)
        noise = self.data.noise_std**2 * len(self.data.values) * self.basis.count
        most, keep = max(round(overtime * iterations), iterations), 0.0
        progress = solver.start()
        for done in range(1, most + 1):
            curvature = solver.search(keep)
            if not (1e-30 < curvature < np.inf and progress > 0):
                break
            step, previous = progress / curvature, progress
            pays = step * progress > self.space.tuning.least_decrease * noise
            last = done == most or (done >= iterations and not pays)
            progress = solver.descend(step, last)
            if last:
                break
            keep = progress / previous
        solver.finish()

    def update_within(self, gaussian: GaussianPrior, iterations: int, most: float) -> None:
        """Update, but cut the step back to at ``most`` this share of the image's length."""
        start = planes.copy(self._image), planes.copy(self._gradient)
        self.update(gaussian, iterations)
        step = self._image - start[0]
        size = (dot(step, step) / (dot(start[0], start[0]) + 1e-30)) ** 0.5
        if size > most:  # The gradient is linear in the image.
            for moved, before in zip((self._image, self._gradient), start, strict=True):
                moved -= before
                moved *= np.float32(most / size)
                moved += before

    def posterior(self, earlier: np.ndarray | None) -> np.ndarray:
        """Each coefficient's variance after the last update: the diagonal of the paper's P_t.

        A coefficient is taken to be measured alone, with the noise (σ² + (1 − g) a) / g. Here g is
        its coverage, and a the aliasing of the others: their ``earlier`` mean variance in its
        band and its column.
        """
        tuning, noise = self.space.tuning, np.float32(self.data.noise_std**2)
        if earlier is None:
            earlier = self.posterior(np.zeros_like(self._precision))
        sampled = self.coverage + np.float32(tuning.least_information - tuning.least_coverage)
        others = tuning.alias_weight / noise * self.band_means(earlier, by_column=True)
        out = planes.empty(*earlier.shape)
        gains = sampled / (1 + np.maximum(1 - sampled, 0) * others)
        variance.posterior(self._precision, gains, noise, out)
        return out

    def band_means(self, values: np.ndarray, by_column: bool = False) -> np.ndarray:
        """Give (y, x) with each band's mean of ``values`` (shift, 2, y, x), from the first shift.

        ``by_column`` gives each column of a band its own mean.
        """
        both, out = values[0, 0] + values[0, 1], np.zeros(self.basis.grid, np.float32)
        for top, left, height, width in self.basis.bands:
            if height and width:
                band = np.s_[top : top + height, left : left + width]
                columns = both[band].sum(axis=0) / (2 * height)
                out[band] = columns if by_column else columns.mean()
        return out

    def _demodulated(self, image: np.ndarray) -> np.ndarray:
        return images.demodulated(image, self.phase)

    def _combine(self, gaussian: GaussianPrior) -> None:
        """Multiply the Gaussians on each coefficient, into the workspace."""
        space, current = self.space, self.coefficients
        size = change = space.size
        if gaussian.slack < UNBOUNDED:
            space.energy(current, out=size)
        else:
            size.fill(1)
        if gaussian.change_weight:
            change = space.energy(current, gaussian.mean, space.change)
        self._precision = planes.empty(*current.shape)
        weights = (
            gaussian.weight,
            gaussian.carried is not None,
            gaussian.change_weight,
            gaussian.slack,
        )
        variance.combine_priors(
            gaussian.variance,
            gaussian.variance if gaussian.carried is None else gaussian.carried,
            change,
            size,
            current,
            gaussian.mean,
            np.full(self.basis.grid, gaussian.floor, np.float32),
            self.coverage,
            np.array([*weights, self.data.noise_std**2, 1 / gaussian.ceiling], np.float32),
            self._precision,
            space.preconditioner,
            space.offset,
        )
        if gaussian.ceiling >= UNBOUNDED and gaussian.slack >= UNBOUNDED:
            # Without any bound, go halfway to Jacobi's preconditioner. The kernel's leaves a few
            # eigenvalues so large that a long solve amplifies its rounding errors.
            space.preconditioner /= self._precision + self.coverage
            np.sqrt(space.preconditioner, out=space.preconditioner)


class _Plain:
    """The steps of preconditioned conjugate gradients on PyLops' products: the reference."""

    def __init__(self, fit: Fit, pixels: tuple[np.ndarray, np.ndarray] | None) -> None:
        self._fit = fit
        self._space = fit.space
        self._operator = fit.data.operator
        self._image = fit.image.ravel()
        self._mean, spread = pixels or (self._image, np.full(1, np.inf, np.float32))
        self._pull = fit.data.noise_std**2 / spread.ravel()

    def start(self) -> float:
        """Find the first residual. Gives its square, as weighted by the preconditioner."""
        operator, space = self._operator, self._space
        gradient = operator.rmatvec(self._fit.data.values - operator.matvec(self._image))
        gradient = gradient + self._pull * (self._mean.ravel() - self._image)
        self._residual = self._analysis(gradient) - self._fit._precision * space.offset
        self._direction = np.zeros_like(self._residual)
        return inner(self._residual, space.preconditioner * self._residual)

    def search(self, keep: float) -> float:
        """Find the next direction, which keeps so much of the last. Gives its curvature."""
        operator, space, basis = self._operator, self._space, self._fit.basis
        self._direction = parts = space.preconditioner * self._residual + keep * self._direction
        frame = basis.matvec((parts[:, 0] + 1j * parts[:, 1]).ravel()) / basis.count**0.5
        self._change = self._fit.phase.ravel() * frame
        response = operator.rmatvec(operator.matvec(self._change)) + self._pull * self._change
        self._response = self._analysis(response) + self._fit._precision * parts
        return inner(parts, self._response)

    def descend(self, step: float, last: bool) -> float:
        """Step along the direction. Gives the new residual's weighted square."""
        self._image = self._image + step * self._change
        self._residual = self._residual - step * self._response
        return inner(self._residual, self._space.preconditioner * self._residual)

    def finish(self) -> None:
        self._fit.move_to(self._image.reshape(self._fit.basis.grid))

    def _analysis(self, flat: np.ndarray) -> np.ndarray:
        basis = self._fit.basis
        values = basis.rmatvec(self._fit.phase.ravel().conj() * flat) * basis.count**0.5
        values = values.reshape(basis.count, *basis.grid)
        return np.stack([values.real, values.imag], axis=1)


class _Fused:
    """The same steps, with everything between two products by H'H in two kernels."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._space = space = fit.space
        self._stacks = space.residual, space.preconditioner, fit._precision
        self._work = fit.basis.plan, space.work
        self._moved = space.response, fit._image, fit._gradient

    def start(self) -> float:
        return self._descend(update.START, self._space.offset, 0.0)

    def search(self, keep: float) -> float:
        fit, space = self._fit, self._space
        prior = update.search(space.direction, *self._stacks, keep, *self._work, space.given)
        measured = fit.data.operator.fused_normal(space.given, fit._phase_strips, space.response)
        return float(prior + fit.basis.count * measured)

    def descend(self, step: float, last: bool) -> float:
        return self._descend(update.LAST if last else update.BETWEEN, self._space.direction, step)

    def finish(self) -> None:
        self._fit._coefficients = None

    def _descend(self, stage: int, direction: np.ndarray, step: float) -> float:
        return update.descend(stage, direction, *self._stacks, step, *self._work, *self._moved)
