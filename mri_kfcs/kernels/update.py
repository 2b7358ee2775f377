"""The vector steps of the Kalman update's conjugate gradients, each one pass over memory.

Images are (2, y, x) and coefficients (plane, y, x). Sums are taken row by row or plane by plane and
added up by the caller, so that their order does not depend on the threads.
"""

from __future__ import annotations

import numpy as np
from numba import prange

from mri_kfcs.kernels.compiler import kernel, routine


@routine
def _turn(
    real: np.ndarray,
    imag: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    sign: np.float32,
    out_real: np.ndarray,
    out_imag: np.ndarray,
) -> None:
    for x in range(len(real)):
        out_real[x] = real[x] * cos[x] - sign * imag[x] * sin[x]
    for x in range(len(real)):
        out_imag[x] = imag[x] * cos[x] + sign * real[x] * sin[x]


@routine
def _mean(images: np.ndarray, part: int, y: int, out: np.ndarray) -> None:
    weight = np.float32(1 / len(images))
    for x in range(len(out)):
        out[x] = weight * images[0, part, y, x]
    for shift in range(1, len(images)):
        row = images[shift, part, y]
        for x in range(len(out)):
            out[x] += weight * row[x]


@kernel
def merge(
    images: np.ndarray, phase: np.ndarray, sign: np.float32, mean: np.ndarray, out: np.ndarray
) -> None:
    """mean = the mean of ``images`` (shift, 2, y, x); out = mean · phase, conjugated if sign < 0."""
    for row in prange(out.shape[1]):
        y = np.int64(row)
        for part in range(2):
            _mean(images, part, y, mean[part, y])
        _turn(mean[0, y], mean[1, y], phase[0, y], phase[1, y], sign, out[0, y], out[1, y])


@kernel
def next_direction(
    direction: np.ndarray, residual: np.ndarray, preconditioner: np.ndarray, precision: np.ndarray,
    keep: np.float32, sums: np.ndarray,
) -> None:  # fmt: skip
    """direction = preconditioner · residual + keep · direction; sums = Σ precision · direction²."""
    for plane in prange(len(direction)):
        d, r, m, p = (
            direction[plane].ravel(),
            residual[plane].ravel(),
            preconditioner[plane].ravel(),
            precision[plane].ravel(),
        )
        total = np.float32(0)
        for i in range(len(d)):
            value = m[i] * r[i] + keep * d[i]
            d[i] = value
            total += p[i] * value * value
        sums[plane] = total


@kernel
def descend(
    residual: np.ndarray, response: np.ndarray, direction: np.ndarray, preconditioner: np.ndarray,
    precision: np.ndarray, step: np.float32, sums: np.ndarray,
) -> None:  # fmt: skip
    """residual −= step · (response + precision · direction); sums = Σ preconditioner · residual²."""
    for plane in prange(len(residual)):
        r, c, d = residual[plane].ravel(), response[plane].ravel(), direction[plane].ravel()
        m, p = preconditioner[plane].ravel(), precision[plane].ravel()
        total = np.float32(0)
        for i in range(len(r)):
            value = r[i] - step * (c[i] + p[i] * d[i])
            r[i] = value
            total += m[i] * value * value
        sums[plane] = total


@kernel
def advance(
    image: np.ndarray,
    gradient: np.ndarray,
    change: np.ndarray,
    response: np.ndarray,
    step: np.float32,
) -> None:
    """image += step · change; gradient −= step · response."""
    for part in prange(2):
        z, g, d, c = (
            image[part].ravel(),
            gradient[part].ravel(),
            change[part].ravel(),
            response[part].ravel(),
        )
        for i in range(len(z)):
            z[i] += step * d[i]
        for i in range(len(z)):
            g[i] -= step * c[i]
