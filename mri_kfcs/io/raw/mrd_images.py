"""The images that an MRD client saved in HDF5."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries, Label
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source, image_groups, open_hdf5
from mri_kfcs.io.faults import check_array_size, check_finite, check_frame_size, reading
from mri_kfcs.io.orientation import plane_of


def read_mrd_images(source: Source, variable: str | None) -> ImageSeries:
    """One series. Images with one slice, contrast and set are frames, in the order of storage."""
    name = source.name
    with reading(name), open_hdf5(source.path) as file:
        groups = image_groups(file)
        variable = groups[0] if variable is None and len(groups) == 1 else variable
        if variable not in groups:
            raise InputError(
                f"{name}: it holds the series {', '.join(groups)}; name one with --variable"
            )
        count, channels, depth, ny, nx = file[variable]["data"].shape
        if channels * depth != 1:
            raise InputError(
                f"{name}: its images have {channels} channels of {depth} planes; give 2-D images "
                "whose coils are combined"
            )
        check_frame_size(name, 1, (ny, nx))
        check_array_size(name, (count, ny, nx))
        heads, pixels = file[variable]["header"][:count], file[variable]["data"][:, 0, 0]
        return _series(name, heads, pixels)


def _series(name: str, heads: np.ndarray, pixels: np.ndarray) -> ImageSeries:
    """Sort images (image, y, x) into slices and frames by their headers' counters."""
    if pixels.dtype.names:
        pixels = pixels["real"] + 1j * pixels["imag"]
    pixels = pixels.astype(np.complex64 if pixels.dtype.kind == "c" else np.float32)
    counters = np.column_stack([heads[counter] for counter in Label._fields[::-1]])
    labels, firsts, counts = np.unique(counters, return_index=True, return_counts=True, axis=0)
    if np.ptp(counts):
        raise InputError(f"{name}: its slices differ in their number of images; save it again")
    images = pixels[np.lexsort(counters.T[::-1])].reshape(len(labels), -1, *pixels.shape[1:])
    planes = [_plane(head, images.shape[2:]) for head in heads[firsts]]
    known = all(plane is not None for plane in planes)
    geometry = Geometry.of_planes(np.array(planes), None) if known else Geometry()
    return ImageSeries(check_finite(name, images, "an image"), geometry)


def _plane(head: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    width, height, thickness = head["field_of_view"].tolist()
    if not (0 < width < np.inf and 0 < height < np.inf and 0 <= thickness < np.inf):
        return None
    return plane_of(head, (width / shape[1], height / shape[0], thickness or 1.0), shape)
