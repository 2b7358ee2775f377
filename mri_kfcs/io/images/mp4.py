"""H.264 in MP4, through PyAV, in the form that browsers and slide programs play."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import MissingExtraError
from mri_kfcs.io.images.montage import DEFAULT_FRAME_TIME, pictures_of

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
