"""Where samples truly lie: gradient delays of spirals, late echoes, and a body at the edge."""

from dataclasses import replace

import numpy as np
import pytest

from mri_kfcs import Frame, reconstruct
from mri_kfcs.calibration.arms import estimate_delays
from mri_kfcs.calibration.calibrate import SliceCalibration, calibrate
from mri_kfcs.calibration.extent import body_grid
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.calibration.spokes import delayed
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.options.settings import Settings
from tests.calibration.test_radial import with_gains
from tests.scans import GRID, acquired, edited, estimated, heart, scores

SIDE = 48
FOV = SIDE, SIDE
# In FOVs, over two of them.
Y, X = (np.mgrid[: 2 * SIDE, : 2 * SIDE] - SIDE) / SIDE


def disc(y, x, radius):
    return np.clip((radius - np.hypot(Y - y, X - x)) * SIDE, 0, 1)


HEAD = disc(0, 0, 0.38) + disc(0.1, -0.15, 0.1) - 0.7 * disc(-0.15, 0.1, 0.12)
NECK = disc(0.55, 0.1, 0.2)
COILS = np.array([0.5 + 0.5j, 0.5 - 0.5j, -0.5 + 0.5j, -0.5 - 0.5j])[:, None, None]
MAPS = np.exp(3j * (X * COILS.imag + Y * COILS.real) - 2 * abs(X + 1j * Y - COILS) ** 2)
LAGS, DELAYS = (1.5, 2.5), (-1.5, -2.5, 0)


def arms(turns=2.0, count=32, lags=(0, 0)):
    """(arm, sample, 2), which start at rest. Each gradient lags by so many samples."""
    times = np.maximum(np.arange(200) - np.array(lags)[:, None, None], 0) / 200
    radius = (np.hypot(times, 0.05) - 0.05) / 2
    x, y = radius * np.exp(2j * np.pi * (2 * turns * radius + 0.382 * np.arange(count)[:, None]))
    return np.stack([x.real, y.imag], axis=-1).astype(np.float32)


def measured(body, stated, true=None):
    """Eight frames through four coils, with some noise."""
    operator = NonCartesianEncoding(MAPS, stated if true is None else true)
    kspace = operator.matvec(body.ravel()).reshape(4, *stated.shape[:2])
    noise = np.random.default_rng(0).normal(0, 0.005, (*kspace.shape, 2)) @ [1, 1j]
    parts = zip(np.split(kspace + noise, 8, axis=1), np.split(stated, 8), strict=True)
    return [Frame(values.astype(np.complex64), trajectory=points) for values, points in parts]


def calibrated(frames, **settings):
    return calibrate(Receiver(4, FOV), frames, Settings(**settings))


def test_a_spirals_grid_grows_only_where_and_as_far_as_the_body_reaches():
    assert body_grid(measured(HEAD, arms()), FOV) == FOV
    assert body_grid(measured(disc(0, 0.15, 0.36), arms()), FOV) == (SIDE, 56)
    with_neck = measured(HEAD + NECK, arms())
    assert calibrated(with_neck).maps.shape[2:] in [(76, SIDE), (80, SIDE)]
    assert calibrated(with_neck, corrections=False).maps.shape[2:] == FOV


def test_samples_on_the_lattice_of_the_view_keep_its_grid():
    lattice = np.stack([X, Y], axis=-1)[SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2]
    assert body_grid(measured(HEAD + NECK, lattice), FOV) == FOV


def test_spokes_without_oversampling_widen_the_grid_only_by_its_room():
    angles = 0.618 * np.pi * np.arange(32)[:, None]
    spokes = (
        np.stack([np.cos(angles), np.sin(angles)], -1) * (np.arange(SIDE) / SIDE - 0.5)[:, None]
    )
    assert body_grid(measured(HEAD + NECK, spokes), FOV) == (56, SIDE)


@pytest.fixture(scope="module")
def late():
    return measured(HEAD, arms(), arms(lags=LAGS))


@pytest.mark.parametrize("turns", [2, 0], ids=["spiral", "spokes"])
@pytest.mark.parametrize("lags", [LAGS, (0, 0)], ids=str)
def test_delays_are_found_whatever_the_readouts_gains(turns, lags):
    frames = with_gains(measured(HEAD, arms(turns), arms(turns, lags=lags)))
    found = calibrated(frames).report["gradient_delays"]
    assert found == pytest.approx([-lags[0], -lags[1], 0], abs=0.12 if any(lags) else 0)


def test_a_delayed_arm_follows_its_own_path_and_waits_at_the_centre(late):
    moved = np.concatenate([delayed(frame, DELAYS).trajectory for frame in late])
    assert moved == pytest.approx(arms(lags=LAGS), abs=3e-4) and not moved[:, :2].any()


def test_a_spirals_delays_can_be_given_or_left_out(late):
    given = calibrated(late, gradient_delays="-1.5,-2.5,0")
    assert given.delays == DELAYS and not given.warning
    assert "gradient delays of -1.5,-2.5,0," in calibrated(late, gradient_delays="off").warning
    assert calibrated(late, corrections=False).delays is None


def test_given_maps_tell_the_delays_from_one_frame_and_misplaced_ones_tell_none(late):
    maps = MAPS[:, SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2]
    assert estimate_delays(late[:1], FOV, maps) == pytest.approx(DELAYS, abs=0.12)
    misplaced = np.roll(maps, (2, 3), (1, 2))
    assert estimate_delays(measured(HEAD, arms())[:1], FOV, misplaced) == (0, 0, 0)


def test_one_coil_noise_and_blank_centres_give_no_delays(late):
    one_coil = [replace(frame, kspace=frame.kspace[:1]) for frame in late]
    blank = [replace(frame, kspace=frame.kspace * (np.arange(200) > 3)) for frame in late]
    assert estimate_delays(one_coil, FOV) is None and estimate_delays(blank, FOV) is None
    assert not any(estimate_delays(measured(0 * HEAD, arms()), FOV) or ())


def test_each_echo_has_its_own_delays_and_the_first_ones_maps(late):
    shared = SliceCalibration(Receiver(4, FOV), Settings())
    first = shared.first(measured(HEAD, arms()), 0)
    second = shared.first(late, 0)
    assert first.delays == (0, 0, 0) and second.maps is first.maps
    assert second.report["gradient_delays"] == pytest.approx(DELAYS, abs=0.12)
    assert shared.first(measured(0.5 * HEAD, arms()), 0) is first


@pytest.mark.parametrize("shift", [5, -9])
def test_an_echo_off_its_stated_centre_tilts_the_phase_and_spares_the_magnitudes(shift):
    scan = acquired(heart(4))
    late = edited(scan, lambda frame: Frame(np.roll(frame.kspace, shift, -1), frame.mask))
    usual, result = reconstruct(scan), reconstruct(late)
    assert estimated(result, "echo_shift") == shift
    assert "echo_shift" not in usual.report["estimated"][0]
    assert scores(result, scan).mean() > scores(usual, scan).mean() - 2
    tilted = usual.images * np.exp(2j * np.pi * shift * (np.arange(GRID[1]) / GRID[1] - 0.5))
    assert np.linalg.norm(result.images - tilted) < 0.1 * np.linalg.norm(tilted)
