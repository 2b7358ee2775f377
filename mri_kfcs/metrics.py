"""How close one image series is to another, on magnitudes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nibabel import orientations
from scipy import ndimage

from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import InputError

NAMES = ("nmse", "ser_db", "psnr_db", "ssim")
# The window and the constants of SSIM as Wang et al. (2004) give them.
_SSIM_SIGMA = 1.5
_SSIM_RADIUS = 5
_SSIM_CONSTANTS = (0.01, 0.03)
# In voxels: how far two grids may differ to be the same, and to cover the same FOV.
_SAME_VOXEL = 0.25
_SAME_FOV = 2.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Image quality against a reference.

    Attributes:
        overall: A number each for ``"nmse"``, ``"ser_db"``, ``"psnr_db"`` and ``"ssim"``.
        per_frame: The same keys, with an array (slice, time) each.
        best_scale: The factor on the images that would fit the reference best.
        warnings: Of a series or a mask whose voxels do not lie where the reference's do.
    """

    overall: dict[str, float]
    per_frame: dict[str, np.ndarray]
    best_scale: float
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in self.overall.items())
        return f"<Comparison: {figures}>"


def compare(
    series: ImageSeries,
    reference: ImageSeries,
    *,
    skip: int = 0,
    fit_scale: bool = False,
    mask: ImageSeries | None = None,
    name: str = "the series",
) -> Comparison:
    """Compute NMSE, SER, PSNR and SSIM of the series' magnitudes against the reference's.

    The overall figures leave out the first ``skip`` frames. PSNR's peak is the reference's. With a
    ``mask``, only the pixels count where that is not zero; a frame that has none gets NaN.
    """
    series = aligned(series, reference, name)
    shape = reference.images.shape
    if series.images.shape != shape:
        raise InputError(
            f"its shape (slice, t, y, x) {series.images.shape} is not the reference's {shape}; "
            "compare series of one size"
        )
    inside = np.broadcast_to(True, shape)
    warnings = series.warnings
    if mask is not None:
        inside = region_of(mask, reference)
        warnings += aligned(mask, reference, "the mask").warnings
    peak = max(
        float(abs(images).max(initial=0, where=where))
        for images, where in zip(reference.images, inside, strict=True)
    )
    if not 0 <= skip < shape[1]:
        raise InputError(f"it has only {shape[1]} frames; lower --skip")
    if not peak or not inside[:, skip:].any():
        raise InputError("the reference is blank" + " within the mask" * (mask is not None))

    def pair(at: tuple[int, ...]) -> list[np.ndarray]:
        return [abs(each.images[at]) / np.float64(peak) for each in (series, reference)]

    def products(at: tuple[int, ...]) -> tuple[float, float]:
        a, b = (each[inside[at]] for each in pair(at))
        return (a * b).sum(), (a * a).sum()

    def sums(at: tuple[int, ...]) -> list[float]:
        a, b = pair(at)
        where = inside[at]
        similarity = _ssim(scale * a, b)
        ssim = _within_edge(similarity) * a.size if mask is None else similarity[where].sum()
        return [((scale * a - b)[where] ** 2).sum(), (b[where] ** 2).sum(), ssim, where.sum()]

    frames = list(np.ndindex(shape[:2]))
    cross, own = np.sum(list(map(products, frames)), axis=0)
    best = float(cross / own) if own else 1.0
    scale = best if fit_scale else 1.0
    table = np.array(list(map(sums, frames))).T.reshape(4, *shape[:2])
    overall = _figures(*table[:, :, skip:].sum(axis=(1, 2)))
    means = {key: float(value) for key, value in overall.items()}
    return Comparison(means, _figures(*table), best, warnings)


def region_of(mask: ImageSeries, reference: ImageSeries) -> np.ndarray:
    """A mask as booleans of the reference's shape. One slice or one frame of it serves for all."""
    values = aligned(mask, reference).images
    shape = reference.images.shape
    own = values.shape
    if own[2:] != shape[2:] or own[0] not in (1, shape[0]) or own[1] not in (1, shape[1]):
        raise InputError(
            f"the mask's shape (slice, t, y, x) {own} does not fit the reference's {shape}; "
            "draw it on the reference"
        )
    if not values.any():
        raise InputError("the mask is zero everywhere; mark the pixels that are to count")
    return np.broadcast_to(values != 0, shape)


def aligned(series: ImageSeries, reference: ImageSeries, name: str = "the series") -> ImageSeries:
    """The series with its axes flipped and swapped so that each voxel is at the reference's.

    The result has no geometry. Its only warning, under ``name``, is of voxels that still lie apart.
    """
    own = series.geometry.affine
    wanted = reference.geometry.affine
    if own is None or wanted is None:
        return ImageSeries(series.images)
    steps = np.linalg.solve(wanted, own)  # From the series' indices to the reference's.
    flips = orientations.io_orientation(steps)
    stored = series.images.transpose(3, 2, 0, 1)
    reoriented = orientations.apply_orientation(stored, flips)
    steps = steps @ orientations.inv_ornt_aff(flips, stored.shape[:3])
    corners = np.column_stack([np.zeros(3), np.diag(np.array(reoriented.shape[:3]) - 1)])
    apart = float(abs(steps[:3, :3] @ corners + steps[:3, 3:] - corners).max())
    images = reoriented.transpose(2, 3, 1, 0) if apart <= _SAME_FOV else series.images
    if apart <= _SAME_VOXEL or images.shape != reference.images.shape:
        return ImageSeries(images)
    warning = (
        f"{name}: by the affines, its voxels lie up to {apart:.3g} voxels from the reference's; "
        f"they are compared {'without resampling' if apart <= _SAME_FOV else 'as they are stored'}"
    )
    return ImageSeries(images, warnings=(warning,))


def _figures(
    error: np.ndarray, power: np.ndarray, ssim: np.ndarray, pixels: np.ndarray
) -> dict[str, np.ndarray]:
    """From sums over so many pixels."""
    with np.errstate(divide="ignore", invalid="ignore"):
        decibels = 10 * np.log10(power / error), 10 * np.log10(pixels / error)
        values = error / power, *decibels, ssim / pixels
    return dict(zip(NAMES, values, strict=True))


def _ssim(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The SSIM about each pixel."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.gaussian_filter(values, _SSIM_SIGMA, radius=_SSIM_RADIUS))

    a = mean(first)
    b = mean(second)
    spread = mean(first**2 + second**2) - a**2 - b**2
    shared = mean(first * second) - a * b
    low, high = (constant**2 for constant in _SSIM_CONSTANTS)
    return (2 * a * b + low) * (2 * shared + high) / ((a**2 + b**2 + low) * (spread + high))


def _within_edge(similarity: np.ndarray) -> float:
    """The mean over the pixels whose windows lie inside the image."""
    ny, nx = similarity.shape
    edge = min(_SSIM_RADIUS, (min(ny, nx) - 1) // 2)
    return float(similarity[edge : ny - edge, edge : nx - edge].mean())
