"""Each image's own time and place, which a frame time and an affine only approximate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A plane has moved if it turned by over a degree, or shifted by over so many millimetres.
LEAST_TURN, LEAST_SHIFT = float(np.radians(1)), 1.0
DAY_SECONDS = 86_400


@dataclass(frozen=True, eq=False)
class Stamps:
    """When and where each image was measured. A time that is not known is NaN.

    clock: (slice, time), the seconds on the scanner's clock at the image's first readout.
    trigger: (slice, time), the seconds from the ECG trigger to the centre of its k-space.
    planes: (slice, time, 4, 4), its own affine, if any slice moved during the scan.
    """

    clock: np.ndarray
    trigger: np.ndarray
    planes: np.ndarray | None = None

    def part(self, slices: Sequence[int], times: Sequence[int]) -> Stamps:
        """Keep the stamps of these slices and times."""
        at = np.ix_(slices, times)
        planes = None if self.planes is None else self.planes[at]
        return Stamps(self.clock[at], self.trigger[at], planes)

    def moves(self) -> np.ndarray:
        """(slice, time): whether an image lies elsewhere than its slice's first."""
        if self.planes is None:
            return np.zeros(self.clock.shape, bool)
        axes = self.planes[..., :3, :3]
        axes = axes / np.linalg.norm(axes, axis=-2, keepdims=True)
        corners = self.planes[..., :3, 3]
        turned = np.linalg.norm(axes - axes[:, :1], axis=-2).max(axis=-1) > LEAST_TURN
        return np.asarray(
            turned | (np.linalg.norm(corners - corners[:, :1], axis=-1) > LEAST_SHIFT)
        )
