"""Phase wrap of any amount, contrast that changes at first, and maps that keep learning."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import KFCS, Frame, ImageSeries, reconstruct
from mri_kfcs.calibration.jsense import FittedFrame, refine_maps
from mri_kfcs.data import pack
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.simulation.acquire import coil_maps
from tests.scans import GRID, acquired, estimated, heart, scores
from tests.support import centred_fft, distance, noise

MAPS = coil_maps(4, GRID).astype(np.complex64)
MAPS /= np.linalg.norm(MAPS, axis=0)
FIXED_MAPS = KFCS(tuning={"map_interval": 0})


def still():
    return heart().images[0, 0]


def fitted(time, pattern, maps=MAPS, noise_std=0.0):
    """A frame of a still body through these maps, with the true image."""
    if pattern == "radial":
        angles = 1.94 * (12 * time + np.arange(12))[:, None]
        points = np.linspace(-0.5, 0.5, 112)[:, None] * np.stack(
            [np.cos(angles), np.sin(angles)], -1
        )
        kspace = (NonCartesianEncoding(maps, points) @ still()).reshape(4, 12, 112)
        return FittedFrame(Frame(kspace, trajectory=points), still(), 1.0)
    mask = np.broadcast_to((np.arange(GRID[0]) % 4 == time % 4)[:, None], GRID)
    kspace = centred_fft(maps * still()) + noise_std * noise(time, 4, *GRID)
    return FittedFrame(pack(Frame((kspace * mask).astype(np.complex64), mask)), still(), 1.0)


def unexplained(maps):
    """The share of the true coil images that lies outside these maps."""
    coils = MAPS * still()
    return distance(maps * (maps.conj() * coils).sum(axis=0), coils)


@pytest.mark.parametrize("pattern", ["lines", "radial"])
def test_a_step_mends_wrong_maps_and_keeps_their_phase_and_strength(pattern):
    wrong = MAPS + 0.15 * np.roll(MAPS, 1, axis=0) * np.cos(np.arange(GRID[1]) / 5)
    wrong *= np.exp(-1j * np.angle((MAPS.conj() * wrong).sum(axis=0))) / np.linalg.norm(
        wrong, axis=0
    )
    maps, change = refine_maps(CoilMaps(wrong), [fitted(time, pattern) for time in range(8)])
    assert unexplained(maps.values) < 0.5 * unexplained(wrong) and change > 0
    np.testing.assert_allclose(np.linalg.norm(maps.values, axis=0), 1, atol=1e-5)
    assert abs(np.angle((wrong.conj() * maps.values).sum(axis=0))).max() < 1e-5


def test_noise_hardly_enters_right_maps():
    noise_std = 0.1 * np.sqrt(np.mean(abs(still()) ** 2))
    frames = [fitted(time, "lines", noise_std=noise_std) for time in range(8)]
    # Maps of full detail would take up all the noise of the two measurements of each line.
    assert unexplained(refine_maps(CoilMaps(MAPS), frames)[0].values) < 0.1 * 0.1 * 3**0.5


@pytest.fixture(scope="module")
def loops():
    images = np.repeat(heart().images[:, :1], 28, axis=1)
    return acquired(ImageSeries(images), coils=8, loop_coils=True, acceleration=4, snr=40)


def test_learning_pays_under_wire_loops_with_no_jump_in_brightness_or_phase(loops):
    learned, fixed = reconstruct(loops), reconstruct(loops, method=FIXED_MAPS)
    assert estimated(learned, "map_refinements") > 2 and not estimated(fixed, "map_refinements")
    assert (scores(learned, loops) - scores(fixed, loops))[-8:].mean() > 1.5
    images = learned.images[0]
    steps = [np.vdot(a, b) / np.vdot(a, a) for a, b in pairwise(images)]
    np.testing.assert_allclose(steps, 1, atol=0.005)


def test_learning_is_causal_and_leaves_fixed_maps_alone(loops):
    whole, part = (reconstruct(replace(loops, frames=n)) for n in (18, 13))
    np.testing.assert_array_equal(whole.images[:, :13], part.images)
    fixed = reconstruct(acquired(true_maps=True), fixed_maps=True)
    assert estimated(fixed, "map_refinements") == 0


@pytest.mark.parametrize("fov", [1.0, 0.92, 0.85, 0.78, 0.7])
def test_any_amount_of_wrap_is_about_as_good_as_none(fov):
    scan, plain = (acquired(coils=8, view=each) for each in (fov, 1.0))
    result = reconstruct(scan)
    assert scores(result, scan).mean() > scores(reconstruct(plain), plain).mean() - 3
    assert not result.report["warnings"]


def test_a_body_clear_of_the_edge_gets_no_second_set():
    images = np.pad(heart().images, [(0, 0), (0, 0), (8, 8), (0, 0)])
    assert mri_kfcs.coil_maps(acquired(ImageSeries(images))).shape[1] == 1


def test_bright_first_frames_stay_out_of_the_maps():
    images = np.repeat(heart().images[:, :1], 8, axis=1)
    images[:, :3] = 4 * abs(images[:, :3]) ** 0.3 * np.exp(1j * np.angle(images[:, :3]))
    scan = acquired(ImageSeries(images), pattern="tgrappa", snr=40)
    assert unexplained(mri_kfcs.coil_maps(scan)[0, 0]) < 0.08
