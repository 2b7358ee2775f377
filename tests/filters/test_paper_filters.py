from dataclasses import replace

import numpy as np
import pylops
import pytest

import mri_kfcs
from mri_kfcs import paper
from mri_kfcs.errors import SettingsError
from mri_kfcs.paper import Measurement, Parameters
from mri_kfcs.solvers import dantzig_exact
from tests.support import distance, noise, ser

PARAMETERS = Parameters(
    noise_std=0.05,
    cs_threshold=0.15,
    addition_threshold=0.2,
    deletion_threshold=0.2,
    process_std=0.2,
)


def sequence(seed=0, complex_=False, steps=20):
    rng = np.random.default_rng(seed)
    signal = 3 * paper.bounded_power(rng, steps, length=80, initial=6, changes=1)
    matrices = [paper.gaussian_matrix(rng, rows, 80) for rows in (70, *[35] * (steps - 1))]
    if complex_:
        signal = signal * np.sign(noise(1, 80))
        matrices = [a * np.sign(noise(2, *a.shape)) for a in matrices]
    data = [a @ x + rng.normal(0, 0.05, len(a)) for a, x in zip(matrices, signal, strict=True)]
    return signal, list(map(Measurement, matrices, data))


def literal_kfcs(measurements, p):
    """Section II-B, line by line, with the gain in its textbook form."""
    x = None
    for each in measurements:
        a, y = each.operator, each.values

        def fitted(support, a=a, y=y):
            out = np.zeros(80)
            out[support] = np.linalg.pinv(a[:, support]) @ y
            return out

        if x is None:
            known, final = None, abs(dantzig_exact(a, y, p.cs_threshold).x) > p.addition_threshold
        else:
            known, part = final, a[:, final]
            covariance += p.process_std**2 * np.eye(known.sum())  # noqa: F821
            spread = part @ covariance @ part.T + p.noise_std**2 * np.eye(len(y))
            gain = covariance @ part.T @ np.linalg.inv(spread)
            covariance -= gain @ part @ covariance
            x[known] += gain @ (y - a @ x)
            found = x + dantzig_exact(a, y - a @ x, p.cs_threshold).x
            added = known | (abs(found) > p.addition_threshold)
            final = added & (
                abs(x if (added == known).all() else fitted(added)) >= p.deletion_threshold
            )
        if not np.array_equal(final, known):
            x, covariance = (
                fitted(final),
                p.noise_std**2 * np.linalg.inv(a[:, final].T @ a[:, final]),
            )
        yield x.copy()


@pytest.mark.parametrize("seed", range(3))
def test_kfcs_is_the_published_algorithm(seed):
    measurements, running = sequence(seed)[1], paper.PaperKFCS(replace(PARAMETERS, solver="exact"))
    found = [running.step(each).image for each in measurements]
    assert distance(found, list(literal_kfcs(measurements, PARAMETERS))) < 1e-9


@pytest.mark.parametrize(
    "kind", [paper.PaperKFCS, paper.LSCS, paper.ModifiedCS, paper.GaussDantzig]
)
@pytest.mark.parametrize("complex_", [False, True])
def test_matrices_and_operators_give_the_signal(kind, complex_):
    signal, measurements = sequence(complex_=complex_, steps=10)
    wrapped = [
        replace(m, operator=pylops.MatrixMult(m.operator, dtype=signal.dtype)) for m in measurements
    ]
    for given in (measurements, wrapped):
        running = kind(replace(PARAMETERS, iterations=300))
        assert distance([running.step(each).image for each in given], signal) < 0.08


def test_with_the_right_support_it_converges_to_the_genie():
    """Lemma 2."""
    rng = np.random.default_rng(3)
    signal = paper.random_walk(
        rng, 40, length=80, initial=4, additions=1, largest=6, process_std=0.2
    )
    matrix = paper.gaussian_matrix(rng, 50, 80)
    parameters = replace(PARAMETERS, deletion_threshold=0, solver="exact")
    own, genie, gaps = paper.PaperKFCS(parameters), paper.GenieKalman(parameters, 3), []
    for x in signal:
        each = Measurement(matrix, matrix @ x + rng.normal(0, 0.05, 50))
        gaps.append(np.linalg.norm(own.step(each).image - genie.step(each, x != 0).image))
    assert np.array_equal(own.support, signal[-1] != 0)
    assert max(gaps) > 0.05 and gaps[-1] < 1e-9


@pytest.mark.parametrize("kind", [paper.PaperKFCS, paper.LSCS, paper.ModifiedCS])
def test_an_empty_support_grows_by_at_most_the_cap(kind):
    measurements, running = sequence()[1], kind(replace(PARAMETERS, max_additions=2))
    assert running.step(replace(measurements[0], values=np.zeros(70))).support_size == 0
    assert [running.step(each).support_size for each in measurements[1:3]] == [2, 4]


@pytest.mark.parametrize("kind", [paper.PaperKFCS, paper.LSCS])
def test_a_support_larger_than_the_measurements_is_handled(kind):
    rng, running = np.random.default_rng(0), kind(replace(PARAMETERS, deletion_threshold=0))
    x = np.where(np.arange(80) < 20, 3.0, 0)
    for time, rows in enumerate((80, 10, 10, 10)):
        matrix = paper.gaussian_matrix(rng, rows, 80)
        x[20 + time] = 5
        estimate = running.step(Measurement(matrix, matrix @ x))
        assert distance(matrix @ estimate.image, matrix @ x) < 0.1
    assert estimate.support_size > 10


def test_a_large_support_is_refused_with_a_pointer_to_kfcs():
    scan = mri_kfcs.simulate(mri_kfcs.phantom((160, 192), 2), acceleration=2, coils=1)
    with pytest.raises(SettingsError, match="use --method kfcs"):
        mri_kfcs.reconstruct(scan, method="kfcs-paper")


@pytest.mark.parametrize("method", ["kfcs-paper", "lscs", "modcs"])
def test_parameters_can_be_learned_from_a_training_series(run, here, truth, raw, method):
    mri_kfcs.write(truth, "train.npy")
    result = mri_kfcs.reconstruct(mri_kfcs.read(raw, training=here / "train.npy"), method=method)
    assert result.report["settings"]["process_std"] > 0
    assert ser(result.images, truth.images) > 10
    run("recon", raw, "-o", "a.npy", "--training", "train.npy").refused("--training", "kfcs-paper")


def test_learning_finds_a_random_walks_step():
    signal = paper.random_walk(np.random.default_rng(0), 200, process_std=0.7)
    assert paper.learn_parameters(signal)["process_std"] == pytest.approx(0.7, rel=0.1)
