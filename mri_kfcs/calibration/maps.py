"""Coil sensitivities from k-space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.blur import blur
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding
from mri_kfcs.solvers import conjugate_gradients

# The maps' smoothing, as a share of the field of view: noise and aliasing in them against detail.
_SMOOTHING = 0.01
# A wider average, so many times as wide and with this weight, carries the maps into dark places.
_WIDE, _WIDE_WEIGHT = 4, 0.2
# Of the SENSE image that fills in the missing samples. Its aliasing would pass into the maps.
_ITERATIONS = 30
_REGULARISATION = 0.001
# Non-Cartesian samples are dense enough for gridding up to about this radius, in grid steps.
_GRIDDED_RADIUS = 24
_GRIDDING_ITERATIONS = 15


def central_lines(mask: np.ndarray) -> int:
    """How many lines about the centre, as many to each side, are measured at kx = 0."""
    column = mask[:, mask.shape[1] // 2]
    middle = len(column) // 2
    reach = [
        int(np.argmin(np.append(side, False))) for side in (column[middle:], column[:middle][::-1])
    ]
    return 2 * min(reach)


def estimate_maps(frames: Sequence[Frame], grid: tuple[int, int]) -> np.ndarray:
    """(coil, y, x) with a root sum of squares of 1, from the time average of the frames."""
    unit = np.float32(max(abs(frame.kspace).max(initial=0) for frame in frames) or 1)
    if frames[0].mask is None:
        return _fit(_gridded(frames, grid, unit))
    counts = np.array([frame.mask for frame in frames], np.float32).sum(axis=0)
    kspace, mask = sum(frame.kspace / unit for frame in frames) / np.maximum(counts, 1), counts > 0
    window = _taper(grid, (max(central_lines(mask), 8) / 2 + 1, _GRIDDED_RADIUS))
    maps = _fit(fourier.to_images(kspace * window))
    # With those maps from the centre alone, fill in what is missing, and fit again in full detail.
    operator = CartesianEncoding(maps, mask)
    image = conjugate_gradients(
        lambda x: operator.gram(x) + _REGULARISATION * x,
        operator.rmatvec(operator.select(kspace)),
        iterations=_ITERATIONS,
    ).x
    filled = np.where(mask, kspace, fourier.to_kspace(maps * image.reshape(grid)))
    return _fit(fourier.to_images(filled), maps, _WIDE_WEIGHT)


def _gridded(frames: Sequence[Frame], grid: tuple[int, int], unit: np.float32) -> np.ndarray:
    """Low-resolution coil images, by least squares: density weights alone leave a haze."""
    points = np.concatenate([np.reshape(frame.trajectory, (-1, 2)) for frame in frames])  # type: ignore[arg-type]
    values = np.concatenate([frame.kspace.reshape(len(frame.kspace), -1) for frame in frames], 1)
    small = min(grid[0], 2 * _GRIDDED_RADIUS), min(grid[1], 2 * _GRIDDED_RADIUS)
    points = points * grid[::-1] / small[::-1]
    reach = abs(points).max(axis=1)
    near = reach <= max(0.5, reach.min())
    operator = NonCartesianEncoding(np.ones((1, *small), np.complex64), points[near])
    weights = 1 / operator.crowding()
    kspace = np.zeros((len(values), *grid), np.complex64)
    for row, centre in zip(values, fourier.crop_centre(kspace, small), strict=True):
        image = conjugate_gradients(
            lambda x: operator.rmatvec(weights * operator.matvec(x)) + _REGULARISATION * x,
            operator.rmatvec(weights * row[near] / unit),
            iterations=_GRIDDING_ITERATIONS,
        ).x
        centre[:] = fourier.to_kspace(image.reshape(small))
    return fourier.to_images(kspace * _taper(grid, (_GRIDDED_RADIUS, _GRIDDED_RADIUS)))


def _taper(grid: tuple[int, int], radii: tuple[float, float]) -> np.ndarray:
    sides = (
        (np.arange(size) - size // 2) / radius for size, radius in zip(grid, radii, strict=True)
    )
    return np.outer(*(np.cos(np.pi / 2 * side.clip(-1, 1)) for side in sides)).astype(np.float32)


def _fit(images: np.ndarray, maps: np.ndarray | None = None, wide: float = 0) -> np.ndarray:
    """The smooth maps under which the coil images are locally one image.

    This is power iteration towards the local covariance's leading eigenvector, without forming it.
    """
    if maps is None:
        flat = images.reshape(len(images), -1).astype(np.complex128)
        leading = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
        # An eigenvector's phase is arbitrary. Tie it to the strongest coil, so that it repeats.
        leading *= np.exp(-1j * np.angle(leading[np.argmax(abs(leading))]))
        maps = leading.astype(np.complex64)[:, None, None]
    width = max(_SMOOTHING * max(images.shape[1:]), 1)
    for _ in range(3):
        combined = (maps.conj() * images).sum(axis=0)
        products = planes.to_planes(images * combined.conj())
        smooth = blur(products, width) + (wide * blur(products, _WIDE * width) if wide else 0)
        size = np.sqrt((smooth.astype(np.float64) ** 2).sum(axis=(0, 1)))
        maps = planes.to_complex(smooth / np.where(size > 0, size, 1))
    return maps
