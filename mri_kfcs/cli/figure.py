"""``compare --figure``: from its flags to the figure's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mri_kfcs import metrics
from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import SettingsError
from mri_kfcs.io.figures import save_figure
from mri_kfcs.io.panels import SliceView, comparison_figure

_DPI = 300


class FigureColumns:
    """Keeps the shown slice of each series that is added, in the order of ``files``.

    ``inside`` is the mask (slice, t, y, x), if there is one. The texts are the flags' values.
    """

    def __init__(
        self,
        reference: ImageSeries,
        inside: np.ndarray | None,
        files: Sequence[str],
        labels: str | None,
        crop: str | None,
        at: str | None,
    ) -> None:
        self._reference = reference
        self._titles = iter(_titles(files, labels))
        self._slice, self._frame = _place(at, reference.images.shape, inside)
        self._region = _crop(crop, reference.images.shape[2:]) if crop else None
        if inside is not None and not crop and inside[self._slice].any():
            self._region = np.asarray(inside[self._slice].any(axis=0))
        self._series: dict[str, np.ndarray] = {}
        self._notes: dict[str, str] = {}

    def add(self, series: ImageSeries, comparison: metrics.Comparison, scale: float) -> None:
        title, figures = next(self._titles), comparison.overall
        images = metrics.aligned(series, self._reference).images
        self._series[title] = scale * abs(images[self._slice])
        self._notes[title] = f"PSNR {figures['psnr_db']:.1f} dB, SSIM {figures['ssim']:.3f}"

    def save(self, path: Path) -> None:
        images = self._reference.images
        view = SliceView(self._reference.geometry, len(images), self._slice)
        shown = abs(images[self._slice]), self._region, self._notes
        save_figure(comparison_figure(self._series, view, self._frame, *shown), path, _DPI)


def _titles(files: Sequence[str], labels: str | None) -> list[str]:
    if labels is None:
        stems = [re.sub(r"(\.nii)?\.\w+$", "", Path(name).name) for name in files]
        return stems if len(set(stems)) == len(stems) else list(files)
    titles = [word.strip() for word in labels.split(",")]
    if not len(set(titles)) == len(titles) == len(files):
        raise SettingsError(
            f"--labels cannot be {labels!r}; give {len(files)} different titles, between commas"
        )
    return titles


def _place(text: str | None, shape: tuple[int, ...], inside: np.ndarray | None) -> tuple[int, int]:
    if text is None:
        used = np.arange(shape[0]) if inside is None else np.flatnonzero(inside.any(axis=(1, 2, 3)))
        return int(used[len(used) // 2]), shape[1] // 2
    found = re.fullmatch(r"([0-9]{1,9}),([0-9]{1,9})", text.replace(" ", ""))
    if not found or int(found[1]) >= shape[0] or int(found[2]) >= shape[1]:
        raise SettingsError(
            f"--at cannot be {text!r}; give a slice and a frame, from 0,0 to "
            f"{shape[0] - 1},{shape[1] - 1}"
        )
    return int(found[1]), int(found[2])


def _crop(text: str, grid: tuple[int, ...]) -> np.ndarray:
    """The (y, x) pixels of a box, whose ends are the reference's own indices."""
    found = re.fullmatch(",".join(["([0-9]{1,9}):([0-9]{1,9})"] * 2), text.replace(" ", ""))
    left, right, top, bottom = map(int, found.groups()) if found else (0, 0, 0, 0)
    if not (left < right <= grid[1] and top < bottom <= grid[0]):
        raise SettingsError(
            f"--crop cannot be {text!r}; give x and y ranges within 0:{grid[1]},0:{grid[0]}"
        )
    region = np.zeros(grid, bool)
    region[top:bottom, left:right] = True
    return region
