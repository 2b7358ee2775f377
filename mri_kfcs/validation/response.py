"""How much of a small change comes through: the difference of runs with and without spots.

This is a method's local impulse response, in space and in time, at one size and contrast.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from mri_kfcs import fourier
from mri_kfcs.calibration.coils import mix_coils
from mri_kfcs.data import Frame, Geometry
from mri_kfcs.io.display import white_level
from mri_kfcs.io.upright import pixel_size
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.validation.runner import Evidence, MethodImages, Runner, UnsuitableError, with_added

_FWHM_PER_SIGMA = 2.355
_SPOTS = 8
# So many of them go where the body moves most, if it moves so many times more than is usual in it.
_MOVING_SPOTS = 2
_MOTION = 3.0
# In spot widths: the least distance between two.
_APART = 3.5
# Shares of the window's maximum: what is surely tissue, and the least that may be.
_BRIGHT_TISSUE = 0.2
_DIM_TISSUE = 0.05
# Dim tissue must be so many times brighter than the background, which is this percentile.
_OVER_BACKGROUND = 2.0
_BACKGROUND_PERCENTILE = 5
# The spots start after so many frames if they can, when methods have calibrated and settled.
_SETTLING_FRAMES = 8
# Under this response there is too little of a spot for its blur to be measured.
_LEAST_RESPONSE = 0.1
# So many frames after the spots count as their fading, and the rest as later.
_FADING_FRAMES = 2
# The Gaussians that are tried as the blur: their widths, and in time their delays in frames.
_SIGMAS = np.geomspace(0.15, 6, 60)
_DELAYS = np.linspace(-2, 4, 61)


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
        width = options.spot_width
        during = magnitudes[times.start : times.stop]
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
        gain = np.exp(-squares / (2 * (width / _FWHM_PER_SIGMA) ** 2)).sum(axis=0)
        return cls(np.array(places), times, (options.spot_contrast * gain).astype(np.float32))

    def added(self, models: Mapping[int, ModelledEstimate], time: int, frame: Frame) -> Frame:
        """The frame as it would have been measured with the spots, by one method's ``models``."""
        if time not in models or not frame.samples:
            return frame
        model = models[time]
        assert model.calibration
        values = model.predicted(frame, self._on_whole_grid(model))
        mix = model.calibration.mix
        return with_added(frame, values if mix is None else mix_coils(np.linalg.pinv(mix), values))

    def _on_whole_grid(self, model: ModelledEstimate) -> np.ndarray:
        """The gain on the grid of the model. Tissue that wraps onto a spot has the spot too."""
        gain = np.zeros(model.maps.fov_shape[1:], np.float32)
        margin = model.maps.margin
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


def response_test(
    runner: Runner,
    plain: Mapping[str, MethodImages],
    guide: str,
    models: Mapping[int, ModelledEstimate],
    options: ValidationOptions,
) -> Evidence:
    """Add small, brief spots to the samples, and measure how much of them each method shows.

    All methods get the same spots, made with the ``models`` of the method ``guide``: its images and
    coil maps in the spots' frames. ``plain`` are the runs without spots. The arrays are pairs of an
    image (y, x) and a mean spot, in units of a spot's peak.
    """
    times = spot_times(runner.scan.frames, options.spot_frames)
    tissue = plain[guide].magnitudes.astype(float)
    spots = Spots.within(tissue, times, options)
    true = np.zeros_like(tissue)
    true[times] = spots.gain * tissue[times]
    if not (models and true[:, *spots.places.T].any(axis=0).all()):
        raise UnsuitableError("the frames in which the spots would be are blank")
    reach = round(2.5 * options.spot_width)
    wanted = _Response(true, true, spots, reach)
    away = body_of(tissue) & (spots.gain < 1e-3 * options.spot_contrast)
    level = tissue[times].mean(axis=0)
    peaks = options.spot_contrast * np.maximum(level, np.median(level[body_of(tissue[times])]))
    methods = {}
    differences = {}
    for label, base in plain.items():
        marked = runner.run(label, partial(spots.added, models), like=base)
        difference = marked.magnitudes.astype(float) - base.magnitudes
        found = _Response(difference, true, spots, reach)
        methods[label] = _figures(found, wanted, times, runner.scan.geometry)
        stray = np.sqrt(np.mean(difference[times][:, away] ** 2)) if away.any() else 0
        methods[label]["elsewhere"] = float(stray / found.peaks.mean())
        differences[label] = difference[times].mean(axis=0) / peaks, found.patch
    figures = {
        "spots": spots.places[:, ::-1].tolist(),
        "frames": [times.start, times.stop],
        "made_with": guide,
        "added_per_frame": wanted.course.tolist(),
        "methods": methods,
    }
    added = true[times].mean(axis=0) / peaks, wanted.patch
    return Evidence(figures, {"added": added, "differences": differences})


class _Response:
    """A change (t, y, x) at the spots, each over the mean peak that was truly added there.

    shares: (spot,), over the spots' frames. course: (t,), the mean over the spots.
    patch: (y, x), the mean spot. across: its profiles along x and along y.
    """

    def __init__(self, change: np.ndarray, true: np.ndarray, spots: Spots, reach: int) -> None:
        self.peaks = true[spots.times][:, *spots.places.T].mean(axis=0)
        centres = change[:, *spots.places.T] / self.peaks
        self.shares = centres[spots.times].mean(axis=0)
        self.course = centres.mean(axis=1)
        mean = np.pad(change[spots.times].mean(axis=0), reach)
        side = 2 * reach + 1
        patches = np.array([mean[y : y + side, x : x + side] for y, x in spots.places])
        self.patch = (patches / self.peaks[:, None, None]).mean(axis=0)
        self.across = self.patch[reach], self.patch[:, reach]


def _figures(
    found: _Response, wanted: _Response, times: range, geometry: Geometry
) -> dict[str, Any]:
    response = float(found.shares.mean())
    later = found.course[times.stop + _FADING_FRAMES :]
    figures: dict[str, Any] = {
        "response": response,
        "per_spot": found.shares.tolist(),
        "per_frame": found.course.tolist(),
        "shown_early": float(found.course[: times.start].max()),
        "left_later": float(later.max()) if len(later) else None,
        **dict.fromkeys(("blur_pixels", "blur_mm", "blur_frames", "blur_ms")),
        **dict.fromkeys(("delay_frames", "delay_ms")),
    }
    if response < _LEAST_RESPONSE:
        return figures
    pixels = [blur_of(*pair)[0] for pair in zip(found.across, wanted.across, strict=True)]
    frames, delay = blur_of(found.course, wanted.course, _DELAYS)
    figures |= {"blur_pixels": pixels, "blur_frames": frames, "delay_frames": delay}
    if size := pixel_size(geometry):
        figures["blur_mm"] = np.multiply(pixels, size[::-1]).tolist()
    if seconds := geometry.frame_time:
        figures |= {"blur_ms": 1000 * seconds * frames, "delay_ms": 1000 * seconds * delay}
    return figures


def blur_of(
    found: np.ndarray, true: np.ndarray, delays: np.ndarray | None = None
) -> tuple[float, float]:
    """The Gaussian that best turns one profile into a multiple of the other: its FWHM and delay.

    Both are in samples, and come from the sampled kernel's own moments, so no blur gives 0.
    """
    offsets = np.arange(1 - len(true), len(true))
    delays = np.zeros(1) if delays is None else delays
    exponents = ((offsets - delays[:, None, None]) / _SIGMAS[:, None]) ** 2 / 2
    kernels = np.exp(exponents.min(axis=-1, keepdims=True) - exponents).reshape(-1, len(offsets))
    kernels /= kernels.sum(axis=1, keepdims=True)
    shifted = np.lib.stride_tricks.sliding_window_view(np.pad(true, len(true) - 1), len(true))[::-1]
    blurred = kernels @ shifted
    best = kernels[np.argmax(blurred @ found / (np.linalg.norm(blurred, axis=1) + 1e-12))]
    delay = float(best @ offsets)
    return _FWHM_PER_SIGMA * float(best @ (offsets - delay) ** 2) ** 0.5, delay
