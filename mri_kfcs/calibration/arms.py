"""The gradient delays of spirals, and of other readouts that do not cross as whole spokes do.

A delay turns and stretches each ring of k-space by its own amount, so that the rings no longer
agree on where the coils are. With S the maps, z an image that the frames share, d_t each frame's
difference from it and g each readout's gain, a Gauss-Newton step in the delays D lowers

    Σ_t ‖y_t − g F(D) S (z + d_t)‖²

over the centre of k-space, with z, d and g projected out. Maps that were estimated with wrong
delays have taken up most of the error, so the step falls short. They are therefore estimated again
after each, and the secant method finds the delays at which no step is left.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mri_kfcs.calibration.acs import acs_of
from mri_kfcs.calibration.constants import (
    ARM_DAMPING,
    ARM_DOUBT,
    ARM_ITERATIONS,
    ARM_REACH,
    ARM_SIDE,
    ARM_SPACING,
    ARM_SPREAD,
    ARM_STEPS,
    DELAY_PROBE,
    DELAY_RESIDUAL,
    FEWEST_ARMS,
    LEAST_ARM_DELAY,
    LEAST_DELAY,
    LONGEST_ARM_STEP,
    MAPS_OVERSTEP,
    MOST_OVERSTEP,
)
from mri_kfcs.calibration.extent import body_grid
from mri_kfcs.calibration.nlinv import nlinv
from mri_kfcs.calibration.spokes import Delays, delayed
from mri_kfcs.data import Frame
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.solvers import conjugate_gradients


def estimate_delays(
    frames: Sequence[Frame],
    grid: tuple[int, int],
    maps: np.ndarray | None = None,
    expected: Delays | None = None,
) -> Delays | None:
    """Estimate the gradient delays (x, y, xy) in samples, or give None if they cannot be told.

    Args:
        frames: Non-Cartesian, and all with samples.
        grid: (y, x) of the FOV.
        maps: (coil, y, x), if they were given. They may reach beyond the FOV.
        expected: The delays to which an uncertain estimate shrinks, if not to zero.
    """
    if not _can_tell(frames, grid):
        return None
    start = np.array(expected or (0.0, 0.0, 0.0))
    if maps is None:
        grid = body_grid(levelled(frames, start), grid)
    else:
        grid = maps.shape[1], maps.shape[2]
    delays = start
    first = fit = _Fit(frames, grid, maps, start)
    stretch = MAPS_OVERSTEP if maps is None else 1.0
    for done in range(ARM_STEPS):
        move = stretch * fit.step
        doubt = LEAST_ARM_DELAY**2 + (ARM_DOUBT * stretch) ** 2 * fit.variance
        change = delays + move - start
        kept = 1 - (doubt / max(change @ change, doubt)) ** 2
        if abs(move).max() < LEAST_DELAY / 2 or not (done or kept):
            # Given maps that lie a little off pass for delays, but leave most of the misfit.
            better = fit.misfit < first.misfit * (1 if maps is None else DELAY_RESIDUAL)
            x, y, xy = (start + change * kept * better).round(3).tolist()
            return x, y, xy
        move *= min(1, LONGEST_ARM_STEP / abs(move).max())
        delays = delays + move
        before = fit.step
        fit = _Fit(frames, grid, maps, delays)
        # Far from the delays the steps are all alike, and the secant would lead anywhere.
        stretch = 1 / np.clip(move @ (before - fit.step) / (move @ move), 1 / MOST_OVERSTEP, 1)
    return None


def _can_tell(frames: Sequence[Frame], grid: tuple[int, int]) -> bool:
    """Whether there are enough coils and readouts, and each readout has signal at k = 0."""
    paths = [np.asarray(frame.trajectory) for frame in frames]
    if min(grid) < ARM_SIDE or any(path.ndim != 3 or path.shape[1] < 2 for path in paths):
        return False
    nearest = np.concatenate([np.linalg.norm(path * grid[::-1], axis=2).min(1) for path in paths])
    filled = all(_centres(frame).any(axis=0).all() for frame in frames)
    enough = len(frames[0].kspace) > 1 and len(nearest) >= FEWEST_ARMS
    return bool(enough and filled and nearest.max() < 1)


def levelled(frames: Sequence[Frame], delays: np.ndarray) -> list[Frame]:
    """Give frames as if these were their delays (x, y, xy), and without the gains at k = 0.

    Every readout must pass through k = 0.
    """
    moved = [delayed(frame, tuple(delays)) for frame in frames]
    centres = list(map(_centres, moved))
    shared = np.linalg.svd(np.hstack(centres), full_matrices=False)[0][:, 0]
    gains = [shared.conj() @ own for own in centres]
    return [
        replace(frame, kspace=frame.kspace / np.where(own == 0, 1, own)[:, None])
        for frame, own in zip(moved, gains, strict=True)
    ]


def _centres(frame: Frame) -> np.ndarray:
    """Each readout's sample nearest to k = 0, as (coil, readout)."""
    nearest = np.linalg.norm(np.asarray(frame.trajectory), axis=2).argmin(axis=1)
    return np.asarray(frame.kspace[:, np.arange(len(nearest)), nearest])


def _coarse_maps(frames: list[Frame], grid: tuple[int, int], given: np.ndarray | None) -> CoilMaps:
    """The given maps or else the frames' own, with a root sum of squares of 1."""
    if given is None:
        return CoilMaps(nlinv(acs_of(frames, grid)).maps((ARM_SIDE, ARM_SIDE)))
    places = [(np.arange(ARM_SIDE) / ARM_SIDE - 0.5) * size + size // 2 for size in grid]
    pixels = np.meshgrid(*places, indexing="ij")
    maps = np.array([ndimage.map_coordinates(each, pixels, order=1) for each in given])
    strength = np.linalg.norm(maps, axis=0)
    return CoilMaps(maps / np.where(strength > 0, strength, 1))


def _central(path: np.ndarray) -> np.ndarray:
    """Which samples are fitted, of a path (readout, sample, 2) in cycles per grid."""
    gone = np.linalg.norm(np.diff(path, axis=1, prepend=path[:, :1]), axis=2).cumsum(axis=1)
    spaced = np.diff(gone // ARM_SPACING, axis=1, prepend=-1) > 0
    return np.asarray(spaced & (np.linalg.norm(path, axis=2) < ARM_REACH))


class _Fit:
    """The coarse model's fit to some frames at given delays. Samples are (coil, sample).

    Attributes:
        step: (3,), the Gauss-Newton step from these delays, in samples.
        variance: That of the step's length, from its scatter among the readouts.
        misfit: The share of the samples' energy that the model leaves.
    """

    def __init__(
        self,
        frames: Sequence[Frame],
        grid: tuple[int, int],
        given_maps: np.ndarray | None,
        delays: np.ndarray,
    ) -> None:
        even = levelled(frames, delays)
        self._frames = frames
        self._cycles = np.array(grid[::-1])
        self._maps = _coarse_maps(even, grid, given_maps)
        self._used = [_central(frame.trajectory * self._cycles) for frame in frames]
        self._frame_ends = np.cumsum([used.sum() for used in self._used])[:-1]
        self._counts = np.concatenate([used.sum(axis=1) for used in self._used])
        self._operators = self._encodings(delays)
        whole = NonCartesianEncoding(self._maps, np.vstack([h.points for h in self._operators]))
        self._weights = whole.sample_density() ** -0.5
        parts = [frame.kspace[:, used] for frame, used in zip(even, self._used, strict=True)]
        values = np.concatenate(parts, axis=1) * self._weights
        density = np.tile(self._weights**2, whole.coils)
        images = np.zeros((1 + len(frames), ARM_SIDE**2), np.complex64)
        images[0] = conjugate_gradients(
            lambda image: whole.rmatvec(density * whole.matvec(image)) + ARM_DAMPING * image,
            self._back(values)[0],
            iterations=ARM_ITERATIONS // 2,
        ).x
        still = self._forward(self._operators, images)
        # How the samples change with their readout's gain, as unit vectors.
        self._gained = still / np.repeat(self._sums(abs(still) ** 2) ** 0.5, self._counts)

        change, residual = self._explain(values - still)
        # Not the frames' differences, whose aliasing would blunt the slopes.
        images[0] += change[0]
        model = self._forward(self._operators, images)
        probed = [
            self._forward(self._encodings(delays + DELAY_PROBE * e), images) for e in np.eye(3)
        ]
        slopes = np.array([self._explain((each - model) / DELAY_PROBE)[1] for each in probed])
        curvature = np.einsum("ics,jcs->ij", slopes.conj(), slopes).real
        shares = np.linalg.pinv(curvature) @ self._sums((slopes.conj() * residual).real)
        self.step = shares.sum(axis=1)
        self.variance = float(shares.var(axis=1, ddof=1).sum() * shares.shape[1])
        self.misfit = float(np.linalg.norm(residual) / np.linalg.norm(values)) ** 2

    def _explain(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images that explain samples best, beside gains, and the residual that is left."""

        def model(images: np.ndarray) -> np.ndarray:
            return self._without_gains(self._forward(self._operators, images))

        values = self._without_gains(values)
        images = conjugate_gradients(
            lambda images: self._back(model(images)) + ARM_DAMPING * images,
            self._back(values),
            iterations=ARM_ITERATIONS,
        ).x
        return images, values - model(images)

    def _encodings(self, delays: np.ndarray) -> list[NonCartesianEncoding]:
        paths = [np.asarray(delayed(frame, tuple(delays)).trajectory) for frame in self._frames]
        return [
            NonCartesianEncoding(self._maps, path[used] * self._cycles / ARM_SIDE)
            for path, used in zip(paths, self._used, strict=True)
        ]

    def _forward(self, operators: list[NonCartesianEncoding], images: np.ndarray) -> np.ndarray:
        """From the shared image and the frames' differences (1 + frame, pixel), to samples."""
        own = images[0] + ARM_SPREAD * images[1:]
        parts = [h.matvec(z).reshape(h.coils, -1) for h, z in zip(operators, own, strict=True)]
        return np.asarray(np.concatenate(parts, axis=1) * self._weights)

    def _back(self, values: np.ndarray) -> np.ndarray:
        parts = np.split(values * self._weights, self._frame_ends, axis=1)
        own = np.array([h.rmatvec(y.ravel()) for h, y in zip(self._operators, parts, strict=True)])
        return np.vstack([own.sum(axis=0), ARM_SPREAD * own])

    def _without_gains(self, values: np.ndarray) -> np.ndarray:
        gains = self._sums(self._gained.conj() * values)
        return np.asarray(values - self._gained * np.repeat(gains, self._counts))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Over each readout's coils and samples."""
        return np.add.reduceat(values.sum(axis=-2), self._counts.cumsum() - self._counts, axis=-1)
