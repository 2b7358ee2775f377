"""The panels, saved as a figure or a movie."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

from tests.viewer.test_curves import BOX

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def saved(bench, typing, name):
    typing(name)
    shown = bench.widget.shown
    (shown.movie if name.endswith((".gif", ".mp4")) else shown.figure).click()
    bench.settle()
    assert bench.status() == f"Saved {name}"
    return Path(name)


@pytest.fixture
def ramp(bench):
    """Its magnitude rises to the right and with time, and its phase turns once, downwards."""
    y, x = np.ogrid[-3.1:3.1:64j, 0.1:1:80j]
    layer = bench.show("a $x$", np.array([[x * np.exp(1j * y) * t / 3 for t in (1, 2, 3)]]))
    layer.contrast_limits = 0, 1
    return layer


def test_a_movie_keeps_the_panels_colours(bench, ramp, typing):
    import av

    phase = bench.tick("phase")
    with Image.open(saved(bench, typing, "a.gif")) as moving:
        assert (moving.n_frames, moving.info["duration"]) == (3, 50)
        frames = [np.asarray(each.convert("RGB"), int) for each in ImageSequence.Iterator(moving)]
    used = np.unique(frames[2].reshape(-1, 3), axis=0)
    for layer in (ramp, phase):
        wanted = 255 * layer.colormap.map(np.linspace(0.1, 0.98, 60))[:, None, :3]
        assert abs(wanted - used).max(axis=2).min(axis=1).max() < 8
    assert frames[0].mean() < frames[1].mean() < frames[2].mean()
    with av.open(saved(bench, typing, "a.mp4")) as container:
        *_, last = (each.to_ndarray(format="rgb24") for each in container.decode(video=0))
    height, width, _ = frames[2].shape
    assert abs(last[:height, :width] - frames[2]).mean() < 5


def test_a_figure_has_the_zoom_the_window_and_the_words(bench, ramp, typing):
    bench.go_to(2)
    ramp.contrast_limits, camera = (0.5, 1), bench.viewer.scene.camera
    camera.zoom, camera.center = 200 * camera.zoom, (0, 40 + 1)  # Only column 60 is in view.
    with Image.open(saved(bench, typing, "a.png")) as picture:
        grey = np.asarray(picture.convert("L"))
    assert np.median(grey) == pytest.approx(255 * (0.1 + 0.9 * 60 / 79 - 0.5) / 0.5, abs=2)
    bench.tick("phase")
    bench.draw(BOX)
    bench.show("short", np.ones((1, 1, 64, 80)))
    bench.go_to(2)
    text = saved(bench, typing, "a.svg").read_text("utf-8")
    assert all(
        f"<!-- {words} -->" in text for words in ("a $x$ phase", "rad", "box", "has no frame 2")
    )
