"""How close one image series is to another, on magnitudes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import InputError

NAMES = ("nmse", "ser_db", "psnr_db", "ssim")
# The window and the constants of SSIM as Wang et al. (2004) give them.
_SSIM_SIGMA, _SSIM_RADIUS, _SSIM_CONSTANTS = 1.5, 5, (0.01, 0.03)


@dataclass(frozen=True, eq=False)
class Comparison:
    """``overall`` and ``per_frame`` (slice, time) hold nmse, ser_db, psnr_db and ssim.

    ``best_scale`` is the factor on the images that would fit the reference best.
    """

    overall: dict[str, float]
    per_frame: dict[str, np.ndarray]
    best_scale: float


def compare(
    series: ImageSeries, reference: ImageSeries, *, skip: int = 0, fit_scale: bool = False
) -> Comparison:
    """The overall figures leave out the first ``skip`` frames. PSNR's peak is the reference's."""
    shape = reference.images.shape
    if series.images.shape != shape:
        raise InputError(
            f"its shape (slice, t, y, x) {series.images.shape} is not the reference's {shape}; "
            "compare series of one size"
        )
    peak = max(float(abs(images).max()) for images in reference.images)
    if not 0 <= skip < shape[1] or not peak:
        cause = f"it has only {shape[1]} frames; lower --skip" if peak else "the reference is blank"
        raise InputError(cause)

    def pair(at: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        return abs(series.images[at]) / np.float64(peak), abs(reference.images[at]) / np.float64(
            peak
        )

    frames = list(np.ndindex(shape[:2]))
    cross, own = np.sum([((a * b).sum(), (a * a).sum()) for a, b in map(pair, frames)], axis=0)
    best = float(cross / own) if own else 1.0
    scale = best if fit_scale else 1.0
    sums = [
        (((scale * a - b) ** 2).mean(), (b**2).mean(), _ssim(scale * a, b))
        for a, b in map(pair, frames)
    ]
    table = np.array(sums).T.reshape(3, *shape[:2])
    overall = _figures(*table[:, :, skip:].mean(axis=(1, 2)))
    return Comparison(
        {name: float(value) for name, value in overall.items()}, _figures(*table), best
    )


def _figures(error: np.ndarray, power: np.ndarray, ssim: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        values = error / power, 10 * np.log10(power / error), -10 * np.log10(error), ssim
    return dict(zip(NAMES, values, strict=True))


def _ssim(first: np.ndarray, second: np.ndarray) -> float:
    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.gaussian_filter(values, _SSIM_SIGMA, radius=_SSIM_RADIUS))

    a, b = mean(first), mean(second)
    spread, shared = mean(first**2 + second**2) - a**2 - b**2, mean(first * second) - a * b
    low, high = (constant**2 for constant in _SSIM_CONSTANTS)
    similarity = (2 * a * b + low) * (2 * shared + high) / ((a**2 + b**2 + low) * (spread + high))
    edge = min(_SSIM_RADIUS, (min(first.shape) - 1) // 2)
    return float(similarity[edge : len(first) - edge, edge : first.shape[1] - edge].mean())
