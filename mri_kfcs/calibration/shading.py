"""Shading: the difference between the maps as they were given and those that a filter sees.

A filter sees coils that together are equally strong everywhere, and any phase wrap as rows beyond
the FOV. Its image is then brought back to the one that goes with the given maps.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from mri_kfcs.calibration.constants import FADE_WIDTH, FADED, MOST_UNFADING
from mri_kfcs.errors import InputError
from mri_kfcs.operators.encoding import CoilMaps, sets_of, unfolded

# The quantile of the maps' strength against which they count as faded. Small loops are far stronger
# beside their wires than anywhere else, so a higher one would take their fall-off for fading.
_USUAL_STRENGTH = 0.75


class Shading:
    """Evens out ``maps`` ([set,] coil, y, x), and undoes that on a filter's results.

    If the maps are in mixed coils, ``mix`` (mixed coil, coil) is what mixed them.

    Attributes:
        grid: (y, x) of the FOV.
        even: The filter's maps, whose root sum of squares is 1 or 0.
        gain: The given maps' largest root sum of squares.
    """

    def __init__(self, maps: np.ndarray, mix: np.ndarray | None = None) -> None:
        sets = np.asarray(maps, np.complex128)
        sets = sets[None] if sets.ndim == 3 else sets
        usable = sets.ndim == 4 and len(sets) <= 2 and np.isfinite(sets).all() and sets[0].any()
        if not usable:
            raise InputError(
                "coil maps must be ([set,] coil, y, x), finite and not all zero; check them"
            )
        self.grid: tuple[int, int] = sets.shape[2], sets.shape[3]
        tall, margin = unfolded(sets)
        strength = np.linalg.norm(tall, axis=0)
        self.gain = float(strength.max())
        # The view's rows that a margin wraps onto, and the margins' rows in the same order.
        self._shared = np.r_[self.grid[0] - margin : self.grid[0], :margin]
        self._outer = np.r_[:margin, self.grid[0] + margin : self.grid[0] + 2 * margin]
        even = tall / np.where(strength > 0, strength, 1)
        # Whitening weighs two tissues that wrap onto one pixel unequally. This factor evens it out.
        self._balance = np.ones(strength.shape, np.float32)
        if margin and mix is not None:
            first, second = (
                np.linalg.norm(np.tensordot(np.linalg.pinv(mix), even[:, rows], 1), axis=0)
                for rows in (self._shared + margin, self._outer)
            )
            self._balance[self._outer] = np.where(first > 0, second / np.maximum(first, 1e-30), 1)
        self._undo = _undoing(sets_of(strength * self._balance / self.gain, margin).max(axis=0))
        self._undo_parts = self._undo.repeat(2, axis=1)
        self.use(CoilMaps(even, margin))

    def use(self, even: CoilMaps) -> None:
        """Let these be the filter's maps from now on. The shading stays as it is."""
        self.even = even
        first, second = even.values[:, self._shared + even.margin], even.values[:, self._outer]
        self._present = first.any(axis=0), second.any(axis=0)
        self._overlap = (first.conj() * second).sum(axis=0)
        self._apart = np.sqrt(np.maximum(1 - abs(self._overlap) ** 2, 0))

    def image(self, seen: np.ndarray, unit: np.float32) -> np.ndarray:
        """Turn a filter's image (y + 2 margin, x) into the user's (y, x), multiplied by ``unit``.

        Two tissues that wrap onto one pixel get the size of their coils' images together, and the
        phase of their part along the first set of maps.
        """
        image = seen[self.even.margin :][: self.grid[0]].astype(np.complex64, "C")
        if self.even.margin:
            first = image[self._shared]
            second = seen[self._outer] * self._balance[self._outer] * self._present[1]
            along = first * self._present[0] + self._overlap * second
            size = abs(along)
            phase = np.divide(along, size, out=np.ones_like(along), where=size > 0)
            image[self._shared] = np.hypot(size, abs(second) * self._apart) * phase
        parts = image.view(np.float32)
        parts *= self._undo_parts
        parts *= unit
        return image

    def deviation(self, seen: np.ndarray) -> np.ndarray:
        """Do likewise for standard deviations. Two tissues' errors add up as if independent."""
        sets = sets_of(seen * self._balance, self.even.margin)
        return np.asarray(np.linalg.norm(sets, axis=0) * self._undo)

    def support(self, seen: np.ndarray) -> np.ndarray:
        """Do likewise for a support map. Of two tissues, the larger share counts."""
        return np.asarray(sets_of(seen, self.even.margin).max(axis=0))


def _undoing(strength: np.ndarray) -> np.ndarray:
    """1 / strength, except where the maps fade: what is seen there would come out bright."""
    shading = strength
    least = FADED * np.quantile(strength[strength > 0], _USUAL_STRENGTH)
    if (faded := strength < least).any():
        size = 2 * max(round(FADE_WIDTH * max(strength.shape)), 1) + 1
        about = ndimage.maximum_filter(strength, size) / MOST_UNFADING
        shading = np.maximum(strength, np.where(ndimage.maximum_filter(faded, size), about, 0))
    return np.asarray((strength > 0) / np.maximum(shading, least), np.float32)
