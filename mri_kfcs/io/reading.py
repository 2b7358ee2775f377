"""Open any supported file as a Scan or as an ImageSeries."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.containers import open_container
from mri_kfcs.io.arrays.layouts import find_layout, unknown_axes
from mri_kfcs.io.arrays.scan import NotKSpaceError, check_is_centred_kspace, scan_of
from mri_kfcs.io.arrays.stored import View, parse_axes
from mri_kfcs.io.companions import attach_companions
from mri_kfcs.io.detect import RAW_FORMATS, PathName, Source, identify, import_h5py
from mri_kfcs.io.faults import (
    MAX_ARRAY_BYTES,
    MAX_FRAMES,
    check_array_size,
    check_frame_size,
)
from mri_kfcs.io.selection import select, select_from_scan
from mri_kfcs.io.trajectory import cut_into_frames
from mri_kfcs.io.volume import decouple
from mri_kfcs.options.fields import updated
from mri_kfcs.options.reading import ReadOptions

# What .npy axes are taken to be for images: a single picture, or our own output.
_IMAGE_AXES = {2: ("y", "x"), 4: ("slice", "t", "y", "x")}


def read(path: PathName, options: ReadOptions | None = None, **changes: Any) -> Scan:
    """Open k-space. Keywords are fields of :class:`ReadOptions`. Frames load when they are used.

    >>> scan = read("kspace.npy", axes="t,coil,y,x", maps="maps.npy")
    """
    options = updated(options or ReadOptions(), changes)
    source = identify(path)
    if source.format == "dicom":
        raise NotKSpaceError(
            f"{source.name}: a folder or DICOM file holds no k-space; use `mri-kfcs simulate` on "
            "images, or `mri-kfcs batch` on a folder of scans"
        )
    if source.format == "mrd-images":
        raise NotKSpaceError(
            f"{source.name}: it holds MRD images, not k-space; give the raw data, or use "
            "`mri-kfcs view` on it"
        )
    spokes = options.spokes_per_frame
    if source.format in RAW_FORMATS:
        scan = attach_companions(replace(_read_raw(source, options), files=source.files), options)
    else:
        container = open_container(source)
        layout = find_layout(container, options)
        scan = replace(scan_of(container, layout, options), files=source.files)
        check_array_size(source.name, (scan.coils, *scan.grid))
        scan = attach_companions(scan, options, container, layout)
        spokes = spokes or layout.spokes_per_frame
    check_frame_size(source.name, scan.coils, scan.grid)
    if scan.slices * scan.frames > MAX_FRAMES:
        raise InputError(
            f"{source.name}: {scan.slices} slices of {scan.frames} frames are over the limit of "
            f"{MAX_FRAMES:,} images; check its axes, or split it"
        )
    scan = cut_into_frames(scan, spokes) if spokes else scan
    scan = select_from_scan(decouple(scan) if "partitions" in scan.details else scan, options)
    if 8 * scan.slices * scan.frames * scan.grid[0] * scan.grid[1] > MAX_ARRAY_BYTES:
        raise InputError(
            f"{source.name}: its images would be over the limit of {MAX_ARRAY_BYTES >> 30} GiB; "
            "take a part with --slice or --frames"
        )
    if not (source.format in RAW_FORMATS or options.centre or "trajectory" in scan.details):
        check_is_centred_kspace(scan)
    if options.training:
        files = scan.files + identify(options.training).files
        scan = replace(scan, training=read_images(options.training), files=files)
    return scan


def _read_raw(source: Source, options: ReadOptions) -> Scan:
    import_h5py(source.name)  # The ismrmrd package needs it, whatever the format.
    from mri_kfcs.io.raw.opening import read_raw

    return read_raw(source, options)


def read_images(path: PathName, options: ReadOptions | None = None, **changes: Any) -> ImageSeries:
    """Read an image series: NIfTI, DICOM (a folder or a file), .cfl, NumPy, MATLAB or HDF5."""
    options = updated(options or ReadOptions(), changes)
    source = identify(path)
    if source.format == "dicom":
        from mri_kfcs.io.images.dicom_read import read_dicom

        series = read_dicom(source)
    elif source.format == "mrd-images":
        from mri_kfcs.io.raw.mrd_images import read_mrd_images

        series = read_mrd_images(source, options.variable)
    elif source.format in RAW_FORMATS and not (source.format == "ismrmrd" and options.variable):
        raise InputError(f"{source.name}: it holds raw k-space, not images; run `mri-kfcs recon`")
    else:
        series = _read_image_array(source, options)
    slices, frames = series.images.shape[:2]
    part = select(source.name, slices, frames, series.geometry, options)
    whole = options.slice is None and options.frames is None
    images = series.images if whole else series.images[np.ix_(part.slices, part.frames)]
    return ImageSeries(images, part.geometry)


def _read_image_array(source: Source, options: ReadOptions) -> ImageSeries:
    container = open_container(source)
    array = container.choose(options.variable, container.sizeable(), "--variable")
    axes = array.axes
    if options.axes:
        axes = parse_axes(options.axes, array)
    elif container.format == "cfl":
        cfl.check_supported(array)
    elif container.format == "npy":
        axes = _IMAGE_AXES.get(len(array.shape))
    if axes is None or not {"x", "y"} <= set(axes):
        raise unknown_axes(container, array, coils=False)
    view = View(array, axes)
    slices, frames, coils, ny, nx = view.sizes.values()
    if coils > 1:
        raise InputError(
            f"{source.name}: it has {coils} coils, so is no image series; run `mri-kfcs recon`"
        )
    check_frame_size(source.name, 1, (ny, nx))
    check_array_size(source.name, array.shape)
    images = np.empty((slices, frames, ny, nx), np.complex64 if view.is_complex else np.float32)
    for slice_index, time in np.ndindex(slices, frames):
        images[slice_index, time] = view.take(slice_index, time)[0]
    return ImageSeries(images, container.geometry)


def read_either(path: PathName, options: ReadOptions | None = None) -> Scan | ImageSeries:
    """Whichever the file holds."""
    try:
        return read(path, options)
    except NotKSpaceError:
        return read_images(path, options)
    except InputError:
        if identify(path).format == "npy" and _is_our_npy_output(path):
            return read_images(path, options)
        raise


def _is_our_npy_output(path: PathName) -> bool:
    """Whether a .npy file, which names no axes, looks like images in the order that we write."""
    try:
        read(path, axes=",".join(_IMAGE_AXES[4]))
    except InputError as error:
        return isinstance(error, NotKSpaceError)
    return False
