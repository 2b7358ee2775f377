"""Resampling of planes along a flow field."""

from __future__ import annotations

import numpy as np
from numba import prange

from mri_kfcs.kernels import planes
from mri_kfcs.kernels.compiler import kernel, routine, thread_count
from mri_kfcs.kernels.simd import address

_STEPS = 64  # Positions are rounded to this fraction of a pixel.
# Pixels that would move less than this stay as they are, which spares most of an image the work.
STILL = 0.03


def _lanczos_table() -> np.ndarray:
    distance = np.arange(-1, 3) - np.arange(_STEPS)[:, None] / _STEPS
    weights = np.sinc(distance) * np.sinc(distance / 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


_TABLE = _lanczos_table()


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
    table: np.ndarray,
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
    given, made, weights = address(source), address(out), address(table)
    for x in range(nx):
        if abs(along_y[x]) + abs(along_x[x]) < STILL:
            for plane in range(count):
                made[(plane * ny + y) * nx + x] = given[(plane * ny + y) * nx + x]
            continue
        row = min(max(int((np.float32(y) + along_y[x]) * _STEPS + 0.5), 0), (ny - 1) * _STEPS)
        column = min(max(int((np.float32(x) + along_x[x]) * _STEPS + 0.5), 0), (nx - 1) * _STEPS)
        top, down, left, across = (
            row // _STEPS - 1,
            row % _STEPS * 4,
            column // _STEPS - 1,
            column % _STEPS * 4,
        )
        x0, x1, x2, x3 = max(left, 0), left + 1, min(left + 2, nx - 1), min(left + 3, nx - 1)
        w0, w1, w2, w3 = (
            weights[across],
            weights[across + 1],
            weights[across + 2],
            weights[across + 3],
        )
        for plane in range(count):
            total = np.float32(0)
            for j in range(4):
                at = (plane * ny + min(max(top + j, 0), ny - 1)) * nx
                total += weights[down + j] * (
                    w0 * given[at + x0]
                    + w1 * given[at + x1]
                    + w2 * given[at + x2]
                    + w3 * given[at + x3]
                )
            made[(plane * ny + y) * nx + x] = total


@kernel
def _warp(
    source: np.ndarray, flow: np.ndarray, table: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    for thread in prange(len(rows)):
        for y in range(np.int64(thread), out.shape[1], len(rows)):
            _warp_row(source, flow, table, y, rows[thread], out)


def warp(source: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """out(r) = source(r + flow(r)), by four-point Lanczos interpolation with repeated edges.

    ``source`` is (plane, y, x). ``flow`` is (2, y, x), along y and x, in its own pixels: it has
    the source's size, or half of it rounded up.
    """
    out = planes.empty(*source.shape)
    _warp(source, flow, _TABLE, planes.empty(thread_count(), 2, source.shape[2] + 32), out)
    return out
