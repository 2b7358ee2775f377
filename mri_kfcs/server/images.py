"""A reconstructed frame as an MRD image."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.filters.base import Estimate
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.readouts import ismrmrd
from mri_kfcs.io.raw.wire import IMAGE_HEAD, Image

# The attribute that tells a scanner not to turn the image, and ours for a pixel's unit.
KEEP_GEOMETRY, SCALE = "Keep_image_geometry", "KfcsScale"
# Whole numbers have white here: fine enough steps, and room for a signal that grows 32-fold.
WHOLE_WHITE = 1024
_MOST = np.iinfo(np.int16).max

_PLACE = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")
_CLOCKS = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp")
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")


@dataclass(frozen=True)
class Greys:
    """The magnitude that is ``white``, and whether pixels are ``whole`` numbers."""

    white: float
    whole: bool

    @property
    def scale(self) -> float:
        """The magnitude, on the data's own scale, of a pixel value of 1."""
        return self.white / WHOLE_WHITE if self.whole else 1.0

    def clips(self, magnitude: np.ndarray) -> bool:
        return self.whole and bool(magnitude.max() > _MOST * self.scale)

    def pixels(self, magnitude: np.ndarray) -> np.ndarray:
        if not self.whole:
            return magnitude.astype("<f4", copy=False)
        return np.rint(magnitude.astype(float) / self.scale).clip(max=_MOST).astype("<i2")


def turned(pixels: np.ndarray) -> np.ndarray:
    """By half a circle about the pixel N // 2, which is its own inverse."""
    rows, columns = ((size // 2 * 2 - np.arange(size)) % size for size in pixels.shape)
    return pixels[np.ix_(rows, columns)]


def image_of(
    estimate: Estimate, source: Any, framing: Framing, series: int, number: int, greys: Greys
) -> Image:
    """Magnitudes, which run along the directions in ``source``, a header of the frame's readouts.

    For Siemens' sign that takes a turn, which the scanner must then not repeat.
    """
    pixels, turn = greys.pixels(abs(estimate.image)), framing.protocol.opposite_sign
    (ny, nx), (dx, dy) = pixels.shape, framing.pixel or (1.0, 1.0)
    head, width = np.zeros((), IMAGE_HEAD), greys.white / greys.scale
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
        "KfcsInnovation": f"{estimate.innovation:.6g}",
        "KfcsAbrupt": str(int(estimate.abrupt)),
        **({SCALE: f"{greys.scale:.9g}"} if greys.whole else {}),
        **({KEEP_GEOMETRY: "1"} if turn else {}),
    }
    text = ismrmrd.Meta(attributes).serialize().encode()
    own = {
        "version": 1,
        "data_type": ismrmrd.DATATYPE_SHORT if greys.whole else ismrmrd.DATATYPE_FLOAT,
        "image_type": ismrmrd.IMTYPE_MAGNITUDE,
        "matrix_size": (nx, ny, 1),
        "field_of_view": (nx * dx, ny * dy, framing.protocol.thickness or 1.0),
        "channels": 1,
        "image_index": (number - 1) % 0xFFFF + 1,
        "image_series_index": series,
        "attribute_string_len": len(text),
    }
    for name, value in own.items():
        head[name] = value
    return Image(head, text, (turned(pixels) if turn else pixels)[None, None])


def as_reconstructed(image: Image, opposite_sign: bool) -> np.ndarray:
    """Any server's (y, x) pixels as ``recon`` has them: not turned, and on the data's scale."""
    pixels = image.pixels[0, 0]
    try:
        attributes = ismrmrd.Meta.deserialize(image.attributes)
        scale = float(attributes.get(SCALE, 1))
    except (SyntaxError, AssertionError, TypeError, ValueError):  # Attributes are optional.
        return pixels
    pixels = turned(pixels) if opposite_sign and attributes.get(KEEP_GEOMETRY) == "1" else pixels
    return pixels if scale == 1 else pixels * np.float32(scale)
