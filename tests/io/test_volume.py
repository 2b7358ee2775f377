"""3-D k-space over time, made here with NumPy's FFT from a body with no symmetry."""

import subprocess
import tempfile
import tracemalloc
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import Frame, Geometry, KfcsError, Scan, read, reconstruct
from mri_kfcs.io.volume import decouple
from tests.support import centred_fft, distance, needs_program, noise

pytestmark = pytest.mark.usefixtures("here")
AXES = "t,coil,kz,y,x"
SPACE = -3, -2, -1


def body(shape=(7, 10, 12), frames=3):
    """(t, z, y, x)."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    blobs = [
        np.exp(-4 * ((z - 0.3) ** 2 + (y + 0.2 * t) ** 2 + (x - 0.2) ** 2)) for t in range(frames)
    ]
    return np.array(blobs) * np.exp(1j * (z + 2 * y - x)) + 0.01 * noise(0, frames, *shape)


def maps_for(shape):
    maps = 1 + 0.3 * noise(1, 2, *shape)
    return maps / np.linalg.norm(maps, axis=0)


def sampled(truth, whole):
    """K-space (t, coil, kz, y, x) of which only the axis ``whole`` has no gaps."""
    mask = np.random.default_rng(2).random((len(truth), 1, *truth.shape[1:])) < 0.6
    mask = mask.take([0], 2 + whole)
    return centred_fft(truth[:, None] * maps_for(truth.shape[1:]), SPACE) * mask


def zero_filled(kspace):
    """(z, t, y, x)."""
    coils = centred_fft(kspace.conj(), SPACE).conj()
    return (coils * maps_for(kspace.shape[2:]).conj()).sum(axis=1).swapaxes(0, 1)


def given(kspace, **options):
    maps = maps_for(kspace.shape[2:])
    return read(kspace, axes=AXES, maps=maps, maps_axes="coil,z,y,x", **options)


@pytest.mark.parametrize("shape", [(7, 10, 12), (6, 9, 11)])
@pytest.mark.parametrize(("whole", "name"), [(0, "kz"), (1, "ky"), (2, "kx")])
def test_any_whole_axis_gives_the_same_volume(shape, whole, name):
    kspace = sampled(body(shape), whole)
    scan = given(kspace, voxel_size=(1, 2, 3))
    result = reconstruct(scan, method="zero-filled")
    assert distance(result.images, zero_filled(kspace)) < 1e-5
    assert scan.shape == result.images.shape and scan.geometry.volume
    assert result.geometry.voxel_size == (1, 2, 3)
    about = result.report["input"]
    assert (about["decoupled_along"], about["slices"]) == (name, shape[0])
    assert about["matrix"] == [shape[2], shape[1]] and not scan.details["warnings"]


@pytest.mark.parametrize("whole", [0, 2])
def test_a_slice_is_one_along_z_whatever_the_planes_are(whole):
    kspace = sampled(body(), whole)
    part = reconstruct(given(kspace, slice=(4, 1), frames="1:"), method="zero-filled")
    assert distance(part.images, zero_filled(kspace)[[4, 1], 1:]) < 1e-5


def test_the_filter_beats_zero_filling_and_its_error_bars_are_turned_too():
    truth = body((12, 16, 5), 4)
    kspace = sampled(truth, 2)
    kspace[:, :, 4:8, 6:10] = centred_fft(truth[:, None] * maps_for((12, 16, 5)), SPACE)[
        ..., 4:8, 6:10, :
    ]
    result, wanted = reconstruct(given(kspace), uncertainty=True), truth.swapaxes(0, 1)
    assert distance(result.images, wanted) < 0.8 * distance(zero_filled(kspace), wanted)
    assert result.uncertainty.images.shape == wanted.shape


def test_no_whole_axis_is_refused_by_name():
    kspace = centred_fft(body()[:, None], SPACE)
    kspace *= np.random.default_rng(0).random(kspace.shape) < 0.7
    with pytest.raises(KfcsError, match=r"no axis of this 3-D k-space is fully sampled"):
        read(kspace, axes=AXES)


def test_a_dense_first_frame_does_not_decide_the_axis():
    kspace = sampled(body(), 2)
    kspace[0] = centred_fft(body()[0] * maps_for((7, 10, 12)), SPACE)
    assert given(kspace).details["decoupled_along"] == "kx"


def test_a_partial_echo_is_filled_with_zeros_and_a_warning():
    kspace = sampled(body(), 2)
    kspace[..., :3] = 0
    result = reconstruct(given(kspace), method="zero-filled")
    assert distance(result.images, zero_filled(kspace)) < 1e-5
    assert "only 75% of kx" in result.report["warnings"][0]


def test_a_centre_in_the_corner_is_so_along_kz_too():
    kspace = sampled(body(), 0)
    scan = given(np.fft.ifftshift(kspace, SPACE), centre="corner")
    assert distance(reconstruct(scan, method="zero-filled").images, zero_filled(kspace)) < 1e-5


def test_planes_where_the_maps_are_zero_stay_empty():
    kspace, maps = sampled(body(), 2), maps_for((7, 10, 12))
    maps[..., :2] = 0
    found = reconstruct(kspace, axes=AXES, maps=maps, maps_axes="coil,z,y,x", method="zero-filled")
    assert not found.images[..., :2].any()
    assert distance(found.images[..., 2:], zero_filled(kspace)[..., 2:]) < 1e-5


def test_a_stack_of_stars_is_its_planes():
    planes, k = noise(0, 5, 2, 2, 6, 16), np.arange(-8, 8) / 16
    points = k * np.exp(2j * np.arange(12)).reshape(2, 6, 1)
    options = {"axes": "kz,t,coil,y,x", "trajectory": points}
    scan = read(centred_fft(planes, (0,)), **options)
    assert distance([[f.kspace for f in scan.frames_of(z)] for z in range(5)], planes) < 1e-5
    assert distance(scan.load_frame(3, 1).trajectory @ [1, 1j], points[1]) < 1e-6
    turned = points * np.exp(1j * np.arange(5))[:, None, None, None]
    with pytest.raises(KfcsError, match="different trajectories"):
        read(planes, **options | {"trajectory": turned})


def partitions(kspace, affine, kept):
    """As a reader of raw data hands them over: with oversampling and a reference scan."""
    frames, coils, depth, ny, nx = kspace.shape

    def load_frame(z, time):
        reference = Frame.from_kspace(2 * kspace[0, :, z]) if time == 0 else None
        return replace(Frame.from_kspace(kspace[time, :, z]), calibration=reference)

    return Scan(
        source="slab",
        slices=depth,
        frames=frames,
        coils=coils,
        grid=(ny, nx),
        image_shape=kept[1:],
        load_frame=load_frame,
        load_maps=lambda z: maps_for((depth, ny, nx))[:, z],
        geometry=Geometry((2, 3, 4), affine),
        details={"partitions": depth, "partitions_kept": kept[0], "warnings": []},
    )


@pytest.mark.parametrize("whole", [0, 1, 2])
def test_each_voxel_keeps_its_place_in_the_planes_and_in_the_volume(whole):
    affine = np.array([[0, 3, 0, 5], [-2, 0, 0, 6], [0, 0, 4, 7], [0, 0, 0, 1.0]])
    kspace = sampled(body(), whole)
    scan, planes = decouple(partitions(kspace, affine, (5, 8, 6))), {}
    result = reconstruct(
        scan,
        method="zero-filled",
        on_frame=lambda done: planes.update({(done.slice, done.time): done.estimate.image}),
    )
    assert distance(result.images, zero_filled(kspace)[1:6, :, 1:9, 3:9]) < 1e-5
    np.testing.assert_array_equal(result.geometry.affine, affine)
    x, y, z, _ = np.linalg.solve(affine, scan.geometry.plane(3) @ [1, 2, 0, 1]).round().astype(int)
    assert planes[3, 1][2, 1] == result.images[z, 1, y, x]
    first = scan.load_frame(2, 0)
    assert distance(first.calibration.kspace, 2 * first.kspace) < 1e-6


@pytest.mark.parametrize("whole", [0, 2])
@pytest.mark.parametrize("name", ["m.cfl", "m.npy", "m.mat"])
def test_a_volumes_maps_are_saved_and_given_back(run, whole, name):
    kspace = sampled(body(), whole)
    np.save("k.npy", kspace), np.save("true.npy", maps_for((7, 10, 12)))
    common = "recon", "k.npy", "--axes", AXES, "--method", "zero-filled", "-o", "a.npy"
    run(*common, "--maps", "true.npy", "--save-maps", name, "--slice", "2:5").succeeded()
    run(*common, "--maps", name, "--slice", "2:5").succeeded()
    assert distance(np.load("a.npy"), zero_filled(kspace)[2:5]) < 1e-5


def test_barts_volume_comes_back_in_its_dimensions(run):
    needs_program("bart")
    for line in ("phantom -3 -x 20 all", "extract 2 4 15 all image", "fft -u 7 image k"):
        subprocess.run(["bart", *line.split()], check=True, capture_output=True)
    for output in ("out", "out.nii"):
        run("recon", "k", "-o", output, "--method", "zero-filled").succeeded()
    subprocess.run(["bart", "nrmse", "-t", "1e-5", "image", "out"], check=True, capture_output=True)
    assert nib.load("out.nii").shape == (20, 20, 11, 1)
    assert mri_kfcs.compare("out.nii", "image").overall["nmse"] < 1e-9


def test_memory_does_not_grow_with_the_frames():
    def peak(frames):
        np.save("k.npy", np.tile(noise(0, 1, 2, 8, 32, 32), (frames, 1, 1, 1, 1)))
        tracemalloc.start()
        read("k.npy", axes=AXES, centre="middle").load_frame(0, 0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(8) * 1.5 > peak(32)


def test_no_room_for_the_planes_is_said(monkeypatch, here):
    monkeypatch.setattr(tempfile, "tempdir", str(here / "missing"))
    with pytest.raises(KfcsError, match="TMPDIR"):
        reconstruct(given(sampled(body(), 0)))


def test_planes_in_air_draw_no_warning_and_rows_get_no_gains():
    truth = body((16, 24, 6))
    truth[..., :2] = 0
    kspace = centred_fft(truth[:, None] * maps_for(truth.shape[1:]), SPACE)
    kspace = (kspace + 0.01 * noise(3, *kspace.shape)) * (sampled(truth, 2) != 0)
    report = reconstruct(kspace, axes=AXES).report
    assert not any("no frame shows signal" in warning for warning in report["warnings"])
    assert not any(report["readout_gain"] + report["provisional_frames"])
