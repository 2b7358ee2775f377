"""The reader, the writer and the samples that napari.yaml names."""

from __future__ import annotations

import atexit
import functools
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.utils.notifications import show_warning

from mri_kfcs.data import Geometry, ImageSeries
from mri_kfcs.errors import KfcsError, OutputError
from mri_kfcs.io import write
from mri_kfcs.io.detect import identify
from mri_kfcs.io.headers import is_dicom_file
from mri_kfcs.io.writing import write_scan
from mri_kfcs.text import printable
from mri_kfcs.viewer.content.dataset import Dataset
from mri_kfcs.viewer.content.export import write_stack
from mri_kfcs.viewer.content.kinds import LayerData, opening_layers
from mri_kfcs.viewer.content.opening import open_file
from mri_kfcs.viewer.content.stack import Stack
from mri_kfcs.viewer.content.words import inert

_NO_LAYERS: Any = [(None,)]  # napari's way to say so


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """napari's reader hook. It takes whatever has the content of one of our formats."""
    try:
        for each in _paths(path):
            source = identify(each)
            if source.path.is_dir() and not any(map(is_dicom_file, source.path.iterdir())):
                return None
    except KfcsError:
        return None
    return _read


def write_layer(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """napari's writer hook. A layer of ours keeps its complex values and its geometry."""
    if isinstance(data, Stack):
        for warning in write_stack(data, Path(path)):
            show_warning(inert(warning))
        return [path]
    values = np.asarray(data, np.float32)
    if not 2 <= values.ndim <= 4 or meta.get("rgb"):
        raise OutputError(f"{path}: only grey images (time, slice, y, x) can be saved as a cine")
    images = (
        values.swapaxes(0, 1) if values.ndim == 4 else values.reshape(1, -1, *values.shape[-2:])
    )
    dy, dx = map(float, meta.get("scale", (1, 1))[-2:])
    write(ImageSeries(images, Geometry((dx, dy, 1))), path)
    return [path]


def sample_images() -> list[LayerData]:
    """napari's sample of the phantom's true images."""
    from mri_kfcs import phantom

    return _opened("Making the phantom", lambda: [Dataset.of_images("phantom", phantom())])


def sample_scan() -> list[LayerData]:
    """napari's sample of the phantom's undersampled k-space."""
    return _opened("Making the phantom", lambda: [open_file(str(_sample_file()))])


@functools.cache
def _sample_file() -> Path:
    """Write the sample as a real file, so that the widget treats it like any other scan."""
    from mri_kfcs import phantom, simulate

    folder = Path(tempfile.mkdtemp(prefix="mri-kfcs-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    write_scan(simulate(phantom(), acceleration=6, first_acceleration=2), folder / "phantom.h5")
    return folder / "phantom.h5"


def _read(path: str | list[str]) -> list[LayerData]:
    files = _paths(path)
    title = f"Reading {printable(Path(files[0]).name)}"
    try:
        return _opened(title, lambda: [open_file(file) for file in files])
    except KfcsError as error:
        if (viewer := napari.current_viewer()) is None or len(files) > 1:
            raise
        from mri_kfcs.viewer.controls.docking import dock

        # napari would only say that it failed. The widget gives the cause, and takes the remedy.
        widget = dock(viewer)
        widget.chooser.choose(files[0])
        widget.jobs.fail(error)
        return _NO_LAYERS


def _opened(title: str, datasets: Callable[[], list[Dataset]]) -> list[LayerData]:
    """In a window, a scan brings the widget that runs it, and a warning the one that shows it."""

    def work() -> list[LayerData]:
        return [data for dataset in datasets() for data in opening_layers(dataset)]

    if (viewer := napari.current_viewer()) is None:
        return work()
    from mri_kfcs.viewer.controls.background import waiting
    from mri_kfcs.viewer.controls.docking import dock, set_up

    found = waiting(title, work)
    manager = set_up(viewer)
    if any(stack.dataset.is_scan or stack.dataset.warnings for stack, _, _ in found):
        dock(manager.viewer)
    return list(map(manager.prepared, found))


def _paths(path: str | list[str]) -> list[str]:
    return [path] if isinstance(path, str) else path
