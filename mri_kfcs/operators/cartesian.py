"""H for samples on the Cartesian grid."""

from __future__ import annotations

import threading
from functools import lru_cache

import numpy as np
from scipy import fft

from mri_kfcs import fourier
from mri_kfcs.errors import InputError
from mri_kfcs.kernels import lines, planes, strips
from mri_kfcs.kernels.threads import thread_count
from mri_kfcs.operators.base import as_planes, filled
from mri_kfcs.operators.encoding import CoilMaps, Encoding


@lru_cache(16)
def _scratch(caller: int, rows: int, threads: int) -> np.ndarray:
    """The kernel's buffers. Each calling thread has its own, so threads can share an operator."""
    return lines.scratch_for(rows, threads)


class CartesianEncoding(Encoding):
    """The SENSE encoding operator H for Cartesian sampling, from (y, x) to (coil, sample).

    ``H @ image`` is ``F(maps * image)[:, mask]``, with F the centred unitary 2-D Fourier transform.

    Args:
        maps: Coil sensitivities (coil, y, x).
        mask: True at the measured samples: (y, x) for any points, or (y,) for whole lines.

    >>> A = CartesianEncoding(maps, mask) @ WaveletBasis(mask.shape)
    """

    norm_bound = 1.0

    def __init__(self, maps: np.ndarray | CoilMaps, mask: np.ndarray) -> None:
        grid = (maps.fov_shape if isinstance(maps, CoilMaps) else maps.shape)[1:]
        if len(grid) != 2 or mask.shape not in (grid, grid[:1]):
            raise InputError(
                f"a mask of shape {mask.shape} does not fit coil maps of {grid} pixels; "
                "give maps as (coil, y, x) and the mask as (y, x) or (y,)"
            )
        rows = mask.astype(bool).reshape(grid[0], -1)
        self.mask, self._lines = np.broadcast_to(rows, grid), np.flatnonzero(rows.any(axis=1))
        self._points = self.mask[self._lines]
        super().__init__(maps, int(np.count_nonzero(self._points)))
        self._whole_lines = bool(self._points.all())
        self._plan = lines.plan_lines(grid[0], self.maps.margin, self._lines)
        if self.maps.margin:  # Two pixels share one, and their maps need not be orthogonal.
            self.norm_bound = 2.0

    @property
    def density(self) -> np.ndarray:
        """(y, x) float32: 1 at the measured samples, and 0 elsewhere."""
        rows, ny = self.grid[0], len(self.mask)
        nearest = np.rint((np.arange(rows) - rows // 2) * ny / rows).astype(int) + ny // 2
        return self.mask[nearest % ny].astype(np.float32)

    @property
    def counts(self) -> np.ndarray:
        """(y,): the samples in each line."""
        counts = np.zeros(len(self.mask), int)
        counts[self._lines] = self._points.sum(axis=1)
        return counts

    def select(self, kspace: np.ndarray) -> np.ndarray:
        """Pick the flat samples y out of k-space (coil, y, x)."""
        return self._pick(kspace.take(self._lines, axis=1))

    def back_project(self, values: np.ndarray) -> np.ndarray:
        """Apply H' to flat samples, giving real and imaginary planes (2, y, x)."""
        shape = self.coils, *self._points.shape
        if self._whole_lines:
            rows = values.reshape(shape)
        else:
            rows = np.zeros(shape, np.complex64)
            rows[:, self._points] = values.reshape(self.coils, -1)
        return self._project(self._from_readouts(rows), planes.empty(2, *self.grid))

    def normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write H'H image into ``out``. Both are real and imaginary planes (2, y, x)."""
        given = as_planes(image, (2, *self.grid))
        return filled(out, given.shape, given, lambda made: self._normal(given, made))

    def _normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self._whole_lines:
            return self._apply(lines.NORMAL, image, out)
        # Masking along x is a circular convolution, which needs no centring.
        spectrum = fft.fft(self._measure(image), overwrite_x=True, workers=thread_count())
        spectrum *= fft.ifftshift(self._points, axes=1)
        return self._project(fft.ifft(spectrum, overwrite_x=True, workers=thread_count()), out)

    def fused_normal(self, change: np.ndarray, phase: np.ndarray, out: np.ndarray) -> float:
        """Apply the normal operator in the update's own layout; for whole lines, in one kernel."""
        if not self._whole_lines:
            return super().fused_normal(change, phase, out)
        return self._apply_to_strips(lines.NORMAL | lines.TURNED, change, phase, out)

    respond = fused_normal  # Its name in release 0.3.0.

    def _to_readouts(self, columns: np.ndarray) -> np.ndarray:
        return fourier.to_kspace(columns, axes=(-1,))

    def _from_readouts(self, readouts: np.ndarray) -> np.ndarray:
        return fourier.to_images(readouts, axes=(-1,))

    def _pick(self, rows: np.ndarray) -> np.ndarray:
        return (rows if self._whole_lines else rows[:, self._points]).ravel()

    def _apply(self, mode: int, source: np.ndarray, out: np.ndarray) -> np.ndarray:
        given, made = strips.pack(source), strips.empty(*out.shape[1:])
        self._apply_to_strips(mode, given, given, made)
        return strips.unpack(made, out)

    def _apply_to_strips(
        self, mode: int, source: np.ndarray, phase: np.ndarray, out: np.ndarray
    ) -> float:
        maps = self.maps.blocks, self.maps.margin
        scratch = _scratch(threading.get_ident(), self.grid[0], thread_count())
        return lines.apply_lines(mode, source, phase, out, *maps, self._plan, scratch)

    def _measure(self, image: np.ndarray) -> np.ndarray:
        """Planes -> (coil, line, x), transformed along y only."""
        out = planes.empty(2, self.coils * len(self._lines), self.grid[1])
        rows = planes.to_complex(self._apply(lines.FORWARD, image, out))
        return rows.reshape(self.coils, *self._points.shape)

    def _project(self, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._apply(lines.ADJOINT, planes.to_planes(rows.reshape(-1, self.grid[1])), out)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        rows = self._measure(planes.to_planes(x.reshape(self.grid)))
        return self._pick(self._to_readouts(rows))

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return planes.to_complex(self.back_project(x)).ravel()


class GeometricCompression:
    """Geometric coil compression: fewer coils for frames of whole lines, chosen for each column.

    Whole lines leave the image's columns independent, and along one column the maps span fewer
    dimensions than there are coils. Samples and maps are both projected on the leading eigenvectors
    of that column's S S', so the model stays exact and the noise white. Only what little the other
    dimensions saw is given up.

    The method is Zhang et al.'s (Magn Reson Med 69:571, 2013), with the maps in place of the data.
    It needs no alignment of neighbouring columns, since nothing here relies on smooth virtual
    coils.

    Args:
        maps: Those to compress. The attribute of this name has the result.
        loss: The most of their energy that is given up, as a share.
    """

    def __init__(self, maps: CoilMaps, loss: float) -> None:
        columns = maps.values.transpose(2, 0, 1).copy()
        overlaps = (columns @ columns.conj().swapaxes(1, 2)).astype(np.complex128)
        powers, vectors = np.linalg.eigh(overlaps)
        lost = np.cumsum(powers.sum(axis=0))
        dropped = int(np.count_nonzero(lost[:-1] <= loss * lost[-1]))
        turn = vectors[..., dropped:].conj().swapaxes(1, 2).astype(np.complex64, "C")
        if not dropped:
            turn = np.broadcast_to(np.eye(len(maps.values), dtype=np.complex64), turn.shape)
        self.maps = CoilMaps((turn @ columns).transpose(1, 2, 0), maps.margin) if dropped else maps
        # The plain transform has column x at x − nx // 2, with a ramp of phase that this undoes.
        nx = len(turn)
        ramp = np.exp(-2j * np.pi * (nx // 2 * np.arange(nx) % nx) / nx).astype(np.complex64)
        self._turn = fft.ifftshift(turn, axes=0) * ramp[:, None, None]

    def encoded(self, kspace: np.ndarray, lines: np.ndarray) -> tuple[Encoding, np.ndarray]:
        """Give H and the flat y for k-space (coil, y, x), whose measured ``lines`` are (y,) bool.

        The samples have been transformed along x, so they are columns of the image, and not kx.
        """
        columns = fft.ifft(kspace[:, lines].transpose(2, 0, 1), axis=0, norm="ortho")
        values = fft.fftshift(self._turn @ columns, axes=0).transpose(1, 2, 0)
        return _ByColumn(self.maps, lines), values.ravel()


class _ByColumn(CartesianEncoding):
    """H without the transform along x, which for whole lines changes no length or angle."""

    def _to_readouts(self, columns: np.ndarray) -> np.ndarray:
        return columns

    def _from_readouts(self, readouts: np.ndarray) -> np.ndarray:
        return readouts
