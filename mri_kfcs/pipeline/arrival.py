"""Frames as a series gets them, and their preview before there is any calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mri_kfcs.calibration import coils
from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.constants import ROUGH_COILS
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Frame
from mri_kfcs.filters import gridding

# The most frames in one live update: the samples that it gains against the blur of their motion.
MOST_MERGED = 4
# The most frames in a non-Cartesian preview: streaks against temporal blur and time.
_PREVIEW_WINDOW = 5


class Arrival(Protocol):
    """One frame as a series gets it. A live source assembles it only when any thread asks."""

    @property
    def time(self) -> int:
        """The frame's number in its series, from 0."""

    @property
    def new_plane(self) -> bool:
        """Whether the scanner says that the slice now lies elsewhere."""

    def raw(self) -> Frame:
        """Give the frame in the receiver's own coils, with its ACS lines."""

    def mixed(self, mix: np.ndarray | None) -> Frame:
        """Give the frame in the virtual coils of ``mix`` (virtual coil, coil)."""


@dataclass(frozen=True, eq=False)
class Loaded:
    """The :class:`Arrival` of a frame that is whole already."""

    frame: Frame
    time: int
    new_plane: bool = False

    def raw(self) -> Frame:
        return self.frame

    def mixed(self, mix: np.ndarray | None) -> Frame:
        return coils.mix_frame(mix, self.frame)


def corrected(arrival: Arrival, calibration: Calibration) -> Frame:
    """Give the frame as :meth:`Calibration.corrected` would."""
    return calibration.on_true_trajectory(arrival.mixed(calibration.mix))


class Preview:
    """Images that need no coil maps: view sharing, with the coils' root sum of squares.

    Readouts with a spike are left out, since they would stay in view. ``mix`` (virtual coil, coil)
    holds the principal components of the ``first`` frame's coils, which must have samples.
    """

    def __init__(self, receiver: Receiver, first: Frame) -> None:
        count = min(receiver.coils, ROUGH_COILS)
        self.mix = coils.compressor([first], np.eye(receiver.coils), count)[0]
        self._grid = receiver.grid
        self._views = gridding.SharedViews(_PREVIEW_WINDOW)

    def step(self, arrivals: Sequence[Arrival]) -> tuple[Frame, np.ndarray]:
        """Take the next frames. Give the newest, and the magnitude image (y, x) after it."""
        for arrival in arrivals:
            if (frame := arrival.mixed(self.mix)).samples:
                self._views.add(without_spikes(frame))
        coil_images = gridding.coil_images(self._views.frame(), self._grid)
        return frame, gridding.root_sum_of_squares(coil_images).astype(np.complex64)
