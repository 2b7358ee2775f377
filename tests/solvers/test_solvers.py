import numpy as np
import pylops
import pytest
from scipy.optimize import linprog

from mri_kfcs import phantom, simulate
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding, WaveletBasis
from mri_kfcs.solvers import bpdn, conjugate_gradients, dantzig, dantzig_exact
from mri_kfcs.solvers.base import NormalEquations
from mri_kfcs.solvers.dantzig_selector import solve_dantzig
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


def least_norm(matrix, data, limits, weights):
    gram, target = np.hstack([matrix.T @ matrix, -matrix.T @ matrix]), matrix.T @ data
    bounds = np.r_[limits + target, limits - target]
    return linprog(np.r_[weights, weights], np.vstack([gram, -gram]), bounds).fun


@pytest.mark.parametrize("seed", range(5))
def test_dantzig_matches_the_linear_programme(seed):
    matrix, data = problem(seed)
    best = least_norm(matrix, data, THRESHOLD, np.ones(70))
    turned = matrix * np.sign(noise(seed, 70).astype(complex))  # The same optimum, with phases.
    for used, found, tolerance in (
        (matrix, dantzig(pylops.MatrixMult(matrix), data, THRESHOLD), 1e-4),
        (turned, dantzig(turned, data, THRESHOLD), 1e-4),
        (matrix, dantzig_exact(matrix, data, THRESHOLD), 1e-7),
    ):
        assert found.converged
        assert abs(found.x).sum() == pytest.approx(best, rel=tolerance)
        assert abs(correlation(used, data, found.x)).max() <= THRESHOLD * (1 + tolerance)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_dantzig_with_long_columns_own_limits_and_free_entries(scale):
    matrix, data = problem(7)
    lengths, free = np.where(np.arange(70) % 9, 1, 6), np.arange(70) < 3
    matrix, limits = matrix * lengths, THRESHOLD * lengths
    equations = NormalEquations.of(scale * matrix, data)
    found = solve_dantzig(equations, scale * limits, free=free)
    best, x = least_norm(matrix, data, limits * ~free, 1.0 * ~free), scale * found.x
    assert found.converged and abs(x[~free]).sum() == pytest.approx(best, rel=2e-4)
    assert (abs(correlation(matrix, data, x)) <= limits * ~free + 1e-4 * limits.max()).all()


@pytest.mark.parametrize(
    ("grid", "pattern", "excess"), [((208, 256), {}, 3e-4), ((32, 32), {"pattern": "radial"}, 5e-3)]
)
def test_dantzig_reaches_its_tolerance_on_a_frame(grid, pattern, excess):
    scan = simulate(phantom(grid, 1), acceleration=3, coils=1, **pattern)
    frame, maps = scan.load_frame(0, 0), scan.load_maps(0)
    kind = NonCartesianEncoding if pattern else CartesianEncoding
    encoding = kind(maps, frame.trajectory if pattern else frame.mask)
    product, data = encoding @ WaveletBasis(grid), encoding.select(frame.kspace)
    found = dantzig(product, data, 0.02, iterations=2500)
    assert found.converged
    assert abs(product.H @ (data - product @ found.x)).max() <= 0.02 * (1 + excess)
    assert abs(found.x).sum() < abs(bpdn(product, data, 0.02).x).sum()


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
