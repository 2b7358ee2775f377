"""Reconstructed frames as MRD images: numbered, and with one display window for each series."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from mri_kfcs.io.display import white_level
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.readouts import ismrmrd
from mri_kfcs.io.raw.wire import IMAGE_HEAD, Image
from mri_kfcs.pipeline.results import FrameResult

# The attribute that tells a scanner not to rotate the image, and ours for a pixel's unit.
KEEP_GEOMETRY, SCALE = "Keep_image_geometry", "KfcsScale"
# Ours for a live image, in the order of the fields of LiveMarks.
_MARKS = "KfcsProvisional", "KfcsHurried", "KfcsFrames"
# The window maximum in whole numbers: fine enough steps, and room for a signal to grow 32-fold.
WHOLE_WINDOW_MAXIMUM = 1024
_MOST = np.iinfo(np.int16).max
# Attributes are optional, and those that cannot be read raise one of these.
_UNREADABLE = SyntaxError, AssertionError, TypeError, ValueError

_PLACE = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")
_CLOCKS = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp")
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")


@dataclass(frozen=True)
class LiveMarks:
    """How a live image was made.

    provisional: before calibration had settled. hurried: with less work than usual.
    frames: how many it stands for, up to its own.
    """

    provisional: bool = False
    hurried: bool = False
    frames: int = 1

    @classmethod
    def of(cls, image: Image) -> LiveMarks:
        """The marks of any server's image. One that has none counts as a full image."""
        try:
            attributes = ismrmrd.Meta.deserialize(image.attributes)
            provisional, hurried, frames = (int(attributes.get(name, 0)) for name in _MARKS)
        except _UNREADABLE:
            return cls()
        return cls(bool(provisional), bool(hurried), max(frames, 1))

    def attributes(self) -> dict[str, str]:
        return {name: str(int(value)) for name, value in zip(_MARKS, astuple(self), strict=True)}


@dataclass(frozen=True)
class Greys:
    """A series' grey scale: the top of its display window, and whether pixels are whole numbers."""

    window_maximum: float
    whole: bool

    @property
    def scale(self) -> float:
        """The magnitude, on the data's own scale, of a pixel value of 1."""
        return self.window_maximum / WHOLE_WINDOW_MAXIMUM if self.whole else 1.0

    def clips(self, magnitude: np.ndarray) -> bool:
        return self.whole and bool(magnitude.max() > _MOST * self.scale)

    def pixels(self, magnitude: np.ndarray) -> np.ndarray:
        if not self.whole:
            return magnitude.astype("<f4", copy=False)
        return np.rint(magnitude.astype(float) / self.scale).clip(max=_MOST).astype("<i2")


def rotated(pixels: np.ndarray) -> np.ndarray:
    """Rotate by 180° about the pixel N // 2, which is its own inverse."""
    rows, columns = ((size // 2 * 2 - np.arange(size)) % size for size in pixels.shape)
    return pixels[np.ix_(rows, columns)]


@dataclass(frozen=True, eq=False)
class SentImage:
    """An MRD ``image``, and the ``result`` that it shows.

    Attributes:
        magnitude: (y, x) float32, as ``recon`` has it.
        key: Its series' counters, as ``readouts.series_and_time`` packs them.
        source: The header of its frame's first readout.
        live: Whether its series is live.
    """

    image: Image
    result: FrameResult
    magnitude: np.ndarray
    key: int
    source: Any
    live: bool


class ImageSender:
    """Makes the MRD images of one series.

    Args:
        framing: The scan's layout.
        key: The series' counters, as ``readouts.series_and_time`` packs them.
        whole_pixels: Whether pixels are int16.
        live: Whether the images carry :class:`LiveMarks`.
        warn: Told if pixels are clipped.

    Attributes:
        count: The images so far.
    """

    def __init__(
        self,
        framing: Framing,
        key: int,
        whole_pixels: bool,
        live: bool,
        warn: Callable[[str], None],
    ) -> None:
        self.key = key
        self.count = 0
        self._framing = framing
        self._whole_pixels = whole_pixels
        self._live = live
        self._warn = warn
        self._sources = deque[Any]()
        self._white: float | None = None

    def expect(self, source: Any) -> int:
        """Take a readout's header for the next image that is owed. Gives that image's number."""
        self._sources.append(source)
        return self.count + len(self._sources) - 1

    def image_of(self, result: FrameResult) -> SentImage:
        """Make the image that has been owed for longest."""
        self.count += 1
        source = self._sources.popleft()
        magnitude = abs(result.estimate.image).astype("<f4", copy=False)
        greys = Greys(self._window(magnitude, result.provisional), self._whole_pixels)
        if greys.clips(magnitude):
            self._warn("the signal has outgrown int16 pixels, and is clipped; use float32")
        image = self._encoded(result, magnitude, source, greys)
        return SentImage(image, result, magnitude, self.key, source, self._live)

    def _window(self, magnitude: np.ndarray, provisional: bool) -> float:
        """The window maximum: one for the whole series, or it would flicker.

        The first provisional images may lack most of the signal, so each of those has its own.
        """
        if self._white is not None or not magnitude.any():
            return self._white or 1.0
        white = white_level(magnitude)
        if not provisional:
            self._white = white
        return white

    def _encoded(
        self, result: FrameResult, magnitude: np.ndarray, source: Any, greys: Greys
    ) -> Image:
        """The pixels run along the directions in ``source``.

        For Siemens' sign that takes a rotation by 180°, which the scanner must then not repeat.
        """
        marks = LiveMarks(result.provisional, result.hurried, result.frames)
        framing = self._framing
        pixels = greys.pixels(magnitude)
        rotate = framing.protocol.opposite_sign
        (ny, nx), (dx, dy) = pixels.shape, framing.pixel or (1.0, 1.0)
        head, width = np.zeros((), IMAGE_HEAD), greys.window_maximum / greys.scale
        for name in (*_PLACE, *_CLOCKS):
            head[name] = source[name]
        for name in _COUNTERS:
            head[name] = source["idx"][name]
        attributes = {
            "DataRole": "Image",
            "ImageProcessingHistory": "MRI-KFCS",
            "ImageComments": "Research software, not for diagnosis",
            "WindowCenter": f"{width / 2:.6g}",
            "WindowWidth": f"{width:.6g}",
            "ImageRowDir": [f"{value:.9f}" for value in source["read_dir"]],
            "ImageColumnDir": [f"{value:.9f}" for value in source["phase_dir"]],
            "KfcsInnovation": f"{result.estimate.innovation:.6g}",
            "KfcsAbrupt": str(int(result.estimate.abrupt)),
            **({SCALE: f"{greys.scale:.9g}"} if greys.whole else {}),
            **({KEEP_GEOMETRY: "1"} if rotate else {}),
            **(marks.attributes() if self._live else {}),
        }
        text = ismrmrd.Meta(attributes).serialize().encode()
        own = {
            "version": 1,
            "data_type": ismrmrd.DATATYPE_SHORT if greys.whole else ismrmrd.DATATYPE_FLOAT,
            "image_type": ismrmrd.IMTYPE_MAGNITUDE,
            "matrix_size": (nx, ny, 1),
            "field_of_view": (nx * dx, ny * dy, framing.protocol.thickness or 1.0),
            "channels": 1,
            "image_index": (self.count - 1) % 0xFFFF + 1,
            "image_series_index": result.slice + 1,
            "attribute_string_len": len(text),
        }
        for name, value in own.items():
            head[name] = value
        return Image(head, text, (rotated(pixels) if rotate else pixels)[None, None])


def as_reconstructed(image: Image, opposite_sign: bool) -> np.ndarray:
    """Any server's (y, x) pixels as ``recon`` has them: not rotated, and on the data's scale."""
    pixels = image.pixels[0, 0]
    try:
        attributes = ismrmrd.Meta.deserialize(image.attributes)
        scale = float(attributes.get(SCALE, 1))
    except _UNREADABLE:
        return pixels
    pixels = rotated(pixels) if opposite_sign and attributes.get(KEEP_GEOMETRY) == "1" else pixels
    return pixels if scale == 1 else pixels * np.float32(scale)
