"""``convert``, and ``simulate`` on k-space."""

import subprocess
from dataclasses import replace
from pathlib import Path

import ismrmrd
import numpy as np
import pytest
import scipy.io

import mri_kfcs
from mri_kfcs import read, read_images
from mri_kfcs.io.writing import convert_scan, write_scan
from mri_kfcs.simulation.acquire import coil_maps
from tests.io.raw.scanner import AXIAL, REFERENCE, described
from tests.io.saving import PATIENT, header, lines, oversampled, readout, save_mrd
from tests.scans import edited
from tests.support import centred_fft, distance, kspace_of, needs_program, noise

NOISE, LAST_IN_SLICE = ismrmrd.ACQ_IS_NOISE_MEASUREMENT, ismrmrd.ACQ_LAST_IN_SLICE
IMAGES = mri_kfcs.phantom((24, 16), 3).images[0]
KSPACE = centred_fft(IMAGES[:, None] * coil_maps(3, (24, 16))).astype(np.complex64)


@pytest.fixture
def full(here):
    """Siemens, with readout and phase oversampling, noise, a reference scan and two slices."""
    document = described(
        (32, 24), (16, 20), (400, 240), (200, 200), vendor="Siemens", mode="separate"
    )
    wide = oversampled(KSPACE)
    readouts = [readout(0.01 * noise(0, 3, 64), flags=[NOISE])]
    for number in (0, 1):
        where = {"slice": number, "position": (0, 0, -8 * number), **AXIAL}
        readouts += [readout(3 * wide[0, :, n], n, [REFERENCE], **where) for n in range(8, 16)]
        readouts += lines(wide * (1 + number), **where)
        readouts[-1].set_flag(LAST_IN_SLICE)
    return save_mrd(here / "full.h5", document, readouts)


def test_a_raw_scan_loses_lines_and_keeps_all_else(run, full):
    ran = run("simulate", full, "-o", "a.h5", "--acceleration", 3, "--truth", "t.nii").succeeded()
    whole, part, wanted = read(full), read("a.h5"), mri_kfcs.simulate(full, acceleration=3)
    assert "acceleration 3.00" in ran.out and "not copied" not in ran.out
    for index in (0, 1):
        kept = kspace_of(part, index) != 0
        assert kept.any(axis=(1, 3)).sum(axis=1).tolist() == [8] * 3
        assert distance(kspace_of(part, index), kspace_of(whole, index) * kept) < 1e-6
        assert np.array_equal(kept, kspace_of(wanted, index) != 0)
    assert part.load_frame(0, 0).calibration.samples == 8 * 16
    assert np.array_equal(part.noise, whole.noise)
    assert np.array_equal(part.geometry.affine, whole.geometry.affine)
    with ismrmrd.Dataset("a.h5", mode="r") as file:
        assert PATIENT in file.read_xml_header().decode()
        copied = list(map(file.read_acquisition, range(file.number_of_acquisitions())))
    assert sum(each.is_flag_set(LAST_IN_SLICE) for each in copied) == 2
    truth = read_images("t.nii").images
    assert distance(truth[0] / truth[0].max(), abs(IMAGES[:, 2:22]) / abs(IMAGES).max()) < 1e-4
    assert distance(abs(mri_kfcs.reconstruct(full, method="zero-filled").images), truth) < 0.05


def test_a_part_of_it_is_written_anew_and_that_is_said(run, full):
    ran = run("simulate", full, "-o", "a.h5", "--acceleration", 2, "--slice", 1).succeeded()
    wanted = mri_kfcs.simulate(full, acceleration=2, slice=1)
    assert "not copied" in ran.out and distance(kspace_of(read("a.h5")), kspace_of(wanted)) < 1e-6
    np.testing.assert_allclose(read("a.h5").geometry.affine[:, :2], wanted.geometry.affine[:, :2])


def test_the_reference_stays_dark_where_given_maps_fade():
    maps = 3 * coil_maps(3, (24, 16)) * np.minimum(1, 1e-3 ** (5.0 - np.arange(16)))
    scan = mri_kfcs.Scan.from_arrays(KSPACE, maps)
    wanted = abs(mri_kfcs.reconstruct(scan, method="zero-filled").images)
    assert distance(mri_kfcs.simulate(scan, acceleration=2).load_truth().images, wanted) < 0.01


@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.cfl"])
def test_the_reference_is_on_the_grid_that_recon_gives(run, full, name):
    words = "--acceleration", 1, "--slice", 1, "--truth", "t.nii"
    run("simulate", full, "-o", name, *words).succeeded()
    images = mri_kfcs.reconstruct(name, method="zero-filled")
    assert mri_kfcs.compare(images, "t.nii").overall["ser_db"] > 25


def test_partial_fourier_and_zero_filling_stay_as_they_are(run):
    kspace = KSPACE * (abs(np.arange(24) - 13.5) < 6)[:, None]  # Lines 8 to 19.
    scipy.io.savemat("cine.mat", {"kspace_full": kspace.T[:, :, :, None]})
    words = "simulate cine.mat -o a.npz --pattern tgrappa --acceleration 3"
    assert "acceleration 3.00" in run(*words.split()).succeeded().out
    assert np.array_equal(kspace_of(read("a.npz")).any(axis=0), kspace.any(axis=0))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("full.h5 --coils 4", "leave out --coils"),
        ("full.h5 --pattern radial", "cannot become spokes"),
        ("late.h5", "frame 2 has 192 of 368 samples"),
        ("spokes.h5", "only Cartesian"),
        ("full.h5 --truth full.h5", "no output format"),
    ],
)
def test_what_holds_no_reference_is_refused(run, here, words, cause):
    save_mrd("full.h5", header((16, 24)), lines(KSPACE))
    save_mrd("late.h5", header((16, 24)), lines(KSPACE)[:48] + lines(KSPACE)[48::2])
    write_scan(mri_kfcs.simulate(IMAGES, pattern="radial", coils=1), "spokes.h5")
    run("simulate", "-o", "a.h5", "--truth", "t.npy", *words.split()).refused(cause)
    assert len(list(here.iterdir())) == 3


@pytest.mark.parametrize("name", ["k.cfl", "k.npz", "k.mat"])
def test_converted_kspace_is_the_scans_with_its_noise_and_its_reference(run, full, name):
    ran, scan = run("convert", full, "-o", name).succeeded(), read(full)
    back = read(name)
    assert "middle 16 x 20" in ran.out and not back.details["warnings"]
    assert all(np.array_equal(kspace_of(back, i), kspace_of(scan, i)) for i in (0, 1))
    if name == "k.cfl":
        stored = {n: np.fromfile(f"k_{n}.cfl", np.complex64) for n in ("noise", "calibration")}
        assert Path("k_noise.hdr").read_text().split()[2:] == ["64", "1", "1", "3"]
    else:
        stored = dict(np.load(name)) if name == "k.npz" else scipy.io.loadmat(name)
        corner = back.geometry.affine @ [0, 2, 0, 1]
        np.testing.assert_allclose(corner, scan.geometry.affine[:, 3])
    order = "F" if name == "k.mat" else "C"
    reference = [scan.load_frame(index, 0).calibration.kspace for index in (0, 1)]
    assert np.array_equal(stored["noise"].ravel(order), scan.noise.ravel())
    assert np.array_equal(stored["calibration"].ravel(order), np.ravel(reference))


@pytest.mark.parametrize("name", ["k.cfl", "k.npz", "k.mat"])
def test_spokes_come_back_with_their_maps_though_a_frame_has_fewer(here, name):
    scan = edited(
        mri_kfcs.simulate(IMAGES[:, 4:20], pattern="radial", acceleration=2, coils=2),
        lambda f: replace(f, kspace=f.kspace[:, :5], trajectory=f.trajectory[:5]),
        [1],
    )
    convert_scan(scan, Path(name))
    beside = {"maps": "k_maps.cfl", "trajectory": "k_trajectory.cfl"} if name == "k.cfl" else {}
    back = read(name, **beside)
    assert np.array_equal(back.load_maps(0), scan.load_maps(0))
    for own, wanted in zip(back.frames_of(0), scan.frames_of(0), strict=True):
        assert np.array_equal(own.kspace, wanted.kspace)
        np.testing.assert_allclose(own.trajectory, wanted.trajectory, atol=1e-6)


def test_bart_reconstructs_converted_spokes_and_whitens_with_their_noise(run):
    needs_program("bart")
    truth = mri_kfcs.phantom((24, 24), 2)
    scan = mri_kfcs.simulate(
        truth, pattern="radial", acceleration=1, coils=2, noise_correlation=0.8
    )
    convert_scan(scan, Path("k.cfl"))
    for line in ("pics -S -i 30 -t k_trajectory k k_maps out", "whiten k_noise k_noise white"):
        subprocess.run(["bart", *line.split()], check=True, capture_output=True)
    assert mri_kfcs.compare("out.cfl", truth, fit_scale=True).overall["ser_db"] > 12
    white = np.fromfile("white.cfl", np.complex64).reshape(2, -1)
    assert abs(np.corrcoef(white)[0, 1]) < 0.05 < abs(np.corrcoef(scan.noise)[0, 1])


def test_a_conversion_that_would_do_harm_is_refused(run, here, scan):
    write_scan(scan, "k_noise.cfl")
    np.save("images.npy", abs(IMAGES))
    before = sorted(here.iterdir())
    run("convert", "k_noise.cfl", "-o", "k.h5").refused("k.h5", ".cfl, .npz, .mat")
    run("convert", "k_noise.cfl", "-o", "k_noise.cfl").refused("that is an input")
    run("convert", "images.npy", "--axes", "t,y,x", "-o", "a.cfl").refused("images, not k-space")
    assert sorted(here.iterdir()) == before
