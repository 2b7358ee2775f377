"""Write images in the format that the file's extension names."""

from __future__ import annotations

import math
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries, Scan
from mri_kfcs.errors import OutputError
from mri_kfcs.io.arrays import cfl, numpy_files
from mri_kfcs.io.arrays.containers import is_path
from mri_kfcs.io.arrays.export import MAPS_AXES, arrays_of, grid_geometry
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.detect import PathName, identify
from mri_kfcs.io.faults import log_warnings
from mri_kfcs.io.flow import NO_BACKGROUND, VELOCITY_MARK, Encodings, velocity_of
from mri_kfcs.io.images import pseudonyms
from mri_kfcs.io.reading import Images, read_images

# MATLAB loads no larger variable from a file of version 5.
LARGEST_MATLAB_BYTES = 2**31 - 2**10


@dataclass(frozen=True)
class _Output:
    """One image file to write.

    ``content`` is magnitude, phase, uncertainty or velocity. One result's outputs share a ``run``.
    """

    series: ImageSeries
    path: Path
    content: str
    run: str


def _write_nifti(output: _Output) -> None:
    from mri_kfcs.io.arrays.nifti import write_nifti

    images = output.series.images
    values = (abs(images) if np.iscomplexobj(images) else images).astype(np.float32, copy=False)
    about = f"{VELOCITY_MARK}; {NO_BACKGROUND}" if output.content == "velocity" else ""
    write_nifti(output.path, values.transpose(3, 2, 0, 1), output.series.geometry, about)


def _write_cfl(output: _Output) -> None:
    geometry = output.series.geometry
    cfl.write_cfl(output.path, output.series.images[:, :, None], cfl.axes_for(geometry))


def _write_npy(output: _Output) -> None:
    numpy_files.write_npy(output.path, output.series.images)


def _write_matlab(output: _Output) -> None:
    from mri_kfcs.io.arrays.matlab import write_matlab

    values = output.series.images.transpose(3, 2, 0, 1)
    write_matlab(output.path, {"images": values}, output.series.geometry)


def _write_gif(output: _Output) -> None:
    from mri_kfcs.io.images.gif import write_gif

    write_gif(output.path, output.series)


def _write_mp4(output: _Output) -> None:
    from mri_kfcs.io.images.mp4 import write_mp4

    write_mp4(output.path, output.series)


def _write_dicom(output: _Output) -> None:
    from mri_kfcs.io.images.dicom_write import write_dicom

    write_dicom(output.path, output.series, output.content, output.run)


IMAGE_WRITERS: dict[str, Callable[[_Output], None]] = {
    ".nii.gz": _write_nifti,
    ".nii": _write_nifti,
    ".cfl": _write_cfl,
    ".npy": _write_npy,
    ".mat": _write_matlab,
    ".gif": _write_gif,
    ".mp4": _write_mp4,
    ".dcm": _write_dicom,
    ".dicom": _write_dicom,
}
MOVIE_EXTENSIONS = (".gif", ".mp4")
SCAN_EXTENSIONS = (".npz", ".h5", ".mrd", ".cfl", ".npy", ".nii.gz", ".nii")
MAPS_EXTENSIONS = (".cfl", ".npy", ".npz", ".mat")


def extension_of(path: Path, known: Iterable[str] = IMAGE_WRITERS) -> str:
    for extension in known:
        if path.name.lower().endswith(extension):
            return extension
    raise OutputError(f"{path}: the extension names no output format; use {', '.join(known)}")


def output_path(path: PathName) -> Path:
    """The file to write. BART's data may be named by their stem or by their header."""
    if not is_path(path):
        raise OutputError(f"cannot write to a {type(path).__name__}; give the images, then a path")
    output = Path(path)
    is_folder = os.fspath(path).endswith(("/", os.sep)) or os.path.isdir(path)  # noqa: PTH112
    if output.suffix.lower() in ("", ".hdr") and output.name[:1] not in "." and not is_folder:
        return output.with_suffix(".cfl")
    return output


def check_formats(paths: Mapping[str, Path], shape: tuple[int, ...] = ()) -> None:
    """Refuse formats that cannot hold what ``paths`` has under its name, for images of a shape."""
    for content, path in paths.items():
        extension = extension_of(path)
        if extension in MOVIE_EXTENSIONS and content != "magnitude":
            raise OutputError(f"{path}: a movie keeps no scale; use .nii.gz, .npy or .cfl")
        if extension == ".mp4":
            from mri_kfcs.io.images.mp4 import require_av

            require_av(path)
        if extension == ".mat" and 8 * math.prod(shape) > LARGEST_MATLAB_BYTES:
            raise OutputError(f"{path}: the images are over MATLAB's 2 GiB; use .cfl or .nii")


def caveats(
    paths: Mapping[str, Path], geometry: Geometry, sizes: tuple[int, ...], source: str = ""
) -> list[str]:
    """Warnings of what the outputs' formats misstate of images of this geometry and shape.

    A velocity is refused if the images cannot give one. The error names ``source``, or its path.
    """
    found = []
    for content, path in paths.items():
        if content == "velocity":
            flow = Encodings.of(source or str(path), geometry, sizes)
            found += _caveats_of(path, flow.geometry, (len(flow.encoded), *sizes[1:]))
        else:
            found += _caveats_of(path, geometry, sizes)
    return list(dict.fromkeys(found))


def _caveats_of(path: Path, geometry: Geometry, sizes: tuple[int, ...]) -> list[str]:
    writer = IMAGE_WRITERS[extension_of(path)]
    if writer is _write_dicom:
        return pseudonyms.caveats(geometry.exam)
    if writer is not _write_nifti:
        return []
    from mri_kfcs.io.arrays import nifti

    return list(nifti.caveats(geometry, sizes))


def loses_signs(path: Path, images: np.ndarray) -> bool:
    """Whether these are real images with negative values, and the format holds magnitudes."""
    unsigned = path.suffix.lower() in (".dcm", ".dicom", *MOVIE_EXTENSIONS)
    return unsigned and not np.iscomplexobj(images) and bool(images.min(initial=0) < 0)


def stage_images(
    stage: Callable[[Path], Path], series: ImageSeries, paths: Mapping[str, Path]
) -> None:
    """Write a result's magnitude, phase, uncertainty and velocity, for those that have a path."""
    run = str(uuid.uuid4())
    for content, path in paths.items():
        shown = getattr(series, "uncertainty", series) if content == "uncertainty" else series
        if content == "phase":
            shown = ImageSeries(np.angle(series.images), series.geometry)
        elif content == "velocity":
            shown = velocity_of(str(path), series)
        IMAGE_WRITERS[extension_of(path)](_Output(shown, stage(path), content, run))


def write(
    series: Images,
    path: PathName,
    *,
    phase: PathName | None = None,
    velocity: PathName | None = None,
    **options: Any,
) -> None:
    """Write an image series. The files appear whole or not at all.

    Args:
        series: A :class:`Reconstruction`, or whatever :func:`read_images` takes.
        path: Its extension chooses the format. NIfTI, GIF, MP4 and DICOM get magnitudes, and
            .cfl, .npy and .mat the complex values. A name that ends in .dcm becomes a folder.
        phase: A further output, for the phase in radians.
        velocity: A further output, for a flow scan's velocity in cm/s.
        **options: As for :func:`read_images`, such as an array's ``voxel_size``.

    >>> write(cine, "cine.nii.gz", phase="phase.nii.gz")
    """
    further = {"phase": phase, "velocity": velocity}
    paths = {"magnitude": output_path(path)}
    paths |= {content: output_path(each) for content, each in further.items() if each}
    inputs = identify(series).files if is_path(series) else getattr(series, "inputs", ())
    images = read_images(series, **options)
    if phase and not np.iscomplexobj(images.images):
        raise OutputError(f"{phase}: these images are real, so have no phase; leave it out")
    log_warnings(path, save_images(images, paths, inputs))


def save_images(
    series: ImageSeries, paths: Mapping[str, Path], inputs: Iterable[Path] = ()
) -> list[str]:
    """Write the outputs of :func:`stage_images` atomically, and never over one of the ``inputs``.

    Returns warnings of what their formats misstate.
    """
    check_formats(paths, series.images.shape)
    check_destinations(paths.values(), inputs)
    with staged() as stage:
        stage_images(stage, series, paths)
    warnings = caveats(paths, series.geometry, series.images.shape)
    if "magnitude" in paths and loses_signs(paths["magnitude"], series.images):
        warnings.append("this format keeps only the magnitude of the negative values; use .nii.gz")
    return warnings


def companion_paths(path: Path, maps: bool, trajectory: bool) -> dict[str, Path]:
    """The files that go beside k-space in a format that holds only one array."""
    extension = extension_of(path, SCAN_EXTENSIONS)
    stem, kind = path.name[: -len(extension)], ".cfl" if extension == ".cfl" else ".npy"
    wanted = {"maps": maps, "trajectory": trajectory}
    roles = (
        [] if extension in (".npz", ".h5", ".mrd") else [role for role in wanted if wanted[role]]
    )
    return {role: path.with_name(f"{stem}_{role}{kind}") for role in roles}


def write_scan(scan: Scan, path: PathName) -> dict[str, Path]:
    """Write k-space atomically. Returns the files beside it that hold its maps and trajectory."""
    output, radial = Path(path), scan.load_frame(0, 0).trajectory is not None
    beside = companion_paths(output, scan.load_maps is not None, radial)
    check_destinations([output, *beside.values()], scan.files)
    with staged() as stage:
        stage_scan(stage, scan, output, beside)
    return beside


def stage_scan(
    stage: Callable[[Path], Path], scan: Scan, output: Path, beside: Mapping[str, Path]
) -> None:
    """Write k-space, and ``beside`` it the files of :func:`companion_paths`."""
    extension = extension_of(output, SCAN_EXTENSIONS)
    if extension in (".h5", ".mrd"):
        from mri_kfcs.io.raw.mrd import write_mrd

        write_mrd(stage(output), scan)
        return
    arrays = arrays_of(scan, receiver=False)
    if extension == ".npz":
        numpy_files.write_npz(stage(output), arrays, grid_geometry(scan))
        return
    for role, file in {**beside, "kspace": output}.items():
        write_array(stage(file), role, arrays[role][0], scan, "trajectory" in arrays)


def write_array(path: Path, role: str, values: np.ndarray, scan: Scan, radial: bool) -> None:
    """Write one of :func:`arrays_of` in a format that holds only one."""
    extension = extension_of(path, SCAN_EXTENSIONS)
    if extension == ".npy":
        numpy_files.write_npy(path, values)
    elif extension != ".cfl":
        from mri_kfcs.io.arrays.nifti import write_nifti

        write_nifti(path, values.transpose(4, 3, 0, 1, 2), grid_geometry(scan))
    elif role == "trajectory":
        slices, frames, readouts, samples, _ = values.shape
        points = np.pad(values * scan.grid[::-1], [(0, 0)] * 4 + [(0, 1)])
        cfl.write_dimensions(path, points, [3, samples, readouts, *[1] * 7, frames, 1, 1, slices])
    elif role == "noise":
        cfl.write_dimensions(path, values, [values.shape[1], 1, 1, len(values)])
    elif role in ("maps", "calibration"):
        sets = values if values.ndim == 5 else values[:, None]
        cfl.write_cfl(path, sets, cfl.maps_axes(cfl.bart_axes()))
    else:
        cfl.write_cfl(path, values, cfl.bart_axes((1, 2) if radial else (0, 1)))


def write_maps(path: Path, maps: np.ndarray, scan: Scan) -> None:
    """Write the scan's (slice, set, coil, y, x) so that ``--maps`` takes them with its file.

    Where several slices were taken from that file, the others therefore get maps of zero.
    """
    extension, geometry = extension_of(path, MAPS_EXTENSIONS), (scan.restack or scan).geometry
    if len(maps) > 1 and "slices_used" in scan.details:
        used, maps = maps, np.zeros((scan.details["slices_stored"], *maps.shape[1:]), maps.dtype)
        maps[scan.details["slices_used"]] = used
    # Maps lie on the encoded grid, which the images' affine does not describe.
    sizes = Geometry(geometry.voxel_size)
    if extension == ".cfl":
        cfl.write_cfl(path, maps, cfl.maps_axes(cfl.axes_for(geometry)))
    elif extension == ".npy":
        numpy_files.write_npy(path, maps)
    elif extension == ".npz":
        numpy_files.write_npz(path, {"maps": (maps, MAPS_AXES)}, sizes)
    else:
        from mri_kfcs.io.arrays.matlab import write_matlab

        write_matlab(path, {"maps": maps.transpose(4, 3, 2, 0, 1)}, sizes)
