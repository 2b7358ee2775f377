"""The project's Fourier convention: centred at N // 2, unitary, negative exponent to k-space."""

from __future__ import annotations

import numpy as np
from scipy import fft


def to_kspace(images: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return fft.fftshift(fft.fftn(fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def to_images(kspace: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def centre_window(size: int, kept: int) -> slice:
    """The ``kept`` indices of an axis of ``size`` that keep its centre at N // 2."""
    start = size // 2 - kept // 2
    return slice(start, start + kept)


def crop_centre(images: np.ndarray, shape: tuple[int, int] | None) -> np.ndarray:
    """The centre (y, x) part of the last two axes; all of them when ``shape`` is None."""
    if shape is None:
        return images
    rows, columns = map(centre_window, images.shape[-2:], shape)
    return images[..., rows, columns]
