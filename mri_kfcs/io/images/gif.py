"""Animated GIF."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from PIL import Image

from mri_kfcs.data import ImageSeries
from mri_kfcs.io.images.montage import DEFAULT_FRAME_TIME, pictures_of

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
