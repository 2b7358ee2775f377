"""Nonlinear inversion: images and smooth coil maps, fitted together to the centre of k-space.

No block of lines need be complete. Each group of frames has an image of its own, which differs
from the others only where the data insist. One image for all would leave motion to be explained by
the maps, and free images would leave interleaved lines nothing to tell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mri_kfcs.calibration.sampling import Centre, Factors, Sampling
from mri_kfcs.kernels import lines
from mri_kfcs.kernels.simd import LANES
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
    return np.asarray(np.cos(angles), np.float32)


class _Problem:
    """The unknowns are one real vector: an image that the groups share and each one's difference
    from it, both as blocks and over their freedom, and the cosines' weights over their damping."""

    def __init__(self, centre: Centre, views: float) -> None:
        groups, _, coils, _ = centre.values.shape
        ny, nx = centre.rows, len(centre.places)
        self._views, self._columns = views, nx
        self._margin = margin = min(round(ny * (views - 1) / 2), ny // 2)
        y = (np.arange(-margin, ny + margin) - ny // 2) / ny
        self._sampling = Sampling(centre, margin)
        scale = _DATA_NORM * groups**0.5 / (np.linalg.norm(centre.values) or 1)
        self._data = (self._sampling.values * scale).astype(np.float32, "C")
        self._detail = detail = _DETAIL if groups > 1 else _STILL_DETAIL
        rows = y[lines.block_rows(ny, margin)]
        self._down = _cosines(rows, views, detail) * (2 / ny) ** 0.5
        across = _cosines(centre.places, 1, detail) * (2 / nx) ** 0.5
        self._across = np.pad(across, ((0, -nx % LANES), (0, 0)))
        cycles_y = np.arange(self._down.shape[1])[:, None, None, None] / (2 * _SPAN * views)
        cycles_x = np.arange(across.shape[1]) / (2 * _SPAN)
        damping = ((1 + (cycles_y**2 + cycles_x**2) / detail**2) ** -3).astype(np.float32)
        self._damping = np.tile(damping, (1, coils, 2, 1))
        self._beyond = np.maximum(abs(y) - 0.5, 0).astype(np.float32)[:, None]
        self._window = 1 / (1 + (self._beyond / _REACH) ** 2)
        self._freedom = np.ones((groups + 1, len(y), nx), np.float32) * self._window
        self._freedom[1:] *= _MOTION if groups > 1 else 0
        self._scales = self._freedom_as_blocks()
        start = np.zeros_like(self._freedom)
        start[0] = np.where(self._beyond > 0, _OUTSIDE, 1)
        parts = lines.block_maps(start, margin), np.zeros_like(self._damping)
        self._unknowns = np.concatenate(parts, axis=None)

    def improve(self, penalty: np.float32) -> None:
        """One Gauss-Newton step."""
        factors = self._factors(self._unknowns)

        def normal(change: np.ndarray) -> np.ndarray:
            response = self._back(factors, self._sampling.change(factors, self._factors(change)))
            response += penalty * change
            return response

        slope = self._back(factors, self._misfit(factors)) - penalty * self._unknowns
        step = conjugate_gradients(normal, slope, iterations=_ITERATIONS, tolerance=0.05)
        self._unknowns += step.x

    def reweigh(self) -> None:
        """Give more freedom where the images differ, and less to empty places outside the view."""
        stored = self._images(self._unknowns)
        blocks = stored * self._scales
        images = lines.unblock(blocks, self._margin, self._columns)
        if len(images) > 2:
            moving = _relative(np.mean(abs(images[1:]) ** 2, axis=0), 1)
            self._freedom[1:] = self._window * _MOTION * np.sqrt(_STILL**2 + moving)
        if self._views > 1:
            filled = np.minimum(np.sqrt(1e-4 + _relative(abs(images[0]) ** 2, 2)), 1)
            self._freedom[0] = self._window * np.where(self._beyond > 0, filled, 1)
        self._scales = self._freedom_as_blocks()
        np.divide(blocks, self._scales, out=stored, where=self._scales > 0)

    def result(self) -> Inverse:
        factors = self._factors(self._unknowns)
        left = np.linalg.norm(self._misfit(factors)) / (np.linalg.norm(self._data) or 1)
        images, maps = (lines.unblock(each, self._margin, self._columns) for each in factors)
        profile = (abs(maps * images.mean(axis=0)) ** 2).sum(axis=(0, 2))
        pairs = self._weights(self._unknowns)
        weights = pairs[:, :, 0] + 1j * pairs[:, :, 1]
        return Inverse(weights, self._views, self._detail, float(left), profile)

    def _freedom_as_blocks(self) -> np.ndarray:
        return lines.block_maps(self._freedom * np.complex64(1 + 1j), self._margin)

    def _images(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self._scales.size].reshape(self._scales.shape)

    def _weights(self, vector: np.ndarray) -> np.ndarray:
        """(cosine, coil, 2, cosine)."""
        return np.asarray(vector[self._scales.size :].reshape(self._damping.shape) * self._damping)

    def _factors(self, vector: np.ndarray) -> Factors:
        """Each group's image, and the maps."""
        images, weights = self._images(vector) * self._scales, self._weights(vector)
        cosines, coils, _, along_x = weights.shape
        wide = (weights.reshape(-1, along_x) @ self._across.T).reshape(cosines, coils, 2, -1, LANES)
        maps = self._down @ wide.transpose(3, 1, 0, 2, 4).reshape(-1, coils, cosines, 2 * LANES)
        return images[:, :1] + images[:, 1:], maps.reshape(*maps.shape[:3], 2, LANES)

    def _back(self, factors: Factors, samples: np.ndarray) -> np.ndarray:
        """The adjoint of the samples' change with the unknowns, as a mean over the groups."""
        own, shared = self._sampling.adjoint(factors, samples / len(samples))
        out = np.empty_like(self._unknowns)
        images = self._images(out)
        images[:, 0], images[:, 1:] = own.sum(axis=1), own
        images *= self._scales
        short = self._down.T @ shared.reshape(*shared.shape[:3], -1)
        wide = short.reshape(*short.shape[:3], 2, LANES).transpose(2, 1, 3, 0, 4)
        weights = wide.reshape(-1, len(self._across)) @ self._across
        out[images.size :] = weights.ravel() * self._damping.ravel()
        return out

    def _misfit(self, factors: Factors) -> np.ndarray:
        """A product changes by twice itself when both its factors do by themselves."""
        return np.asarray(self._data - self._sampling.change(factors, factors) / 2)


def _relative(energy: np.ndarray, width: float) -> np.ndarray:
    """Blurred, and over its mean."""
    smooth = ndimage.gaussian_filter(energy, width, mode="nearest")
    return np.asarray(smooth / (smooth.mean() or 1))
