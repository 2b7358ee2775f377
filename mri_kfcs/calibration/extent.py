"""How far the body reaches in a non-Cartesian scan, and the grid that holds it.

Each coil's coarse image of twice the FOV is fitted to the centre of k-space. The prior standard
deviation of each pixel is then learned from all coils' images, and the fit is repeated, as in
M-FOCUSS (Cotter et al., IEEE Trans Signal Process 53:2477, 2005). That gathers streaks and a
spiral's rings of aliasing back into the tissue that they came from.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mri_kfcs.calibration.acs import Gridding, samples_of
from mri_kfcs.calibration.constants import (
    BODY_CLEARANCE,
    BODY_ROOM,
    BODY_ROUNDS,
    BODY_THRESHOLD,
    COARSE_FOVS,
    COARSE_SIDE,
    LATTICE,
    MOST_BODY_THRESHOLD,
    SPREAD_WIDTH,
    WRAP_REACH,
)
from mri_kfcs.calibration.spokes import spoke_steps
from mri_kfcs.data import Frame
from mri_kfcs.kernels import fine_grid

# Where the coarse image's rows and columns lie, in FOVs from its middle.
_PLACES = (np.arange(COARSE_SIDE) - COARSE_SIDE // 2) * COARSE_FOVS / COARSE_SIDE
_RADII = np.hypot(_PLACES[:, None], _PLACES)


def body_grid(frames: Sequence[Frame], grid: tuple[int, int]) -> tuple[int, int]:
    """Give the least grid (y, x) that holds the FOV's ``grid``, and the body with some room.

    Cartesian frames keep their grid.
    """
    if frames[0].is_cartesian or 2 * min(grid) < COARSE_SIDE:
        return grid
    points, values = samples_of(frames)
    cycles = points * grid[::-1]
    if (body := _body(cycles * COARSE_FOVS / COARSE_SIDE, values)) is None:
        return grid
    # Spokes see only as far as their oversampling goes. Beyond that lie their aliases.
    steps = spoke_steps(frames[0])
    seen = np.inf if steps is None else 1 / np.linalg.norm(steps, axis=1).max()
    sizes = list(grid)
    for axis, size in enumerate(grid):
        visible = body & (seen / size / 2 + BODY_ROOM > _RADII)
        reach = abs(_PLACES[visible.any(axis=1 - axis)]).max(initial=0)
        wanted = round(size * min(2 * (reach + BODY_ROOM), COARSE_FOVS))
        # Samples that lie on the FOV's own lattice cannot tell its two edges apart.
        periodic = abs(np.exp(2j * np.pi * cycles[:, 1 - axis]).mean()) > LATTICE
        if wanted > size and not periodic:
            sizes[axis] = _as_quick(wanted)
    return sizes[0], sizes[1]


def widening(grid: tuple[int, ...], fov: tuple[int, int]) -> float:
    """Give the factor on maps that keeps an image's scale on a ``grid`` wider than the ``fov``.

    Both are (y, x), in pixels of the same size.
    """
    return float((math.prod(grid) / math.prod(fov)) ** 0.5)


def first_spread() -> np.ndarray:
    """Give the coarse image's prior standard deviation (y, x), which falls outside the FOV."""
    return np.asarray(1 / (1 + (np.maximum(_RADII - 0.5, 0) / WRAP_REACH) ** 2), np.float32)


def learned_spread(images: np.ndarray) -> np.ndarray:
    """Give the prior standard deviation (y, x), up to 1, that images (coil, y, x) suggest."""
    size = ndimage.gaussian_filter(np.sum(abs(images) ** 2, axis=0), SPREAD_WIDTH) ** 0.5
    return np.asarray(np.minimum(size / (np.percentile(size, 98) or 1), 1), np.float32)


def _body(points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The coarse pixels that hold tissue. None if no samples lie near k = 0."""
    radii = np.linalg.norm(points, axis=1)
    if not (near := radii < 0.5).any():
        return None
    gridding = Gridding(points[near], _RADII.shape)
    back = gridding.back(values[:, near] * np.cos(np.pi * radii[near]))  # Tapered, not to ring.
    images = gridding.solve(back, first_spread())
    for _ in range(BODY_ROUNDS):
        images = gridding.solve(back, learned_spread(images))
    image = ndimage.median_filter(np.linalg.norm(images, axis=0), 3)  # Noise leaves speckles.
    bright = np.percentile(image, 98)
    # The corners lie beyond the reach of oversampled readouts, so they hold no tissue.
    floor = BODY_CLEARANCE * np.percentile(image[_RADII > COARSE_FOVS / 2], 98)
    return np.asarray(image > min(BODY_THRESHOLD * bright + floor, MOST_BODY_THRESHOLD * bright))


def _as_quick(size: int) -> int:
    """The largest even size whose NUFFT takes no longer an FFT than this one's."""
    size += size % 2
    length = len(fine_grid.plan_axis(size).twiddles)
    while len(fine_grid.plan_axis(size + 2).twiddles) == length:
        size += 2
    return size
