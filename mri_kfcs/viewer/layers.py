"""Scans and images as napari's layer data. Axes are (time, slice, y, x), so Play plays time."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np

from mri_kfcs.data import Frame, Geometry, ImageSeries, Scan
from mri_kfcs.display import white_level
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.viewer import previews

LayerData = tuple[Any, dict[str, Any], str]
# Keys of a layer's metadata.
SERIES, SOURCE, GEOMETRY = "mri_kfcs.series", "mri_kfcs.source", "mri_kfcs.geometry"
GAP = 1.04  # from one panel to the next, in panel widths


@dataclass(frozen=True, eq=False)
class OpenScan:
    """A scan, with what it takes to read it again."""

    scan: Scan
    options: ReadOptions


def layer(name: str, data: Any, geometry: Geometry, white: float, **options: Any) -> LayerData:
    """``data`` is (time, slice, y, x)."""
    dx, dy, _ = geometry.voxel_size or (1, 1, 1)
    length = "mm" if geometry.voxel_size else "pixel"
    settings = {
        "name": name,
        "rgb": False,
        "axis_labels": ("time", "slice", "y", "x"),
        "scale": (1, 1, dy, dx),
        "units": ("pixel", "pixel", length, length),
        "contrast_limits": (0, white),
        **options,
        "metadata": {GEOMETRY: geometry, **options.get("metadata", {})},
    }
    return data, settings, "image"


def time_first(images: np.ndarray) -> np.ndarray:
    return images.swapaxes(0, 1)


def image_layers(name: str, series: ImageSeries) -> list[LayerData]:
    """The magnitude; above it, hidden, the phase and the uncertainty, if there are any."""
    images, geometry = time_first(series.images), series.geometry
    is_complex = np.iscomplexobj(images)
    values = abs(images) if is_complex else images
    found = [layer(name, values, geometry, white_level(series.images), metadata={SERIES: series})]
    if is_complex:
        look = {"contrast_limits": (-np.pi, np.pi), "colormap": "twilight", "visible": False}
        found.append(layer(f"{name} phase", np.angle(images), geometry, 1, **look))
    if spread := getattr(series, "uncertainty", None):
        found.append(uncertainty_layer(name, spread, visible=False))
    return found


def uncertainty_layer(name: str, spread: ImageSeries, **options: Any) -> LayerData:
    values = time_first(spread.images)
    return layer(
        f"{name} uncertainty",
        values,
        spread.geometry,
        white_level(spread.images),
        colormap="viridis",
        **options,
    )


def error_layer(name: str, series: ImageSeries, reference: ImageSeries, gain: int = 5) -> LayerData:
    error = time_first(abs(abs(series.images) - abs(reference.images)))
    white = white_level(reference.images) / gain
    return layer(f"{name} error ×{gain}", error, series.geometry, white, colormap="inferno")


def scan_layers(name: str, opened: OpenScan) -> list[LayerData]:
    """The sampling pattern, to the right of the zero-filled image. Frames are read when shown."""
    scan = opened.scan
    shape = scan.image_shape or scan.grid
    images = _lazily(scan, previews.zero_filled, shape)
    white = white_level(images[np.unique([0, scan.frames // 2]), scan.slices // 2].compute())
    picture = layer(f"{name} zero-filled", images, scan.geometry, white, metadata={SOURCE: opened})
    height, width = np.multiply(shape, picture[1]["scale"][2:])
    place = {
        "scale": (1, 1, height / scan.grid[0], width / scan.grid[1]),
        "translate": (0, 0, 0, GAP * width),
    }
    pattern = _lazily(scan, previews.sampling_pattern, scan.grid)
    return [layer(f"{name} sampling", pattern, scan.geometry, 1.25, **place), picture]


def _lazily(
    scan: Scan, picture: Callable[[Scan, Frame], np.ndarray], shape: tuple[int, int]
) -> Any:
    def block(block_id: tuple[int, ...]) -> np.ndarray:
        return picture(scan, scan.load_frame(block_id[1], block_id[0]))[None, None]

    chunks = (1,) * scan.frames, (1,) * scan.slices, shape[:1], shape[1:]
    name = f"scan-{uuid.uuid4().hex}"
    return dask.array.map_blocks(
        block, chunks=chunks, meta=np.empty((0,) * 4, np.float32), name=name
    )
