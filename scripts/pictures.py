"""Make the pictures of the README, the tutorial and the page of artefacts.

    python scripts/pictures.py [readme] [tutorial] [artefacts]

The pages' own commands are run in a scratch folder, and the pictures go to ``docs/images``. An
output that a page shows is written again if it no longer agrees; check the text about it then.
"""

from __future__ import annotations

import argparse
import base64
import contextlib
import html
import io
import re
import tempfile
import textwrap
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import mri_kfcs
from mri_kfcs.io.figures import save_figure
from mri_kfcs.io.images.movies import write_gif
from pages import DOCS, agrees, pictures_of, steps_of

PAGES = "tutorial", "artefacts"
# The most pixels across and down, and the colours of a picture. They trade detail for bytes.
_LARGEST, _COLOURS = (1000, 720), 192
_DPI = 110
_LINE_LENGTH = 100
_SYSTOLE = 8


def phantom() -> Image.Image:
    """Three baselines, KF-CS and the truth in systole, from fivefold interleaved lines."""
    truth = mri_kfcs.phantom()
    faults = {"fat_phase": 2.8, "phase_swing": 0.4, "noise_correlation": 0.3, "true_maps": False}
    scan = mri_kfcs.simulate(truth, pattern="tgrappa", acceleration=5, **faults)
    methods = ["zero-filled", "view-sharing", "cs", "kfcs"]
    row = [*(mri_kfcs.reconstruct(scan, method=method).images for method in methods), truth.images]
    write_gif(Path("row.gif"), mri_kfcs.ImageSeries(np.concatenate(row)), [*methods, "truth"])
    with Image.open("row.gif") as moving:
        moving.seek(_SYSTOLE)
        return moving.convert("L")


def sampling() -> Image.Image:
    """The tutorial's lines over time, and one frame's k-space and zero-filled image."""
    scan = mri_kfcs.read("scan.h5")
    kspace = np.array([abs(frame.kspace).max(axis=0) for frame in scan.frames_of(0)])
    aliased = abs(mri_kfcs.reconstruct(scan, method="zero-filled").images[0, _SYSTOLE])
    figure = Figure((8.4, 2.7), layout="constrained")
    lines, samples, image = figure.subplots(1, 3)
    lines.imshow(kspace.any(axis=2).T, cmap="gray", aspect="auto", interpolation="none")
    lines.set(title="measured lines", xlabel="frame", ylabel="phase-encoding line")
    lines.locator_params(integer=True)
    samples.imshow(kspace[_SYSTOLE] ** 0.25, cmap="gray", interpolation="none")
    samples.set(title=f"k-space of frame {_SYSTOLE}", xticks=[], yticks=[])
    image.imshow(aliased, cmap="gray", vmin=0, interpolation="none")
    image.set(title="its zero-filled image", xticks=[], yticks=[])
    return _drawn(figure)


def cine() -> Image.Image:
    """Every fourth frame of the tutorial's reconstruction, in one window."""
    images = abs(mri_kfcs.read_images("cine.nii.gz").images[0])
    frames = range(0, len(images), 4)
    figure = Figure((1.8 * len(frames), 1.85), layout="constrained")
    for axes, frame in zip(figure.subplots(1, len(frames)), frames, strict=True):
        axes.imshow(images[frame], cmap="gray", vmin=0, vmax=images.max(), interpolation="none")
        axes.set(title=f"frame {frame}", xticks=[], yticks=[], frame_on=False)
    return _drawn(figure)


def from_validation(description: str) -> Image.Image:
    """The picture that has this alternative text on the page of the tutorial's validation."""
    page = Path("check/index.html").read_text("utf-8")
    [content] = re.findall(f'<img alt="{html.escape(description)}"[^>]*base64,([^"]+)"', page)
    return Image.open(io.BytesIO(base64.b64decode(content)))


# The pictures that no command of a page writes as a file of their own.
DRAWN: dict[str, Callable[[], Image.Image]] = {
    "tutorial-sampling.png": sampling,
    "tutorial-cine.png": cine,
    "tutorial-spots.png": lambda: from_validation("the spots as each method shows them"),
    "tutorial-response.png": lambda: from_validation("the spots' peak in each frame"),
}


def source_of(name: str) -> Image.Image:
    """A page's picture at full size, from the files that its commands left in the working folder.

    ``PAGE-NAME.png`` is the page's own ``NAME.png``, unless it is one of ``DRAWN``.
    """
    with DRAWN[name]() if name in DRAWN else Image.open(name.partition("-")[2]) as picture:
        return picture.convert("RGB")


def save_small(picture: Image.Image, path: Path) -> None:
    """Save a picture at the size of a page, with a palette."""
    picture.thumbnail(_LARGEST, Image.Resampling.BOX)
    picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


def make_page(name: str) -> None:
    """Run a page, save its pictures, and bring the outputs that it shows up to date."""
    path = DOCS / f"{name}.md"
    page = path.read_text("utf-8")
    ran = [(step, step.run()) for step in steps_of(page)]
    for picture in pictures_of(page):
        if picture.startswith(f"{name}-"):
            save_small(source_of(picture), DOCS / "images" / picture)
    for step, printed in reversed(ran):
        if agrees(step.shown, printed):
            continue
        if not step.place:
            raise SystemExit(f"{path}: {step.section}: add a text block for this:\n{printed}")
        page = page[: step.place.start] + _wrapped(printed) + page[step.place.stop :]
        path.write_text(page, "utf-8")
        print(f"{path}: {step.section}: an output has changed; check the text about it")


def _wrapped(printed: str) -> str:
    lines = printed.splitlines()
    form = {"subsequent_indent": "    ", "break_on_hyphens": False}
    return "".join(textwrap.fill(line, _LINE_LENGTH, **form) + "\n" for line in lines)


def _drawn(figure: Figure) -> Image.Image:
    stream = io.BytesIO()
    save_figure(figure, stream, _DPI)
    return Image.open(stream)


def main() -> None:
    """Make the pictures of the pages that the command line names, or of all."""
    known = "readme", *PAGES
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", help=f"any of {', '.join(known)}; all by default")
    names = parser.parse_args().pages or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no page {min(unknown)!r}; choose from {', '.join(known)}")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            if name == "readme":
                phantom().save(DOCS / "images" / "phantom.png", optimize=True)
            else:
                make_page(name)


if __name__ == "__main__":
    main()
