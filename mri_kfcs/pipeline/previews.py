"""One frame's raw data as pictures, and how far an image is from explaining them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Scan
from mri_kfcs.filters import gridding
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.results import FrameResult, SliceEnd
from mri_kfcs.pipeline.scan import group_of, read_group, reconstruct_group, with_scan_levels

# A trajectory is drawn at least so many pixels wide, so that its samples lie apart.
_TRAJECTORY_PIXELS = 256
_AVERAGED = 48  # frames: enough to fill k-space, and soon read


def coil_images(scan: Scan, frame: Frame) -> np.ndarray:
    """Make the zero-filled or gridded images (coil, y, x) of a scan's frame, within the FOV."""
    return fourier.crop_centre(gridding.coil_images(frame, scan.grid), scan.image_shape)


def zero_filled(scan: Scan, frame: Frame) -> np.ndarray:
    """Make the root sum of squares (y, x) of the frame's coil images."""
    return gridding.root_sum_of_squares(coil_images(scan, frame))


def time_average(scan: Scan, index: int) -> np.ndarray:
    """Make the image (y, x) of each sample's mean over time, for the slice of this index.

    A long scan gives its middle frames.
    """
    first = max(scan.frames - _AVERAGED, 0) // 2
    frames = (scan.load_frame(index, t) for t in range(first, min(first + _AVERAGED, scan.frames)))
    if not scan.load_frame(index, 0).is_cartesian:
        return zero_filled(scan, gridding.merge_frames(list(frames)))
    total = np.zeros((scan.coils, *scan.grid), np.complex64)
    counts = np.zeros(scan.grid, np.float32)
    for frame in frames:
        total += frame.kspace
        counts += np.asarray(frame.mask)
    return zero_filled(scan, Frame(total / np.maximum(counts, 1), counts > 0))


def log_kspace(scan: Scan, frame: Frame, coil: int) -> np.ndarray:
    """Give log₁₀ of one coil's magnitudes on the grid (y, x), and minus infinity where none is."""
    with np.errstate(divide="ignore"):
        return np.log10(_on_grid(scan.grid, frame, abs(frame.kspace[coil])))


def sampling(scan: Scan, frame: Frame) -> np.ndarray:
    """Give (y, x) with 1 where there is a sample. A trajectory is drawn on a finer grid."""
    if frame.mask is not None:
        return frame.mask
    zoom = -(-_TRAJECTORY_PIXELS // max(scan.grid))
    grid = zoom * scan.grid[0], zoom * scan.grid[1]
    return _on_grid(grid, frame, np.ones(frame.kspace.shape[1:]))


def misfits(scan: Scan, settings: Settings, index: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give each frame's residual in a slice, as an image (y, x) and in k-space (y, x).

    Both are magnitudes in units of the noise, which alone gives about 1.
    """
    found = []
    for left in _residuals(scan, settings, index):
        coils, weight = len(left.kspace), float(left.samples)
        if left.samples and not left.is_cartesian:
            weight = float(np.sum(gridding.sample_density(left, scan.grid) ** -2.0))
        noise = (coils * weight / math.prod(scan.grid)) ** 0.5 or 1
        samples = _on_grid(scan.grid, left, gridding.root_sum_of_squares(left.kspace) / coils**0.5)
        found.append((zero_filled(scan, left) / noise, samples))
    return found


def _residuals(scan: Scan, settings: Settings, index: int) -> Iterator[Frame]:
    """A slice's frames less the samples that its images predict, over the noise's σ.

    The slice is reconstructed again, which gives the same images, but this time with each frame's
    model: its sets of maps as learned so far, its corrected trajectory, and the body beyond the
    FOV. The frames are in the whitened and compressed coils that the method saw.
    """
    from mri_kfcs.filters.base import Extras
    from mri_kfcs.pipeline.config import RunConfig
    from mri_kfcs.pipeline.model import ModelledEstimate

    config, volume_noise = with_scan_levels(scan, RunConfig(settings, Extras(model=True)))
    group = group_of(scan, index)
    inputs = read_group(scan, group[: group.index(index) + 1], config, volume_noise, False)
    *events, end = (each for each in reconstruct_group(inputs, lambda: None) if each.slice == index)
    assert isinstance(end, SliceEnd)
    estimates = (each.estimate for each in events if isinstance(each, FrameResult))
    for frame, estimate in zip(scan.frames_of(index), estimates, strict=True):
        if not (frame.samples and isinstance(estimate, ModelledEstimate)):
            yield replace(frame, kspace=np.zeros_like(frame.kspace))
            continue
        seen = estimate.calibration.corrected(frame)
        left, predicted = np.array(seen.kspace), estimate.predicted(frame)
        if seen.is_cartesian:
            left[:, seen.mask] -= predicted
        else:
            left -= predicted.reshape(left.shape)
        yield replace(seen, kspace=left / (end.estimated["noise_std"] or 1.0))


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
