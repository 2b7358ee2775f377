"""H for radial, spiral and any other samples, through FINUFFT."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from mri_kfcs.kernels.compiler import thread_count
from mri_kfcs.operators.encoding import CoilMaps, Encoding

# Relative error of the transform. Tighter costs time and is lost under the noise of a scan.
_TOLERANCE = 2e-4
# FINUFFT's smaller oversampled grid: with few samples a frame, its FFT is most of the cost.
_OVERSAMPLING = 1.25


class NonCartesianEncoding(Encoding):
    """(H image)[c, j] = Σ_r maps[c, r] image[r] exp(−2πi k_j·r) / √pixels, r counted from N // 2.

    ``maps`` is (coil, y, x); ``trajectory`` is (..., 2): (kx, ky) in cycles per pixel.

    >>> A = NonCartesianEncoding(maps, trajectory) @ WaveletBasis(maps.shape[1:])
    """

    def __init__(self, maps: np.ndarray | CoilMaps, trajectory: np.ndarray) -> None:
        self.points = np.asarray(trajectory, np.float32).reshape(-1, 2)
        super().__init__(maps, len(self.points))
        self._unit = np.float32(self.shape[1] ** -0.5)

    @cached_property
    def _cells(self) -> np.ndarray:
        """The flat index of the grid frequency nearest to each sample."""
        size = np.array(self.grid)
        nearest = np.rint(self.points[:, ::-1] * size).astype(int) + size // 2
        return np.ravel_multi_index(tuple(nearest.T), self.grid, mode="wrap")

    @property
    def density(self) -> np.ndarray:
        counts = np.bincount(self._cells, minlength=self.shape[1])
        return counts.reshape(self.grid).astype(np.float32)

    def crowding(self) -> np.ndarray:
        flat = NonCartesianEncoding(np.ones((1, *self.grid), np.complex64), self.points)
        # A triangular window on the image is a non-negative kernel, one cell wide, in k-space.
        ramps = [1 - abs(np.arange(size) - size // 2) / (size / 2) for size in self.grid]
        window = np.outer(*ramps).ravel()
        spread = flat.rmatvec(np.ones(len(self.points), np.complex64)) * window
        return np.maximum(abs(flat.matvec(spread)), 1).astype(np.float32)

    def select(self, kspace: np.ndarray) -> np.ndarray:
        return kspace.ravel()

    @cached_property
    def _plans(self) -> list[Any]:
        """One single-threaded plan a thread: FINUFFT's own threads sum in no fixed order."""
        import finufft

        angles = np.ascontiguousarray(2 * np.pi * self.points.T[::-1], np.float32)
        options: dict[str, Any] = {
            "dtype": "complex64",
            "nthreads": 1,
            "upsampfac": _OVERSAMPLING,
            "showwarn": 0,
        }
        threads = min(thread_count(), self.coils)
        plans = [finufft.Plan(2, self.grid, 1, _TOLERANCE, -1, **options) for _ in range(threads)]
        for plan in plans:
            plan.setpts(*angles)
        return plans

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(max(len(self._plans) - 1, 1))

    def _for_each_coil(self, work: Callable[[Any, int], None]) -> None:
        def share(thread: int) -> None:
            for coil in range(thread, self.coils, len(self._plans)):
                work(self._plans[thread], coil)

        others = [self._pool.submit(share, thread) for thread in range(1, len(self._plans))]
        share(0)
        for other in others:
            other.result()

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        image = (x.reshape(self.grid) * self._unit).astype(np.complex64, copy=False)
        out = np.empty((self.coils, len(self.points)), np.complex64)
        if out.size:
            self._for_each_coil(lambda plan, c: plan.execute(self.maps.values[c] * image, out[c]))
        return out.ravel()

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        if not x.size:
            return np.zeros(self.shape[1], np.complex64)
        samples = np.asarray(x * self._unit, np.complex64).reshape(self.coils, -1)
        images = np.empty_like(self.maps.values)

        def project(plan: Any, coil: int) -> None:
            plan.execute_adjoint(samples[coil], images[coil])
            images[coil] *= self.maps.conjugate[coil]

        self._for_each_coil(project)
        return images.sum(axis=0).ravel()
