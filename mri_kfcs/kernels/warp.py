"""Resampling of planes along a flow field."""

from __future__ import annotations

import numpy as np
from numba import prange

from mri_kfcs.kernels.compiler import kernel, routine

_STEPS = 64  # Positions are rounded to this fraction of a pixel.


def _lanczos_table() -> np.ndarray:
    distance = np.arange(-1, 3) - np.arange(_STEPS)[:, None] / _STEPS
    weights = np.sinc(distance) * np.sinc(distance / 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


_TABLE = _lanczos_table()


@routine
def _warp_row(
    padded: np.ndarray, flow: np.ndarray, table: np.ndarray, y: int, out: np.ndarray
) -> None:
    count, ny, nx = out.shape
    for x in range(nx):
        row = np.uint64(
            min(max(np.float32(y) + flow[0, y, x], np.float32(0)), np.float32(ny - 1)) * _STEPS
            + 0.5
        )
        column = np.uint64(
            min(max(np.float32(x) + flow[1, y, x], np.float32(0)), np.float32(nx - 1)) * _STEPS
            + 0.5
        )
        steps = np.uint64(_STEPS)
        top, down, left, across = row // steps, row % steps, column // steps, column % steps
        for plane in range(count):
            total = np.float32(0)
            for i in range(4):
                column_total = np.float32(0)
                for j in range(4):
                    column_total += (
                        table[down, j] * padded[plane, top + np.uint64(j), left + np.uint64(i)]
                    )
                total += table[across, i] * column_total
            out[plane, y, x] = total


@kernel
def _warp(padded: np.ndarray, flow: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for y in prange(out.shape[1]):
        _warp_row(padded, flow, table, np.int64(y), out)


def warp(source: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """out(r) = source(r + flow(r)), by four-point Lanczos interpolation with repeated edges.

    ``source`` is (plane, y, x); ``flow`` is (2, y, x), finite, in pixels along y and x.
    """
    out = np.empty_like(source)
    _warp(np.pad(source, ((0, 0), (1, 2), (1, 2)), "edge"), flow, _TABLE, out)
    return out
