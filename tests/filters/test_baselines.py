"""CG-SENSE and temporal TV, against plain solutions of their own objectives."""

from concurrent.futures import Executor

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import FrameFilter, Scan, Settings, reconstruct
from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.base import Extras, Measurement
from mri_kfcs.filters.baselines import Sense
from mri_kfcs.filters.temporal_tv import TemporalTV, Weights
from mri_kfcs.operators import CartesianEncoding, WaveletBasis
from mri_kfcs.pipeline.config import RunConfig, SeriesSetup
from mri_kfcs.simulation.acquire import coil_maps
from tests.support import distance, kspace_of, noise, ser

GRID = 8, 8


def measured(time):
    operator = CartesianEncoding(coil_maps(2, GRID), np.arange(8) % 2 == time % 2)
    image = 1 + 0.3 * noise(time // 2, *GRID)
    return Measurement(operator, operator @ image.ravel() + 0.1 * noise(time, 64), 0.2)


def dense(operator):
    return np.array([operator @ column for column in np.eye(64, dtype=np.complex64)]).T


@pytest.fixture(scope="module")
def small():
    series = mri_kfcs.phantom((24, 28), 8, beat_frames=12)
    return mri_kfcs.simulate(series, acceleration=3, coils=3, snr=22, true_maps=False)


def test_sense_is_the_regularised_inverse():
    frame = measured(0)
    matrix = dense(frame.operator)
    zero_filled = matrix.conj().T @ frame.values
    system = matrix.conj().T @ matrix + 0.2**2 / np.mean(abs(zero_filled) ** 2) * np.eye(64)
    wanted = np.linalg.solve(system, zero_filled)
    wanted *= np.linalg.lstsq((matrix @ wanted)[:, None], frame.values)[0]
    assert distance(Sense(GRID, Settings(), Extras()).step(frame).image.ravel(), wanted) < 2e-3


def test_sense_does_not_dim_a_noisy_frame():
    operator = CartesianEncoding(coil_maps(2, GRID), np.ones(8, bool))
    image = noise(0, *GRID)
    frame = Measurement(operator, operator @ image.ravel(), 1.0)
    assert distance(Sense(GRID, Settings(), Extras()).step(frame).image, image) < 1e-3


@pytest.mark.parametrize("method", ["zero-filled", "view-sharing", "sense"])
def test_a_full_scan_with_phase_wrap_comes_out_right(method):
    series = mri_kfcs.phantom((32, 28), 1)
    scan = mri_kfcs.simulate(series, acceleration=1, coils=3, fov=0.6, true_maps=True, snr=60)
    assert ser(reconstruct(scan, method=method).images, scan.load_truth().images) > 35


@pytest.mark.parametrize("cyclic", [False, True])
def test_temporal_tv_reaches_the_minimum_that_a_primal_dual_method_does(cyclic):
    frames, weight = [measured(0), measured(1), None, measured(3)], 0.1
    solver = TemporalTV(GRID, Settings(iterations=150), cyclic, lambda: None)
    found = solver.solve(frames, Weights(weight, weight / 10))

    matrices = [dense(each.operator) if each else np.zeros((64, 64)) for each in frames]
    data = [each.values if each else np.zeros(64) for each in frames]
    steps = (np.eye(4) - np.roll(np.eye(4), 1, axis=0))[not cyclic :]
    basis = dense(WaveletBasis(GRID, "db2", 3))
    x, changes, coefficients = (np.zeros((n, 64), complex) for n in (4, len(steps), 4))
    for _ in range(4000):  # Condat and Vũ's iteration.
        slope = [h.conj().T @ (h @ z - y) for h, z, y in zip(matrices, x, data, strict=True)]
        last, x = x, x - 0.9 * (slope + steps.T @ changes + coefficients @ basis.T)
        changes += 0.1 * steps @ (2 * x - last)
        changes /= np.maximum(abs(changes) / weight, 1)
        coefficients += 0.1 * (2 * x - last) @ basis.conj()
        coefficients /= np.maximum(abs(coefficients) / (weight / 10), 1)
    assert distance(found.reshape(4, 64), x) < 0.01


def test_temporal_tv_chooses_nearly_the_best_weight_and_says_that_it_looks_ahead(small):
    truth, result = small.load_truth().images, reconstruct(small, method="temporal-tv")
    weight, own = result.report["estimated"][0]["tv_weight"], ser(result.images, truth)
    given = {"method": "temporal-tv", "cs_threshold": result.report["estimated"][0]["cs_threshold"]}
    again, *others = (
        reconstruct(small, tv_weight=weight * factor, **given).images
        for factor in (1, 0.1, 0.4, 2.5, 10)
    )
    assert distance(again, result.images) < 1e-3
    scores = [ser(each, truth) for each in others]
    assert own > max(scores) - 0.5 and own > min(scores) + 1
    assert own > ser(reconstruct(small, method="sense").images, truth) + 2
    assert not result.report["causal"] and "all frames" in result.report["look_ahead"][-1]


def test_temporal_tv_leans_on_wavelets_where_frames_have_nothing_in_common():
    def share(phases):
        images = mri_kfcs.phantom((24, 28), 1).images[0] * np.exp(1j * phases)[:, None, None]
        scan = mri_kfcs.simulate(images, acceleration=2, coils=2, snr=10)
        found = reconstruct(scan, method="temporal-tv").report["estimated"][0]
        return found["cs_threshold"] / found["tv_weight"]

    assert share(2.5 * np.arange(6)) > 5 * share(np.zeros(6))


@pytest.mark.parametrize("method", ["sense", "temporal-tv"])
def test_the_output_scales_with_the_input_and_an_empty_frame_is_filled(small, method):
    kspace = kspace_of(small)[:4] * np.array([0, 1, 0, 1], np.float32)[:, None, None, None]
    plain, scaled = (
        reconstruct(Scan.from_arrays(kspace * np.float32(f), coil_maps(3, (24, 28))), method=method)
        for f in (1, 1e-12)
    )
    assert distance(scaled.images / 1e-12, plain.images) < 0.01
    assert distance(plain.images[0, 2], plain.images[0, 1]) < 0.3


def test_temporal_tv_is_refused_where_each_image_is_awaited():
    with pytest.raises(SettingsError, match="all frames at once"):
        FrameFilter(np.ones((1, 4, 4)), method="temporal-tv")
    with pytest.raises(SettingsError, match="all frames at once"):
        SeriesSetup(RunConfig(Settings(method="temporal-tv")), background=Executor())


@pytest.mark.parametrize("method", ["sense", "cs", "zero-filled"])
def test_a_baselines_innovation_is_what_its_last_image_leaves_of_the_new_samples(scan, method):
    maps, frames = scan.load_maps(0), list(scan.frames_of(0))[:2]
    running = FrameFilter(maps, method=method)
    first, second = map(running.step, frames)
    operator = CartesianEncoding(maps, frames[1].mask)
    wanted = distance(operator @ first.image.ravel(), operator.select(frames[1].kspace))
    assert first.innovation == 1 and second.innovation == pytest.approx(wanted, rel=1e-3)
