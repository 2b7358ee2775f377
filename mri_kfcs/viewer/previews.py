"""Quick looks that need no reconstruction: a frame's data as pictures, and a line over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Scan


def zero_filled(scan: Scan, frame: Frame) -> np.ndarray:
    """(y, x) float32: the root sum of squares of the coils' zero-filled images."""
    if frame.trajectory is None:
        coils = fourier.to_images(frame.kspace)
    else:
        operator = _one_coil(scan, frame)
        weighted = frame.kspace.reshape(scan.coils, -1) / operator.crowding()
        coils = np.array([operator.rmatvec(values).reshape(scan.grid) for values in weighted])
    size = np.linalg.norm(abs(coils).astype(float), axis=0)
    return fourier.crop_centre(size, scan.image_shape).astype(np.float32)


def sampling_pattern(scan: Scan, frame: Frame) -> np.ndarray:
    """(y, x) float32 on the scan's grid: 1 where there is a sample."""
    measured = frame.mask if frame.mask is not None else _one_coil(scan, frame).density > 0
    return measured.astype(np.float32)


def line_profile(frames: Any, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """(position, time): the images (time, y, x) along a line between two (y, x) pixels. M-mode."""
    count = min(int(np.linalg.norm(end - start)), 8192) + 1
    places = np.linspace(start, end, count).T
    return np.array(
        [ndimage.map_coordinates(np.asarray(frame), places, order=1) for frame in frames]
    ).T


def _one_coil(scan: Scan, frame: Frame) -> Any:
    from mri_kfcs.operators import NonCartesianEncoding

    assert frame.trajectory is not None
    return NonCartesianEncoding(np.ones((1, *scan.grid), np.complex64), frame.trajectory)
