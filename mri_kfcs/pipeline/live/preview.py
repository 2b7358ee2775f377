"""Images that need no coil maps, for the frames that come before any calibration."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import finufft
import numpy as np
from scipy import fft

from mri_kfcs.calibration import coils
from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.pipeline.live.arrival import Arrival, merged

# Virtual coils that more are compressed to: time against an even brightness.
_COILS = 8
# The most frames that a non-Cartesian sliding window holds: streaks against temporal blur and time.
_WINDOW = 5


class Preview:
    """View sharing, with the coils' images combined as their root sum of squares.

    Each Cartesian line has its newest samples; non-Cartesian frames are gridded in a sliding
    window. Readouts with a spike are left out, since they would stay in view. ``mix`` holds the
    principal components of the ``first`` frame's coils.
    """

    def __init__(self, receiver: Receiver, first: Frame) -> None:
        count = min(receiver.coils, _COILS)
        self._grid = receiver.grid
        self.mix = coils.compressor([first], np.eye(receiver.coils), count)[0]
        # (coil, ky, x): the lines are transformed along x as they come.
        self._lines = np.zeros((count, *self._grid), np.complex64)
        self._window = deque[Frame](maxlen=_WINDOW)

    def step(self, arrivals: Sequence[Arrival]) -> Estimate:
        """The magnitude image after these frames."""
        for arrival in arrivals:
            if (frame := arrival.mixed(self.mix)).samples:
                self._add(without_spikes(frame))
        images = self._gridded() if self._window else fft.ifft(self._lines, axis=1, norm="ortho")
        size = np.sqrt(np.square(abs(images), dtype=float).sum(axis=0))
        return Estimate((size if self._window else fft.fftshift(size)).astype(np.complex64))

    def _add(self, frame: Frame) -> None:
        if frame.mask is None:
            self._window.append(frame)
        else:
            rows = frame.mask.any(axis=1)
            self._lines[:, rows] = fft.ifft(frame.kspace[:, rows], norm="ortho")

    def _gridded(self) -> np.ndarray:
        """(coil, y, x), by a coarse NUFFT with density compensation."""
        frame = merged(self._window)
        ones = np.ones((1, *self._grid), np.complex64)
        sampling = NonCartesianEncoding(ones, np.asarray(frame.trajectory))
        weights = 1 / (sampling.sample_density() * math.sqrt(math.prod(self._grid)))
        values = np.ascontiguousarray(frame.kspace.reshape(len(self.mix), -1) * weights, "c8")
        down, across = np.ascontiguousarray(2 * np.pi * sampling.points.T[::-1])
        return np.asarray(
            finufft.nufft2d1(down, across, values, self._grid, eps=1e-2, upsampfac=1.25, nthreads=1)
        )
