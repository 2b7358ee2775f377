"""The public functions, called as people call them."""

import pickle
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_kfcs
from mri_kfcs import KfcsError, ReadOptions, Scan, Settings
from tests.support import ROOT, distance, kspace_of, noise

pytestmark = pytest.mark.usefixtures("here")
QUICK = {"method": "zero-filled"}


def test_paths_and_arrays_give_what_a_scan_gives(scan):
    kspace, maps = kspace_of(scan), scan.load_maps(0)
    wanted = mri_kfcs.reconstruct(Scan.from_arrays(kspace, maps), **QUICK).images
    np.save("k.npy", kspace.T), np.save("m.npy", maps.T)
    for source, options in (
        (kspace, {"maps": maps}),
        (kspace.T, {"maps": maps.T, "axes": ("x", "y", "coil", "t")}),
        (Path("k.npy"), {"maps": "m.npy", "axes": "x y coil t"}),
        (Scan.from_arrays(kspace), {"maps": mri_kfcs.coil_maps(scan)}),
    ):
        assert distance(mri_kfcs.reconstruct(source, **options, **QUICK).images, wanted) < 1e-5
    part = mri_kfcs.reconstruct(Scan.from_arrays(kspace, maps), frames=slice(-2, None), **QUICK)
    assert distance(part.images, wanted[:, -2:]) < 1e-5


def test_images_are_taken_as_arrays_and_as_paths(truth):
    images = abs(truth.images[0])
    mri_kfcs.write(images, "a.nii", voxel_size=(1, 2, 3), frame_time=0.5)
    assert np.array_equal(nib.load("a.nii").get_fdata()[:, :, 0], images.T)
    assert nib.load("a.nii").header.get_zooms() == (1, 2, 3, 0.5)
    assert mri_kfcs.compare(0.9 * images, "a.nii").overall["nmse"] == pytest.approx(0.01, rel=1e-4)
    from_file = mri_kfcs.simulate("a.nii", coils=2)
    from_array = mri_kfcs.simulate(images.T, axes="x,y,t", coils=2)
    assert np.array_equal(kspace_of(from_file), kspace_of(from_array))
    with pytest.raises(KfcsError, match="is an input"):
        mri_kfcs.write("a.nii", "a.nii")


def test_options_as_people_type_them():
    typed = ReadOptions(slice=np.int64(2), frames=np.arange(3), maps="m.npy", matrix=64.0)
    assert typed == ReadOptions(slice="2", frames="0,1,2", maps=Path("m.npy"), matrix=64)
    assert Settings(method="Zero_Filled", levels="3") == Settings(method="zero-filled", levels=3)


@given(
    st.integers(0, 5), st.integers(1, 7), st.integers(1, 3), st.sampled_from([range, slice, list])
)
def test_frames_are_chosen_as_python_would(start, length, step, kind):
    chosen, images = range(start, start + length, step), np.arange(12.0).reshape(12, 1, 1)
    frames = list(chosen) if kind is list else kind(chosen.start, chosen.stop, step)
    assert mri_kfcs.read_images(images, frames=frames).images.ravel().tolist() == list(chosen)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda scan, truth: mri_kfcs.reconstruct(truth), "call simulate"),
        (lambda scan, truth: mri_kfcs.reconstruct(None), "no array of numbers"),
        (lambda scan, truth: mri_kfcs.reconstruct(noise(0, 3, 8, 8)), "axes"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, "fast"), "as keywords"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, frame=3), "did you mean 'frames'"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, axes="t,y,x"), "open already"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, mask_axes="y,x"), "open already"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, ReadOptions()), "give them to read"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, frames=-7), "selects nothing"),
        (lambda scan, truth: mri_kfcs.reconstruct(scan, maps=3), "a file's path"),
        (lambda scan, truth: mri_kfcs.compare(scan, truth), "call reconstruct"),
        (lambda scan, truth: mri_kfcs.write(scan, "a.nii"), "call reconstruct"),
        (
            lambda scan, truth: mri_kfcs.simulate(mri_kfcs.ImageSeries(truth.images[0])),
            "add the axes",
        ),
        (lambda scan, truth: mri_kfcs.write("a.nii", truth), "then a path"),
        (lambda scan, truth: Scan.from_arrays(abs(kspace_of(scan))), "is real"),
        (lambda scan, truth: Scan.from_arrays(truth.images[0, :, None]), "looks like images"),
        (lambda scan, truth: Scan.from_arrays(np.fft.ifftshift(kspace_of(scan))), "fftshift"),
        (lambda scan, truth: Scan.from_arrays(kspace_of(scan), noise(0, 3, 4, 48, 56)), "two sets"),
    ],
)
def test_mistakes_raise_our_error_with_the_remedy(scan, truth, call, cause):
    with pytest.raises(KfcsError, match=cause):
        call(scan, truth)


def test_maps_in_memory_with_sets_and_slices(scan):
    kspace, maps = kspace_of(scan), noise(0, 2, 2, 4, 48, 56)
    two = np.array([kspace, kspace])
    assert np.array_equal(Scan.from_arrays(kspace, maps[0]).load_maps(0), maps[0])
    assert np.array_equal(Scan.from_arrays(two, maps[0]).load_maps(1), maps[0, 1])
    assert np.array_equal(Scan.from_arrays(two, maps).load_maps(1), maps[1])
    assert np.array_equal(Scan.from_arrays(two, maps[:, :1]).load_maps(1), maps[1, 0])


def test_results_print_short(scan, truth):
    cine = mri_kfcs.reconstruct(scan, **QUICK)
    for each in (
        scan,
        truth,
        cine,
        cine.geometry,
        scan.load_frame(0, 0),
        mri_kfcs.compare(cine, truth),
    ):
        assert len(repr(each)) < 200
    assert "(1, 6, 48, 56)" in repr(cine) and "4 coils" in repr(scan)
    assert set(mri_kfcs.__all__) <= set(dir(mri_kfcs))


@pytest.mark.parametrize("pattern", ["golden", "radial"])
def test_a_pickled_scan_needs_its_files_no_more(truth, pattern):
    from mri_kfcs.io.writing import write_scan

    made = mri_kfcs.simulate(truth, pattern=pattern, coils=2)
    write_scan(made, "a.npz")
    packed = pickle.dumps(mri_kfcs.read("a.npz", frames=range(2, 5)))
    Path("a.npz").unlink()
    back = pickle.loads(packed)
    assert np.array_equal(kspace_of(back), kspace_of(made)[2:5])
    assert np.array_equal(back.load_maps(0), made.load_maps(0))
    assert back.load_frame(0, 1).samples == made.load_frame(0, 3).samples
    assert back.geometry.voxel_size == made.geometry.voxel_size


PAGES = "python", "simulation", "validation"
MANUAL = "".join((ROOT / f"docs/{page}.md").read_text("utf-8") for page in PAGES)
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.S)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_in_the_manual_do_what_they_say(raw, example, capsys):
    """A comment after a print is what it prints."""
    Path("demo-output").mkdir()
    raw.rename("demo-output/scan.h5")
    exec(example, {})
    promised = re.findall(r"(?m)^print\(.*\)  # (.*)$", example)
    assert promised and capsys.readouterr().out.splitlines() == promised
