"""NLINV: images and smooth coil maps, fitted together to the centre of k-space.

With S the maps, z an image that all groups of frames share and d_g each group's difference from it,
the iteratively regularised Gauss-Newton method minimises

    mean_g ‖y_g − P_g F S (z + d_g)‖² + α (‖z / a‖² + Σ_g ‖d_g / b‖² + ‖W S‖²)

as α falls. W damps the maps' detail in a DCT basis. The spreads a and b are learned at each pixel,
and b also along time. The method is that of Uecker et al., "Image reconstruction by regularized
nonlinear inversion" (Magn Reson Med, 2008), and the second set is in the spirit of Holme et al.'s
ENLIVE (Sci Rep 9:3034, 2019).

No block of ACS lines is needed. One image for all groups would leave motion to be explained by the
maps, and free images would leave interleaved lines nothing to tell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mri_kfcs.calibration.acs import acs_of, covers_centre
from mri_kfcs.calibration.constants import (
    DATA_NORM,
    DCT_PER_CYCLE,
    DCT_SPAN,
    EMPTY_ROW,
    FIRST_REWEIGHTING,
    GROUP_SPREAD,
    MAP_DETAIL,
    MOST_NEWTON_OVERTIME,
    NEWTON_ITERATIONS,
    NEWTON_RELAXATION,
    NEWTON_STEPS,
    RELUCTANT_SPREAD,
    STILL_MAP_DETAIL,
    STILL_SPREAD,
    TALLEST_BODY,
    WRAP_REACH,
    WRAP_ROOM,
    WRAP_START,
)
from mri_kfcs.calibration.nlinv_operator import Acs, Factors, NlinvOperator
from mri_kfcs.data import Frame
from mri_kfcs.kernels import lines
from mri_kfcs.kernels.simd import LANES
from mri_kfcs.operators.encoding import sets_of
from mri_kfcs.solvers import conjugate_gradients


def estimate_maps(frames: Sequence[Frame], grid: tuple[int, int]) -> np.ndarray:
    """Estimate coil maps, with a second set as far as the body reaches beyond the FOV and wraps.

    Nothing decides whether there is wrap. A first fit puts outside the FOV only what cannot lie
    inside, which shows how tall the body is. A second fit, on that height, gives the maps.

    Args:
        frames: In their order of time, all with samples.
        grid: (y, x) of the FOV.

    Returns:
        (set, coil, y, x), each set with a root sum of squares of 1. A second set is that of the
        tissue that wraps onto a pixel, and is zero where none does.
    """
    centre = acs_of(frames, grid)
    if frames[0].mask is None or not covers_centre(frames):
        return nlinv(centre).maps(grid)[None]
    fovs = _height(nlinv(centre, TALLEST_BODY, reluctant=True), centre.rows)
    found = nlinv(centre, fovs)
    margin = min(round((_height(found, centre.rows) - 1) / 2 * grid[0]), grid[0] // 2)
    return sets_of(found.maps(grid, margin), margin)


def _height(found: NlinvResult, rows: int) -> float:
    """The height in FOVs, at least 1, of a centred image that holds the body with some room."""
    filled = np.flatnonzero(found.profile >= EMPTY_ROW * found.profile.sum() / rows)
    reach = abs(filled - len(found.profile) // 2).max(initial=0) / rows
    return float(np.clip(2 * (reach + WRAP_ROOM), 1, found.fovs))


@dataclass(frozen=True, eq=False)
class NlinvResult:
    """The coil maps that NLINV has fitted, as weights of cosines, which suit a grid of any size.

    Attributes:
        weights: Complex (cosine along y, coil, cosine along x).
        fovs: The height of the fitted image, in FOVs.
        detail: The cycles per FOV from which the maps were damped.
        profile: (y,), the fitted image's energy in each row.
    """

    weights: np.ndarray
    fovs: float
    detail: float
    profile: np.ndarray

    def maps(self, grid: tuple[int, int], margin: int = 0) -> np.ndarray:
        """Evaluate the maps on a ``grid`` (y, x), with ``margin`` more rows at each end.

        The result is (coil, y + 2 margin, x), with a root sum of squares of 1.
        """
        y = (np.arange(-margin, grid[0] + margin) - grid[0] // 2) / grid[0]
        x = (np.arange(grid[1]) - grid[1] // 2) / grid[1]
        down = _dct_basis(y, self.fovs, self.detail)
        maps = down @ self.weights.transpose(1, 0, 2) @ _dct_basis(x, 1, self.detail).T
        size = np.linalg.norm(maps, axis=0)
        even = np.full_like(maps, len(maps) ** -0.5)
        return np.asarray(np.divide(maps, size, out=even, where=size > 0))


def nlinv(centre: Acs, fovs: float = 1.0, reluctant: bool = False) -> NlinvResult:
    """Run NLINV on an image so many ``fovs`` high. With more than one, the body may wrap.

    A ``reluctant`` fit starts with nothing outside the FOV. Any other would share tissue at the
    FOV's edge between the two sides, whether it wraps or not.
    """
    problem = _Problem(centre, fovs, reluctant)
    for step in range(NEWTON_STEPS):
        problem.improve(np.float32(NEWTON_RELAXATION**step))
        if FIRST_REWEIGHTING <= step < NEWTON_STEPS - 1:
            problem.learn_contrast()
            problem.reweigh()
    return problem.result()


def _dct_basis(places: np.ndarray, fovs: float, detail: float) -> np.ndarray:
    """The DCT basis (place, cosine): the same functions on a grid of any size."""
    span = DCT_SPAN * fovs
    angles = np.pi * np.outer(places / span + 0.5, np.arange(round(DCT_PER_CYCLE * detail * span)))
    return np.asarray(np.cos(angles), np.float32)


class _Problem:
    """The state of the Gauss-Newton iteration.

    The unknowns are one real vector. It holds the image that the groups share, each group's
    difference from it, and the maps' weights of cosines. Each unknown is divided by its prior
    standard deviation, so that the penalty is the vector's squared length. For the images that
    deviation is called their freedom, and for the weights their damping. Images are laid out in the
    kernels' blocks.
    """

    def __init__(self, centre: Acs, fovs: float, reluctant: bool) -> None:
        groups, _, coils, _ = centre.values.shape
        ny, nx = centre.rows, len(centre.places)
        self._fovs, self._columns = fovs, nx
        self._margin = margin = min(round(ny * (fovs - 1) / 2), ny // 2)
        y = (np.arange(-margin, ny + margin) - ny // 2) / ny
        self._sampling = NlinvOperator(centre, margin)
        scale = DATA_NORM * groups**0.5 / (np.linalg.norm(centre.values) or 1)
        self._data = (self._sampling.values * scale).astype(np.float32, "C")
        self._detail = detail = MAP_DETAIL if groups > 1 else STILL_MAP_DETAIL
        rows = y[lines.block_rows(ny, margin)]
        self._down = _dct_basis(rows, fovs, detail) * (2 / ny) ** 0.5
        across = _dct_basis(centre.places, 1, detail) * (2 / nx) ** 0.5
        self._across = np.pad(across, ((0, -nx % LANES), (0, 0)))
        cycles_y = np.arange(self._down.shape[1])[:, None, None, None] / (2 * DCT_SPAN * fovs)
        cycles_x = np.arange(across.shape[1]) / (2 * DCT_SPAN)
        damping = ((1 + (cycles_y**2 + cycles_x**2) / detail**2) ** -3).astype(np.float32)
        self._damping = np.tile(damping, (1, coils, 2, 1))
        self._beyond = np.maximum(abs(y) - 0.5, 0).astype(np.float32)[:, None]
        self._window = 1 / (1 + (self._beyond / WRAP_REACH) ** 2)
        self._freedom = np.ones((groups + 1, len(y), nx), np.float32) * self._window
        self._freedom[1:] *= GROUP_SPREAD if groups > 1 else 0
        self._reluctant = reluctant
        if reluctant:
            self._freedom *= np.where(self._beyond > 0, np.float32(RELUCTANT_SPREAD), 1)
        # (group, group): the root of the differences' covariance in time, over the usual one.
        self._mixing = np.eye(groups, dtype=np.float32)
        self._scales = self._freedom_as_blocks()
        start = np.zeros_like(self._freedom)
        start[0] = np.where(self._beyond > 0, 0 if reluctant else WRAP_START, 1)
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
        overtime = min(float(np.linalg.norm(self._mixing, 2)), MOST_NEWTON_OVERTIME)
        iterations = round(NEWTON_ITERATIONS * overtime)
        step = conjugate_gradients(normal, slope, iterations=iterations, tolerance=0.05)
        self._unknowns += step.x

    def learn_contrast(self) -> None:
        """Give more freedom to the courses in time that the groups' images have taken so far.

        A bolus, an inversion or proton-density frames would otherwise pass into the maps.
        """
        stored, own = self._images(self._unknowns), self._factors(self._unknowns)[0]
        differences = _mixed(self._mixing, (stored * self._scales)[:, 1:]).swapaxes(0, 1)
        courses = differences.reshape(len(differences), -1)
        energy = float(np.sum(own**2)) / len(courses) or 1.0
        shares, vectors = np.linalg.eigh(courses @ courses.T / energy)
        spreads = np.maximum(np.sqrt(np.maximum(shares, 0)) / GROUP_SPREAD, 1)
        mixing = vectors * spreads @ vectors.T
        stored[:, 1:] = _mixed(np.linalg.solve(mixing, self._mixing), stored[:, 1:])
        self._mixing = mixing

    def reweigh(self) -> None:
        """Give more freedom where the images differ, and less to empty places outside the FOV."""
        stored = self._images(self._unknowns)
        blocks = stored * self._scales
        images = lines.unblock(blocks, self._margin, self._columns)
        if len(images) > 2:
            moving = _relative(np.mean(abs(images[1:]) ** 2, axis=0), 1)
            self._freedom[1:] = self._window * GROUP_SPREAD * np.sqrt(STILL_SPREAD**2 + moving)
        if self._fovs > 1:
            own = lines.unblock(self._factors(self._unknowns)[0], self._margin, self._columns)
            filled = np.minimum(np.sqrt(1e-4 + _relative(np.mean(abs(own) ** 2, axis=0), 2)), 1)
            filled = np.where(self._beyond > 0, filled, 1)
            self._freedom[0] = self._window * filled
            self._freedom[1:] *= filled if self._reluctant else 1
        self._scales = self._freedom_as_blocks()
        np.divide(blocks, self._scales, out=stored, where=self._scales > 0)

    def result(self) -> NlinvResult:
        factors = self._factors(self._unknowns)
        images, maps = (lines.unblock(each, self._margin, self._columns) for each in factors)
        profile = (np.sum(abs(maps) ** 2, axis=0) * np.mean(abs(images) ** 2, axis=0)).sum(axis=1)
        pairs = self._weights(self._unknowns)
        weights = pairs[:, :, 0] + 1j * pairs[:, :, 1]
        return NlinvResult(weights, self._fovs, self._detail, profile)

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
        return images[:, :1] + _mixed(self._mixing, images[:, 1:]), maps.reshape(
            *maps.shape[:3], 2, LANES
        )

    def _back(self, factors: Factors, samples: np.ndarray) -> np.ndarray:
        """The adjoint of the samples' change with the unknowns, as a mean over the groups."""
        own, shared = self._sampling.adjoint(factors, samples / len(samples))
        out = np.empty_like(self._unknowns)
        images = self._images(out)
        images[:, 0], images[:, 1:] = own.sum(axis=1), _mixed(self._mixing, own)
        images *= self._scales
        short = self._down.T @ shared.reshape(*shared.shape[:3], -1)
        wide = short.reshape(*short.shape[:3], 2, LANES).transpose(2, 1, 3, 0, 4)
        weights = wide.reshape(-1, len(self._across)) @ self._across
        out[images.size :] = weights.ravel() * self._damping.ravel()
        return out

    def _misfit(self, factors: Factors) -> np.ndarray:
        """The data less the model, which is bilinear, so half its derivative along itself."""
        return np.asarray(self._data - self._sampling.change(factors, factors) / 2)


def _mixed(matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Blocks (strip, group, ...), mixed among their groups."""
    return np.asarray((matrix @ blocks.reshape(*blocks.shape[:2], -1)).reshape(blocks.shape))


def _relative(energy: np.ndarray, width: float) -> np.ndarray:
    """The energy blurred, and divided by its mean."""
    smooth = ndimage.gaussian_filter(energy, width, mode="nearest")
    return np.asarray(smooth / (smooth.mean() or 1))
