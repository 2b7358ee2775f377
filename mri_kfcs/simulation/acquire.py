"""A simulated scan of an image series: coils, sampling and noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, ImageSeries, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.options.fields import updated
from mri_kfcs.simulation.masks import cartesian_mask, radial_trajectory
from mri_kfcs.simulation.sampling import Sampling

_NOISE_SCAN_SAMPLES = 2048
_LARGEST_LEVEL = 1e30


def coil_maps(coils: int, grid: tuple[int, int]) -> np.ndarray:
    """(coil, y, x): small loops on a ring about the body, with a root sum of squares of 1."""
    if coils == 1:
        return np.ones((1, *grid), np.complex64)
    y, x = _positions(grid)
    angles = 2 * np.pi * (np.arange(coils)[:, None, None] + 0.3) / coils
    dy, dx = y - 1.25 * np.sin(angles), x - 1.25 * np.cos(angles)
    distance = np.sqrt(dy**2 + dx**2 + 0.2)
    maps = (
        np.exp(1j * (angles + 1.5 * distance + 1.2 * (y * np.cos(angles) - x * np.sin(angles))))
        / distance**2
    )
    return np.asarray(maps / np.linalg.norm(maps, axis=0), np.complex64)


def simulate(series: ImageSeries, sampling: Sampling | None = None, **changes: Any) -> Scan:
    """Acquire the series; keywords are fields of :class:`Sampling`. Real images get a smooth phase.

    The scan carries its true coil maps and a noise scan. Frames are made when they are loaded.
    """
    sampling = updated(sampling or Sampling(), changes)
    slices, frames, ny, nx = series.images.shape
    maps, (y, x) = coil_maps(sampling.coils, (ny, nx)), _positions((ny, nx))
    phase = (
        1
        if np.iscomplexobj(series.images)
        else np.exp(1j * (1.1 * x + 0.8 * y - 1.4 * x * x + x * y))
    )
    seen = (maps * phase).astype(np.complex64)
    level = (
        np.mean([np.mean(abs(image).astype(float) ** 2) for row in series.images for image in row])
        ** 0.5
    )
    if not level < _LARGEST_LEVEL:
        raise InputError("its values are too large for single-precision k-space; scale them down")
    noise_std = float(level * 10 ** (-sampling.snr / 20))

    def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * (
            noise_std / 2**0.5
        )

    def load_frame(slice_index: int, time: int) -> Frame:
        rng, image = (
            np.random.default_rng([sampling.seed, slice_index, time]),
            series.images[slice_index, time],
        )
        if sampling.pattern == "radial":
            from mri_kfcs.operators import NonCartesianEncoding

            points = radial_trajectory(sampling, (ny, nx), time)
            values = (NonCartesianEncoding(seen, points) @ image.ravel()).reshape(
                -1, *points.shape[:2]
            )
            return Frame(values + noise(rng, *values.shape), trajectory=points)
        mask = cartesian_mask(sampling, (ny, nx), time, rng)
        kspace = fourier.to_kspace(seen * image).astype(np.complex64, copy=False) * mask
        kspace[:, mask] += noise(rng, sampling.coils, int(mask.sum()))
        return Frame(kspace, mask)

    first, later = (load_frame(0, time).samples for time in (0, min(1, frames - 1)))
    full = 2 * max(ny, nx) ** 2 if sampling.pattern == "radial" else ny * nx
    return Scan(
        source="simulated scan",
        slices=slices,
        frames=frames,
        coils=sampling.coils,
        grid=(ny, nx),
        load_frame=load_frame,
        load_maps=lambda _: maps,
        noise=noise(
            np.random.default_rng([sampling.seed, slices, frames]),
            sampling.coils,
            _NOISE_SCAN_SAMPLES,
        ),
        geometry=series.geometry,
        details={
            "noise_std": noise_std,
            "achieved_acceleration": frames * full / (first + (frames - 1) * later),
        },
    )


def _positions(grid: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(-1, 1, grid[0])[:, None], np.linspace(-1, 1, grid[1])[None]
