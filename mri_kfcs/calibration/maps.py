"""Coil sensitivities from the centre of k-space, by nonlinear inversion.

An image and smooth maps are fitted to the samples together, so no block of lines need be complete.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mri_kfcs import fourier
from mri_kfcs.data import Frame
from mri_kfcs.kernels.compiler import thread_count
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.solvers import conjugate_gradients

# The (y, x) part of k-space that is used: time against detail in the maps.
_CENTRE = 72, 56
# The model's k-space is so much larger, since the maps spread signal into the part that is used.
_MARGIN = 12
# A map is a sum of so many cosines along each axis. Unlike waves, they let it differ at the edges.
_COSINES = 36
# Cycles across the image from which a map's detail is damped: near coils against sparse sampling.
_DETAIL = 5.0
# Frames are averaged in at most so many groups, each with its own image. One image for all would
# leave the motion between their lines to be explained by the maps. More groups cost time.
_GROUPS = 4
# How freely those images differ: tolerance of motion against what their lines tell together.
_MOTION = 0.5
# Gauss-Newton steps, each with this share of the last one's regularisation, and their iterations.
_STEPS, _RELAXATION, _ITERATIONS = 10, 1 / 3, 15
# The norm that the data are scaled to, against a first regularisation of 1.
_DATA_NORM = 100.0
# Off the grid: the side of the part of k-space that is gridded first, and how.
_GRIDDED_SIDE, _GRIDDING_ITERATIONS, _GRIDDING_DAMPING = 64, 15, 1e-3


def central_lines(mask: np.ndarray) -> int:
    """How many lines about the centre, as many to each side, are measured at kx = 0."""
    column = mask[:, mask.shape[1] // 2]
    middle = len(column) // 2
    sides = column[middle:], column[:middle][::-1]
    return 2 * min(int(np.argmin(np.append(side, False))) for side in sides)


def estimate_maps(frames: Sequence[Frame], grid: tuple[int, int]) -> np.ndarray:
    """(coil, y, x) with a root sum of squares of 1, from frames in their order of time."""
    if frames[0].mask is None:
        groups = [_gridded(frames, grid)]
    else:
        length = -(-len(frames) // _GROUPS)
        groups = [_averaged(frames[at : at + length], grid) for at in range(0, len(frames), length)]
    kspace, mask = (np.array(each) for each in zip(*groups, strict=True))
    part = mask.shape[1], mask.shape[2]
    shape = min(part[0] + _MARGIN, grid[0]), min(part[1] + _MARGIN, grid[1])
    data = np.zeros((*kspace.shape[:2], *shape), np.complex64)
    measured = np.zeros((len(mask), 1, *shape), bool)
    fourier.crop_centre(measured, part)[:, 0] = mask
    scale = _DATA_NORM * len(groups) ** 0.5 / (np.linalg.norm(kspace) or 1)
    fourier.crop_centre(data, part)[:] = kspace * scale
    weights = _invert(data, measured)
    maps = _cosines(grid[0], weights.shape[1]) @ weights @ _cosines(grid[1], weights.shape[2]).T
    size = np.linalg.norm(maps, axis=0)
    even = np.full_like(maps, len(maps) ** -0.5)
    return np.asarray(np.divide(maps, size, out=even, where=size > 0))


def _averaged(frames: Sequence[Frame], grid: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The centre's mean over the frames that measured each sample, and its mask."""
    part = min(_CENTRE[0], grid[0]), min(_CENTRE[1], grid[1])
    counts = np.sum([fourier.crop_centre(np.asarray(frame.mask), part) for frame in frames], axis=0)
    total = np.sum([fourier.crop_centre(frame.kspace, part) for frame in frames], 0, complex)
    return total / np.maximum(counts, 1), np.asarray(counts > 0)


def _gridded(frames: Sequence[Frame], grid: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The same off the grid, by least squares: density weights alone leave a haze."""
    points = np.concatenate([np.asarray(frame.trajectory).reshape(-1, 2) for frame in frames])
    values = np.concatenate([frame.kspace.reshape(len(frame.kspace), -1) for frame in frames], 1)
    part = min(grid[0], _GRIDDED_SIDE), min(grid[1], _GRIDDED_SIDE)
    points = points * grid[::-1] / part[::-1]
    reach = abs(points).max(axis=1)
    near = reach <= max(0.5, reach.min())
    operator = NonCartesianEncoding(np.ones((1, *part), np.complex64), points[near])
    weights, unit = 1 / operator.crowding(), abs(values).max() or 1
    images = [
        conjugate_gradients(
            lambda x: operator.rmatvec(weights * operator.matvec(x)) + _GRIDDING_DAMPING * x,
            operator.rmatvec(weights * row[near] / unit),
            iterations=_GRIDDING_ITERATIONS,
        ).x
        for row in values
    ]
    mask = operator.density > 0
    return fourier.to_kspace(np.reshape(images, (-1, *part))) * mask, mask


def _cosines(size: int, count: int) -> np.ndarray:
    """(pixel, cosine), the same functions across the field of view on a grid of any size."""
    place = (np.arange(size) - size // 2) / size + 0.5
    return np.asarray(np.cos(np.pi * np.outer(place, np.arange(count))), np.complex64)


def _invert(data: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(coil, cosine, cosine): the maps that, times each group's image, fit (group, coil, y, x).

    The unknowns are one vector: an image that the groups share, each one's difference from it, and
    the cosines' weights over their damping.
    """
    data, mask = fft.ifftshift(data, (2, 3)), fft.ifftshift(mask, (2, 3))
    groups, coils, ny, nx = data.shape
    along_y, along_x = (
        fft.ifftshift(_cosines(size, min(_COSINES, size)), 0) * (2 / size) ** 0.5
        for size in (ny, nx)
    )
    cycles_y, cycles_x = (np.arange(a.shape[1], dtype=np.float32) / 2 for a in (along_y, along_x))
    damping = (1 + (cycles_y[:, None] ** 2 + cycles_x**2) / _DETAIL**2) ** -2
    pixels = (groups + 1) * ny * nx

    def weights_of(vector: np.ndarray) -> np.ndarray:
        return np.asarray(vector[pixels:].reshape(coils, *damping.shape) * damping)

    def parts(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images = vector[:pixels].reshape(groups + 1, 1, ny, nx)
        return images[0] + _MOTION * images[1:], along_y @ weights_of(vector) @ along_x.T

    def forward(images: np.ndarray) -> np.ndarray:
        kspace = fft.fft2(images, norm="ortho", overwrite_x=True, workers=thread_count())
        kspace *= mask
        return np.asarray(kspace)

    def newton_step(vector: np.ndarray, penalty: float) -> np.ndarray:
        images, maps = parts(vector)
        images_back, maps_back = images.conj() / groups, maps.conj() / groups

        def back(kspace: np.ndarray) -> np.ndarray:
            seen = fft.ifft2(kspace, norm="ortho", overwrite_x=True, workers=thread_count())
            own = (maps_back * seen).sum(axis=1)
            weights = along_y.T @ (images_back * seen).sum(axis=0) @ along_x * damping
            return np.concatenate([own.sum(axis=0), _MOTION * own, weights], axis=None)

        def normal(change: np.ndarray) -> np.ndarray:
            images_change, maps_change = parts(change)
            return back(forward(maps * images_change + images * maps_change)) + penalty * change

        slope = back(data - forward(maps * images)) - penalty * vector
        return conjugate_gradients(normal, slope, iterations=_ITERATIONS, tolerance=0.05).x

    unknowns = np.zeros(pixels + coils * damping.size, np.complex64)
    unknowns[: ny * nx] = 1
    for step in range(_STEPS):
        unknowns += newton_step(unknowns, _RELAXATION**step)
    return weights_of(unknowns)
