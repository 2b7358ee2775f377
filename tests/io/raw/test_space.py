"""Where a spot comes out: Fourier signs, trajectories' units, and 3-D scans."""

import numpy as np
import pytest

from mri_kfcs import read
from mri_kfcs.errors import InputError
from mri_kfcs.io.raw.opening import is_siemens
from tests.io.raw.scanner import (
    AXIAL,
    REFERENCE,
    brightest,
    described,
    grid,
    opened,
    signal,
    spokes,
)
from tests.io.saving import lines, readout, save_mrd
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("here")
SIGNS = [("", 1), ("Siemens", -1)]


@pytest.mark.parametrize(("vendor", "sign"), SIGNS)
def test_a_spot_lies_where_it_is_with_either_fourier_sign(vendor, sign):
    kspace = signal(sign * grid((20, 15), (200, 150)), {(30, -50): 1}, 6)[None, None]
    document = described((20, 15), fov=(200, 150), vendor=vendor)
    save_mrd("a.h5", document, lines(kspace, position=(1, 2, 3), **AXIAL))
    np.testing.assert_allclose(brightest(read("a.h5")), (31, -48, 3), atol=1e-3)
    assert is_siemens("a.h5") == bool(vendor) and not is_siemens("missing.h5")


def test_the_air_in_a_measured_siemens_phantom_is_anterior():
    file = ROOT.parent / "shared/data/raw/siemens_gre.dat"
    if not file.exists():
        pytest.skip("the real scans are not part of the project")
    scan = read(file)
    image = abs(np.fft.fftshift(np.fft.ifft2(scan.load_frame(0, 0).kspace), (1, 2))).sum(axis=0)
    filled = (image > 0.4 * np.percentile(image, 90)).sum(axis=1)
    ends = filled[filled > 25][[1, -2]]  # The air cuts the disc off, so it starts with a wide row.
    assert (ends[0] > ends[1]) == (scan.geometry.affine[1, 1] < 0)


K = spokes(40, 48, 0.1)  # Cycles a millimetre, for 24 pixels over 120 mm.


def radial(factor, matrix=24, kind="radial", encoded=48, view=240, **options):
    data = signal(K, {(30, -15): 1}, 4)
    points = (factor * K).astype(np.float32)
    readouts = [readout(data[None, n], n, (), points[n], **AXIAL) for n in range(len(K))]
    document = described((encoded, 40), (matrix, matrix), (view, 120), (120, 120), kind=kind)
    return opened(document, readouts, **options)


UNITS = {"cycles": 5, "radians": 10 * np.pi, "grid": 120, "encoded": 240, "1/m": 1000, "1/mm": 1}


@pytest.mark.parametrize("matrix", [16, 24, 40])
@pytest.mark.parametrize("units", UNITS)
def test_the_header_tells_a_trajectorys_units_for_any_image_matrix(units, matrix):
    scan = radial(UNITS[units], matrix)
    assert scan.details["trajectory_units"] == units and not scan.details["warnings"]
    points, wanted = scan.load_frame(0, 0).trajectory, K * 120 / matrix
    np.testing.assert_allclose(points, wanted[:, abs(wanted[0, :, 0]) < 0.5001], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"kind": "cartesian"}, "says Cartesian"),
        ({"view": 120}, "does not suit"),
        ({"encoded": 5000}, "does not suit"),
    ],
)
def test_spokes_under_a_careless_header_show_the_spot_in_its_place(changes, warning):
    scan = radial(5, **changes)
    assert [warning in each for each in scan.details["warnings"]] == [True]
    np.testing.assert_allclose(brightest(scan), (30, -15, 0), atol=1e-3)


def test_matrix_changes_the_pixels_of_a_radial_file_and_is_named_on_a_cartesian_one():
    radial(5)
    scan = read("a.mrd", matrix=40)
    assert (scan.grid, scan.geometry.voxel_size) == ((40, 40), (3, 3, 5))
    np.testing.assert_allclose(brightest(scan), (30, -15, 0), atol=1e-3)
    flat = opened(described((8, 8)), lines(np.ones((1, 1, 8, 8))), matrix=40)
    assert "--matrix is ignored" in flat.details["warnings"][0]


@pytest.mark.parametrize(("factor", "matrix"), [(5, 32), (120, 40), (1000, None)])
def test_a_trajectory_from_another_file_keeps_the_geometry_true(factor, matrix):
    np.save("k.npy", factor * K)
    readouts = [readout(each[None], **AXIAL) for each in signal(K, {(30, -15): 1}, 4)]
    document = described((48, 24), (24, 24), (240, 120), (120, 120))
    scan = opened(document, readouts, trajectory="k.npy", matrix=matrix)
    np.testing.assert_allclose(brightest(scan), (30, -15, 0), atol=1e-3)


@pytest.mark.parametrize(("units", "factor"), [("1/mm", 1), ("1/m", 1000)])
def test_an_arrays_physical_trajectory_needs_the_pixel_size(units, factor):
    np.save("k.npy", factor * K), np.save("d.npy", signal(K, {(30, -15): 1}, 4))
    options = {"axes": "y,x", "trajectory": "k.npy"}
    assert f"in {units}, give" in read("d.npy", **options).details["warnings"][0]
    with pytest.raises(InputError, match="--voxel-size"):
        read("d.npy", trajectory_units=units, **options)
    scan = read("d.npy", voxel_size="5,5,5", **options)
    np.testing.assert_allclose(scan.load_frame(0, 0).trajectory, 5 * K, atol=1e-6)


def slab(*sizes, **details):
    """Eight partitions over 80 mm, of which 60 are wanted."""
    text = described(*sizes, **details).replace(
        "<z>5</z></fieldOfView_mm></enc", "<z>80</z></fieldOfView_mm></enc"
    )
    return text.replace("<z>5</z></fieldOfView_mm>", "<z>60</z></fieldOfView_mm>")


@pytest.mark.parametrize(("vendor", "sign"), SIGNS)
@pytest.mark.parametrize("step", [1, 5], ids=["whole", "sparse in ky and kz"])
def test_a_cartesian_volume_has_its_spot_in_place(vendor, sign, step):
    kspace = signal(sign * grid((10, 12, 8), (100, 120, 80)), {(30, -20, 20): 1}, 5)
    readouts = [
        readout(kspace[None, z, y], y, kspace_encode_step_2=z, position=(0, 0, 7), **AXIAL)
        for z, y in np.ndindex(8, 12)
        if (z + 2 * y) % step != 1
    ]
    scan = opened(slab((10, 12, 8), fov=(100, 120), vendor=vendor), readouts)
    assert scan.details["decoupled_along"] == ("kz" if step == 1 else "kx")
    np.testing.assert_allclose(brightest(scan), (30, -20, 27), atol=1e-3)


def test_a_volumes_reference_scan_is_centred_along_both_axes():
    kspace = signal(grid((10, 12, 8), (100, 120, 80)), {(0, 0, 0): 1}, 9)
    block = [
        readout(kspace[None, z + 2, y + 3], y, [REFERENCE], kspace_encode_step_2=z)
        for z, y in np.ndindex(4, 6)
    ]
    scan = [
        readout(kspace[None, z, 2 * y], 2 * y, kspace_encode_step_2=z) for z, y in np.ndindex(8, 6)
    ]
    found = opened(slab((10, 12, 8), mode="separate"), block + scan).load_frame(3, 0).calibration
    wanted = kspace[2:6, 3:9].sum(axis=0) / 8**0.5
    np.testing.assert_allclose(found.kspace[0, 3:9], wanted, atol=1e-5)


def stars(counted, kz=None):
    kz = (np.arange(8) - 4) / 80 if kz is None else kz
    for n, z in np.ndindex(len(K), 8):
        k = np.column_stack([K[n], np.full(48, kz[z])])
        points = (5 * k[:, : 2 if counted else 3]).astype(np.float32)
        data = signal(k, {(30, -15, -20): 1}, 4)[None]
        yield readout(data, n, (), points, kspace_encode_step_2=z * counted, **AXIAL)


STACK = slab((48, 40, 8), (24, 24), (240, 120), (120, 120), kind="radial")


@pytest.mark.parametrize("counted", [True, False], ids=["by counter", "by trajectory"])
def test_a_continuous_stack_of_stars_is_cut_and_split_into_planes(counted):
    scan = opened(STACK, stars(counted), spokes_per_frame=20)
    assert (scan.slices, scan.frames, scan.geometry.volume) == (6, 2, True)
    np.testing.assert_allclose(brightest(scan), (30, -15, -20), atol=1e-3)


def test_a_trajectory_without_planes_is_refused_by_name():
    with pytest.raises(InputError, match="kz are not evenly spaced"):
        opened(STACK, stars(False, np.array([-4, -2.7, -2, -1, 0, 1.4, 2, 3]) / 80))
    ball = [np.column_stack([k, k[:, 0]]).astype(np.float32) for k in 5 * K]
    with pytest.raises(InputError, match="no axis is fully sampled"):
        opened(STACK, [readout(np.ones((1, 48)), 0, (), points) for points in ball])
