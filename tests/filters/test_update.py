"""The update: against the dense Kalman filter, and the fused path against the plain one."""

import numpy as np
import pylops
import pytest

from mri_kfcs.filters.base import Measurement
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.priors import GaussianPrior
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.filters.kfcs.update import Fit, Workspace
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding, WaveletBasis
from mri_kfcs.operators.custom import CustomEncoding
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.simulation.acquire import coil_maps
from tests.support import distance, noise

SIGMA = 0.3


def fit_of(operator, values, basis, phase, start):
    data = DataTerm(Measurement(operator, values, SIGMA), SIGMA)
    return Fit(Workspace(Tuning(), basis), data, phase.astype(np.complex64), start)


def as_custom(operator):
    return CustomEncoding(operator @ pylops.Identity(operator.dims), operator)


@pytest.mark.parametrize("kind", ["fused", "plain", "with a prior on the pixels"])
def test_the_update_is_the_dense_kalman_update(kind):
    rng, grid = np.random.default_rng(0), (8, 12)
    basis = WaveletBasis(grid, "db2", 2)
    encoding = CartesianEncoding(coil_maps(2, grid), rng.random(8) < 0.5)
    mean, y, variances = noise(1, 96), noise(2, encoding.shape[0]), rng.uniform(0.01, 2, 96)
    matrix, seen, noises = (encoding @ basis).todense(), y, np.full(len(y), SIGMA**2)
    pixels = None
    if "prior" in kind:  # It acts as a measurement of each pixel.
        pixels = noise(3, *grid), rng.uniform(0.1, 1, grid).astype(np.float32)
        matrix = np.vstack([matrix, basis.todense()])
        seen, noises = np.r_[y, pixels[0].ravel()], np.r_[noises, pixels[1].ravel()]
    spread = matrix * variances @ matrix.conj().T + np.diag(noises)
    wanted = mean + variances * (matrix.conj().T @ np.linalg.solve(spread, seen - matrix @ mean))

    operator = as_custom(encoding) if kind == "plain" else encoding
    fit = fit_of(operator, y, basis, np.ones(grid), (basis @ mean).reshape(grid))
    each = np.tile(variances.reshape(grid), (1, 2, 1, 1)).astype(np.float32)
    fit.update(GaussianPrior(mean=fit.coefficients, variance=each, pixels=pixels), 60)
    assert distance(basis.H @ fit.image.ravel(), wanted) < 1e-4
    residual = y - encoding @ (basis @ wanted)
    assert fit.squared_residual() == pytest.approx(np.linalg.norm(residual) ** 2, rel=1e-3)


@pytest.mark.parametrize("kind", ["lines", "wrap", "points", "radial"])
@pytest.mark.parametrize("iterations", [1, 6])
def test_the_fused_path_takes_the_plain_ones_steps(kind, iterations):
    rng, grid = np.random.default_rng(1), (22, 19)
    maps = coil_maps(3, grid)
    operator = {
        "lines": CartesianEncoding(maps, rng.random(22) < 0.4),
        "wrap": CartesianEncoding(CoilMaps(maps, 3), rng.random(16) < 0.4),
        "points": CartesianEncoding(maps, rng.random(grid) < 0.4),
        "radial": NonCartesianEncoding(maps, rng.random((150, 2)) - 0.5),
    }[kind]
    basis = WaveletBasis(grid, "db2", 2, [(0, 0), (3, 1)])
    phase, start, y = np.exp(1j * rng.random(grid)), noise(2, *grid), noise(3, operator.shape[0])
    mean, variance = rng.random((2, 2, 2, *grid), np.float32)
    gaussian = GaussianPrior(mean=mean, variance=variance, change_weight=0.5, floor=0.1, slack=4)
    fused, plain = (
        fit_of(each, y, basis, phase, start) for each in (operator, as_custom(operator))
    )
    for fit in (fused, plain):
        fit.update(gaussian, iterations)
    assert distance(fused.image - start, plain.image - start) < 1e-4
    assert fused.squared_residual() == pytest.approx(plain.squared_residual(), rel=1e-3)
