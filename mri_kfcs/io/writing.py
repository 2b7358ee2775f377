"""Write images, k-space and coil maps, in the format that the file's extension names."""

from __future__ import annotations

import math
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries, Scan
from mri_kfcs.errors import InputError, OutputError
from mri_kfcs.io.arrays import cfl, numpy_files
from mri_kfcs.io.arrays.export import MAPS_AXES, Arrays, arrays_of, grid_geometry
from mri_kfcs.io.arrays.stored import is_path
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.detect import PathName, identify
from mri_kfcs.io.faults import log_warnings
from mri_kfcs.io.flow import NO_BACKGROUND, VELOCITY_MARK, Encodings, velocity_of
from mri_kfcs.io.images import pseudonyms
from mri_kfcs.io.reading import Images, read_images

# MATLAB loads no larger variable from a file of version 5.
_LARGEST_MATLAB_BYTES = 2**31 - 2**10


def _write_nifti(path: Path, series: ImageSeries, content: str, _: str) -> None:
    from mri_kfcs.io.arrays.nifti import write_nifti

    images = series.images
    values = (abs(images) if np.iscomplexobj(images) else images).astype(np.float32, copy=False)
    about = f"{VELOCITY_MARK}; {NO_BACKGROUND}" if content == "velocity" else ""
    write_nifti(path, values.transpose(3, 2, 0, 1), series.geometry, about)


def _write_cfl(path: Path, series: ImageSeries, *_: str) -> None:
    cfl.write_cfl(path, series.images[:, :, None], cfl.axes_for(series.geometry))


def _write_npy(path: Path, series: ImageSeries, *_: str) -> None:
    numpy_files.write_npy(path, series.images)


def _write_matlab(path: Path, series: ImageSeries, *_: str) -> None:
    from mri_kfcs.io.arrays.matlab import write_matlab

    write_matlab(path, {"images": series.images.transpose(3, 2, 0, 1)}, series.geometry)


def _write_gif(path: Path, series: ImageSeries, *_: str) -> None:
    from mri_kfcs.io.images.movies import write_gif

    write_gif(path, series)


def _write_mp4(path: Path, series: ImageSeries, *_: str) -> None:
    from mri_kfcs.io.images.movies import write_mp4

    write_mp4(path, series)


def _write_dicom(path: Path, series: ImageSeries, content: str, run: str) -> None:
    from mri_kfcs.io.images.dicom_write import write_dicom

    write_dicom(path, series, content, run)


# A writer gets the path, the images, what they show (magnitude, phase, uncertainty or velocity),
# and a text that only one result's outputs share. Each imports its library when it is used.
IMAGE_WRITERS: dict[str, Callable[[Path, ImageSeries, str, str], None]] = {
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
_CONVERTED_EXTENSIONS = (".cfl", ".npz", ".mat")
MAPS_EXTENSIONS = (".cfl", ".npy", ".npz", ".mat")


def extension_of(path: Path, known: Iterable[str] = IMAGE_WRITERS) -> str:
    """Which of the ``known`` extensions an output has. Any other is refused."""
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
            from mri_kfcs.io.images.movies import require_av

            require_av(path)
        if extension == ".mat" and 8 * math.prod(shape) > _LARGEST_MATLAB_BYTES:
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
        IMAGE_WRITERS[extension_of(path)](stage(path), shown, content, run)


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
    if extension in (".npz", ".h5", ".mrd"):
        return {}
    stem = path.name[: -len(extension)]
    kind = ".cfl" if extension == ".cfl" else ".npy"
    wanted = {"maps": maps, "trajectory": trajectory}
    return {role: path.with_name(f"{stem}_{role}{kind}") for role in wanted if wanted[role]}


def write_scan(scan: Scan, path: PathName) -> dict[str, Path]:
    """Write k-space atomically. Returns the files beside it that hold its maps and trajectory."""
    output = Path(path)
    beside = companion_paths(output, bool(scan.load_maps), not scan.load_frame(0, 0).is_cartesian)
    check_destinations([output, *beside.values()], scan.files)
    with staged() as stage:
        stage_scan(stage, scan, output, beside)
    return beside


def stage_scan(
    stage: Callable[[Path], Path], scan: Scan, output: Path, beside: Mapping[str, Path]
) -> None:
    """Write k-space, and ``beside`` it the files of :func:`companion_paths`."""
    if extension_of(output, SCAN_EXTENSIONS) in (".h5", ".mrd"):
        from mri_kfcs.io.raw.mrd import write_mrd

        write_mrd(stage(output), scan)
    else:
        _stage_arrays(stage, scan, arrays_of(scan, receiver=False), output, beside)


def convert_scan(scan: Scan, path: Path) -> dict[Path, str]:
    """Write sorted k-space atomically for other programs, with its noise and reference scans.

    BART's format holds one array, so the others go beside it, as NAME_noise.cfl and the like.
    Returns each file with the names of its arrays.
    """
    extension = extension_of(path, _CONVERTED_EXTENSIONS)
    check_destinations([path], scan.files)
    arrays = arrays_of(scan, receiver=True)
    if not arrays["kspace"][0].any():
        raise InputError(f"{scan.source}: all of its k-space is zero; check the file, and the mask")
    apart = [role for role in arrays if role != "kspace" and extension == ".cfl"]
    beside = {role: path.with_stem(f"{path.stem}_{role}") for role in apart}
    check_destinations(beside.values(), scan.files)
    with staged() as stage:
        _stage_arrays(stage, scan, arrays, path, beside)
    within = ", ".join(role for role in arrays if role not in beside)
    return {path: within} | {file: role for role, file in beside.items()}


def _stage_arrays(
    stage: Callable[[Path], Path],
    scan: Scan,
    arrays: Arrays,
    output: Path,
    beside: Mapping[str, Path],
) -> None:
    extension = extension_of(output, (*SCAN_EXTENSIONS, ".mat"))
    if extension == ".npz":
        numpy_files.write_npz(stage(output), arrays, grid_geometry(scan))
    elif extension == ".mat":
        from mri_kfcs.io.arrays.matlab import write_matlab

        write_matlab(stage(output), _for_matlab(output, arrays), grid_geometry(scan))
    else:
        for role, file in {**beside, "kspace": output}.items():
            _write_array(stage(file), role, arrays[role][0], scan, "trajectory" in arrays)


def _write_array(path: Path, role: str, values: np.ndarray, scan: Scan, radial: bool) -> None:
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
    extension = extension_of(path, MAPS_EXTENSIONS)
    geometry = (scan.restack or scan).geometry
    if len(maps) > 1 and "slices_used" in scan.details:
        used = maps
        maps = np.zeros((scan.details["slices_stored"], *maps.shape[1:]), maps.dtype)
        maps[scan.details["slices_used"]] = used
    # Maps lie on the encoded grid, which the images' affine does not describe.
    sizes = Geometry(geometry.voxel_size)
    if extension == ".cfl":
        cfl.write_cfl(path, maps, cfl.maps_axes(cfl.axes_for(geometry)))
        cfl.sign(path)
    elif extension == ".npy":
        numpy_files.write_npy(path, maps)
        numpy_files.sign_npy(path)
    elif extension == ".npz":
        numpy_files.write_npz(path, {"maps": (maps, MAPS_AXES)}, sizes)
    else:
        from mri_kfcs.io.arrays.matlab import write_matlab

        write_matlab(path, {"maps": maps.transpose(4, 3, 2, 0, 1)}, sizes)


def _for_matlab(path: Path, arrays: Arrays) -> dict[str, np.ndarray]:
    """The arrays in MATLAB's order of axes. A trajectory becomes kx + i ky."""
    if any(values.nbytes > _LARGEST_MATLAB_BYTES for values, _ in arrays.values()):
        raise OutputError(f"{path}: the k-space is over MATLAB's 2 GiB; use .cfl, or --slice")
    made = {}
    for role, (values, _) in arrays.items():
        if role == "trajectory":
            made[role] = values.view(np.complex64)[..., 0].transpose(3, 2, 0, 1)
        elif role == "kspace" or (role == "maps" and values.ndim == 5):
            made[role] = values.transpose(4, 3, 2, 0, 1)
        else:
            made[role] = values.T
    return made
