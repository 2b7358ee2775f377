"""Open any supported file, or an array in memory, as a Scan or as an ImageSeries.

The functions called ``open_...`` leave their warnings in what they return. Those called
``read...`` are for the commands and for users, and log them too.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.axis_checks import check_kspace
from mri_kfcs.io.arrays.layouts import (
    COMPANION_NAMES,
    NotKSpaceError,
    find_layout,
    scan_of,
    unknown_axes,
)
from mri_kfcs.io.arrays.stored import ArrayView, Container, is_path, open_container, parse_axes
from mri_kfcs.io.companions import Home, attach_companions
from mri_kfcs.io.detect import RAW_FORMATS, PathName, Source, identify, import_h5py
from mri_kfcs.io.faults import (
    MAX_ARRAY_BYTES,
    MAX_FRAMES,
    check_array_size,
    check_frame_size,
    explaining_refusals,
    log_warnings,
    note,
    warn,
)
from mri_kfcs.io.field_map import with_field_map
from mri_kfcs.io.selection import select, select_from_scan
from mri_kfcs.io.trajectory import cut_into_frames
from mri_kfcs.io.volume import decouple
from mri_kfcs.options.fields import changed, flag_of, updated
from mri_kfcs.options.reading import EXAM_OPTIONS, IMAGE_OPTIONS, ReadOptions

KSpace = Scan | PathName | np.ndarray
Images = ImageSeries | PathName | np.ndarray
Content = TypeVar("Content", bound=Scan | ImageSeries)

# What unnamed axes are taken to be for images: a single picture, or our own output.
_IMAGE_AXES = {2: ("y", "x"), 4: ("slice", "t", "y", "x")}
# The options that can still apply once a scan is open.
_LATE_OPTIONS = (
    *("slice", "frames", "voxel_size", "frame_time", "training", "field_map", "dwell_time"),
    *EXAM_OPTIONS,
)
_PICTURES = {
    "dicom": "a folder or DICOM file holds no k-space; use `mri-kfcs simulate` on images, or "
    "`mri-kfcs batch` on a folder of scans",
    "mrd-images": "it holds MRD images, not k-space; give the raw data, or use `mri-kfcs view` "
    "on it",
}


def read(path: KSpace, options: ReadOptions | None = None, **changes: Any) -> Scan:
    """Open a scan's k-space. Its frames are loaded when they are used.

    Args:
        path: A file in any supported format, or a complex array ([slice,] t, coil, y, x) in which
            unmeasured samples are zero. Given a :class:`Scan`, the options take a part of it.
        options: :class:`ReadOptions`.
        **changes: Single fields of :class:`ReadOptions`, such as ``axes`` for an array in another
            order. Here ``maps``, ``mask``, ``trajectory`` and ``field_map`` may be arrays as well
            as paths.

    Returns:
        A :class:`Scan`.

    >>> scan = read("kspace.npy", axes="t,coil,y,x", maps="maps.npy")
    """
    return _and_log(path, lambda: open_scan(path, options, **changes))


def read_images(path: Images, options: ReadOptions | None = None, **changes: Any) -> ImageSeries:
    """Read an image series.

    Args:
        path: NIfTI, DICOM (a folder or a file), .cfl, NumPy, MATLAB or HDF5; or an array
            ([[slice,] t,] y, x); or an :class:`ImageSeries`.
        options: :class:`ReadOptions`.
        **changes: Those of its fields that apply to images, such as ``axes``, ``slice``,
            ``frames``, ``voxel_size`` (mm) and ``frame_time`` (s).

    Returns:
        An :class:`ImageSeries`, whose ``images`` are (slice, time, y, x).
    """
    return _and_log(path, lambda: open_images(path, options, **changes))


def read_either(path: PathName, options: ReadOptions | None = None) -> Scan | ImageSeries:
    """Read k-space or images, whichever the file holds."""
    return _and_log(path, lambda: _open_either(path, options))


def read_images_or_scan(path: Images | Scan, options: ReadOptions) -> Scan | ImageSeries:
    """Read images or, where they cannot be, k-space. An array of one coil counts as images."""
    return _and_log(path, lambda: _open_images_or_scan(path, options))


def _and_log(given: Any, opener: Callable[[], Content]) -> Content:
    """Open what was given, and log those warnings that it did not come with."""
    with explaining_refusals():
        content = opener()
    source = getattr(content, "source", given if is_path(given) else "images")
    log_warnings(source, content.warnings, getattr(given, "warnings", ()))
    return content


def open_scan(path: KSpace, options: ReadOptions | None = None, **changes: Any) -> Scan:
    """Do what :func:`read` does, but log nothing."""
    roles = *COMPANION_NAMES, "field_map"
    arrays = {role: changes.pop(role) for role in roles if hasattr(changes.get(role), "shape")}
    options = updated(options or ReadOptions(), changes)
    if isinstance(path, Scan):
        if not (arrays or changed(options)):
            return path
        scan = _reopened(path, options, arrays)
    else:
        scan = _open(path, options, arrays)
    if (field_map := arrays.get("field_map", options.field_map)) is not None:
        scan = with_field_map(scan, field_map, options)
    elif options.dwell_time:
        note(scan, *_without_effect(options, {"dwell_time": "--field-map is not given"}))
    scan = select_from_scan(scan, options)
    if 8 * scan.slices * scan.frames * scan.grid[0] * scan.grid[1] > MAX_ARRAY_BYTES:
        raise InputError(
            f"{scan.source}: its images would be over the limit of {MAX_ARRAY_BYTES >> 30} GiB; "
            "take a part with --slice or --frames"
        )
    if options.training:
        files = scan.files + identify(options.training).files
        training = open_images(options.training)
        scan = replace(scan, training=training, files=files)
        for message in training.warnings:
            note(scan, f"in {options.training}, {message}")
    return scan


def _open(given: PathName | np.ndarray, options: ReadOptions, arrays: Mapping[str, Any]) -> Scan:
    if isinstance(given, ImageSeries):
        raise NotKSpaceError("an ImageSeries holds images, not k-space; call simulate on it first")
    source = identify(given) if is_path(given) else None
    spokes = options.spokes_per_frame
    if source and source.format in _PICTURES:
        raise NotKSpaceError(f"{source.name}: {_PICTURES[source.format]}")
    raw = source is not None and source.format in RAW_FORMATS
    if source and raw:
        import_h5py(source.name)  # The ismrmrd package needs it, whatever the format.
        from mri_kfcs.io.raw.opening import read_raw

        scan = attach_companions(read_raw(source, options), options, arrays)
    else:
        container = open_container(source or given, "k-space")
        home = Home(container, find_layout(container, options))
        scan = scan_of(container, home.layout, options)
        check_array_size(scan.source, (scan.coils, *scan.grid))
        scan = attach_companions(scan, options, arrays, home)
        spokes = spokes or home.layout.spokes_per_frame
    check_frame_size(scan.source, scan.coils, scan.grid)
    if scan.slices * scan.frames > MAX_FRAMES:
        raise InputError(
            f"{scan.source}: {scan.slices} slices of {scan.frames} frames are over the limit of "
            f"{MAX_FRAMES:,} images; check its axes, or split it"
        )
    if not raw:
        check_kspace(scan, options)
    for message in _unused_by_scan(scan, options, raw):
        note(scan, message)
    scan = cut_into_frames(scan, spokes) if spokes else scan
    return decouple(scan) if "partitions" in scan.details else scan


def _reopened(scan: Scan, options: ReadOptions, arrays: Mapping[str, Any]) -> Scan:
    names = *changed(options), *arrays
    roles = {"maps", "mask"} & set(() if scan.geometry.volume else names)
    for name in names:
        if name not in _LATE_OPTIONS and name.split("_")[0] not in roles:
            raise SettingsError(f"{scan.source}: it is open already; give {name} with its file")
    details = {**scan.details, "warnings": list(scan.warnings)}
    return attach_companions(replace(scan, details=details), options, arrays)


def open_images(path: Images, options: ReadOptions | None = None, **changes: Any) -> ImageSeries:
    """Do what :func:`read_images` does, but log nothing."""
    options = updated(options or ReadOptions(), changes)
    if isinstance(path, Scan):
        raise InputError(
            f"{path.source}: it holds k-space, not images; call reconstruct on it first"
        )
    if isinstance(path, ImageSeries) and np.ndim(path.images) != 4:
        shape = np.shape(path.images)
        raise InputError(f"an ImageSeries of shape {shape} must be (slice, t, y, x); add the axes")
    source = identify(path) if is_path(path) else None
    name = source.name if source else "images"
    pictures = _read_pictures(source, options) if source else None
    series = path if isinstance(path, ImageSeries) else pictures
    notes = list(series.warnings) if series else []
    for message in unused_by_images(options, is_array=series is None):
        warn(name, notes, message)
    if series is None:
        series = _read_image_array(open_container(source or path, "image"), options)
    if not changed(options):
        return series
    part = select(name, notes, series.images.shape[:2], series.geometry, options)
    whole = options.slice is None and options.frames is None
    images = series.images if whole else series.images[np.ix_(part.slices, part.frames)]
    return ImageSeries(images, part.geometry, warnings=tuple(notes))


def _read_pictures(source: Source, options: ReadOptions) -> ImageSeries | None:
    """Read a format that holds only images. None for a format that holds arrays."""
    if source.format == "dicom":
        from mri_kfcs.io.images.dicom_read import read_dicom

        return read_dicom(source)
    if source.format == "mrd-images":
        from mri_kfcs.io.raw.mrd_images import read_mrd_images

        return read_mrd_images(source, options.variable)
    if source.format in RAW_FORMATS and not (source.format == "ismrmrd" and options.variable):
        raise InputError(f"{source.name}: it holds raw k-space, not images; run `mri-kfcs recon`")
    return None


def _read_image_array(container: Container, options: ReadOptions) -> ImageSeries:
    array = container.choose(options.variable, container.sizeable(), "--variable")
    axes = array.axes
    if options.axes:
        axes = parse_axes(options.axes, array)
    elif container.format == "cfl":
        cfl.check_supported(array)
    elif container.format in ("npy", "array"):
        in_memory = {3: ("t", "y", "x")} if container.format == "array" else {}
        axes = (_IMAGE_AXES | in_memory).get(len(array.shape))
    if axes is None or not {"x", "y"} <= set(axes):
        raise unknown_axes(container, array, coils=False)
    view = ArrayView(array, axes)
    slices, frames, coils, ny, nx = view.sizes.values()
    if coils > 1:
        raise InputError(
            f"{container.source}: it has {coils} coils, so is no image series; run `mri-kfcs recon`"
        )
    check_frame_size(container.source, 1, (ny, nx))
    check_array_size(container.source, array.shape)
    images = np.empty((slices, frames, ny, nx), np.complex64 if view.is_complex else np.float32)
    for slice_index, time in np.ndindex(slices, frames):
        images[slice_index, time] = view.take(slice_index, time)[0]
    return ImageSeries(images, replace(container.geometry, volume=view.is_volume))


def _open_either(path: PathName, options: ReadOptions | None) -> Scan | ImageSeries:
    try:
        return open_scan(path, options)
    except NotKSpaceError:
        return open_images(path, options)
    except InputError:
        if identify(path).format == "npy" and _is_our_npy_output(path):
            return open_images(path, options)
        raise


def _open_images_or_scan(path: Images | Scan, options: ReadOptions) -> Scan | ImageSeries:
    if isinstance(path, Scan):
        return open_scan(path, options)
    try:
        return open_images(path, options)
    except InputError as error:
        raw = is_path(path) and identify(path).format in RAW_FORMATS
        try:
            return open_scan(path, options)  # type: ignore[arg-type]
        except InputError:
            if raw or "coil" in (options.axes or ""):
                raise
            raise error from None


def _is_our_npy_output(path: PathName) -> bool:
    """Whether a .npy file, which names no axes, looks like images in the order that we write."""
    try:
        open_scan(path, axes=",".join(_IMAGE_AXES[4]))
    except InputError as error:
        return isinstance(error, NotKSpaceError)
    return False


def _unused_by_scan(scan: Scan, options: ReadOptions, raw: bool) -> list[str]:
    """Warnings of the options that were given, but cannot apply to this scan."""
    details = scan.details
    reasons: dict[str, str] = {}
    if raw:
        reasons |= dict.fromkeys(("axes", "centre"), "raw data label their own readouts")
        if details["format"] != "ismrmrd":
            reasons["variable"] = "the file has no variables"
    else:
        counted = "time_counter", "cardiac_phases", "encoding_space", "free_counters"
        reasons |= dict.fromkeys(counted, "an array has no counters")
        reasons["keep_identity"] = "an array names no patient"
        if "trajectory" not in details:
            reasons |= dict.fromkeys(("matrix", "trajectory_units"), "there is no trajectory")
    if "sequence" not in details:
        reasons["sequence"] = "only twix and ISMRMRD scans take one"
    for role in ("maps", "mask", "trajectory"):
        if role not in details:
            reasons |= dict.fromkeys((f"{role}_axes", f"{role}_variable"), f"--{role} is not given")
    return _without_effect(options, reasons)


def unused_by_images(options: ReadOptions, is_array: bool) -> list[str]:
    """Warnings of the options that were given, but cannot apply to images."""
    usable = *IMAGE_OPTIONS, *EXAM_OPTIONS
    reasons = {name: "these are images" for name in changed(options) if name not in usable}
    if not is_array:
        reasons["axes"] = "the file names its own axes"
    return _without_effect(options, reasons)


def _without_effect(options: ReadOptions, reasons: dict[str, str]) -> list[str]:
    unused = (name for name in changed(options) if name in reasons)
    return [
        f"{flag_of(name)} has no effect, since {reasons[name]}; leave it out" for name in unused
    ]
