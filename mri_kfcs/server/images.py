"""A reconstructed frame as an MRD image."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.filters.base import Estimate
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.readouts import ismrmrd
from mri_kfcs.io.raw.wire import IMAGE_HEAD, Image

_PLACE = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")
_CLOCKS = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp")
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")


def image_of(
    estimate: Estimate, source: Any, framing: Framing, series: int, number: int, white: float
) -> Image:
    """Magnitudes as float32, on the data's own scale. ``source`` is a header of its readouts."""
    pixels = abs(estimate.image).astype("<f4", copy=False)
    (ny, nx), (dx, dy) = pixels.shape, framing.pixel or (1.0, 1.0)
    head = np.zeros((), IMAGE_HEAD)
    for name in (*_PLACE, *_CLOCKS):
        head[name] = source[name]
    for name in _COUNTERS:
        head[name] = source["idx"][name]
    attributes = {
        "DataRole": "Image",
        "ImageProcessingHistory": "MRI-KFCS",
        "ImageComments": "Research software, not for diagnosis",
        "WindowCenter": f"{white / 2:.6g}",
        "WindowWidth": f"{white:.6g}",
        "ImageRowDir": [f"{value:.9f}" for value in source["read_dir"]],
        "ImageColumnDir": [f"{value:.9f}" for value in source["phase_dir"]],
        "KfcsInnovation": f"{estimate.innovation:.6g}",
        "KfcsAbrupt": str(int(estimate.abrupt)),
    }
    text = ismrmrd.Meta(attributes).serialize().encode()
    own = {
        "version": 1,
        "data_type": ismrmrd.DATATYPE_FLOAT,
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
    return Image(head, text, pixels[None, None])
