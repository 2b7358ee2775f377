"""A series as a moving picture: its slices side by side in grey, as a GIF or as H.264 in MP4."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import MissingExtraError
from mri_kfcs.io.display import white_level
from mri_kfcs.io.upright import Orientation

# Seconds, for a series that states none.
DEFAULT_FRAME_TIME = 0.05
_CAPTION_HEIGHT = 22


def pictures_of(
    series: ImageSeries, captions: Sequence[str] = (), side: int | None = None
) -> Iterator[Image.Image]:
    """Slices side by side, upright, on one grey scale, with square pixels.

    ``side`` is the longer side of one slice. Without it, a slice keeps its number of columns.
    """
    slices, frames = series.images.shape[:2]
    orientation = Orientation.of(series.geometry, slices)
    rows, width = orientation.upright(series.images[0, 0], 0).shape
    height = max(round(rows * orientation.aspect(series.geometry)), 1)
    if side:
        width, height = (max(round(n * side / max(width, height)), 1) for n in (width, height))
    columns = slices if captions else math.ceil(slices**0.5)
    margin = _CAPTION_HEIGHT if captions else 0
    window_maximum, font = white_level(series.images), ImageFont.load_default(14)
    for time in range(frames):
        picture = Image.new("L", (columns * width, -(-slices // columns) * (height + margin)))
        for index, image in enumerate(series.images[:, time]):
            shown = np.minimum(abs(orientation.upright(image, index)) / window_maximum, 1)
            grey = Image.fromarray(np.rint(shown * 255).astype(np.uint8))
            left, top = index % columns * width, index // columns * (height + margin)
            picture.paste(
                grey.resize((width, height), Image.Resampling.BICUBIC), (left, top + margin)
            )
            if captions:
                ImageDraw.Draw(picture).text((left + 6, top + 3), captions[index], 255, font)
        yield picture


# Browsers slow down any GIF whose frames are shorter than this.
_SHORTEST_MILLISECONDS = 20


def write_gif(
    path: Path | IO[bytes],
    series: ImageSeries,
    captions: Sequence[str] = (),
    side: int | None = None,
) -> None:
    """Write the pictures of :func:`pictures_of` as a loop."""
    encode_gif(path, pictures_of(series, captions, side), series.geometry.frame_time)


def encode_gif(
    path: Path | IO[bytes], pictures: Iterable[Image.Image], frame_time: float | None
) -> None:
    """Write pictures of one size as a loop, so many seconds apart."""
    first, *later = pictures
    milliseconds = round(1000 * (frame_time or DEFAULT_FRAME_TIME), -1)
    duration = min(max(milliseconds, _SHORTEST_MILLISECONDS), 5000)
    first.save(path, "GIF", save_all=True, append_images=later, duration=duration, loop=0)


# Players smear small pictures as they enlarge them, so a slice gets at least this side.
_LEAST_SIDE = 256
# x264's constant rate factor: the file's size against the noise texture that it keeps.
_QUALITY = "14"


def require_av(path: Path) -> Any:
    """The library, or an error that says how to get it."""
    try:
        import av
    except ImportError as error:
        raise MissingExtraError(f"{path}: MP4 needs PyAV; pip install av, or use .gif") from error
    return av


def write_mp4(path: Path, series: ImageSeries) -> None:
    """Write the pictures of :func:`pictures_of`, at the series' own frame rate."""
    side = max(_LEAST_SIDE, *series.images.shape[2:])
    encode_mp4(path, pictures_of(series, side=side), series.geometry.frame_time)


def encode_mp4(path: Path, pictures: Iterable[Image.Image], frame_time: float | None) -> None:
    """Write grey or colour pictures of one size, so many seconds apart."""
    av = require_av(path)
    colours = (np.asarray(each.convert("RGB")) for each in pictures)
    first = next(colours)
    # Colour is stored for pairs of pixels, so both sides must be even.
    padding = [(0, size % 2) for size in first.shape[:2]] + [(0, 0)]
    seconds = min(max(frame_time or DEFAULT_FRAME_TIME, 1e-3), 5)
    rate = Fraction(1 / seconds).limit_denominator(1000)
    with path.open("wb") as file, av.open(file, "w", format="mp4") as container:
        stream = container.add_stream("libx264", rate, {"crf": _QUALITY})
        stream.height, stream.width, _ = np.pad(first, padding).shape
        stream.pix_fmt = "yuv420p"
        for picture in chain([first], colours):
            frame = av.VideoFrame.from_ndarray(np.pad(picture, padding), "rgb24")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
