"""Open a file for looking at, as k-space or as images."""

from __future__ import annotations

import contextlib
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, ImageSeries, Scan
from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.layouts import NotKSpaceError, unknown_axes
from mri_kfcs.io.arrays.stored import ORDER, ArrayView, open_container, parse_axes
from mri_kfcs.io.detect import identify
from mri_kfcs.io.faults import check_array_size
from mri_kfcs.io.flow import VELOCITY_UNIT
from mri_kfcs.io.headers import holds_velocity
from mri_kfcs.io.reading import open_images, open_scan, unused_by_images
from mri_kfcs.io.selection import select
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.viewer.content.dataset import Dataset

KSPACE = "k-space"
IMAGES = "images"


def open_file(file: str, options: ReadOptions | None = None, kind: str | None = None) -> Dataset:
    """Open a file as a dataset. ``kind`` is KSPACE, IMAGES, or None to tell from the content."""
    options = options or ReadOptions()
    if kind == KSPACE:
        try:
            return scan_dataset(open_scan(file, options), options)
        except NotKSpaceError:
            options = replace(options, centre=options.centre or "middle")
            return scan_dataset(open_scan(file, options), options)
    content = _images(file, options) if kind == IMAGES else _guess(file, options)
    if isinstance(content, Scan):
        return scan_dataset(content, options)
    return _image_dataset(file, content, options)


def scan_dataset(scan: Scan, options: ReadOptions) -> Dataset:
    """The dataset of a scan that was read from a file with these options."""
    restack = scan.restack
    middle = scan.load_frame(scan.slices // 2, scan.frames // 2)
    slices = restack.slices if restack else scan.details.get("slices_used", range(scan.slices))
    return Dataset(
        source=scan.source,
        path=true_path(scan.source),
        geometry=(restack or scan).geometry,
        shape=scan.shape[2:],
        slices=list(slices),
        undersampled=scan.frames > 1 and (middle.mask is None or middle.mask.mean() <= 0.55),
        times=list(scan.details.get("frames_used", range(scan.frames))),
        scan=_one_at_a_time(scan),
        options=options,
        warnings=list(scan.warnings),
        inputs=scan.files,
    )


def true_path(file: str) -> Path:
    """One name for a file, however it is spelt: a pair goes by its data, Bruker's by its folder."""
    try:
        source = identify(file)
        return (source.path.parent if source.format == "bruker" else source.path).resolve()
    except KfcsError:
        return Path(file).absolute()


def _image_dataset(file: str, whole: ImageSeries, options: ReadOptions) -> Dataset:
    """Takes the part that the options select, and keeps its place on the sliders."""
    source = identify(file)
    wanted = ReadOptions(slice=options.slice, frames=options.frames)
    warnings = list(whole.warnings)
    part = select(file, warnings, whole.images.shape[:2], whole.geometry, wanted)
    images = whole.images
    coil_images = None
    if options.slice or options.frames:
        images = images[np.ix_(part.slices, part.frames)]
    if images.ndim == 5:
        images, coil_images = np.linalg.norm(images, axis=2), images
    return Dataset.of_images(
        file,
        ImageSeries(images, part.geometry),
        path=true_path(file),
        slices=part.slices,
        times=part.frames,
        coil_images=coil_images,
        unit=VELOCITY_UNIT if holds_velocity(source) else "",
        options=options,
        warnings=warnings,
        inputs=source.files,
    )


def _guess(file: str, options: ReadOptions) -> Scan | ImageSeries:
    """A scan's selected part, or all of the images."""
    try:
        return open_scan(file, options)
    except NotKSpaceError:
        return _images(file, options)
    except InputError:
        # Arrays without named axes, and maps with sets, are refused before their values are seen.
        with contextlib.suppress(KfcsError):
            series = _images(file, options)
            first = series.images[0, 0]
            if fourier.centring_fault(first.reshape(-1, *first.shape[-2:])) == "images":
                return series
        raise


def _images(file: str, options: ReadOptions) -> ImageSeries:
    """All slices and frames of a file's images; or of its coil images, which keep that axis."""
    options = replace(options, slice=None, frames=None)
    try:
        return open_images(file, options)
    except InputError as error:
        try:
            container = open_container(file)
        except KfcsError:
            raise error from None
    array = container.choose(options.variable, container.sizeable(), "--variable")
    check_array_size(file, array.shape)
    axes = parse_axes(options.axes, array) if options.axes else array.axes
    if axes is None and container.format == "npy" and len(array.shape) == len(ORDER):
        axes = ORDER
    if axes is None or not {"x", "y"} <= set(axes):
        raise unknown_axes(container, array)
    if container.format == "cfl" and not options.axes and array.shape[4] > 1:
        axes = cfl.maps_axes(axes)
    # Coil images, or maps: (slice, time, coil, y, x). A second set follows the first as more coils.
    view = ArrayView(array, axes)
    slices, frames, _, ny, nx = view.sizes.values()
    images = np.array([view.take(*at) for at in np.ndindex(slices, frames)])
    images = images.reshape(slices, 1 if "set" in axes else frames, -1, ny, nx)
    warnings = unused_by_images(options, is_array=True)
    part = select(file, warnings, images.shape[:2], container.geometry, options)
    return ImageSeries(images, part.geometry, warnings=tuple(warnings))


def _one_at_a_time(scan: Scan) -> Scan:
    """Put a lock around a scan's loaders.

    The window and its workers share a scan, and readers keep files open.
    """
    lock = threading.Lock()

    def load_frame(slice_index: int, time: int) -> Frame:
        with lock:
            return scan.load_frame(slice_index, time)

    return replace(scan, load_frame=load_frame)
