from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import Scan, reconstruct, simulate
from mri_kfcs.calibration.coils import mix_coils, whitener
from mri_kfcs.calibration.nlinv import estimate_maps
from mri_kfcs.calibration.noise import estimate_noise_std
from tests.support import kspace_of, noise, ser


@pytest.fixture(scope="module")
def heart():
    return mri_kfcs.phantom((80, 96), 10)


@pytest.mark.parametrize("pattern", ["variable-density", "points", "radial"])
@pytest.mark.parametrize("snr", [10, 30, 50])
def test_noise_is_estimated_from_one_frame(heart, pattern, snr):
    scan = simulate(heart, pattern=pattern, snr=snr, acceleration=4)
    ratio = estimate_noise_std(scan.load_frame(0, 0)) / scan.details["noise_std"]
    assert 0.8 < ratio < (1.3 if snr < 50 else 3)


def test_whitening_whitens_and_drops_dead_channels():
    samples = noise(0, 4, 4) @ noise(1, 4, 5000)
    samples[2] = 0
    mix, level = whitener(samples)
    white = mix @ samples
    np.testing.assert_allclose(
        white @ white.conj().T / 5000 / level**2, np.diag([1, 1, 0, 1]), atol=1e-6
    )
    assert whitener(samples[:, :5]) is None


def test_a_noise_scan_tames_a_noisy_coil(heart):
    clean, gains = simulate(heart, coils=6, acceleration=3), np.diag([1, 1, 1, 1, 1, 20])
    kspace = kspace_of(clean)
    kspace[:, 5] += (kspace[:, 5] != 0) * noise(0, 10, 80, 96) * 14 * clean.details["noise_std"]
    scan = Scan.from_arrays(kspace, clean.load_maps(0))
    whitened = reconstruct(replace(scan, noise=mix_coils(gains, clean.noise)))
    assert whitened.report["estimated"][0]["whitened"]
    plain = reconstruct(scan, corrections=False)
    assert ser(whitened.images, heart.images) > ser(plain.images, heart.images) + 2


@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_estimated_maps_point_the_true_way_inside_the_body(heart, pattern):
    scan = simulate(heart, pattern=pattern)
    agreement = abs(
        (estimate_maps(list(scan.frames_of(0)), scan.grid)[0].conj() * scan.load_maps(0)).sum(
            axis=0
        )
    )
    assert np.median(agreement[abs(heart.images[0, 0]) > 0.2]) > 0.995


def test_two_sparse_frames_of_a_moving_heart_give_maps_nearly_as_good_as_the_true_ones(heart):
    scan = simulate(heart, acceleration=5)
    given = ser(reconstruct(scan).images, heart.images)
    for frames in (2, 8):
        result = reconstruct(replace(scan, load_maps=None), calibration_frames=frames)
        assert ser(result.images, heart.images) > given - 1


def test_the_look_ahead_is_stated_and_settable(heart):
    kspace = kspace_of(simulate(heart, coils=4))
    report = reconstruct(Scan.from_arrays(kspace)).report
    assert not report["causal"] and "first 8 frames" in report["look_ahead"][0]
    whole, part = (
        reconstruct(Scan.from_arrays(k), calibration_frames=1) for k in (kspace, kspace[:2])
    )
    assert whole.report["causal"] and np.array_equal(whole.images[:, :2], part.images)


def test_fully_sampled_input_just_works(heart):
    result = reconstruct(Scan.from_arrays(kspace_of(simulate(heart, acceleration=1, snr=40))))
    assert result.report["causal"] and ser(result.images, heart.images) > 36


def test_many_coils_are_compressed_at_little_cost(truth):
    scan = simulate(truth, coils=32, acceleration=4, true_maps=False)
    few, all_ = reconstruct(scan), reconstruct(scan, virtual_coils=0)
    assert [each.report["estimated"][0]["coils_used"] for each in (few, all_)] == [12, 32]
    assert few.report["estimated"][0]["compression_energy_kept"] > 0.99
    assert ser(few.images, truth.images) > ser(all_.images, truth.images) - 0.5


def test_whitening_and_compression_together_leave_the_shading_alone(truth):
    scan = simulate(truth, coils=18, acceleration=2, snr=40, true_maps=False)
    scan = replace(scan, noise=(np.eye(18) + 0.15 * noise(1, 18, 18)) @ scan.noise)
    assert ser(reconstruct(scan).images, reconstruct(scan, virtual_coils=0).images) > 30
