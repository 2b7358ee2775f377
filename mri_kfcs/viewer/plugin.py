"""The reader, the writer and the samples that napari.yaml names."""

from __future__ import annotations

import atexit
import functools
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries, Scan
from mri_kfcs.errors import KfcsError, OutputError
from mri_kfcs.io.detect import identify
from mri_kfcs.io.reading import read_either
from mri_kfcs.io.writing import write, write_scan
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.simulation.acquire import simulate
from mri_kfcs.simulation.heart import phantom
from mri_kfcs.viewer import layers
from mri_kfcs.viewer.layers import LayerData, OpenScan


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """Ours is whatever has the content of one of our formats."""
    try:
        for each in _paths(path):
            source = identify(each)
            if source.path.is_dir() and not any(_is_dicom(file) for file in source.path.iterdir()):
                return None
    except KfcsError:
        return None
    return _read


def write_layer(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """A layer of ours keeps its complex values and its geometry."""
    metadata, values = meta.get("metadata", {}), np.asarray(data)
    series = metadata.get(layers.SERIES)
    if series is None or not np.array_equal(layers.time_first(abs(series.images)), abs(values)):
        if not 2 <= values.ndim <= 4 or meta.get("rgb"):
            raise OutputError(
                f"{path}: only grey images (time, slice, y, x) can be saved as a cine"
            )
        images = (
            layers.time_first(values)
            if values.ndim == 4
            else values.reshape(1, -1, *values.shape[-2:])
        )
        dy, dx = map(float, meta.get("scale", (1, 1))[-2:])
        series = ImageSeries(
            images.astype(np.float32), metadata.get(layers.GEOMETRY) or Geometry((dx, dy, 1))
        )
    write(series, path)
    return [path]


def sample_images() -> list[LayerData]:
    return layers.image_layers("phantom", phantom())


def sample_scan() -> list[LayerData]:
    return _read(str(_sample_file()))


@functools.cache
def _sample_file() -> Path:
    """A real file, so that the widget treats it like any other scan."""
    folder = Path(tempfile.mkdtemp(prefix="mri-kfcs-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    write_scan(simulate(phantom(), acceleration=6, first_acceleration=2), folder / "phantom.h5")
    return folder / "phantom.h5"


def _read(path: str | list[str]) -> list[LayerData]:
    found = []
    for each in _paths(path):
        content, name = read_either(each), Path(each).name
        if isinstance(content, Scan):
            found += layers.scan_layers(name, OpenScan(content, ReadOptions()))
        else:
            # napari selects the last layer, which should be the one that is seen.
            found += layers.image_layers(name, content)[::-1]
    return found


def _paths(path: str | list[str]) -> list[str]:
    return [path] if isinstance(path, str) else path


def _is_dicom(file: Path) -> bool:
    try:
        return file.is_file() and identify(file).format == "dicom"
    except KfcsError:
        return False
