"""What every form of H offers to the filters, and the coil maps that it is made of.

A body that is larger than a Cartesian FOV wraps into it. Users see that as two sets of maps on the
FOV's grid. Filters see one image with a margin of rows above and below the FOV, in which every
tissue keeps its neighbours. The top margin wraps onto the FOV's last rows, and the bottom one onto
its first.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from mri_kfcs.kernels import lines, planes, strips
from mri_kfcs.kernels.pointwise import dot, times, times_conjugate
from mri_kfcs.operators.base import ShapedOperator


class CoilMaps:
    """Coil sensitivities (coil, y, x), with the forms of them that all frames' operators share.

    The first and the last ``margin`` rows lie outside a Cartesian scan's FOV, and wrap into it.
    ``fov_shape`` is (coil, y, x) without them.
    """

    def __init__(self, values: np.ndarray, margin: int = 0) -> None:
        self.values = np.ascontiguousarray(values, np.complex64)
        self.margin = margin
        self.fov_shape = tuple(n - 2 * margin * (axis == 1) for axis, n in enumerate(values.shape))

    @cached_property
    def blocks(self) -> np.ndarray:
        """The maps as the Cartesian kernel reads them."""
        return lines.block_maps(self.values, self.margin)


class Encoding(ShapedOperator):
    """H, from a flat (y, x) image to the flat (coil, sample) measurements of one frame."""

    # ‖H'H‖ for maps whose root sum of squares is at most 1, where that is known without trying.
    norm_bound: float | None = None

    def __init__(self, maps: np.ndarray | CoilMaps, samples: int) -> None:
        self.maps = maps if isinstance(maps, CoilMaps) else CoilMaps(maps)
        self.coils, ny, nx = self.maps.values.shape
        self.grid = ny, nx
        super().__init__(self.grid, (self.coils, samples))

    @property
    def plain(self) -> Encoding:
        """The built-in operator with this one's sampling."""
        return self

    @property
    @abstractmethod
    def density(self) -> np.ndarray:
        """(y, x) float32: the number of samples at each frequency of the grid."""

    @abstractmethod
    def select(self, kspace: np.ndarray) -> np.ndarray:
        """Pick the measured samples y out of a frame's ``kspace``, in the order of H's rows."""

    def sample_density(self) -> np.ndarray:
        """Give the density (sample,) at each sample, whose inverse compensates for it."""
        return np.ones(self.shape[0] // self.coils, np.float32)

    def grid_image(self, values: np.ndarray) -> np.ndarray:
        """Give the zero-filled image (y, x) of flat samples, with density compensation."""
        weighted = values.reshape(self.coils, -1) / self.sample_density()
        return self._rmatvec(weighted.ravel()).reshape(self.grid)

    @abstractmethod
    def back_project(self, values: np.ndarray) -> np.ndarray:
        """Apply H' to flat samples, giving real and imaginary planes (2, y, x)."""

    @abstractmethod
    def normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write H'H image into ``out``. Both are real and imaginary planes (2, y, x)."""

    def fused_normal(self, change: np.ndarray, phase: np.ndarray, out: np.ndarray) -> float:
        """The normal operator in the layout of the fused update: out = P'H'H P change.

        P is the product with ``phase``, and all three arrays are strips. Gives ‖H P change‖².
        """
        image, turn = (strips.unpack(each, planes.empty(2, *self.grid)) for each in (change, phase))
        image = times(image, turn)
        response = self.normal(image, planes.empty(*image.shape))
        strips.pack(times_conjugate(response, turn), out)
        return dot(image, response)

    def crowding(self) -> np.ndarray:
        """:meth:`sample_density` under its name of release 0.3.0."""
        return self.sample_density()

    def respond(self, change: np.ndarray, phase: np.ndarray, out: np.ndarray) -> float:
        """:meth:`fused_normal` under its name of release 0.3.0."""
        return self.fused_normal(change, phase, out)

    def gram(self, image: np.ndarray) -> np.ndarray:
        """Apply the normal operator H'H to a complex image, giving a flat vector."""
        given = planes.to_planes(image.reshape(self.grid))
        return planes.to_complex(self.normal(given, planes.empty(*given.shape))).ravel()


def sets_of(tall: np.ndarray, margin: int) -> np.ndarray:
    """Fold values with margins (..., y + 2 margin, x) into sets (set, ..., y, x).

    There is no second set if there is no margin.
    """
    if not margin:
        return tall[None]
    first = tall[..., margin:-margin, :]
    second = np.zeros_like(first)
    second[..., -margin:, :] = tall[..., :margin, :]
    second[..., :margin, :] = tall[..., -margin:, :]
    return np.stack([first, second])


def unfolded(sets: np.ndarray) -> tuple[np.ndarray, int]:
    """Undo :func:`sets_of` for maps (set, coil, y, x), giving them and their least margin."""
    ny = sets.shape[2]
    used = np.flatnonzero(sets[1:].any(axis=(0, 1, 3)))
    if not len(used) or ny < 2:
        return sets[0], 0
    margin = min(int(np.minimum(used + 1, ny - used).max()), ny // 2)
    return np.concatenate([sets[1, :, -margin:], sets[0], sets[1, :, :margin]], axis=1), margin
