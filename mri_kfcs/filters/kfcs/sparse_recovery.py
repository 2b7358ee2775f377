"""The filter's sparse steps: CS of a frame alone, CS on the residual, and least squares."""

from __future__ import annotations

import copy

import numpy as np

from mri_kfcs.filters.kfcs.composition import with_spatial_prior
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.phase import smooth_phase
from mri_kfcs.filters.kfcs.priors import GaussianPrior, Prior
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.filters.kfcs.update import Fit, Workspace
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings
from mri_kfcs.solvers.base import NormalEquations
from mri_kfcs.solvers.sparse import SOLVERS


def cs_alone(space: Workspace, data: DataTerm, prior: Prior) -> Fit:
    """Reconstruct a frame without a past, by CS-SENSE with iteratively reweighted least squares.

    Each pass minimises ‖y − H Φ x‖² / σ² + Σ |x_i|² / v_i, with v the local energy of the last
    pass's x. The first x is the zero-filled image's. σ comes down in stages, since a small one
    alone converges very slowly. Only the last passes take a reference phase out: that of an aliased
    image would lock its aliasing in.
    """
    tuning, image = space.tuning, data.operator.grid_image(data.values)
    count = len(tuning.start_passes)
    stages = np.geomspace(
        max(tuning.start_noise, data.noise_std), data.noise_std, max(count - 1, 2)
    )
    for done, iterations in enumerate(tuning.start_passes):
        left, staged = count - 1 - done, copy.copy(data)
        staged.noise_std = float(stages[min(done, len(stages) - 1)]) if left else data.noise_std
        phased = left < tuning.start_phased_passes
        phase = smooth_phase(image, 2 * tuning.phase_width * phased)
        fit = Fit(space, staged, phase, image if done else np.zeros_like(image))
        for _ in range(left):
            fit.shift_basis()
        energy = space.energy(fit.analyse(image))
        if not phased:
            energy[:] = energy.mean(axis=1, keepdims=True)
        gaussian = GaussianPrior(
            mean=np.zeros_like(energy),
            variance=energy,
            weight=tuning.start_slack,
            floor=tuning.start_floor * staged.noise_std**2,
        )
        gaussian = with_spatial_prior(prior, fit, gaussian) if done else gaussian
        fit.update(gaussian, iterations, tuning.start_overtime)
        image = fit.image
    return fit


class ResidualCS:
    """Vaswani's step 2: the sparse β with y − H z ≈ H Φ β, by BPDN or the Dantzig selector."""

    def __init__(self, grid: tuple[int, int], settings: Settings, tuning: Tuning) -> None:
        self._settings = settings
        self._tuning = tuning
        self._basis = WaveletBasis(grid, settings.wavelet, settings.levels)

    def detect(self, fit: Fit, least: float) -> np.ndarray | None:
        """Find what the variances did not foresee in a fit's residual, as a complex image (y, x).

        Only coefficients above the size ``least`` count. The result is None if there are none.
        """
        data, settings, basis = fit.data, self._settings, self._basis
        correlation = fit.correlations(basis)
        power = correlation.real**2 + correlation.imag**2
        if settings.cs_threshold is None:
            power /= fit.coverage
            spread = max(float(power.mean()), data.noise_std**2)
            level, gains = np.float32(self._tuning.detection**2 * spread), fit.coverage
        else:
            level, gains = np.float32(settings.cs_threshold**2), np.ones_like(power)
        if power.max() <= level:
            return None
        # Columns are scaled to at most unit length, or a radial centre would dictate a tiny step.
        shrunk = 1 / np.sqrt(np.maximum(fit.coverage, 1)).ravel()

        def synthesis(coefficients: np.ndarray) -> np.ndarray:
            return np.asarray(fit.phase * basis.matvec(coefficients).reshape(basis.grid))

        def normal(x: np.ndarray) -> np.ndarray:
            response = fit.phase.conj() * data.normal(synthesis(x * shrunk))
            return np.asarray(basis.rmatvec(response.ravel()) * shrunk)

        problem = NormalEquations(normal, correlation.ravel() * shrunk, data.operator.norm_bound)
        threshold = np.sqrt(level * gains).ravel() * shrunk
        solve = SOLVERS[settings.solver]
        found = solve(problem, threshold, None, self._tuning.cs_iterations, 1e-2).x * shrunk
        size = abs(found)
        found[size <= least] = 0
        if settings.max_additions is not None:
            found[np.argsort(-size, kind="stable")[settings.max_additions :]] = 0
        return synthesis(found) if found.any() else None


# σ². The variance off the support, which stands for none.
_NONE = 1e-3


def debias(fit: Fit, change: np.ndarray) -> None:
    """Move a fit by least squares on the support, which gives small changes back their size.

    The update shrinks a change towards none. As in the Gauss-Dantzig selector of Vaswani's step 3,
    the residual is therefore fitted again, on the coefficients whose change stands out from the
    noise and from their band. The step lets noise in too, so its size is bounded.

    ``change`` (shift, 2, y, x) is the local energy of the fit's change from its prediction.
    """
    tuning, noise = fit.space.tuning, fit.data.noise_std**2
    usual = fit.band_means(change)
    support = change - (noise + usual)
    np.maximum(support, 0, out=support)
    gaussian = GaussianPrior(
        mean=fit.coefficients,
        variance=support,
        weight=tuning.debias_weight,
        floor=_NONE * noise,
        ceiling=tuning.variance_ceiling,
    )
    fit.update_within(gaussian, tuning.debias_iterations, tuning.most_debiasing)
