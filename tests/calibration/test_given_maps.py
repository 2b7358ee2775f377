"""Given maps are a first estimate: fitted to the scan, checked, mended and refined."""

from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import FrameFilter, Scan, reconstruct
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.writing import write_maps
from mri_kfcs.operators import NonCartesianEncoding
from tests.scans import GRID, acquired, estimated, heart, scores
from tests.support import centred_fft, distance, kspace_of

Y, X = np.indices(GRID) / np.reshape(GRID, (2, 1, 1)) - 0.5


@pytest.fixture(scope="module")
def scan():
    return acquired(true_maps=True)


def with_maps(scan, maps):
    return replace(scan, load_maps=lambda _: maps.astype(np.complex64))


def moved(scan):
    """The true maps, two pixels off."""
    return np.pad(scan.load_maps(0), [(0, 0), (2, 0), (0, 0)], "edge")[:, :-2]


def ring(size, view):
    """Four smooth maps on a grid of ``size`` (y, x), of which ``view`` pixels are the FOV."""
    y, x = ((np.arange(n) - n // 2) / kept for n, kept in zip(size, view, strict=True))
    maps = 1 / (x + 1j * y[:, None] - 2 * 1j ** np.arange(4)[:, None, None]) ** 3
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def spokes(images, maps, side):
    """K-space (t, coil, spoke, sample) and its trajectory in cycles, for a FOV of ``side``."""
    angles = 1.9416 * np.arange(len(images) * 21).reshape(-1, 21, 1, 1)
    radii = (np.arange(2 * side)[:, None] - side) / (2 * side)
    points = radii * np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)
    kspace = [
        NonCartesianEncoding(maps, path) @ image.ravel()
        for image, path in zip(images, points, strict=True)
    ]
    return np.reshape(kspace, (len(images), 4, 21, -1)) * images.shape[-1] / side, points


@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_true_maps_stay_causal_and_lose_nothing_by_being_refined(pattern):
    scan = acquired(true_maps=True, pattern=pattern)
    refined, fixed = (reconstruct(scan, fixed_maps=each) for each in (False, True))
    assert refined.report["causal"] and estimated(refined, "maps") == "given"
    assert estimated(refined, "map_refinements") and not estimated(fixed, "map_refinements")
    assert scores(refined, scan).mean() > scores(fixed, scan).mean() - 0.1


def test_moved_maps_are_mended_and_the_report_says_what_that_waited_for(scan):
    result = reconstruct(with_maps(scan, moved(scan)))
    own = reconstruct(replace(scan, load_maps=None))
    assert scores(result, scan).mean() > scores(own, scan).mean() - 0.3
    assert not result.report["causal"] and "first 8 frames" in estimated(result, "maps")
    assert "replaced" in estimated(result, "maps") and "--maps" in result.report["warnings"][0]


def test_mended_maps_keep_the_phase_and_the_shading_that_were_given(scan):
    factor = 3 * (1 + X) * np.exp(4j * Y)
    maps = moved(scan)
    phase = np.exp(-1j * np.angle((scan.load_maps(0).conj() * maps).sum(axis=0)))
    images = reconstruct(with_maps(scan, maps * phase * factor)).images
    assert distance(images * factor, scan.load_truth().images) < 0.07


@pytest.mark.parametrize("option", [{"fixed_maps": True}, {"corrections": False}], ids=str)
def test_maps_can_be_kept_as_they_are(scan, option):
    given = with_maps(scan, moved(scan))
    result = reconstruct(given, **option)
    assert result.report["causal"] and not estimated(result, "map_refinements")
    assert distance(mri_kfcs.coil_maps(given, **option)[0, 0], moved(scan)) < 1e-5


def test_a_frame_filter_keeps_its_maps(scan):
    running = FrameFilter(moved(scan))
    for frame in scan.frames_of(0):
        running.step(frame)
    assert running.estimated()["map_refinements"] == 0


@pytest.mark.parametrize("name", ["m.cfl", "m.npy", "m.npz", "m.mat"])
def test_saved_maps_of_a_wrapped_scan_give_the_same_images(here, name):
    scan = Scan.from_arrays(kspace_of(acquired(view=0.75, coils=6)))
    write_maps(here / name, mri_kfcs.coil_maps(scan), scan)
    assert distance(reconstruct(scan, maps=name).images, reconstruct(scan).images) < 1e-3


@pytest.fixture(scope="module")
def wide():
    """A body that reaches past a FOV of 40 pixels, with the options that read it."""
    images = mri_kfcs.phantom((64, 64), 8).images[0]
    kspace, points = spokes(images, ring((64, 64), (40, 40)), 40)
    options = {"trajectory": points, "axes": "t,coil,y,x", "matrix": 40}
    return kspace, options, images[:, 12:52, 12:52]


def test_saved_maps_of_a_body_beyond_the_fov_give_the_same_images(here, wide):
    kspace, options, _ = wide
    scan = mri_kfcs.read(kspace, **options)
    write_maps(here / "m.cfl", mri_kfcs.coil_maps(scan), scan)
    own, given = reconstruct(scan), reconstruct(kspace, maps="m.cfl", **options)
    assert min(estimated(given, "grid")) > 40 and distance(given.images, own.images) < 0.01


def test_maps_of_the_fov_alone_are_continued_over_a_body_beyond_it(wide):
    kspace, options, truth = wide
    scan = mri_kfcs.read(kspace, maps=ring((40, 40), (40, 40)), **options)
    free, fixed = (reconstruct(scan, fixed_maps=each).images[0, 3:] for each in (False, True))
    assert distance(free, truth[3:]) < 0.5 * distance(fixed, truth[3:])


def test_maps_over_twice_a_radial_fov_are_cropped():
    maps = ring((40, 40), (40, 40))
    kspace, points = spokes(mri_kfcs.phantom((40, 40), 2).images[0], maps, 40)
    options = {"trajectory": 40 * points, "axes": "t,coil,y,x"}
    scan = mri_kfcs.read(kspace, maps=ring((80, 80), (40, 40)), **options)
    assert scan.grid == (40, 40) and "twice the scan's FOV" in scan.warnings[0]
    np.testing.assert_allclose(scan.load_maps(0), maps, atol=1e-6)
    same = mri_kfcs.read(kspace, maps=maps, **options)
    assert np.array_equal(scan.load_frame(0, 1).trajectory, same.load_frame(0, 1).trajectory)


@pytest.mark.parametrize(
    ("size", "view", "done"),
    [((24, 28), (24, 28), "resampled"), ((96, 112), (96, 112), "resampled"),
     ((48, 112), GRID, "cropped")],
)  # fmt: skip
def test_cartesian_maps_of_another_size_are_brought_to_the_grid(scan, size, view, done):
    read = mri_kfcs.read(Scan.from_arrays(kspace_of(scan)), maps=ring(size, view))
    assert done in read.warnings[0] and distance(read.load_maps(0), ring(GRID, GRID)) < 0.01


def test_maps_whose_fov_is_unclear_are_refused(scan):
    with pytest.raises(InputError, match=r"does not fit the scan.*FOV"):
        mri_kfcs.read(Scan.from_arrays(kspace_of(scan)), maps=ring((48, 40), GRID))


def test_nlinvs_maps_are_normalised_unless_they_are_fixed(here, scan):
    strength = 5 * (1.2 + np.cos(9 * X))
    maps = (scan.load_maps(0) * strength)[None, None]
    cfl.write_cfl(here / "m.cfl", maps, cfl.maps_axes(cfl.bart_axes()))
    with (here / "m.hdr").open("a") as header:
        header.write("# Command\nnlinv -i 10 kspace image m \n# Creator\nBART v0.8.00\n")
    read = mri_kfcs.read(Scan.from_arrays(kspace_of(scan)), maps="m.cfl")
    free, fixed = (reconstruct(read, fixed_maps=each).images for each in (False, True))
    assert "normalised" in read.warnings[0] and distance(free, fixed * strength) < 0.02


def test_the_fall_off_of_small_loops_is_undone():
    centres = 0.5 * 1j ** np.arange(4)[:, None, None]
    maps = 1j ** np.arange(4)[:, None, None] / (1 + (abs(X + 1j * Y - centres) / 0.06) ** 2) ** 1.5
    truth = heart(2).images
    scan = Scan.from_arrays(centred_fft(truth[0, :, None] * maps), maps)
    assert distance(reconstruct(scan, method="zero-filled").images, truth) < 1e-3
