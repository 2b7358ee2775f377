"""The noise that a scan's own k-space shows: its level, and channels that have too much."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mri_kfcs.calibration.constants import NOISE_DIMENSION, NOISE_QUANTILE, NOISE_VECTORS
from mri_kfcs.data import Frame, Scan

# A channel is noisy if it has so many times the σ of the median one, and further in at most so many
# times that at the edge of k-space: missing a noisy channel against weighing down a strong one.
_NOISY_CHANNEL = 3.0
_FLAT_NOISE = 1.15
# Samples of all coils that predict a channel's: signal that is left against samples needed.
_CHANNEL_DIMENSION = 64


def estimate_noise_std(frame: Frame) -> float:
    """Estimate the standard deviation σ of one complex sample, from a frame's outer k-space.

    Neighbouring samples and coils see much the same signal, but their own noise. So the smaller
    eigenvalues of their covariance are the noise's. Where signal fills them all, σ comes out high.
    """
    kspace, measured, radius = _readouts(frame)
    kspace = kspace[kspace.any(axis=(1, 2))]
    if not len(kspace):
        return 0.0
    outer = measured & (radius >= np.quantile(radius[measured], 0.5 if len(kspace) > 1 else 0.8))
    for width in range(min(-(-NOISE_DIMENSION // len(kspace)), outer.shape[1]), 0, -1):
        lines, starts = np.nonzero(sliding_window_view(outer, width, axis=1).all(axis=-1))
        if len(lines) >= 8 * width * len(kspace):
            break
    every = len(lines) // NOISE_VECTORS + 1
    windows = sliding_window_view(kspace, width, axis=2)[:, lines[::every], starts[::every]]
    vectors = windows.transpose(0, 2, 1).reshape(-1, windows.shape[1]).astype(np.complex128)
    vectors = vectors[: max(vectors.shape[1] // 2, 1)]
    values = np.linalg.eigvalsh(vectors @ vectors.conj().T / vectors.shape[1])
    # Even pure noise spreads its eigenvalues; this is where the quantile then lies, to first order.
    spread = 1 - 0.75 * ((len(values) - 1) / vectors.shape[1]) ** 0.5
    return float(max(float(np.quantile(values, NOISE_QUANTILE)), 0) ** 0.5 / spread)


def noisy_channels(frames: Sequence[Frame], mix: np.ndarray | None) -> dict[int, float]:
    """Find the channels with far more noise than the others, each with the ratio of their σ.

    A channel's noise is what neighbouring samples and channels cannot predict of it. It counts
    only if it does not fall towards the edge of k-space, as signal does.

    Args:
        frames: In the receiver's own coils, all with samples.
        mix: (coil, coil), the whitening by a noise scan, if there was one.
    """
    rings: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    for kspace, measured, radius in map(_readouts, frames):
        width = min(max(_CHANNEL_DIMENSION // len(kspace), 1), kspace.shape[2])
        windows = sliding_window_view(kspace, width, axis=2)
        whole = sliding_window_view(measured, width, axis=1).all(axis=-1)
        if whole.any():
            nearest = np.where(whole, sliding_window_view(radius, width, axis=1).min(axis=-1), -1)
            middle, edge = np.quantile(nearest[whole], [0.5, 0.75])
            rings[0].append(windows[:, (nearest >= middle) & (nearest < edge)])
            rings[1].append(windows[:, nearest >= edge])
    if len({each.shape[2] for each in rings[0]}) != 1:
        return {}
    inner, outer = (_unshared_noise(np.concatenate(ring, axis=1), mix) for ring in rings)
    if np.count_nonzero(outer) < 3:
        return {}
    ratios = outer / np.median(outer[outer > 0])
    noisy = (ratios > _NOISY_CHANNEL) & (inner < _FLAT_NOISE * outer)
    return {int(coil): float(ratios[coil]) for coil in np.flatnonzero(noisy)}


def weighed_down(noisy: dict[int, float], mix: np.ndarray | None, coils: int) -> np.ndarray | None:
    """Give the whitening ``mix`` (coil, coil), with ``noisy`` channels divided by their ratios."""
    if not noisy:
        return mix
    weights = np.diag([1 / noisy.get(coil, 1) for coil in range(coils)])
    return weights if mix is None else weights @ mix


def _unshared_noise(windows: np.ndarray, mix: np.ndarray | None) -> np.ndarray:
    """(coil,): the deviation of a sample, given all others of its window (coil, window, sample).

    It is 0 for a dead channel, and for all if the windows are too few.
    """
    windows = windows[:, :: windows.shape[1] // NOISE_VECTORS + 1].astype(np.complex128)
    windows = windows if mix is None else np.tensordot(mix, windows, 1)
    coils, count, width = windows.shape
    found, alive = np.zeros(coils), windows.any(axis=(1, 2))
    if count >= 4 * coils * width and alive.any():
        vectors = windows[alive].swapaxes(1, 2).reshape(-1, count)
        covariance = vectors @ vectors.conj().T / count
        covariance += 1e-9 * np.diag(np.diag(covariance))
        precisions = np.diag(np.linalg.inv(covariance)).real.reshape(-1, width)
        found[alive] = precisions[:, width // 2] ** -0.5
    return found


def _readouts(frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values (coil, readout, sample), where they are measured, and their cycles per pixel."""
    if frame.mask is None:
        radius = np.linalg.norm(np.asarray(frame.trajectory), axis=-1)
        return frame.kspace, np.ones(radius.shape, bool), radius
    rows = frame.mask.any(axis=1)
    ky, kx = (np.arange(size) / size - 0.5 for size in frame.mask.shape)
    return frame.kspace[:, rows], frame.mask[rows], np.hypot(ky[rows, None], kx)


def volume_levels(scan: Scan) -> tuple[float | None, float | None]:
    """Estimate one image level and one σ for all planes of a 3-D scan, from their first frames.

    The level is a root-mean-square pixel. Both are on the data's scale, and None without samples.
    """
    frames = (scan.load_frame(index, 0) for index in range(scan.slices))
    levels = [
        (np.mean(abs(frame.kspace).astype(float) ** 2) * scan.coils, estimate_noise_std(frame))
        for frame in frames
        if frame.samples
    ]
    if not levels:
        return None, None
    powers, noises = np.transpose(levels)
    return float(powers.mean() ** 0.5) or None, float(np.median(noises)) or None
