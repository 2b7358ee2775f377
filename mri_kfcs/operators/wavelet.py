"""Φ, the sparsity basis."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import pywt

from mri_kfcs.errors import SettingsError
from mri_kfcs.kernels import planes, wavelet
from mri_kfcs.operators.base import ShapedOperator, as_planes, filled


def filter_bank(name: str) -> np.ndarray:
    """Give an orthogonal wavelet's low-pass and high-pass filters (2, length), or refuse it."""
    if name in pywt.wavelist(kind="discrete"):
        family = pywt.Wavelet(name)
        bank = np.array([family.rec_lo, family.rec_hi])
        overlaps = np.correlate(bank[0], bank[0], "full")[bank.shape[1] - 1 :: 2]
        # PyWavelets calls dmey orthogonal, but it is only nearly so.
        if family.orthogonal and np.allclose(overlaps, np.eye(len(overlaps))[0], atol=1e-6):
            return bank.astype(np.float32)
    raise SettingsError(
        f"--wavelet {name!r} is not an orthogonal wavelet; use one such as haar, db4, sym4 or coif2"
    )


@lru_cache(16)
def _scratch(caller: int, grid: tuple[int, int], taps: int) -> np.ndarray:
    """The kernel's buffers. Each calling thread has its own, so threads can share an operator."""
    return planes.zeros(2, wavelet.scratch_size(grid, taps))


class WaveletBasis(ShapedOperator):
    """The wavelet synthesis operator Φ: ``Phi @ coefficients`` is an image.

    The basis is periodic, and orthonormal at any size. Coefficients have the image's shape, laid
    out as by ``pywt.coeffs_to_array``. An odd axis passes its last sample into the approximation,
    so nothing is padded. Flat vectors give flat vectors.

    Args:
        shape: The image's (y, x).
        wavelet: The name of an orthogonal PyWavelets wavelet.
        levels: Levels of the transform.
        shifts: Shifts (y, x) of the basis in pixels, for cycle spinning. With K of them the
            operator is the tight frame [Φ_1 … Φ_K] / √K, and coefficients are (K, y, x).

    >>> Phi = WaveletBasis((129, 255), "db4", levels=3)
    >>> coefficients = Phi.H @ image
    """

    def __init__(
        self,
        shape: tuple[int, int],
        wavelet: str = "sym4",
        levels: int = 3,
        shifts: Sequence[tuple[int, int]] = ((0, 0),),
    ) -> None:
        self.grid, self.levels = (int(shape[0]), int(shape[1])), levels
        self._bank, self._shifts = filter_bank(wavelet), np.array(shifts, np.int64, order="C")
        self.count = len(shifts)
        super().__init__(self.grid if self.count == 1 else (self.count, *self.grid), self.grid)

    def analyse(self, image: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Give each shift's coefficients (shift, 2, y, x) of an image's planes (2, y, x)."""
        return self._transform(image, out, inverse=False)

    def synthesise(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Give each shift's image of its coefficients. Both are planes (shift, 2, y, x)."""
        return self._transform(coefficients, out, inverse=True)

    @cached_property
    def bands(self) -> np.ndarray:
        """(band, 4): top, left, height and width. Three a level from the finest, then the rest."""
        boxes, (height, width) = [], self.grid
        for _ in range(self.levels):
            top, left = (height + 1) // 2, (width + 1) // 2
            boxes += [(0, left, top, width - left), (top, 0, height - top, left)]
            boxes += [(top, left, height - top, width - left)]
            height, width = top, left
        return np.array([*boxes, (0, 0, height, width)], np.int64)

    def gains(self, density: np.ndarray) -> np.ndarray:
        """Give ‖H φ_i‖² (y, x) for each coefficient, from the ``density`` (y, x) of H's samples."""
        out = np.empty(self.grid, np.float32)
        along_y, along_x = self._spectra
        per_band = along_y @ density * along_x
        for (top, left, height, width), gain in zip(self.bands, per_band.sum(axis=1), strict=True):
            out[top : top + height, left : left + width] = gain
        return out

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give at each pixel (y, x) the mean of ``values`` (y, x) over the coefficients there."""
        out = np.zeros(self.grid, np.float32)
        for band, (top, left, height, width) in enumerate(self.bands):
            if height and width:
                step = 2 ** min(band // 3 + 1, self.levels)
                rows = top + np.minimum(np.arange(self.grid[0]) // step, height - 1)
                columns = left + np.minimum(np.arange(self.grid[1]) // step, width - 1)
                out += values.take(rows, axis=0).take(columns, axis=1) / step**2
        return out

    @cached_property
    def _spectra(self) -> list[np.ndarray]:
        """For y and for x, (band, frequency): the share of a basis function's energy."""
        spectra = []
        for axis, size in enumerate(self.grid):
            angle = 2 * np.pi * (np.arange(size) - size // 2) / size
            passed, rows = np.ones(size), []
            for level in range(self.levels):
                waves = np.exp(1j * np.outer(np.arange(self._bank.shape[1]), angle * 2**level))
                low, high = passed * abs(self._bank @ waves) ** 2 + 1e-12
                rows += [high, low, high] if axis else [low, high, high]
                passed = low
            energy = np.array([*rows, passed])
            spectra.append((energy / energy.sum(axis=1, keepdims=True)).astype(np.float32))
        return spectra

    @property
    def plan(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The basis as kernels take it: levels, shifts, filters and this thread's scratch."""
        scratch = _scratch(threading.get_ident(), self.grid, self._bank.shape[1])
        return self.levels, self._shifts, self._bank, scratch

    def _transform(self, source: np.ndarray, out: np.ndarray | None, inverse: bool) -> np.ndarray:
        shape = self.count, 2, *self.grid
        given = as_planes(source, shape, (1, 2, *self.grid))
        out = planes.empty(*shape) if out is None else out
        return filled(
            out, shape, given, lambda made: wavelet.transform(given, made, inverse, *self.plan)
        )

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        parts = planes.to_planes(x.reshape(self.count, *self.grid)).swapaxes(0, 1)
        images = self.synthesise(np.ascontiguousarray(parts))
        if self.count == 1:
            return planes.to_complex(images[0]).ravel()
        return planes.to_complex(images.sum(axis=0) / self.count**0.5).ravel()

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        parts = self.analyse(planes.to_planes(x.reshape(self.grid) * self.count**-0.5))
        return planes.to_complex(parts.swapaxes(0, 1)).ravel()
