"""Coil maps that keep learning, from what the filter's images leave unexplained.

Given images z_t, the maps S minimise Σ_t ‖y_t − P_t F S z_t‖² under a smoothness prior: the step on
the maps in JSENSE (Ying and Sheng, Magn Reson Med 57:1196, 2007). Three things differ here.

- A filter hides errors of the maps in a faint flicker of its images, which would leave nothing to
  learn from. So the images are first steadied: only their common part, its trend and large changes
  are kept.
- The earlier and the later half of the frames each give a correction. At each place and scale, it
  is made only as far as the two agree, so the maps get as much detail as the data allow.
- The correction is orthogonal to the maps at each pixel, so the image keeps its brightness and its
  phase.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration import constants
from mri_kfcs.calibration.constants import LEAST_SAMPLE_WEIGHT
from mri_kfcs.data import Frame
from mri_kfcs.filters import gridding
from mri_kfcs.kernels.blur import blur
from mri_kfcs.operators import CartesianEncoding, encoding_of
from mri_kfcs.operators.encoding import CoilMaps


@dataclass(frozen=True, eq=False)
class FittedFrame:
    """A frame with a method's image of it.

    Attributes:
        packed: The frame in the maps' coils, as ``data.pack`` leaves it.
        image: Complex (y, x), on the maps' grid.
        scale: The factor on the image that puts it on the samples' scale.
    """

    packed: Frame
    image: np.ndarray
    scale: float


class MapRefiner:
    """Keeps the latest frames, and refines the maps from them: often, while that changes much.

    Args:
        shortest_interval: The fewest frames from one refinement to the next.
        background: If given, refinements run there, and take effect at a later frame.
        prepare: Called with new maps before they are given out, in the thread that made them.
    """

    def __init__(
        self,
        shortest_interval: int,
        background: Executor | None,
        prepare: Callable[[CoilMaps], None],
    ) -> None:
        self._frames: dict[int, FittedFrame] = {}
        self._shortest = self._interval = shortest_interval
        self._background = background
        self._prepare = prepare
        self._job: Future[tuple[CoilMaps, float]] | None = None
        self._waited = 0
        self.updates = 0

    def follow(self, time: int, fitted: FittedFrame, maps: CoilMaps, noise_std: float) -> CoilMaps:
        """Take a frame, in place of any earlier fit to the same time. Give the maps from now on.

        ``noise_std`` is the σ that it was fitted with, on the scale of its image.
        """
        self._frames[time] = fitted
        if len(self._frames) > constants.LEARNING_FRAMES:
            del self._frames[min(self._frames)]
        self._waited += 1
        if self._waited < self._interval or len(self._frames) < constants.LEAST_LEARNING_FRAMES:
            return maps
        frames = [self._frames[each] for each in sorted(self._frames)]
        if self._background:
            self._job = self._job or self._background.submit(self._refine, maps, frames)
            if not self._job.done():
                return maps
        maps, change = self._job.result() if self._job else self._refine(maps, frames)
        slower = min(2 * self._interval, constants.LONGEST_LEARNING_INTERVAL)
        self._interval = self._shortest if change > constants.SETTLED_MAPS * noise_std else slower
        self._job = None
        self._waited = 0
        self.updates += 1
        return maps

    def forget(self) -> None:
        """Drop the frames so far. After an abrupt change they say nothing of the maps."""
        self._frames.clear()
        self._interval = self._shortest
        self._job = None

    def _refine(self, maps: CoilMaps, frames: Sequence[FittedFrame]) -> tuple[CoilMaps, float]:
        maps, change = refine_maps(maps, frames)
        self._prepare(maps)
        return maps, change


def refine_maps(maps: CoilMaps, frames: Sequence[FittedFrame]) -> tuple[CoilMaps, float]:
    """Make one JSENSE step on the maps.

    Args:
        maps: Their root sum of squares is 1, or 0.
        frames: At least two, in their order of time.

    Returns:
        Better maps, and the root-mean-square change that they make to the coils' images, on the
        scale of the frames' images.
    """
    values, margin = maps.values, maps.margin
    _, rows, columns = values.shape
    common, gains, steadied = _steadied(np.array([each.image for each in frames]))
    fov_rows = (np.arange(rows) - margin) % (rows - 2 * margin)
    inside = values[:, margin : rows - margin]
    side = max(inside.shape[1:])
    step = max(round(side * constants.LEARNING_WIDTHS[-1]), 1)

    def gradient(residual: np.ndarray) -> np.ndarray:
        residual -= inside * _along(inside, residual)
        products = _binned(residual[:, fov_rows] * common.conj(), step)
        return np.stack([products.real, products.imag])

    signal, noise = map(gradient, _residual_images(maps, frames, steadied, gains))
    # Tissues that wrap onto each other share one residual.
    power = np.zeros(inside.shape[1:], np.float32)
    np.add.at(power, fov_rows, abs(common) ** 2)
    power = _binned(power[fov_rows], step)
    parts = constants.LEARNING_STEP * _smooth_fit(signal, noise, power, side / step)
    correction = _enlarged(parts, step, rows, columns)
    correction -= values * _along(values, correction)
    moved = values + correction
    strength = _along(values, values).real
    moved *= np.sqrt(strength / np.maximum(_along(moved, moved).real, 1e-12))
    change = math.sqrt(float(np.mean(power * (parts**2).sum(axis=(0, 1)))))
    return CoilMaps(moved, margin), change


def _steadied(images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The images' first principal component, each one's gain on it, and the images steadied."""
    flat = images.reshape(len(images), -1)
    gains = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    gains /= abs(gains).max()
    common = gains.conj() @ flat / np.vdot(gains, gains).real
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, len(images)), 2))[0]
    others = np.eye(len(images)) - np.outer(gains, gains.conj()) / np.vdot(gains, gains)
    rest = ((others - trend @ trend.T @ others).astype(np.complex64) @ flat).reshape(images.shape)
    faint = np.float32(constants.FLICKER**2 * np.mean(abs(common) ** 2) + 1e-30)
    rest *= faint / (blur(abs(rest) ** 2, constants.FLICKER_WIDTH) + faint)
    return common.reshape(images.shape[1:]), gains, np.subtract(images, rest, out=rest)


def _smooth_fit(
    signal: np.ndarray, noise: np.ndarray, power: np.ndarray, side: float
) -> np.ndarray:
    """The smooth d with power · d ≈ signal, from coarse to fine, by local Wiener filters.

    ``noise`` is like ``signal``'s own error. Both are (part, coil, y, x).
    """
    total = np.zeros_like(signal)
    for width in (side * share for share in constants.LEARNING_WIDTHS):
        wanted, doubt = _blurred(signal - power * total, width), _blurred(noise, width)
        energies = _blurred(np.sum(np.square([wanted, doubt]), axis=(1, 2)), width)
        trust = np.maximum(1 - energies[1] / (energies[0] + 1e-30), 0)
        trust /= _blurred(power, width) + constants.LEARNING_RIDGE * power.mean() + 1e-30
        total += trust * wanted
        noise = noise - power * trust * doubt
    return total


def _blurred(values: np.ndarray, width: float) -> np.ndarray:
    """With zeros beyond the edges, since the pixels at an edge are the least reliable."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2)
    return blur(padded, width)[..., 1:-1, 1:-1]


def _along(maps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(y, x): the inner product over the coils."""
    return np.asarray(sum(one.conj() * other for one, other in zip(maps, values, strict=True)))


def _binned(values: np.ndarray, step: int) -> np.ndarray:
    """(..., y, x) as the means of blocks so many pixels a side, with zeros beyond the edges."""
    for _ in range(2):
        total = values[..., ::step, :].copy()
        for first in range(1, step):
            some = values[..., first::step, :]
            total[..., : some.shape[-2], :] += some
        values = total.swapaxes(-1, -2) / step
    return values


def _enlarged(parts: np.ndarray, step: int, rows: int, columns: int) -> np.ndarray:
    """Binned (2, coil, y, x) as complex values on the full grid, by linear interpolation."""

    def weights(size: int, bins: int) -> np.ndarray:
        places = np.clip((np.arange(size) + 0.5) / step - 0.5, 0, bins - 1)
        return np.maximum(1 - abs(places[:, None] - np.arange(bins)), 0).astype(np.float32)

    wide = parts @ weights(columns, parts.shape[-1]).T
    pairs = np.stack(wide, axis=-1).reshape(*wide.shape[1:3], -1)
    return np.asarray((weights(rows, parts.shape[-2]) @ pairs).view(np.complex64))


def _residual_images(
    maps: CoilMaps, frames: Sequence[FittedFrame], images: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two (coil, y, x) in the FOV: the mean residual, and the part in which its halves differ.

    The residuals are those of ``images``, each frame's being about its gain times a common one. The
    halves are the earlier and the later frames.
    """
    halves = np.array_split(np.arange(len(frames)), 2)
    given = [[(frames[at], images[at], gains[at]) for at in half] for half in halves]
    if frames[0].packed.mask is None:
        first, second = (_gridded(maps, half) for half in given)
        return (first + second) / 2, (first - second) / 2
    (first, early), (second, late) = (_summed(maps, half) for half in given)
    weights = 1 / (early + late + np.float32(LEAST_SAMPLE_WEIGHT))
    mean, difference = (fourier.to_images(k * weights) for k in (first + second, first - second))
    return mean, difference


_Terms = Sequence[tuple[FittedFrame, np.ndarray, np.complex64]]


def _summed(maps: CoilMaps, terms: _Terms) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' weighted sum in Cartesian k-space, and the weight of each sample."""
    total = np.zeros(maps.fov_shape, np.complex64)
    weights = np.zeros(maps.fov_shape[1:], np.float32)
    for fitted, image, gain in terms:
        mask, kspace = np.asarray(fitted.packed.mask), fitted.packed.kspace
        lines = np.asarray(mask.any(axis=1))
        expected = CartesianEncoding(maps, lines).matvec(image.ravel()).reshape(kspace.shape)
        total[:, lines] += (kspace * (1 / fitted.scale) - expected) * (gain.conj() * mask[lines])
        weights += abs(gain) ** 2 * mask
    return total, weights


def _gridded(maps: CoilMaps, terms: _Terms) -> np.ndarray:
    """The residuals of non-Cartesian frames, gridded together with density compensation."""
    residuals = []
    for fitted, image, gain in terms:
        frame = fitted.packed
        expected = encoding_of(maps, frame).matvec(image.ravel()).reshape(frame.kspace.shape)
        residual = gain.conj() * (frame.kspace * (1 / fitted.scale) - expected)
        residuals.append(replace(frame, kspace=residual))
    return gridding.coil_images(gridding.merge_frames(residuals), maps.values.shape[1:])
