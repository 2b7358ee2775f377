"""Nonlinear inversion: images and smooth coil maps, fitted together to the centre of k-space.

No block of lines need be complete. Each group of frames has an image of its own, which differs
from the others only where the data insist. One image for all would leave motion to be explained by
the maps, and free images would leave interleaved lines nothing to tell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mri_kfcs.kernels.bilinear import product_adjoint, product_change
from mri_kfcs.solvers import conjugate_gradients

# A map is a sum of so many cosines for each cycle of its detail.
_COSINES = 4.1
# They span this much more than the image, so that a map can be steep at its edges.
_SPAN = 1.2
# Cycles across the view from which a map's detail is damped: near coils against sparse sampling.
_DETAIL = 3.4
# The same for one group, where no motion between lines can pass for detail.
_STILL_DETAIL = 6.0
# How freely the groups' images differ, and how freely where they have not differed so far.
_MOTION, _STILL = 0.1, 0.1
# Tissue this far outside the view, in views, is half as likely; and the image there at the start.
_REACH, _OUTSIDE = 0.25, 0.3
# Gauss-Newton steps, each with this share of the last one's regularisation, and their iterations.
_STEPS, _RELAXATION, _ITERATIONS = 10, 1 / 3, 15
# From this step on, the images are good enough to tell where they move.
_FIRST_REWEIGHTING = 3
# The norm that a group's data are scaled to, against a first regularisation of 1.
_DATA_NORM = 100.0


@dataclass(frozen=True, eq=False)
class Centre:
    """The samples to calibrate from, for an image of so many ``rows`` across the view.

    values: (group, line, coil, column), at the frequencies ``lines`` (group, line), where
    ``measured`` (group, line, 1, column or 1). ``places`` are the image's columns, in views from
    its middle. If the columns of ``values`` are frequencies, ``along_x`` (place, column) gives
    them.
    """

    values: np.ndarray
    measured: np.ndarray
    lines: np.ndarray
    rows: int
    places: np.ndarray
    along_x: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Inverse:
    """``weights`` is (cosine, coil, cosine), for an image ``views`` high. ``residual`` is the share
    of the data that is left, and ``profile`` the image's energy in each row."""

    weights: np.ndarray
    views: float
    detail: float
    residual: float
    profile: np.ndarray

    def maps(self, grid: tuple[int, int], margin: int = 0) -> np.ndarray:
        """(coil, y, x) with a root sum of squares of 1, and ``margin`` more rows at each end."""
        y = (np.arange(-margin, grid[0] + margin) - grid[0] // 2) / grid[0]
        x = (np.arange(grid[1]) - grid[1] // 2) / grid[1]
        down = _cosines(y, self.views, self.detail)
        maps = down @ self.weights.transpose(1, 0, 2) @ _cosines(x, 1, self.detail).T
        size = np.linalg.norm(maps, axis=0)
        even = np.full_like(maps, len(maps) ** -0.5)
        return np.asarray(np.divide(maps, size, out=even, where=size > 0))


def invert(centre: Centre, views: float = 1.0) -> Inverse:
    """With more ``views`` than one, the body may reach beyond the view along y, and fold in."""
    problem = _Problem(centre, views)
    for step in range(_STEPS):
        problem.improve(np.float32(_RELAXATION**step))
        if _FIRST_REWEIGHTING <= step < _STEPS - 1:
            problem.reweigh()
    return problem.result()


def _cosines(places: np.ndarray, views: float, detail: float) -> np.ndarray:
    """(place, cosine): the same functions on a grid of any size."""
    span = _SPAN * views
    angles = np.pi * np.outer(places / span + 0.5, np.arange(round(_COSINES * detail * span)))
    return np.asarray(np.cos(angles), np.complex64)


class _Problem:
    """The unknowns are one vector: an image that the groups share and each one's difference from
    it, both over their freedom, and the cosines' weights over their damping."""

    def __init__(self, centre: Centre, views: float) -> None:
        groups, _, coils, _ = centre.values.shape
        ny, nx = centre.rows, len(centre.places)
        rows = ny + 2 * round(ny * (views - 1) / 2)
        y = (np.arange(rows) - rows // 2) / ny
        self._centre, self._views, self._shape = centre, views, (groups, rows, coils, nx)
        norm = np.linalg.norm(centre.values) or 1
        self._data = (centre.values * (_DATA_NORM * groups**0.5 / norm)).astype(np.complex64)
        waves = np.exp(-2j * np.pi * centre.lines[..., None] * y) / ny**0.5
        self._to_lines = waves.astype(np.complex64)
        self._from_lines = np.ascontiguousarray(self._to_lines.conj().swapaxes(1, 2) / groups)
        self._detail = detail = _DETAIL if groups > 1 else _STILL_DETAIL
        self._down = _cosines(y, views, detail) * (2 / ny) ** 0.5
        self._across = _cosines(centre.places, 1, detail) * (2 / nx) ** 0.5
        cycles_y = np.arange(self._down.shape[1])[:, None, None] / (2 * _SPAN * views)
        cycles_x = np.arange(self._across.shape[1]) / (2 * _SPAN)
        self._damping = ((1 + (cycles_y**2 + cycles_x**2) / detail**2) ** -3).astype(np.float32)
        self._beyond = np.maximum(abs(y) - 0.5, 0).astype(np.float32)[:, None]
        self._window = 1 / (1 + (self._beyond / _REACH) ** 2)
        self._freedom = np.ones((groups + 1, rows, nx), np.float32) * self._window
        self._freedom[1:] *= _MOTION if groups > 1 else 0
        self._pixels = self._freedom.size
        self._unknowns = np.zeros(self._pixels + coils * self._damping.size, np.complex64)
        self._images(self._unknowns)[0] = np.where(self._beyond > 0, _OUTSIDE, 1)

    def improve(self, penalty: np.float32) -> None:
        """One Gauss-Newton step."""
        images, maps = self._parts(self._unknowns)
        products = np.empty(self._shape, np.complex64)

        def back(samples: np.ndarray) -> np.ndarray:
            own, shared = np.zeros_like(images), np.zeros_like(maps)
            product_adjoint(images, maps, self._from_samples(samples), own, shared)
            weights = self._down.T @ shared.reshape(len(shared), -1)
            weights = weights.reshape(-1, shared.shape[2]) @ self._across
            weights = weights.reshape(len(self._damping), -1, weights.shape[1]) * self._damping
            parts = np.concatenate([own.sum(axis=0, keepdims=True), own]) * self._freedom
            return np.concatenate([parts, weights], axis=None)

        def normal(change: np.ndarray) -> np.ndarray:
            product_change(images, maps, *self._parts(change), products)
            return back(self._to_samples(products)) + penalty * change

        slope = back(self._misfit(images, maps)) - penalty * self._unknowns
        step = conjugate_gradients(normal, slope, iterations=_ITERATIONS, tolerance=0.05)
        self._unknowns += step.x

    def reweigh(self) -> None:
        """Give more freedom where the images differ, and less to empty places outside the view."""
        stored = self._images(self._unknowns)
        images = stored * self._freedom
        if len(images) > 2:
            moving = _relative(np.mean(abs(images[1:]) ** 2, axis=0), 1)
            self._freedom[1:] = self._window * _MOTION * np.sqrt(_STILL**2 + moving)
        if self._views > 1:
            filled = np.minimum(np.sqrt(1e-4 + _relative(abs(images[0]) ** 2, 2)), 1)
            self._freedom[0] = self._window * np.where(self._beyond > 0, filled, 1)
        np.divide(images, self._freedom, out=stored, where=self._freedom > 0)

    def result(self) -> Inverse:
        images, maps = self._parts(self._unknowns)
        left = np.linalg.norm(self._misfit(images, maps)) / (np.linalg.norm(self._data) or 1)
        profile = (abs(maps * images.mean(axis=0)[:, None]) ** 2).sum(axis=(1, 2))
        return Inverse(
            self._weights(self._unknowns), self._views, self._detail, float(left), profile
        )

    def _images(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self._pixels].reshape(self._freedom.shape)

    def _weights(self, vector: np.ndarray) -> np.ndarray:
        shape = len(self._damping), self._shape[2], -1
        return np.asarray(vector[self._pixels :].reshape(shape) * self._damping)

    def _parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's image (group, y, x), and the maps (y, coil, x)."""
        images, weights = self._images(vector) * self._freedom, self._weights(vector)
        along_x = weights.reshape(-1, weights.shape[2]) @ self._across.T
        maps = self._down @ along_x.reshape(len(weights), -1)
        return images[0] + images[1:], maps.reshape(self._shape[1:])

    def _misfit(self, images: np.ndarray, maps: np.ndarray) -> np.ndarray:
        return np.asarray(self._data - self._to_samples(maps * images[:, :, None]))

    def _to_samples(self, products: np.ndarray) -> np.ndarray:
        samples = self._to_lines @ products.reshape(*self._shape[:2], -1)
        if self._centre.along_x is not None:
            samples = samples.reshape(-1, self._shape[3]) @ self._centre.along_x
        return np.asarray(samples.reshape(self._data.shape) * self._centre.measured)

    def _from_samples(self, samples: np.ndarray) -> np.ndarray:
        if self._centre.along_x is not None:
            samples = samples.reshape(-1, samples.shape[3]) @ self._centre.along_x.conj().T
        lines = samples.reshape(*self._data.shape[:2], -1)
        return np.asarray(self._from_lines @ lines).reshape(self._shape)


def _relative(energy: np.ndarray, width: float) -> np.ndarray:
    """Blurred, and over its mean."""
    smooth = ndimage.gaussian_filter(energy, width, mode="nearest")
    return np.asarray(smooth / (smooth.mean() or 1))
