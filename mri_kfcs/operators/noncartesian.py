"""H for radial, spiral and other non-Cartesian samples: coil maps and a NUFFT."""

from __future__ import annotations

import threading
import weakref
from functools import cached_property, lru_cache

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.errors import InputError
from mri_kfcs.kernels import fine_grid, gridding, planes
from mri_kfcs.kernels.simd import LANES
from mri_kfcs.kernels.threads import thread_count
from mri_kfcs.operators.base import as_planes, filled
from mri_kfcs.operators.encoding import CoilMaps, Encoding


class _Workspace:
    """What the operators of all frames share: the maps as cells, and each caller's buffers."""

    def __init__(self, maps: np.ndarray) -> None:
        self.maps, self._grid = fine_grid.cell_maps(maps), (maps.shape[1], maps.shape[2])
        down, across = map(fine_grid.plan_axis, self._grid)
        self.transforms = down.radices, down.twiddles, across.radices, across.twiddles
        self._own = threading.local()

    def buffers(self, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Room for one group's samples, and the kernel's two buffers."""
        own, threads = self._own, thread_count()
        if getattr(own, "threads", 0) != threads:
            own.threads, own.values = threads, planes.empty(0, LANES)
            own.middle, own.scratch = fine_grid.buffers(self._grid, threads)
        if len(own.values) < samples:
            own.values = planes.empty(samples, LANES)
        return own.values[:samples], own.middle, own.scratch


_WORKSPACES = weakref.WeakKeyDictionary[CoilMaps, _Workspace]()


@lru_cache(maxsize=4)
def _window(grid: tuple[int, int]) -> CoilMaps:
    """The root of a triangular window, which in k-space is non-negative and one cell wide."""
    ramps = [1 - abs(np.arange(size) - size // 2) / (size / 2) for size in grid]
    return CoilMaps(np.sqrt(np.outer(*ramps))[None])


class NonCartesianEncoding(Encoding):
    """The SENSE encoding operator H for any trajectory: a NUFFT from (y, x) to (coil, sample).

    Sample j of coil c is Σ_r maps[c, r] image[r] exp(−2πi k_j·r) / √pixels, with r counted from
    N // 2. The sum is met to within 10⁻³ of its norm: on an image of noise, H and H'H differ from
    FINUFFT's by 3 to 5·10⁻⁴. For a single pixel the error is 3·10⁻⁵ at the centre, 10⁻⁴ half way
    out, and 1.1·10⁻³ in a corner. The adjoint is that of what H computes, to rounding.

    Args:
        maps: Coil sensitivities (coil, y, x).
        trajectory: (..., 2), holding (kx, ky) in cycles per pixel.

    >>> A = NonCartesianEncoding(maps, trajectory) @ WaveletBasis(maps.shape[1:])
    """

    def __init__(self, maps: np.ndarray | CoilMaps, trajectory: np.ndarray) -> None:
        self.points = np.array(trajectory, np.float32, order="C").reshape(-1, 2)
        if not np.isfinite(self.points).all():
            raise InputError("the trajectory holds NaN or infinity; leave those samples out")
        super().__init__(maps, len(self.points))

    @property
    def density(self) -> np.ndarray:
        """(y, x) float32: the number of samples nearest to each frequency of the grid."""
        down, across = (
            (np.rint(along * np.float64(size)).astype(int) + size // 2) % size
            for along, size in zip(self.points.T[::-1], self.grid, strict=True)
        )
        counts = np.bincount(down * self.grid[1] + across, minlength=self.shape[1])
        return counts.reshape(self.grid).astype(np.float32)

    def sample_density(self) -> np.ndarray:
        """Count the samples within about one cell of each, as (sample,), and at least 1."""
        spread = self._project(_window(self.grid), np.ones((1, len(self.points)), np.complex64))
        return np.maximum(abs(self._measure(_window(self.grid), spread)[0]), 1)

    crowding = sample_density  # Its name in release 0.3.0.

    def select(self, kspace: np.ndarray) -> np.ndarray:
        """Flatten k-space (coil, readout, sample) into the samples y."""
        return kspace.ravel()

    def as_frame(self, values: np.ndarray) -> Frame:
        """Make the frame of flat samples y, whose H is this one."""
        return Frame(values.reshape(self.coils, 1, -1), trajectory=self.points[None])

    def part(self, chosen: np.ndarray) -> NonCartesianEncoding:
        """Make H for only those samples that are ``chosen`` (sample,)."""
        return NonCartesianEncoding(self.maps, self.points[chosen])

    def back_project(self, values: np.ndarray) -> np.ndarray:
        """Apply H' to flat samples, giving real and imaginary planes (2, y, x)."""
        return self._project(self.maps, values.reshape(self.coils, len(self.points)))

    def normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write H'H image into ``out``. Both are real and imaginary planes (2, y, x)."""
        given = as_planes(image, (2, *self.grid))
        return filled(out, given.shape, given, lambda made: self._normal(given, made))

    def _normal(self, image: np.ndarray, out: np.ndarray) -> None:
        space = _workspace(self.maps)
        for group in range(len(space.maps)):
            self._apply(gridding.NORMAL, space, group, image, out)

    @cached_property
    def _samples(self) -> fine_grid.Samples:
        return fine_grid.plan_samples(self.points, self.grid)

    def _apply(
        self,
        steps: tuple[int, int],
        space: _Workspace,
        group: int,
        image: np.ndarray,
        out: np.ndarray,
    ) -> None:
        values, *buffers = space.buffers(len(self.points))
        coils, plan = space.maps[group], (*space.transforms, *self._samples[1:])
        gridding.apply_gridding(steps, image, out, group > 0, coils, values, *plan, *buffers)

    def _measure(self, maps: CoilMaps, image: np.ndarray) -> np.ndarray:
        """Planes -> (coil, sample)."""
        space, out = _workspace(maps), np.empty((len(maps.values), len(self.points)), np.complex64)
        cells = space.buffers(len(self.points))[0].view(np.complex64)
        for group in range(len(space.maps)):
            self._apply(gridding.FORWARD, space, group, image, image)
            some = out[group * fine_grid.COILS :][: fine_grid.COILS]
            some[:] = cells.take(self._samples.ranks, axis=0).T[: len(some)]
        return out

    def _project(self, maps: CoilMaps, values: np.ndarray) -> np.ndarray:
        """(coil, sample) -> planes."""
        space, out = _workspace(maps), planes.empty(2, *self.grid)
        cells = space.buffers(len(self.points))[0].view(np.complex64)
        for group in range(len(space.maps)):
            some = values[group * fine_grid.COILS :][: fine_grid.COILS]
            cells.fill(0)
            cells[self._samples.ranks, : len(some)] = some.T
            self._apply(gridding.ADJOINT, space, group, out, out)
        return out

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._measure(self.maps, planes.to_planes(x.reshape(self.grid))).ravel()

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return planes.to_complex(self.back_project(x)).ravel()


def _workspace(maps: CoilMaps) -> _Workspace:
    return _WORKSPACES.get(maps) or _WORKSPACES.setdefault(maps, _Workspace(maps.values))
