"""Steps on images that numpy would take in several passes. Images are (2, ...), of any layout."""

from __future__ import annotations

import numpy as np

from mri_kfcs.kernels import planes
from mri_kfcs.kernels.compiler import serial_kernel
from mri_kfcs.kernels.simd import LANES, address, load_some, splat, store_some


@serial_kernel
def _multiply(left: np.ndarray, right: np.ndarray, sign: float, out: np.ndarray) -> None:
    a, b, made, size = address(left), address(right), address(out), len(out) // 2
    for i in range(0, size, LANES):
        rest = size - i
        real, imag = load_some(a, i, rest), load_some(a, size + i, rest)
        cos, sin = load_some(b, i, rest), splat(sign) * load_some(b, size + i, rest)
        store_some(made, i, rest, real * cos - imag * sin)
        store_some(made, size + i, rest, imag * cos + real * sin)


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _product(left, right, 1.0)


def times_conjugate(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _product(left, right, -1.0)


def _product(left: np.ndarray, right: np.ndarray, sign: float) -> np.ndarray:
    out = planes.empty(*left.shape)
    _multiply(left.ravel(), right.ravel(), sign, out.ravel())
    return out
