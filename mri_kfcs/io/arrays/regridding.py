"""Coil maps of another size than the scan's: which FOV they cover, and their values on its grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mri_kfcs import fourier

Size = tuple[int, int]

# Pixels a side of the coarsest maps. Shorter axes are more likely slices or coils.
_LEAST_SIDE = 16


def is_oversampled(size: Size, grid: Size, is_cartesian: bool) -> bool:
    """Say whether maps of this ``size`` have the pixels of the ``grid``, over twice its FOV.

    Readouts are oversampled along x, or in all directions if they are not Cartesian. Both sizes are
    (y, x).
    """
    return size == (grid[0] * (1 if is_cartesian else 2), 2 * grid[1])


def usable_sizes(shape: Sequence[int], grid: Size, is_cartesian: bool) -> list[Size]:
    """List the (y, x) among an array's lengths whose FOV is clear, the ``grid`` itself first.

    Those that are not oversampled have the grid's proportions to a pixel, and so cover its FOV.
    """
    others = [
        (rows, columns)
        for rows, columns in itertools.permutations(shape, 2)
        if is_oversampled((rows, columns), grid, is_cartesian)
        or (
            min(rows, columns) >= _LEAST_SIDE
            and abs(rows * grid[1] - columns * grid[0]) < min(grid)
        )
    ]
    return list(dict.fromkeys([grid, *sorted(others, reverse=True)]))


def regridded(maps: np.ndarray, grid: Size, is_cartesian: bool) -> np.ndarray:
    """Crop or resample maps (..., coil, y, x) to the ``grid`` (y, x)."""
    size = maps.shape[-2], maps.shape[-1]
    if size == grid:
        return maps
    if is_oversampled(size, grid, is_cartesian):
        return np.ascontiguousarray(fourier.crop_centre(maps, grid))
    down, across = map(_interpolation, size, grid)
    values = down @ maps @ across.T
    # Neighbours of unlike phase would cancel, so the strength is interpolated by itself.
    strength = down @ np.linalg.norm(maps.astype(complex), axis=-3, keepdims=True) @ across.T
    left = np.linalg.norm(values, axis=-3, keepdims=True)
    return np.asarray(values * strength / np.where(left > 0, left, 1), np.complex64)


def _interpolation(old: int, new: int) -> np.ndarray:
    """The weights (new, old) of linear interpolation over one FOV, whose centre is at size // 2."""
    places = np.clip((np.arange(new) - new // 2) * old / new + old // 2, 0, old - 1)
    return np.asarray(np.maximum(1 - abs(places[:, None] - np.arange(old)), 0))
