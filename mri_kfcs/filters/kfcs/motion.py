"""Optical flow between two images, by Lucas and Kanade's method on magnitudes at half size."""

from __future__ import annotations

import numpy as np

from mri_kfcs.kernels.blur import blur
from mri_kfcs.kernels.warp import warp

# Half-size pixels over which the flow is taken to be constant: steadiness against detail.
_WINDOW = 2.0
# Squared contrast a pixel, over the image's mean square, under which a place is taken to be still.
_STIFFNESS = 4e-3
# Share of its surroundings' flow that a place without contrast takes on.
_COHESION = np.float32(0.8)
_FASTEST = 10  # half-size pixels a frame


def halved(image: np.ndarray) -> np.ndarray:
    """Planes (2, y, x) -> the magnitude (1, y / 2, x / 2), by means of four pixels."""
    size = np.sqrt(image[0] ** 2 + image[1] ** 2)
    if size.shape[0] % 2 or size.shape[1] % 2:
        size = np.pad(size, [(0, side % 2) for side in size.shape], "edge")
    rows = size[::2] + size[1::2]
    return (np.float32(0.25) * (rows[:, ::2] + rows[:, 1::2]))[None]


def estimate_flow(
    before: np.ndarray, after: np.ndarray, flow: np.ndarray | None, scales: tuple[float, ...]
) -> np.ndarray | None:
    """Refine ``flow`` (2, y, x) so that after(r) ≈ before(r + flow(r)), on halved images.

    Each of the ``scales`` is one step; a larger one sees further and less sharply.
    """
    if min(before.shape[1:]) < 2:
        return None
    level = float(np.mean(after**2)) + 1e-12
    for scale in scales:
        moved = before if flow is None else warp(before, flow)
        first, second = blur(np.concatenate([moved, after]), 0.4 * scale**1.3)
        dy, dx = np.gradient(np.float32(0.5) * (first + second))
        change = second - first
        if flow is not None:
            change += dy * flow[0] + dx * flow[1]
        sums = blur(
            np.stack([dy * dy, dy * dx, dx * dx, dy * change, dx * change]), _WINDOW * scale**0.5
        )
        stiffness = np.float32(_STIFFNESS * level / scale**2)
        if flow is not None:
            sums[3:] += stiffness * _COHESION * flow
        yy, yx, xx, along_y, along_x = (
            sums[0] + stiffness,
            sums[1],
            sums[2] + stiffness,
            sums[3],
            sums[4],
        )
        determinant = np.maximum(yy * xx - yx * yx, stiffness**2)
        flow = np.stack([xx * along_y - yx * along_x, yy * along_x - yx * along_y]) / determinant
        flow = blur(np.nan_to_num(flow, copy=False).clip(-_FASTEST, _FASTEST), 1.0)
    return flow


def moved(image: np.ndarray, flow: np.ndarray | None) -> np.ndarray:
    """Planes (2, y, x) carried along a half-size flow."""
    if flow is None:
        return image
    ny, nx = image.shape[1:]
    full = (2 * flow).repeat(2, axis=2).repeat(2, axis=1)[:, :ny, :nx]
    return warp(image, blur(full, 0.59))
