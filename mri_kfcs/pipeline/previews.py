"""One frame's raw data as pictures, and how far an image is from explaining them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Scan
from mri_kfcs.options.settings import Settings

# A trajectory is drawn at least so many pixels wide, so that its samples lie apart.
_TRAJECTORY_PIXELS = 256
_AVERAGED = 48  # frames: enough to fill k-space, and soon read


def coil_images(scan: Scan, frame: Frame) -> np.ndarray:
    """(coil, y, x): the zero-filled images of the frame."""
    kspace = frame.kspace
    if frame.trajectory is None:
        coils = fourier.to_images(kspace)
    elif not frame.samples:
        coils = np.zeros((len(kspace), *scan.grid), np.complex64)
    else:
        operator = _encoding(scan, frame)
        weighted = kspace.reshape(len(kspace), -1) / operator.sample_density()
        coils = np.array([operator.rmatvec(values).reshape(scan.grid) for values in weighted])
    return fourier.crop_centre(coils, scan.image_shape)


def zero_filled(scan: Scan, frame: Frame) -> np.ndarray:
    """(y, x): the root sum of squares of the frame's coil images."""
    return _combined(coil_images(scan, frame))


def time_average(scan: Scan, index: int) -> np.ndarray:
    """(y, x): the image of each sample's mean over time. A long scan gives its middle frames."""
    first = max(scan.frames - _AVERAGED, 0) // 2
    frames = (scan.load_frame(index, t) for t in range(first, min(first + _AVERAGED, scan.frames)))
    if scan.load_frame(index, 0).trajectory is not None:
        own = [frame for frame in frames if frame.samples] or [scan.load_frame(index, 0)]
        points = np.concatenate([np.asarray(frame.trajectory) for frame in own])
        return zero_filled(scan, Frame(np.concatenate([f.kspace for f in own], 1), None, points))
    total = np.zeros((scan.coils, *scan.grid), np.complex64)
    counts = np.zeros(scan.grid, np.float32)
    for frame in frames:
        total += frame.kspace
        counts += np.asarray(frame.mask)
    return zero_filled(scan, Frame(total / np.maximum(counts, 1), counts > 0))


def log_kspace(scan: Scan, frame: Frame, coil: int) -> np.ndarray:
    """(y, x): log₁₀ of the samples' magnitudes, and minus infinity where there is none."""
    with np.errstate(divide="ignore"):
        return np.log10(_on_grid(scan.grid, frame, abs(frame.kspace[coil])))


def sampling(scan: Scan, frame: Frame) -> np.ndarray:
    """(y, x): 1 where there is a sample. A trajectory is drawn on a finer grid than the scan's."""
    if frame.mask is not None:
        return frame.mask
    zoom = -(-_TRAJECTORY_PIXELS // max(scan.grid))
    grid = zoom * scan.grid[0], zoom * scan.grid[1]
    return _on_grid(grid, frame, np.ones(frame.kspace.shape[1:]))


def misfits(scan: Scan, settings: Settings, index: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each frame of a slice, its residual as an image and in k-space. Noise alone gives 1."""
    from mri_kfcs.pipeline.residuals import residuals

    found = []
    for left in residuals(scan, settings, index):
        coils, weight = len(left.kspace), float(left.samples)
        if left.trajectory is not None and left.samples:
            weight = float(np.sum(_encoding(scan, left).sample_density() ** -2.0))
        noise = (coils * weight / math.prod(scan.grid)) ** 0.5 or 1
        samples = _on_grid(scan.grid, left, _combined(left.kspace) / coils**0.5)
        found.append((zero_filled(scan, left) / noise, samples))
    return found


def _combined(coils: np.ndarray) -> np.ndarray:
    """The root sum of squares over the first axis, safe at any scale."""
    return np.linalg.norm(abs(coils).astype(float), axis=0).astype(np.float32)


def _on_grid(grid: tuple[int, int], frame: Frame, values: np.ndarray) -> np.ndarray:
    """Put a frame's values on a Cartesian grid for display.

    Samples on a trajectory go to the nearest cell, where the largest stays: a spike shows.
    """
    if frame.trajectory is None:
        return values
    size, found = np.array(grid), np.zeros(grid, np.float32)
    cells = np.rint(frame.trajectory.reshape(-1, 2)[:, ::-1] * size).astype(int) + size // 2
    np.maximum.at(found, tuple(np.clip(cells, 0, size - 1).T), values.ravel())
    return found


def _encoding(scan: Scan, frame: Frame) -> Any:
    from mri_kfcs.operators import NonCartesianEncoding

    assert frame.trajectory is not None
    return NonCartesianEncoding(np.ones((1, *scan.grid), np.complex64), frame.trajectory)
