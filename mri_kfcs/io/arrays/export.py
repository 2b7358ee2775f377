"""Any Scan as whole arrays, in our order of axes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Geometry, Scan, separate_reference
from mri_kfcs.io.faults import check_array_size

MAPS_AXES = "slice,set,coil,y,x"
_KSPACE_AXES = "slice,t,coil,y,x"

Arrays = dict[str, tuple[np.ndarray, str]]


def arrays_of(scan: Scan, receiver: bool) -> Arrays:
    """The k-space, and the maps and the trajectory if there are any, each with its axes.

    ``receiver`` adds the noise scan, and each slice's first separate reference scan as
    ``calibration``. Frames with fewer readouts than others are filled up with zeros.
    """
    check_array_size(scan.source, (scan.slices, scan.frames, *scan.load_frame(0, 0).kspace.shape))
    frames = {at: scan.load_frame(*at) for at in np.ndindex(scan.slices, scan.frames)}
    _, rows, columns = np.max([frame.kspace.shape for frame in frames.values()], axis=0)
    kspace = np.zeros((scan.slices, scan.frames, scan.coils, rows, columns), np.complex64)
    arrays = {"kspace": (kspace, _KSPACE_AXES)}
    if not frames[0, 0].is_cartesian:
        points = np.zeros((scan.slices, scan.frames, rows, columns, 2), np.float32)
        arrays["trajectory"] = points, "slice,t,y,x,component"
    references: dict[int, np.ndarray] = {}
    for at in list(frames):
        frame = frames.pop(at)
        _, rows, columns = frame.kspace.shape
        kspace[at][:, :rows, :columns] = frame.kspace
        if frame.trajectory is not None:
            points[at][:rows, :columns] = frame.trajectory
        if (separate := separate_reference(frame)) and separate.mask is not None:
            references.setdefault(at[0], separate.kspace)
    if scan.load_maps:
        maps = np.array([scan.load_maps(index) for index in range(scan.slices)])
        arrays["maps"] = maps, "slice,coil,y,x" if maps.ndim == 4 else MAPS_AXES
    if receiver and scan.noise is not None:
        arrays["noise"] = scan.noise.astype(np.complex64), "coil,sample"
    if receiver and references:
        blank = np.zeros_like(kspace[0, 0])
        lines = [references.get(index, blank) for index in range(scan.slices)]
        arrays["calibration"] = np.array(lines), "slice,coil,y,x"
    return arrays


def grid_geometry(scan: Scan) -> Geometry:
    """The geometry of the whole grid, of which the scan's images may be the middle part."""
    if scan.geometry.affine is None or scan.image_shape is None:
        return scan.geometry
    shift = np.eye(4)
    shift[1::-1, 3] = [-w.start for w in map(fourier.centre_window, scan.grid, scan.image_shape)]
    return replace(scan.geometry, affine=scan.geometry.affine @ shift)
