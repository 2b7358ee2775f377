"""A place in the body, which owns what is learned about the receiver there."""

from __future__ import annotations

from collections.abc import Sequence

from mri_kfcs.calibration.calibrate import Calibration, Receiver, calibrate, is_ready
from mri_kfcs.data import Frame
from mri_kfcs.options.settings import Settings


class Place:
    """Every series that is given the same place starts from the same calibration."""

    def __init__(self, receiver: Receiver, settings: Settings) -> None:
        self.receiver, self._settings = receiver, settings
        self._first: Calibration | None = None

    def is_ready(self, frames: Sequence[Frame]) -> bool:
        """Whether a series can start with these first frames."""
        return is_ready(self.receiver, frames, self._settings)

    def calibration(self, frames: Sequence[Frame]) -> Calibration:
        """Learned from the first frames of the first series that asks."""
        self._first = self._first or calibrate(self.receiver, frames, self._settings)
        return self._first

    def learn_again(self, frames: Sequence[Frame]) -> Calibration:
        return calibrate(self.receiver, frames, self._settings)
