"""Write images, or a scan's k-space, in the format that the file's extension names."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import OutputError
from mri_kfcs.io.arrays import cfl, numpy_files
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.detect import PathName


def _write_nifti(series: ImageSeries, path: Path) -> None:
    from mri_kfcs.io.arrays.nifti import write_nifti

    images = abs(series.images) if np.iscomplexobj(series.images) else series.images
    write_nifti(path, images.astype(np.float32, copy=False).transpose(3, 2, 0, 1), series.geometry)


def _write_cfl(series: ImageSeries, path: Path) -> None:
    cfl.write_cfl(path, series.images[:, :, None], series.geometry.bart_axes)


def _write_npy(series: ImageSeries, path: Path) -> None:
    with path.open("wb") as stream:
        np.save(stream, series.images)


def _write_gif(series: ImageSeries, path: Path) -> None:
    from mri_kfcs.io.images.gif import write_gif

    write_gif(path, series)


def _write_dicom(series: ImageSeries, path: Path) -> None:
    from mri_kfcs.io.images.dicom_write import write_dicom

    write_dicom(path, series)


IMAGE_WRITERS: dict[str, Callable[[ImageSeries, Path], None]] = {
    ".nii.gz": _write_nifti,
    ".nii": _write_nifti,
    ".cfl": _write_cfl,
    ".npy": _write_npy,
    ".gif": _write_gif,
    ".dcm": _write_dicom,
    ".dicom": _write_dicom,
}
SCAN_EXTENSIONS = (".npz", ".h5", ".mrd", ".cfl", ".npy", ".nii.gz", ".nii")


def extension_of(path: Path, known: Iterable[str] = IMAGE_WRITERS) -> str:
    for extension in known:
        if path.name.lower().endswith(extension):
            return extension
    raise OutputError(f"{path}: the extension names no output format; use {', '.join(known)}")


def write(series: ImageSeries, path: PathName) -> None:
    """Write images atomically: NIfTI, GIF and DICOM as magnitudes, .cfl and .npy as they are.

    A path that ends in .dcm becomes a folder of DICOM files.
    """
    output = Path(path)
    writer = IMAGE_WRITERS[extension_of(output)]
    check_destinations([output], getattr(series, "inputs", ()))
    with staged() as stage:
        writer(series, stage(output))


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
    output = Path(path)
    extension = extension_of(output, SCAN_EXTENSIONS)
    radial = scan.load_frame(0, 0).trajectory is not None
    beside = companion_paths(output, scan.load_maps is not None, radial)
    check_destinations([output, *beside.values()], scan.files)
    with staged() as stage:
        if extension in (".h5", ".mrd"):
            from mri_kfcs.io.raw.mrd import write_mrd

            write_mrd(stage(output), scan)
            return beside
        arrays = _arrays_of(scan)
        if extension == ".npz":
            numpy_files.write_npz(stage(output), arrays, scan.geometry)
            return beside
        for role, file in {**beside, "kspace": output}.items():
            _write_array(stage(file), role, arrays[role][0], scan, radial)
    return beside


def _arrays_of(scan: Scan) -> dict[str, tuple[np.ndarray, str]]:
    frames = [list(scan.frames_of(index)) for index in range(scan.slices)]
    kspace = np.array([[frame.kspace for frame in row] for row in frames])
    arrays = {"kspace": (kspace, "slice,t,coil,y,x")}
    if scan.load_maps:
        arrays["maps"] = np.array([scan.load_maps(i) for i in range(scan.slices)]), "slice,coil,y,x"
    if frames[0][0].trajectory is not None:
        points = np.array([[frame.trajectory for frame in row] for row in frames])
        arrays["trajectory"] = points, "slice,t,y,x,component"
    return arrays


def _write_array(path: Path, role: str, values: np.ndarray, scan: Scan, radial: bool) -> None:
    extension = extension_of(path, SCAN_EXTENSIONS)
    if extension == ".npy":
        _write_npy(ImageSeries(values), path)
    elif extension != ".cfl":
        from mri_kfcs.io.arrays.nifti import write_nifti

        write_nifti(path, values.transpose(4, 3, 0, 1, 2), scan.geometry)
    elif role == "trajectory":
        slices, frames, readouts, samples, _ = values.shape
        points = np.pad(values * scan.grid[::-1], [(0, 0)] * 4 + [(0, 1)])
        cfl.write_dimensions(path, points, [3, samples, readouts, *[1] * 7, frames, 1, 1, slices])
    elif role == "maps":
        cfl.write_cfl(path, values[:, None])
    else:
        cfl.write_cfl(path, values, (1, 2) if radial else (0, 1))
