"""Images without a solver: zero filling or gridding of one frame, and view sharing among several.

The baselines, the live preview, the refinement of the maps and the viewer all use these.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame


def coil_images(frame: Frame, grid: tuple[int, int]) -> np.ndarray:
    """Transform each coil of a frame to an image (coil, y, x) on the ``grid`` (y, x).

    Cartesian samples are zero-filled. Others are gridded by a NUFFT with density compensation.
    """
    if frame.is_cartesian:
        return fourier.to_images(frame.kspace)
    if not frame.samples:
        return np.zeros((len(frame.kspace), *grid), np.complex64)
    if frame.off_resonance:
        from mri_kfcs.operators.off_resonance import conjugate_phase

        return conjugate_phase(frame, grid)
    import finufft

    weights = 1 / (sample_density(frame, grid) * math.sqrt(math.prod(grid)))
    values = np.ascontiguousarray(frame.kspace.reshape(len(frame.kspace), -1) * weights, "c8")
    points = np.asarray(frame.trajectory, np.float32).reshape(-1, 2)
    down, across = np.ascontiguousarray(2 * np.pi * points.T[::-1])
    return np.asarray(finufft.nufft2d1(down, across, values, tuple(grid), eps=1e-3, nthreads=1))


def sample_density(frame: Frame, grid: tuple[int, int]) -> np.ndarray:
    """Count, at each sample of a non-Cartesian frame, the samples in a cell of the ``grid`` (y, x).

    The result is (sample,), and at least 1. Its inverse is the density compensation.
    """
    from mri_kfcs.operators import NonCartesianEncoding  # Cartesian pictures need no kernels.

    one_coil = np.ones((1, *grid), np.complex64)
    return NonCartesianEncoding(one_coil, np.asarray(frame.trajectory)).sample_density()


def root_sum_of_squares(coils: np.ndarray) -> np.ndarray:
    """Combine (coil, ...) into float32 magnitudes (...), without overflow at any scale."""
    return np.asarray(np.sqrt(np.square(abs(coils), dtype=float).sum(axis=0)), np.float32)


def merge_frames(frames: Sequence[Frame]) -> Frame:
    """Make one frame with the samples of all these, which are in their order of time.

    A Cartesian sample that several have takes its newest value, so the noise stays even.
    Non-Cartesian readouts are stacked, or joined into one if their lengths differ.
    """
    newest = frames[-1]
    if len(frames) == 1:
        return newest
    if not newest.is_cartesian:
        lengths = {each.kspace.shape[2] for each in frames}
        shape = (-1, *lengths) if len(lengths) == 1 and all(lengths) else (1, -1)
        kspace = np.concatenate([each.kspace.reshape(len(each.kspace), -1) for each in frames], 1)
        points = np.concatenate([np.asarray(each.trajectory).reshape(-1, 2) for each in frames])
        kspace = kspace.reshape(len(kspace), *shape)
        return replace(newest, kspace=kspace, trajectory=points.reshape(*shape, 2))
    kspace = np.zeros(newest.kspace.shape, np.complex64)
    mask = np.zeros_like(newest.mask)
    for frame in frames:
        measured = np.asarray(frame.mask)
        np.copyto(kspace, frame.kspace, where=measured)
        mask |= measured
    return replace(newest, kspace=kspace, mask=mask)


class SharedViews:
    """View sharing: the newest samples of a series, as one frame.

    Each Cartesian sample keeps its newest value. Non-Cartesian frames pass through a sliding window
    of this ``length``.
    """

    def __init__(self, length: int) -> None:
        self._window = deque[Frame](maxlen=length)

    def add(self, frame: Frame) -> None:
        """Take the next frame, which must have samples."""
        if frame.is_cartesian and self._window:
            frame = merge_frames([self._window.pop(), frame])
        self._window.append(frame)

    def frame(self, most: int = 0) -> Frame:
        """Give the shared samples, from at ``most`` so many frames of the window, or all for 0."""
        return merge_frames(list(self._window)[-most:])
