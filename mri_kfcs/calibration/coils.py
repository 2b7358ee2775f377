"""Mixing the coils: noise pre-whitening, and PCA compression to a few virtual coils."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs.calibration.constants import DEAD_CHANNEL
from mri_kfcs.data import Frame


def whitener(noise: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Find the noise pre-whitening for a noise scan (coil, sample).

    Returns:
        The matrix (coil, coil) that makes the noise white at its mean level, and that level σ. None
        if there are too few samples to tell, or they are all zero.
    """
    coils, count = noise.shape
    if count < 4 * coils or not noise.any():
        return None
    samples = noise.astype(np.complex128)
    values, vectors = np.linalg.eigh(samples @ samples.conj().T / count)
    alive = values > DEAD_CHANNEL * values[-1]
    level = float(np.sqrt(values[alive].mean()))
    gains = np.where(alive, level / np.sqrt(np.where(alive, values, 1)), 0)
    return vectors * gains @ vectors.conj().T, level


def compressor(frames: Sequence[Frame], mix: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Find the coil compression by principal components.

    Args:
        frames: Their samples give the covariance of the coils.
        mix: (coil, coil), applied first, to whiten.
        count: The virtual coils to keep.

    Returns:
        The components (virtual coil, coil) of the mixed coils, and their share of the energy.
    """
    covariance = np.zeros((len(mix), len(mix)), complex)
    for frame in frames:
        samples = (
            frame.kspace.reshape(len(frame.kspace), -1)
            if frame.mask is None
            else frame.kspace[:, frame.mask]
        )
        mixed = mix @ samples
        covariance += mixed @ mixed.conj().T
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, ::-1][:, :count].conj().T, float(values[-count:].sum() / (values.sum() or 1))


def mix_coils(mix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a ``mix`` (mixed coil, coil) to values (coil, ...), giving (mixed coil, ...)."""
    return np.tensordot(mix.astype(np.complex64), values, 1)


def mix_sets(mix: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Apply a ``mix`` (mixed coil, coil) to maps (set, coil, y, x)."""
    return np.array([mix_coils(mix, each) for each in maps])


def mix_frame(mix: np.ndarray | None, frame: Frame) -> Frame:
    """Give a frame in the coils of ``mix`` (mixed coil, coil), or as it is for None."""
    if mix is None:
        return frame
    if frame.mask is None:
        return replace(frame, kspace=mix_coils(mix, frame.kspace))
    rows, kspace = frame.mask.any(axis=1), np.zeros((len(mix), *frame.mask.shape), np.complex64)
    kspace[:, rows] = mix_coils(mix, frame.kspace[:, rows])
    return replace(frame, kspace=kspace)
