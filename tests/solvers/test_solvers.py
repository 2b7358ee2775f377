import numpy as np
import pylops
import pytest
from scipy.optimize import linprog

from mri_kfcs.operators import CartesianEncoding, WaveletBasis
from mri_kfcs.solvers import bpdn, conjugate_gradients, dantzig, dantzig_exact
from tests.support import distance, noise

THRESHOLD = 0.1


def problem(seed, complex_=False):
    matrix, x, error = noise(seed, 30, 70), noise(seed + 1, 70), 0.02 * noise(seed + 2, 30)
    matrix, x, error = (
        a.astype(complex) if complex_ else a.real.astype(float) for a in (matrix, x, error)
    )
    matrix /= np.linalg.norm(matrix, axis=0)
    return matrix, matrix @ (x * (np.arange(70) < 6)) + error


def correlation(matrix, data, x):
    return matrix.conj().T @ (data - matrix @ x)


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_conjugate_gradients_solves(scale):
    root, data = noise(0, 20, 20).astype(complex), scale * noise(1, 20).astype(complex)
    system = root @ root.conj().T + np.eye(20)
    for form in (system, pylops.MatrixMult(system, dtype=complex), lambda x: system @ x):
        found = conjugate_gradients(form, data, preconditioner=1 / system.diagonal().real)
        assert found.converged and distance(found.x, np.linalg.solve(system, data)) < 1e-4
    assert conjugate_gradients(system, data, start=found.x, tolerance=1e-5).iterations == 0
    assert not conjugate_gradients(system, data, iterations=2).converged


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_bpdn_meets_its_optimality_conditions(seed, complex_):
    matrix, data = problem(seed, complex_)
    found = bpdn(matrix, data, THRESHOLD, tolerance=1e-8)
    slope, support = correlation(matrix, data, found.x), found.x != 0
    assert found.converged and support.any()
    assert abs(slope).max() <= THRESHOLD * (1 + 1e-4)
    assert distance(slope[support], THRESHOLD * np.sign(found.x[support])) < 1e-4
    assert bpdn(matrix, data, THRESHOLD, start=found.x).iterations == 1


@pytest.mark.parametrize("seed", range(5))
def test_dantzig_matches_the_linear_programme(seed):
    matrix, data = problem(seed)
    gram, target = np.hstack([matrix.T @ matrix, -matrix.T @ matrix]), matrix.T @ data
    best = linprog(np.ones(140), np.vstack([gram, -gram]), THRESHOLD + np.r_[target, -target]).fun
    for found, tolerance in (
        (dantzig(pylops.MatrixMult(matrix), data, THRESHOLD), 1e-3),
        (dantzig_exact(matrix, data, THRESHOLD), 1e-7),
    ):
        assert found.converged
        assert abs(found.x).sum() == pytest.approx(best, rel=tolerance)
        assert abs(correlation(matrix, data, found.x)).max() <= THRESHOLD * (1 + tolerance)


def test_complex_dantzig_is_feasible_and_shorter_than_bpdn():
    matrix, data = problem(0, complex_=True)
    found = dantzig(matrix, data, THRESHOLD)
    assert found.converged
    assert abs(correlation(matrix, data, found.x)).max() <= THRESHOLD * 1.001
    assert abs(found.x).sum() <= 1.0001 * abs(bpdn(matrix, data, THRESHOLD).x).sum()
    assert not dantzig(matrix, data, THRESHOLD, iterations=3).converged


@pytest.mark.parametrize("solve", [bpdn, dantzig])
def test_a_sparse_image_of_full_size_is_recovered(solve):
    rng, grid = np.random.default_rng(0), (208, 256)
    encoding = CartesianEncoding(np.ones((1, *grid)), rng.random(grid) < 0.3)
    product, x = encoding @ WaveletBasis(grid), noise(1, 208 * 256) * (rng.random(208 * 256) < 0.01)
    assert distance(solve(product, product @ x, 0.005, iterations=128).x, x) < 0.05


@pytest.mark.parametrize("solve", [bpdn, dantzig, dantzig_exact])
def test_a_residual_under_the_threshold_costs_nothing(solve):
    found = solve(*problem(0), 100.0)
    assert found.converged and found.iterations == 0 and not found.x.any()
