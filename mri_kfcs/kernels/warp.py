"""Resampling of planes along a flow field."""

from __future__ import annotations

import numpy as np
from numba import prange

from mri_kfcs.kernels import planes
from mri_kfcs.kernels.compiler import kernel, routine, thread_count
from mri_kfcs.kernels.simd import address, advance

# Motion is shortened by this many pixels, which spares most of an image the work. All here is
# continuous in the flow: a step would let rounding errors grow from frame to frame.
STILL = np.float32(0.02)
# Keys' parameter of the cubic: sharpness against ringing.
SHARPNESS = np.float32(-0.6)


@routine
def _taps(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """The weights of the four pixels about a position ``t`` past the second."""
    rest = np.float32(1) - t
    first, last = SHARPNESS * t * rest * rest, SHARPNESS * t * t * rest
    rise = t * t * (np.float32(3) - t - t)
    return first, np.float32(1) - rise - last, rise - first, last


@routine
def _enlarge_row(flow: np.ndarray, y: int, out: np.ndarray) -> None:
    """Row ``y`` of a half-size flow at full size, by linear interpolation."""
    rows, columns = flow.shape
    near, far = flow[y // 2], flow[min(max(y // 2 + 2 * (y % 2) - 1, 0), rows - 1)]
    before = here = np.float32(1.5) * near[0] + np.float32(0.5) * far[0]
    for x in range(columns):
        ahead = min(x + 1, columns - 1)
        after = np.float32(1.5) * near[ahead] + np.float32(0.5) * far[ahead]
        out[2 * x] = np.float32(0.75) * here + np.float32(0.25) * before
        out[2 * x + 1] = np.float32(0.75) * here + np.float32(0.25) * after
        before, here = here, after


@routine
def _warp_row(
    source: np.ndarray,
    flow: np.ndarray,
    y: int,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    count, ny, nx = out.shape
    along_y, along_x = (
        address(flow[0, min(y, flow.shape[1] - 1)]),
        address(flow[1, min(y, flow.shape[1] - 1)]),
    )
    if flow.shape[1] < ny or flow.shape[2] < nx:
        _enlarge_row(flow[0], y, rows[0])
        _enlarge_row(flow[1], y, rows[1])
        along_y, along_x = address(rows[0]), address(rows[1])
    given, made, zero = address(source), address(out), np.float32(0)
    for x in range(nx):
        distance = abs(along_y[x]) + abs(along_x[x])
        if not distance > STILL:
            for plane in range(count):
                made[(plane * ny + y) * nx + x] = given[(plane * ny + y) * nx + x]
            continue
        share = np.float32(1) - STILL / distance
        row = min(max(np.float32(y) + share * along_y[x], zero), np.float32(ny - 1))
        column = min(max(np.float32(x) + share * along_x[x], zero), np.float32(nx - 1))
        top, left = min(max(int(row), 0), ny - 1), min(max(int(column), 0), nx - 1)
        down, (w0, w1, w2, w3) = _taps(row - np.float32(top)), _taps(column - np.float32(left))
        x0, x2, x3 = max(left - 1, 0), min(left + 1, nx - 1), min(left + 2, nx - 1)
        for plane in range(count):
            total = zero
            for j in range(4):
                line = advance(given, (plane * ny + min(max(top + j - 1, 0), ny - 1)) * nx)
                total += down[j] * (w0 * line[x0] + w1 * line[left] + w2 * line[x2] + w3 * line[x3])
            made[(plane * ny + y) * nx + x] = total


@kernel
def _warp(source: np.ndarray, flow: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for thread in prange(len(rows)):
        for y in range(np.int64(thread), out.shape[1], len(rows)):
            _warp_row(source, flow, y, rows[thread], out)


def warp(source: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """out(r) = source(r + flow(r)), by cubic convolution with repeated edges.

    ``source`` is (plane, y, x). ``flow`` is (2, y, x), along y and x, in its own pixels: it has
    the source's size, or half of it rounded up.
    """
    out = planes.empty(*source.shape)
    _warp(source, flow, planes.empty(thread_count(), 2, source.shape[2] + 32), out)
    return out
