import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import Geometry, ImageSeries
from mri_kfcs.data import Label
from mri_kfcs.errors import InputError
from mri_kfcs.io.writing import write_scan
from tests.support import noise, ser

SPIRAL = {"pattern": "spiral", "coils": 2}


def scan_of(slices, labels=None, **sampling):
    series = ImageSeries(noise(0, slices, 2, 12, 16), Geometry(labels=labels))
    return mri_kfcs.simulate(series, **SPIRAL | sampling)


def planes_of(scan):
    return [scan.load_frame(at, 1).off_resonance.field_map[0, 0] for at in range(scan.slices)]


def numbered(count):
    return np.arange(float(count))[:, None, None] * np.ones((12, 16))


def test_the_command_that_simulate_prints_deblurs_its_spiral(run, here):
    truth = mri_kfcs.phantom((32, 40), 3)
    mri_kfcs.write(truth, "cine.nii")
    words = "simulate cine.nii -o scan.npz --pattern spiral --coils 2 --off-resonance 1500"
    printed = run(*words.split(), "--acceleration", 2).succeeded()
    command = (printed.out + printed.err).partition("with: mri-kfcs")[2].split()
    run(*command, "--report", "report.json").succeeded()
    corrected = abs(mri_kfcs.read_images("cine.nii.gz").images)
    blurred = abs(mri_kfcs.reconstruct("scan.npz").images)
    assert ser(corrected, abs(truth.images)) > ser(blurred, abs(truth.images)) + 10
    found = json.loads((here / "report.json").read_text())["input"]
    assert found["field_map"] == "scan_field_map.npy" and found["dwell_time_s"] == 5e-6
    assert found["field_map_range_hz"] == pytest.approx([0, 1500], abs=20)
    assert found["time_segments"] == 6
    run(*command, "-o", "scan_field_map.npy").refused("scan_field_map.npy")
    assert np.load("scan_field_map.npy").shape == (1, 32, 40)


def test_the_dwell_time_is_the_headers_or_the_options_and_time_counts_from_the_echo(here):
    write_scan(replace(scan_of(1, pattern="radial"), details={"dwell_time_s": 8e-6}), "scan.h5")
    for given, dwell_time in ((None, 8e-6), (3e-6, 3e-6)):
        scan = mri_kfcs.read("scan.h5", field_map=numbered(1), dwell_time=given)
        times = pickle.loads(pickle.dumps(scan)).load_frame(0, 0).off_resonance.times
        np.testing.assert_allclose(times, dwell_time * np.arange(-16, 16))
    [warning] = mri_kfcs.read("scan.h5", dwell_time=3e-6).warnings
    assert "--dwell-time has no effect" in warning


def test_each_slice_gets_its_own_plane():
    def read(scan, count, **options):
        return planes_of(mri_kfcs.read(scan, field_map=numbered(count), dwell_time=1e-5, **options))

    assert read(scan_of(3), 3, slice="2,0") == [2, 0]
    assert read(scan_of(3), 1, slice="2") == [0]
    echoes = scan_of(4, (Label(1), Label(0), Label(1, 1), Label(0, 1)))
    assert read(echoes, 2) == [0, 1, 0, 1] and read(echoes, 2, slice="3") == [1]
    with pytest.raises(InputError, match="one for each"):
        read(scan_of(3), 1)


@pytest.mark.parametrize("name", ["map.nii.gz", "map.npy", "map.mat", "map.cfl"])
def test_a_map_that_is_stored_as_our_images_are_lies_on_them(here, name):
    hertz = abs(noise(1, 2, 1, 12, 16))
    mri_kfcs.write(ImageSeries(hertz), name)
    scan = mri_kfcs.read(scan_of(2), field_map=name, dwell_time=1e-5)
    np.testing.assert_allclose(scan.load_frame(1, 0).off_resonance.field_map, hertz[1, 0], 1e-6)
    assert here / name in [path.absolute() for path in scan.files] and not scan.warnings


def test_a_map_in_another_orientation_draws_a_warning(here):
    scan = replace(scan_of(1), geometry=Geometry(affine=np.eye(4)))
    flipped = Geometry(affine=np.diag([1.0, -1, 1, 1]))
    mri_kfcs.write(ImageSeries(numbered(1)[None], flipped), "map.nii")
    [warning] = mri_kfcs.read(scan, field_map="map.nii", dwell_time=1e-5).warnings
    assert "axes point elsewhere" in warning


@pytest.mark.parametrize(
    ("sampling", "options", "words"),
    [
        ({"pattern": "golden", "acceleration": 2}, {}, "only spokes and spirals"),
        ({}, {"dwell_time": None}, "give --dwell-time"),
        ({}, {"field_map": np.zeros((16, 12))}, r"\(16, 12\) does not fit"),
        ({}, {"field_map": np.zeros((2, 2, 12, 16))}, "does not fit"),
        ({}, {"field_map": noise(0, 12, 16)}, "complex"),
        ({}, {"field_map": np.full((12, 16), np.nan)}, "NaN"),
        ({}, {"field_map": 1e6 * np.eye(12, 16)}, "field map array: .* give it in Hz"),
    ],
)
def test_a_field_map_that_cannot_be_used_is_refused(sampling, options, words):
    usable = {"field_map": numbered(1), "dwell_time": 1e-5}
    with pytest.raises(InputError, match=words):
        mri_kfcs.read(scan_of(1, **sampling), **usable | options)
