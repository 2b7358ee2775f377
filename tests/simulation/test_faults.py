import pickle

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import Geometry, ImageSeries, simulate
from mri_kfcs.errors import SettingsError
from mri_kfcs.fourier import to_images
from mri_kfcs.simulation.acquire import coil_maps
from tests.support import distance, kspace_of, noise

CLEAN = {"acceleration": 1, "snr": 300, "coils": 3}


def seen(series, **faults):
    """(t, y, x): what a full, noiseless acquisition holds, through its true maps."""
    scan = simulate(series, **CLEAN, **faults)
    return (to_images(kspace_of(scan)) * scan.load_maps(0).conj()).sum(axis=1)


@pytest.mark.parametrize(("rows", "view", "lines"), [(20, 0.7, 14), (21, 0.6, 13), (21, 0.5, 11)])
def test_a_small_fov_measures_the_whole_body_on_wider_lines(rows, view, lines):
    body = noise(0, rows, 6)
    scan = simulate(ImageSeries(body[None, None]), view=view, true_maps=True, **CLEAN)
    y, ky = np.arange(rows) - rows // 2, (np.arange(lines) - lines // 2) / lines
    along_y = np.exp(-2j * np.pi * np.outer(ky, y)) / lines**0.5
    coils = coil_maps(3, (rows, 6)) * body
    measured = scan.load_frame(0, 0).kspace
    assert distance(to_images(measured, (-1,)), along_y @ coils) < 1e-5
    folded = np.linalg.norm(to_images(measured), axis=0)
    assert distance(scan.load_truth().images[0, 0], folded) < 1e-5
    sets = scan.load_maps(0).transpose(2, 3, 1, 0)
    pixels = to_images(measured).transpose(1, 2, 0)[..., None]
    assert distance(sets @ np.linalg.pinv(sets) @ pixels, pixels) < 1e-4


def test_fov_and_view_are_one_option(truth, run):
    mri_kfcs.write(truth, "cine.nii.gz")
    for flag in ("--fov", "--view"):
        run("simulate", "cine.nii.gz", "-o", "a.npz", flag, 0.75).succeeded()
        assert mri_kfcs.read("a.npz").grid == (36, 56)
        run("simulate", "cine.nii.gz", "-o", "a.npz", flag, 2).refused(flag, "0.5 to 1")
    assert simulate(truth, fov=0.75).grid == (36, 56)
    with pytest.raises(SettingsError, match="keep one"):
        simulate(truth, fov=0.75, view=0.8)


def test_spokes_are_delayed_and_see_the_body_outside_the_fov():
    body, affine = noise(1, 16, 20), np.diag([2.0, 3, 5, 1])
    delays = {"delay_x": 0.7, "delay_y": -1.2, "delay_xy": 0.3}
    series = ImageSeries(body[None, None], Geometry(affine=affine))
    scan = simulate(series, pattern="radial", view=0.75, **delays, **CLEAN)
    frame = scan.load_frame(0, 0)
    unit = -2 * frame.trajectory[:, :1]
    kx, ky = (frame.trajectory + unit @ [[0.7, 0.3], [0.3, -1.2]] / 30).reshape(-1, 2).T
    y, x = np.indices((16, 20)).reshape(2, -1) - [[8], [10]]
    waves = np.exp(-2j * np.pi * (np.outer(x, kx) + np.outer(y, ky))) / (12 * 15) ** 0.5
    wanted = (coil_maps(3, (16, 20)) * body).reshape(3, -1) @ waves
    assert distance(frame.kspace.reshape(3, -1), wanted) < 2e-3
    assert not frame.trajectory[:, 15].any() and scan.load_maps is None
    assert np.array_equal(scan.load_truth().images[0, 0], body[2:14, 3:18])
    assert np.array_equal(scan.geometry.affine @ [0, 0, 0, 1], affine @ [3, 2, 0, 1])


def test_tgrappa_lines_are_regular_and_together_complete(truth):
    masks = [
        frame.mask for frame in simulate(truth, pattern="tgrappa", acceleration=5).frames_of(0)
    ]
    assert all(set(np.diff(np.flatnonzero(mask[:, 0]))) == {5} for mask in masks)
    assert (sum(masks[1:]) == 1).all()


def test_fat_is_turned_and_water_is_not(truth):
    turned = np.where(truth.region("fat"), np.exp(2.5j), 1) * truth.images[0]
    assert distance(seen(truth, fat_phase=2.5), turned) < 1e-5
    plain = ImageSeries(truth.images)
    found = (seen(plain, fat_phase=np.pi) * truth.images[0].conj()).real < -1e-3
    assert found[truth.region("fat")].mean() > 0.6
    assert not found[truth.region("left_ventricle")].any()


def test_the_phase_drifts_and_swings_and_the_truth_follows():
    flat = ImageSeries(np.ones((1, 5, 9, 9), complex))
    faults = {"phase_drift": 0.1, "phase_swing": 0.5, "breath_frames": 4}
    images = seen(flat, **faults)
    np.testing.assert_allclose(np.angle(images[:, 4, 4]), [0, 0.6, 0.2, -0.2, 0.4], atol=1e-5)
    assert np.ptp(np.angle(images[1])) > 0.5
    assert distance(simulate(flat, **faults).load_truth().images[0], images) < 1e-5


def test_frames_and_the_noise_scan_share_the_correlation(truth):
    scan = simulate(truth, acceleration=1, coils=5, noise_correlation=0.6)
    added = kspace_of(scan) - kspace_of(simulate(truth, acceleration=1, coils=5, snr=300))
    of_frames, of_scan = (
        np.cov(each) / scan.details["noise_std"] ** 2
        for each in (np.moveaxis(added, 1, 0).reshape(5, -1), scan.noise)
    )
    np.testing.assert_allclose(np.diag(of_frames), 1, atol=0.04)
    np.testing.assert_allclose(abs(np.diag(of_frames, 1)), 0.6, atol=0.04)
    np.testing.assert_allclose(of_scan, of_frames, atol=0.1)


@pytest.mark.parametrize("pattern", ["golden", "radial"])
def test_a_spike_is_one_measured_sample(truth, pattern):
    clean = kspace_of(simulate(truth, pattern=pattern))
    added = kspace_of(simulate(truth, pattern=pattern, spike_frame=2, spike_size=3)) - clean
    [(time, row, column)] = np.argwhere(added.any(axis=1))
    assert time == 2 and clean[2, :, row, column].all()
    assert np.linalg.norm(added) == pytest.approx(3 * np.linalg.norm(clean[2], axis=0).max(), 1e-4)


def test_arms_are_delayed_and_off_resonance():
    body = noise(1, 16, 20)
    faults = {"delay_x": 2, "delay_y": -1, "off_resonance": 1500}
    scan = simulate(ImageSeries(body[None, None]), pattern="spiral", **faults, **CLEAN)
    frame = scan.load_frame(0, 0)
    samples = np.arange(frame.kspace.shape[2])
    kx = frame.trajectory[:, (samples + 2).clip(max=samples[-1]), 0, None]
    ky = frame.trajectory[:, (samples - 1).clip(min=0), 1, None]
    y, x = np.indices((16, 20)).reshape(2, -1) - [[8], [10]]
    cycles = kx * x + ky * y + np.outer(5e-6 * samples, scan.field_map[0])
    coils = (coil_maps(3, (16, 20)) * body).reshape(3, -1) / (16 * 20) ** 0.5
    wanted = np.einsum("cp,asp->cas", coils, np.exp(-2j * np.pi * cycles))
    assert distance(frame.kspace, wanted) < 2e-3
    assert scan.details["achieved_acceleration"] == 1 and not frame.trajectory[:, 0].any()


@pytest.mark.parametrize("pattern", ["golden", "radial", "spiral"])
def test_each_readout_has_one_gain_in_all_coils(truth, pattern):
    clean = simulate(truth, pattern=pattern, snr=300).load_frame(0, 1).kspace
    scan = simulate(truth, pattern=pattern, snr=300, eddy_phase=0.3, recovery=0.5)
    rows = clean.any(axis=(0, 2))
    clean, faulty = clean[:, rows], scan.load_frame(0, 1).kspace[:, rows]
    gains = (clean.conj() * faulty).sum(axis=(0, 2)) / (abs(clean) ** 2).sum(axis=(0, 2))
    assert distance(faulty, clean * gains[:, None]) < 1e-5
    assert (np.diff(abs(gains)) > 0).all() and abs(gains).mean() == pytest.approx(1, 1e-5)
    assert 0.3 < np.ptp(np.angle(gains)) <= 0.601


@pytest.mark.parametrize("pattern", ["golden", "spiral"])
def test_the_receivers_faults_add_to_the_same_noise(truth, pattern):
    scan = simulate(truth, pattern=pattern)
    clean = kspace_of(scan)

    def added(**fault):
        """(readout, coil, sample), in units of the noise."""
        change = kspace_of(simulate(truth, pattern=pattern, **fault)) - clean
        return np.moveaxis(change, 1, 2)[clean.any(axis=(1, 3))] / scan.details["noise_std"]

    tone = added(interference=3)
    assert tone.std() == pytest.approx(3, 0.01) and abs(tone[:, 0, 0].mean()) < 2
    assert np.linalg.svd(tone.reshape(len(tone), -1))[1][1] < 1e-3 * np.linalg.norm(tone)
    channel = added(noisy_channel=5)
    assert channel[:, 0].std() == pytest.approx(4, 0.05) and not channel[:, 1:].any()
    assert 6 <= np.count_nonzero(added(spike_rate=2).any(axis=1)) <= 20


def test_sets_share_their_lines_but_not_their_noise():
    scan = simulate(mri_kfcs.phantom((24, 24), 1, flow=0), acceleration=3, true_maps=False)
    first, second = scan.load_frame(0, 0), pickle.loads(pickle.dumps(scan)).load_frame(1, 0)
    assert np.array_equal(first.mask, second.mask) and scan.load_maps is None
    assert 0.01 < distance(first.kspace, second.kspace) < 0.1


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"delay_x": 1}, "--pattern radial"),
        ({"off_resonance": 50}, "--pattern spiral"),
        ({"pattern": "tgrappa", "acceleration": 2.5}, "whole"),
        ({"spike_frame": 6}, "below 6"),
        ({"view": 0.3}, "from 0.5 to 1"),
    ],
)
def test_a_fault_that_would_not_happen_is_refused(truth, faults, words):
    with pytest.raises(SettingsError, match=words):
        simulate(truth, **faults)


def test_the_command_writes_the_truth_of_a_folded_view(truth, run, here):
    mri_kfcs.write(truth, "cine.nii")
    words = "simulate cine.nii -o scan.npz --view 0.75 --acceleration 1 --snr 300 --truth"
    run(*words.split(), "cine.nii").refused("cine.nii")
    assert not (here / "scan.npz").exists()
    run(*words.split(), "true.nii").succeeded()
    folded = np.linalg.norm(to_images(kspace_of(mri_kfcs.read("scan.npz"))), axis=1)
    assert folded.shape == (6, 36, 56)
    assert distance(mri_kfcs.read_images("true.nii").images[0], folded) < 1e-5
