"""Small, brief spots of known size: where they go, and the samples that they add."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mri_kfcs import fourier
from mri_kfcs.calibration.coils import mix_coils
from mri_kfcs.data import Frame
from mri_kfcs.display import white_level
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.validation.runner import UnsuitableError
from mri_kfcs.validation.samples import with_added

FWHM_PER_SIGMA = 2.355
_SPOTS = 8
# So many of them go where the body moves most, if it moves so many times more than is usual in it.
_MOVING_SPOTS = 2
_MOTION = 3.0
# In spot widths: the least distance between two.
_APART = 3.5
# Shares of the window's maximum: what is surely tissue, and the least that may be.
_BRIGHT_TISSUE, _DIM_TISSUE = 0.2, 0.05
# Dim tissue must be so many times brighter than the background, which is this percentile.
_OVER_BACKGROUND, _BACKGROUND_PERCENTILE = 2.0, 5
# The spots start after so many frames if they can, when methods have calibrated and settled.
_SETTLING_FRAMES = 8


def body_of(magnitudes: np.ndarray) -> np.ndarray:
    """The (y, x) mask of the pixels that hold tissue in the mean of (t, y, x). Never empty.

    It is the bright tissue, and the dim tissue that is joined to it. Under surface coils the first
    is little more than the body's rim, where every method does best.
    """
    mean = ndimage.gaussian_filter(magnitudes.mean(axis=0, dtype=float), 1)
    white = white_level(mean)
    bright = mean >= min(_BRIGHT_TISSUE * white, mean.max())
    background = np.percentile(mean, _BACKGROUND_PERCENTILE)
    dim = mean >= max(_DIM_TISSUE * white, _OVER_BACKGROUND * background)
    return np.asarray(ndimage.binary_propagation(bright, mask=bright | dim))


def spot_times(frames: int, duration: int) -> range:
    """The frames that have the spots. They leave some after them, to show what lingers."""
    if frames <= duration:
        remedy = f"; give --spot-frames {frames // 2}" if frames > 1 else ""
        raise UnsuitableError(
            f"spots that last {duration} frames need a longer scan than its {frames}{remedy}"
        )
    start = max(min(max(_SETTLING_FRAMES, frames // 3), frames - duration - 3), 1)
    return range(start, start + duration)


@dataclass(frozen=True, eq=False)
class Spots:
    """Gaussians at the (spot, 2) ``places`` (y, x), during the frames ``times``.

    Together they multiply the tissue by 1 + ``gain`` (y, x), so they have its phase and brightness.
    """

    places: np.ndarray
    times: range
    gain: np.ndarray

    @classmethod
    def within(cls, magnitudes: np.ndarray, times: range, options: ValidationOptions) -> Spots:
        """Place them in the tissue of (t, y, x), apart from each other and from the edge."""
        width, during = options.spot_width, magnitudes[times.start : times.stop]
        reach = int(width)
        inner = ndimage.minimum_filter(body_of(during), 2 * (reach // 2) + 1)
        inner &= ndimage.minimum_filter(np.ones_like(inner), 2 * reach + 1, mode="constant")
        points = np.argwhere(inner)
        if not len(points):
            raise UnsuitableError(
                f"no tissue has room for a spot of {width:g} pixels; lower --spot-width"
            )
        motion = ndimage.gaussian_filter(magnitudes.std(axis=0, dtype=float), 2)[inner]
        order = np.argsort(-motion)
        moving = points[order[motion[order] > _MOTION * np.median(motion)]]
        places = _spread([], moving, _MOVING_SPOTS, _APART * width)
        # Each pixel has a lot of its own, so a mask that differs by a few leaves the spots alone.
        lots = np.random.default_rng(0).random(inner.shape)[inner]
        places = _spread(places, points[lots.argsort()], _SPOTS, _APART * width)
        down, across = np.indices(inner.shape)
        squares = np.array([(down - y) ** 2 + (across - x) ** 2 for y, x in places])
        gain = np.exp(-squares / (2 * (width / FWHM_PER_SIGMA) ** 2)).sum(axis=0)
        return cls(np.array(places), times, (options.spot_contrast * gain).astype(np.float32))

    def added(self, models: Mapping[int, ModelledEstimate], time: int, frame: Frame) -> Frame:
        """The frame as it would have been measured with the spots, by one method's ``models``."""
        if time not in models or not frame.samples:
            return frame
        model = models[time]
        assert model.calibration
        values, mix = model.predicted(frame, self._on_whole_grid(model)), model.calibration.mix
        return with_added(frame, values if mix is None else mix_coils(np.linalg.pinv(mix), values))

    def _on_whole_grid(self, model: ModelledEstimate) -> np.ndarray:
        """The gain on the grid of the model. Tissue that wraps onto a spot has the spot too."""
        gain, margin = np.zeros(model.maps.fov_shape[1:], np.float32), model.maps.margin
        fourier.crop_centre(gain, (len(self.gain), self.gain.shape[1]))[...] = self.gain
        return np.pad(gain, [(margin, margin), (0, 0)], "wrap")


def _spread(
    places: list[np.ndarray], points: np.ndarray, count: int, distance: float
) -> list[np.ndarray]:
    """Fill the places up to ``count``, with the first of the points that keep their distance."""
    for place in places:
        points = points[np.linalg.norm(points - place, axis=1) >= distance]
    if len(places) >= count or not len(points):
        return places
    return _spread([*places, points[0]], points, count, distance)
