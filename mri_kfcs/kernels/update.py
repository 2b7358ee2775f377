"""The vector steps of the Kalman update's conjugate gradients, each one pass over memory.

Images are (2, y, x) and coefficients (plane, y, x). Sums are kept by lane for each row or plane,
and added up by the caller, so that their order does not depend on the threads.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from mri_kfcs.kernels.compiler import kernel, routine
from mri_kfcs.kernels.simd import LANES, address, load_some, splat, store, store_some


@routine
def _turn_row(
    images: Any,
    count: int,
    size: int,
    phase: Any,
    sign: int,
    at: int,
    nx: int,
    keep: bool,
    mean: Any,
    out: Any,
    lanes: Any,
) -> None:
    weight, total = splat(1 / count), splat(0)
    for x in range(at, at + nx, LANES):
        left, real, imag = at + nx - x, splat(0), splat(0)
        for shift in range(count):
            real += weight * load_some(images, 2 * shift * size + x, left)
            imag += weight * load_some(images, (2 * shift + 1) * size + x, left)
        if keep:
            store_some(mean, x, left, real)
            store_some(mean, size + x, left, imag)
        cos, sin = load_some(phase, x, left), splat(sign) * load_some(phase, size + x, left)
        real, imag = real * cos - imag * sin, imag * cos + real * sin
        store_some(out, x, left, real)
        store_some(out, size + x, left, imag)
        total += real * load_some(mean, x, left) + imag * load_some(mean, size + x, left)
    store(lanes, 0, total)


@kernel
def turn(
    images: np.ndarray,
    phase: np.ndarray,
    sign: int,
    keep: bool,
    mean: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    """out = the mean of ``images`` (shift, 2, y, x) times ``phase``, or its conjugate if sign < 0.

    With ``keep``, the mean goes to ``mean``. ``sums`` (y, 16) gets each row's part of ⟨mean, out⟩.
    """
    count, _, ny, nx = images.shape
    for y in prange(ny):
        given, kept, made, at = address(images), address(mean), address(out), np.int64(y) * nx
        _turn_row(
            given, count, ny * nx, address(phase), sign, at, nx, keep, kept, made, address(sums[y])
        )


@routine
def _next_direction_plane(
    d: Any, r: Any, m: Any, p: Any, keep: np.float32, size: int, lanes: Any
) -> None:
    total = splat(0)
    for i in range(0, size, LANES):
        left = size - i
        value = load_some(m, i, left) * load_some(r, i, left) + splat(keep) * load_some(d, i, left)
        store_some(d, i, left, value)
        total += load_some(p, i, left) * value * value
    store(lanes, 0, total)


@kernel
def next_direction(
    direction: np.ndarray, residual: np.ndarray, preconditioner: np.ndarray, precision: np.ndarray,
    keep: np.float32, sums: np.ndarray,
) -> None:  # fmt: skip
    """direction = preconditioner · residual + keep · direction; sums = Σ precision · direction²."""
    size = direction[0].size
    for plane in prange(len(direction)):
        d, r = address(direction[plane]), address(residual[plane])
        m, p = address(preconditioner[plane]), address(precision[plane])
        _next_direction_plane(d, r, m, p, keep, size, address(sums[plane]))


@routine
def _descend_plane(
    r: Any, c: Any, d: Any, m: Any, p: Any, step: np.float32, size: int, lanes: Any
) -> None:
    total = splat(0)
    for i in range(0, size, LANES):
        left = size - i
        slope = load_some(c, i, left) + load_some(p, i, left) * load_some(d, i, left)
        value = load_some(r, i, left) - splat(step) * slope
        store_some(r, i, left, value)
        total += load_some(m, i, left) * value * value
    store(lanes, 0, total)


@kernel
def descend(
    residual: np.ndarray, response: np.ndarray, direction: np.ndarray, preconditioner: np.ndarray,
    precision: np.ndarray, step: np.float32, sums: np.ndarray,
) -> None:  # fmt: skip
    """residual −= step (response + precision · direction); sums = Σ preconditioner · residual²."""
    size = residual[0].size
    for plane in prange(len(residual)):
        r, c, d = address(residual[plane]), address(response[plane]), address(direction[plane])
        m, p = address(preconditioner[plane]), address(precision[plane])
        _descend_plane(r, c, d, m, p, step, size, address(sums[plane]))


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
