"""Which samples a frame gets. Every mask but TGRAPPA's has exactly the count asked for."""

from __future__ import annotations

import numpy as np

from mri_kfcs.errors import SettingsError
from mri_kfcs.fourier import centre_window
from mri_kfcs.simulation.sampling import Sampling

_GOLDEN = (5**0.5 - 1) / 2
_CENTRE_LINES = 6
_FULL_ARMS = 24  # so many spiral arms sample the edge of k-space fully: fewer make longer readouts
_RAMP = 0.05  # the share of an arm over which its gradients rise


def cartesian_mask(
    sampling: Sampling, grid: tuple[int, int], time: int, rng: np.random.Generator
) -> np.ndarray:
    """Choose the samples of frame ``time`` of a Cartesian scan, as a (y, x) mask on ``grid``.

    The central lines are always measured. The others are chosen by ``sampling.pattern``, in most
    patterns with a density that falls away from the centre.
    """
    shape = grid if sampling.pattern == "points" else grid[:1]
    acceleration = (sampling.first_acceleration if time == 0 else None) or sampling.acceleration
    size = int(np.prod(shape))
    count = round(size / acceleration)
    side = sampling.centre_lines
    if side is None and sampling.pattern == "tgrappa":
        side = 0
    elif side is None:
        side = min(_CENTRE_LINES, int(count ** (1 / len(shape))) // 3, *shape)
    if count < max(side ** len(shape), 1) or side > min(shape):
        raise SettingsError(
            f"acceleration {acceleration:g} leaves {count} of {size} samples, too few for a centre "
            f"of {side} lines; lower --acceleration or --centre-lines"
        )
    mask = np.zeros(shape, bool)
    mask[tuple(centre_window(n, side) for n in shape)] = True
    if sampling.pattern == "tgrappa":
        mask[time % min(int(acceleration), size) :: int(acceleration)] = True
        return np.repeat(mask[:, None], grid[1], axis=1)
    free = np.flatnonzero(~mask)
    offsets = np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")
    weights = 1 / (1 + (16 * np.linalg.norm(offsets, axis=0).ravel()[free]) ** 1.5)
    if wanted := count - int(mask.sum()):
        mask.flat[free[_choose(sampling.pattern, weights, wanted, time, rng)]] = True
    return np.broadcast_to(mask.reshape(grid[0], -1), grid).copy()


def _choose(
    pattern: str, weights: np.ndarray, count: int, time: int, rng: np.random.Generator
) -> np.ndarray:
    """Choose the indices of ``count`` different samples. ``weights`` is their relative density."""
    size = len(weights)
    if pattern == "interleaved":
        return (np.arange(count) * size // count + time) % size
    if pattern == "golden":
        shares = np.cumsum(weights) / weights.sum()
        taken = np.zeros(size, bool)
        for position in (time * count + np.arange(count)) * _GOLDEN % 1:
            free = np.flatnonzero(~taken)
            taken[free[np.argmin(abs(free - np.searchsorted(shares, position)))]] = True
        return np.flatnonzero(taken)
    return np.argsort(rng.exponential(size=size) / weights)[:count]


def full_readouts(sampling: Sampling, grid: tuple[int, int]) -> int:
    """Count the spokes or spiral arms of a frame with an acceleration of 1."""
    return _FULL_ARMS if sampling.pattern == "spiral" else max(grid)


def trajectory(sampling: Sampling, grid: tuple[int, int], time: int) -> np.ndarray:
    """Make a frame's golden-angle spokes or arms (readout, sample, 2): kx, ky in cycles a pixel.

    The angles go on from frame to frame, and the readouts are twice oversampled.
    """
    if sampling.first_acceleration is not None:
        raise SettingsError(
            f"{sampling.pattern} frames all have as many readouts; leave out --first-acceleration"
        )
    side = max(grid)
    count = max(round(full_readouts(sampling, grid) / sampling.acceleration), 1)
    angles = (time * count + np.arange(count)) * np.pi * _GOLDEN
    if sampling.pattern == "spiral":
        arms = _spiral_arm(side) * np.exp(2j * angles)[:, None]
        return np.stack([arms.real, arms.imag], -1).astype(np.float32)
    along = np.arange(-side, side) / (2 * side)
    directions = np.stack([np.cos(angles), np.sin(angles)], -1)
    return (along[:, None] * directions[:, None]).astype(np.float32)


def _spiral_arm(side: int) -> np.ndarray:
    """Make an arm (sample,) as kx + i ky, whose turns are three times as dense at the centre.

    It starts from rest, and its angle then grows as time^(2/3), as at a constant slew rate. Its
    last samples lie half a cell of a ``side`` x ``side`` grid apart.
    """
    turns = 0.75 * side / _FULL_ARMS
    samples = max(round(4 / 3 * np.pi * turns * side), 2 * side)
    progress = (np.hypot(np.linspace(0, 1, samples), _RAMP) - _RAMP) ** (2 / 3)
    progress /= progress[-1]
    return np.asarray((progress + progress**2) / 4 * np.exp(2j * np.pi * turns * progress))
