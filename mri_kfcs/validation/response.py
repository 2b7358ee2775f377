"""How much of a small change comes through: the difference of runs with and without spots.

This is a method's local impulse response, in space and in time, at one size and contrast.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.io.upright import pixel_size
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.validation.runner import Outcome, Result, Runner, UnsuitableError
from mri_kfcs.validation.spots import FWHM_PER_SIGMA, Spots, body_of

# Under this response there is too little of a spot for its blur to be measured.
_LEAST_RESPONSE = 0.1
# So many frames after the spots count as their fading, and the rest as later.
_FADING_FRAMES = 2
# The Gaussians that are tried as the blur: their widths, and in time their delays in frames.
_SIGMAS = np.geomspace(0.15, 6, 60)
_DELAYS = np.linspace(-2, 4, 61)


def response_test(
    runner: Runner,
    plain: Mapping[str, Result],
    guide: str,
    models: Mapping[int, ModelledEstimate],
    times: range,
    options: ValidationOptions,
) -> Outcome:
    """All methods get the same spots, made with the images and the maps of the ``guide``.

    The arrays are pairs of an image and a mean spot, in units of a spot's peak.
    """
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
    methods, differences = {}, {}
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
    return Outcome(figures, {"added": added, "differences": differences})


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
        mean, side = np.pad(change[spots.times].mean(axis=0), reach), 2 * reach + 1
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
    return FWHM_PER_SIGMA * float(best @ (offsets - delay) ** 2) ** 0.5, delay
