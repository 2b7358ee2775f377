"""Movies and figures, and which way up they are."""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mri_kfcs
from mri_kfcs import Geometry, ImageSeries, write
from mri_kfcs.batch.work import _thumbnail
from mri_kfcs.io import panels
from mri_kfcs.io.panels import SliceView, comparison_figure
from tests.support import needs

# Stored x runs to the back and y to the patient's right, so an axial view swaps and flips them.
AFFINE = np.array([[0, 3, 0, -20], [-2, 0, 0, 30], [0, 0, 8, 5], [0, 0, 0, 1.0]])


@pytest.fixture
def marked(here):
    """Bright in front and on the patient's right, which is the top left of an axial view."""
    images = np.full((1, 5, 15, 21), 0.2, np.float32)
    images[..., 10:, :7] = np.linspace(1, 0.6, 5)[:, None, None]
    return ImageSeries(images, Geometry((2, 3, 8), AFFINE, 0.04))


def is_top_left(picture):
    grey = np.asarray(picture, float)
    rows, columns = (size // 4 for size in grey.shape)
    return grey[:rows, :columns].min() > 2 * grey[2 * rows :, 2 * columns :].max()


def test_gifs_and_thumbnails_are_upright_with_square_pixels(marked):
    write(marked, "a.gif")
    Path("b.gif").write_bytes(_thumbnail(marked))
    for name, size in {"a.gif": (15, 14), "b.gif": (144, 134)}.items():
        with Image.open(name) as picture:
            assert picture.size == size and is_top_left(picture.convert("L"))


def test_an_mp4_has_the_frames_upright_at_the_scans_pace(marked):
    needs(find_spec("av"), "PyAV")
    import av

    write(marked, "a.mp4")
    with av.open("a.mp4") as movie:
        stream = movie.streams.video[0]
        assert (stream.average_rate, stream.codec_context.name) == (25, "h264")
        frames = [each.to_ndarray(format="rgb24")[..., 1] for each in movie.decode(stream)]
    assert is_top_left(frames[0]) and frames[0].shape == (240, 256)
    assert [each[20, 20] for each in frames] == pytest.approx(np.linspace(255, 153, 5), abs=4)


def test_a_missing_library_is_named_before_the_work(run, raw, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    monkeypatch.setattr("mri_kfcs.pipeline.job.Job.reconstruct", pytest.fail)
    run("recon", raw, "-o", "a.mp4").refused("a.mp4", "pip install av")


def test_the_figure_has_one_window_the_errors_and_the_profiles(marked):
    reference, region = marked.images[0], np.zeros((15, 21), bool)
    region[9:, :8] = True
    view = SliceView(marked.geometry, 1, 0)
    figure = comparison_figure(
        {"a": 0.9 * reference, "b": 2 * reference}, view, 1, reference, region
    )
    drawn = [axes.images[0] if axes.images else None for axes in figure.axes]
    whole, crop, error, profile = (each and each.get_array() for each in drawn[1::3])
    assert len({each.get_clim() for each in drawn if each}) == 1
    assert is_top_left(whole) and np.array_equal(crop, whole[:8, :6])
    np.testing.assert_allclose(error, 5 * crop / 9, rtol=1e-4)
    np.testing.assert_allclose(profile[0], 0.9 * np.linspace(1, 0.6, 5), rtol=1e-5)


@pytest.mark.parametrize(("name", "start"), [("f.png", b"\x89PNG"), ("f.pdf", b"%PDF")])
def test_compare_draws_within_a_mask(run, marked, monkeypatch, name, start):
    seen = []
    monkeypatch.setattr(panels, "show", lambda _, values, *__, **___: seen.append(values.shape))
    mask = marked.images[:, :1] > 0.5
    spoilt = marked.images * np.where(mask, 1.1, 3).astype(np.float32)
    for file, images in {"t.nii": marked.images, "$a$.nii": spoilt, "m.nii": 1.0 * mask}.items():
        write(ImageSeries(images, marked.geometry), file)
    ran = run("compare", "$a$.nii", "--reference", "t.nii", "--mask", "m.nii", "--figure", name)
    assert "20.00" in ran.succeeded().out and Path(name).read_bytes().startswith(start)
    assert seen[:3] == [(21, 15), (7, 5), (7, 5)]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--figure f.jpg", "no plot format"),
        ("--crop 0:4,0:4", "add --figure"),
        ("--figure f.png --crop 0:40,0:4", "within 0:21,0:15"),
        ("--figure f.png --at 0,5", "from 0,0 to 0,4"),
        ("--figure f.png --labels a,b", "give 1 different"),
        ("--figure f.png --mask small.npy", "small.npy: the mask's shape"),
        ("--figure f.png --mask blank.npy", "blank.npy: the mask is zero"),
    ],
)
def test_a_wrong_figure_or_mask_is_refused(run, marked, words, cause):
    mri_kfcs.write(marked, "t.nii")
    np.save("small.npy", np.ones((4, 4)))
    np.save("blank.npy", np.zeros((15, 21), bool))
    run("compare", "t.nii", "--reference", "t.nii", *words.split()).refused(cause)
    assert not Path("f.png").exists()
