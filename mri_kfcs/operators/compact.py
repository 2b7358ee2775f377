"""Fewer coils for frames of whole lines, chosen for each column of the image.

Whole lines leave the columns independent, and along one column the maps span fewer dimensions than
there are coils. Samples and maps are both turned onto those, so the model stays exact and the noise
white; only what little the other dimensions saw is given up.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.operators.cartesian import CartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps, Encoding


class CompactCoils:
    """``maps`` has as few coils as lose at most the share ``loss`` of the given ones' energy."""

    def __init__(self, maps: CoilMaps, loss: float) -> None:
        columns = maps.values.transpose(2, 0, 1).copy()
        overlaps = (columns @ columns.conj().swapaxes(1, 2)).astype(np.complex128)
        powers, vectors = np.linalg.eigh(overlaps)
        lost = np.cumsum(powers.sum(axis=0))
        dropped = int(np.count_nonzero(lost[:-1] <= loss * lost[-1]))
        turn = vectors[..., dropped:].conj().swapaxes(1, 2).astype(np.complex64, "C")
        self._turn = turn if dropped else None
        compact = (turn @ columns).transpose(1, 2, 0)
        self.maps = CoilMaps(compact, maps.margin) if dropped else maps

    def encoded(self, kspace: np.ndarray, lines: np.ndarray) -> tuple[Encoding, np.ndarray]:
        """H and y for the ``lines`` (y,) of (coil, y, x). Their samples are columns, not kx."""
        columns = fourier.to_images(kspace[:, lines], (-1,))
        if self._turn is not None:
            columns = (self._turn @ columns.transpose(2, 0, 1).copy()).transpose(1, 2, 0)
        return _ByColumn(self.maps, lines), columns.ravel()


class _ByColumn(CartesianEncoding):
    """H without the transform along x, which for whole lines changes no length or angle."""

    def _to_readouts(self, columns: np.ndarray) -> np.ndarray:
        return columns

    def _from_readouts(self, readouts: np.ndarray) -> np.ndarray:
        return readouts
