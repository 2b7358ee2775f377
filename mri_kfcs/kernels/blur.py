"""Separable smoothing of planes, inside rectangles that do not leak into each other."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numba import prange

from mri_kfcs.kernels import planes
from mri_kfcs.kernels.compiler import kernel, routine
from mri_kfcs.kernels.simd import LANES, address, advance, load, load_some, splat, store, store_some


@functools.cache
def gaussian_taps(sigma: float) -> np.ndarray:
    radius = int(2.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@routine
def _blur_box(
    source: Any, out: Any, nx: int, height: int, width: int, taps: Any, radius: int, row: Any
) -> None:
    for y in range(height):
        for x in range(0, width, LANES):
            total = splat(0)
            for j in range(2 * radius + 1):
                at = min(max(y + j - radius, 0), height - 1) * nx + x
                total += splat(taps[j]) * load_some(source, at, width - x)
            store(row, radius + x, total)
        for j in range(radius):
            row[j], row[radius + width + j] = row[radius], row[radius + width - 1]
        for x in range(0, width, LANES):
            total = splat(0)
            for j in range(2 * radius + 1):
                total += splat(taps[j]) * load(row, x + j)
            store_some(out, y * nx + x, width - x, total)


@kernel
def _blur(
    source: np.ndarray, out: np.ndarray, boxes: np.ndarray, taps: np.ndarray, rows: np.ndarray
) -> None:
    count, _, nx = source.shape
    for plane in prange(count):
        for box in range(len(boxes)):
            at = boxes[box, 0] * nx + boxes[box, 1]
            given, made = advance(address(source[plane]), at), advance(address(out[plane]), at)
            height, width, row = boxes[box, 2], boxes[box, 3], address(rows[plane])
            _blur_box(given, made, nx, height, width, address(taps), len(taps) // 2, row)


def blur(source: np.ndarray, sigma: float, boxes: np.ndarray | None = None) -> np.ndarray:
    """Gaussian blur of planes (..., y, x), with edges repeated.

    ``boxes`` is (box, 4): top, left, height and width. The default is the whole plane.
    """
    ny, nx = source.shape[-2:]
    stack = np.ascontiguousarray(source, np.float32).reshape(-1, ny, nx)
    taps, out = gaussian_taps(sigma), planes.empty(*stack.shape)
    rows = np.zeros((len(stack), nx + len(taps) + 2 * LANES), np.float32)
    _blur(stack, out, np.array([[0, 0, ny, nx]]) if boxes is None else boxes, taps, rows)
    return out.reshape(source.shape)
