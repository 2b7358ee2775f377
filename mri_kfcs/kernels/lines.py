"""Coil maps and the Fourier transform along y, at the measured lines only.

Readout columns are independent here, so the work goes by blocks of 16 columns that stay in cache,
one column a lane. A block is (y, 2, 16). Radix-2 stages first halve the transform as often as
pays; each line is then one short dot product with the part that holds its frequency.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mri_kfcs.kernels.compiler import kernel, routine
from mri_kfcs.kernels.planes import zeros
from mri_kfcs.kernels.simd import (
    LANES,
    address,
    advance,
    load,
    load_some,
    prefetch,
    splat,
    store,
    store_some,
)

FORWARD, ADJOINT, NORMAL = 1, 2, 3
ROW = 2 * LANES


class LinePlan(NamedTuple):
    """twiddles: (y / 2, 2). weights: (line, part length, 2). starts: each line's part's row."""

    twiddles: np.ndarray
    weights: np.ndarray
    starts: np.ndarray


def plan_lines(size: int, lines: np.ndarray) -> LinePlan:
    """The plan for rows ``lines`` of the centred unitary transform of length ``size``."""
    frequency = (lines - size // 2) % size
    part, starts, rest = size, np.zeros(len(lines), np.int64), frequency
    while part % 2 == 0 and part * len(lines) > 2 * size:
        part //= 2
        starts, rest = starts + rest % 2 * part, rest // 2
    turns = frequency[:, None] * (size // 2) / size - np.outer(rest, np.arange(part)) / part
    weights = np.exp(2j * np.pi * turns) / np.sqrt(size)
    twiddles = np.exp(-2j * np.pi * np.arange(size // 2) / size)
    pairs = (a.astype(np.complex64)[..., None].view(np.float32) for a in (twiddles, weights))
    return LinePlan(next(pairs), next(pairs), starts)


def block_maps(maps: np.ndarray) -> np.ndarray:
    """(coil, y, x) complex -> (block, coil, y, 2, 16) float32."""
    coils, ny, nx = maps.shape
    blocks = -(-nx // LANES)
    padded = np.pad(maps, ((0, 0), (0, 0), (0, blocks * LANES - nx)))
    ordered = padded.reshape(coils, ny, blocks, LANES).transpose(2, 0, 1, 3)
    out = zeros(blocks, coils, ny, 2, LANES)
    out[..., 0, :], out[..., 1, :] = ordered.real, ordered.imag
    return out


@routine
def _halve(work: Any, ny: int, part: int, twiddles: Any, upcoming: Any) -> None:
    """Decimate in frequency to parts of ``part`` rows, fetching the next coil meanwhile."""
    span, fetched = ny, 0
    while span > part:
        half, step = span // 2, 2 * (ny // span)
        for start in range(0, ny, span):
            for j in range(half):
                a, b = (start + j) * ROW, (start + j + half) * ROW
                cos, sin = splat(twiddles[j * step]), splat(twiddles[j * step + 1])
                ar, ai, br, bi = (
                    load(work, a),
                    load(work, a + LANES),
                    load(work, b),
                    load(work, b + LANES),
                )
                prefetch(upcoming, min(fetched, ny * ROW))
                prefetch(upcoming, min(fetched + LANES, ny * ROW))
                fetched += ROW
                store(work, a, ar + br)
                store(work, a + LANES, ai + bi)
                store(work, b, (ar - br) * cos - (ai - bi) * sin)
                store(work, b + LANES, (ar - br) * sin + (ai - bi) * cos)
        span = half


@routine
def _double(work: Any, ny: int, part: int, twiddles: Any) -> None:
    """The adjoint of :func:`_halve`."""
    half = part
    while half < ny:
        step = ny // half
        for start in range(0, ny, 2 * half):
            for j in range(half):
                a, b = (start + j) * ROW, (start + j + half) * ROW
                cos, sin = splat(twiddles[j * step]), splat(twiddles[j * step + 1])
                ar, ai, br, bi = (
                    load(work, a),
                    load(work, a + LANES),
                    load(work, b),
                    load(work, b + LANES),
                )
                real, imag = br * cos + bi * sin, bi * cos - br * sin
                store(work, a, ar + real)
                store(work, a + LANES, ai + imag)
                store(work, b, ar - real)
                store(work, b + LANES, ai - imag)
        half *= 2


@routine
def _weigh(image: Any, coil: Any, first: int, count: int, work: Any, add: bool) -> None:
    """work = coil * image, or work += it, for ``count`` rows of those two from the ``first``."""
    image, coil = advance(image, first * ROW), advance(coil, first * ROW)
    for at in range(0, count * ROW, ROW):
        xr, xi = load(image, at), load(image, at + LANES)
        sr, si = load(coil, at), load(coil, at + LANES)
        real, imag = xr * sr - xi * si, xr * si + xi * sr
        if add:
            real, imag = real + load(work, at), imag + load(work, at + LANES)
        store(work, at, real)
        store(work, at + LANES, imag)


@routine
def _unweigh(work: Any, coil: Any, first: int, count: int, image: Any) -> None:
    """The adjoint of :func:`_weigh`, added to the image."""
    image, coil = advance(image, first * ROW), advance(coil, first * ROW)
    for at in range(0, count * ROW, ROW):
        xr, xi = load(work, at), load(work, at + LANES)
        sr, si = load(coil, at), load(coil, at + LANES)
        store(image, at, load(image, at) + xr * sr + xi * si)
        store(image, at + LANES, load(image, at + LANES) + xi * sr - xr * si)


@routine
def _measure(
    image: Any, coil: Any, work: Any, ny: int, margin: int, plan: LinePlan, lines: Any
) -> None:
    """lines = F (coil * image, with its margins wrapped round), for one block."""
    _weigh(image, coil, margin, ny, work, False)
    _weigh(image, coil, 0, margin, advance(work, (ny - margin) * ROW), True)
    _weigh(image, coil, margin + ny, margin, work, True)
    count, part, _ = plan.weights.shape
    _halve(work, ny, part, address(plan.twiddles), advance(coil, (ny + 2 * margin) * ROW))
    for line in range(count):
        weights = advance(address(plan.weights), 2 * line * part)
        rows = advance(work, plan.starts[line] * ROW)
        rr, ii, ri, ir = splat(0), splat(0), splat(0), splat(0)
        for j in range(part):
            cos, sin = splat(weights[2 * j]), splat(weights[2 * j + 1])
            real, imag = load(rows, j * ROW), load(rows, j * ROW + LANES)
            rr, ii, ri, ir = rr + real * cos, ii + imag * sin, ri + real * sin, ir + imag * cos
        store(lines, line * ROW, rr - ii)
        store(lines, line * ROW + LANES, ri + ir)


@routine
def _project(
    lines: Any, coil: Any, work: Any, ny: int, margin: int, plan: LinePlan, image: Any
) -> None:
    """image += conj(coil) * F' lines, for one block."""
    for at in range(0, ny * ROW, LANES):
        store(work, at, splat(0))
    count, part, _ = plan.weights.shape
    for line in range(count):
        weights = advance(address(plan.weights), 2 * line * part)
        rows = advance(work, plan.starts[line] * ROW)
        real, imag = load(lines, line * ROW), load(lines, line * ROW + LANES)
        for j in range(part):
            cos, sin, at = splat(weights[2 * j]), splat(weights[2 * j + 1]), j * ROW
            store(rows, at, load(rows, at) + real * cos + imag * sin)
            store(rows, at + LANES, load(rows, at + LANES) + imag * cos - real * sin)
    _double(work, ny, part, address(plan.twiddles))
    _unweigh(work, coil, margin, ny, image)
    _unweigh(advance(work, (ny - margin) * ROW), coil, 0, margin, image)
    _unweigh(work, coil, margin + ny, margin, image)


@routine
def _gather(real: Any, imag: Any, rows: int, nx: int, x: int, block: Any) -> None:
    for y in range(rows):
        store(block, y * ROW, load_some(real, y * nx + x, nx - x))
        store(block, y * ROW + LANES, load_some(imag, y * nx + x, nx - x))


@routine
def _scatter(block: Any, rows: int, nx: int, x: int, real: Any, imag: Any) -> None:
    for y in range(rows):
        store_some(real, y * nx + x, nx - x, load(block, y * ROW))
        store_some(imag, y * nx + x, nx - x, load(block, y * ROW + LANES))


@routine
def _apply_block(
    mode: int, source: np.ndarray, out: np.ndarray, maps: np.ndarray, x: int, margin: int,
    plan: LinePlan, scratch: np.ndarray,
) -> None:  # fmt: skip
    coils, rows = maps.shape[:2]
    ny = rows - 2 * margin
    count, nx = len(plan.starts), source.shape[2]
    image, total = address(scratch[0]), address(scratch[1])
    work, lines = address(scratch[2]), address(scratch[3])
    given_real, given_imag = address(source[0]), address(source[1])
    real, imag = address(out[0]), address(out[1])
    if mode & FORWARD:
        _gather(given_real, given_imag, rows, nx, x, image)
    for at in range(0, rows * ROW, LANES):
        store(total, at, splat(0))
    for c in range(coils):
        coil, at = advance(address(maps), c * rows * ROW), c * count * nx
        if mode & FORWARD:
            _measure(image, coil, work, ny, margin, plan, lines)
        else:
            _gather(advance(given_real, at), advance(given_imag, at), count, nx, x, lines)
        if mode & ADJOINT:
            _project(lines, coil, work, ny, margin, plan, total)
        else:
            _scatter(lines, count, nx, x, advance(real, at), advance(imag, at))
    if mode & ADJOINT:
        _scatter(total, rows, nx, x, real, imag)


@kernel
def apply_lines(
    mode: int, source: np.ndarray, out: np.ndarray, maps: np.ndarray, margin: int,
    twiddles: np.ndarray, weights: np.ndarray, starts: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    """Between an image (2, y, x) and its lines (2, coil x line, x), or there and back.

    The image's first and last ``margin`` rows lie outside the view, and fold into it.
    ``scratch`` is (thread, 4, y, 2, 16).
    """
    threads, blocks = len(scratch), len(maps)
    for thread in prange(threads):
        plan = LinePlan(twiddles, weights, starts)
        first = np.int64(thread) * blocks
        for block in range(first // threads, (first + blocks) // threads):
            x = block * LANES
            _apply_block(mode, source, out, maps[block], x, margin, plan, scratch[thread])
