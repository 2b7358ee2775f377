"""The figure that papers have: methods in columns, with a crop, error maps and x-t profiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from mri_kfcs.data import Geometry
from mri_kfcs.io.display import white_level
from mri_kfcs.io.figures import plain_label
from mri_kfcs.io.upright import Orientation

# Error maps are so many times brighter than the images.
ERROR_GAIN = 5
_PANEL_INCHES = 2.0
_PROFILE_HEIGHT = 0.6
_MARK = "#ffd23f"


@dataclass(frozen=True, eq=False)
class SliceView:
    """How one slice's arrays (..., y, x) are shown: upright, and with the pixels' true shape."""

    geometry: Geometry
    slices: int
    index: int

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return Orientation.of(self.geometry, self.slices).upright(values, self.index)

    @property
    def aspect(self) -> float:
        return Orientation.of(self.geometry, self.slices).aspect(self.geometry)


def comparison_figure(
    series: Mapping[str, np.ndarray],
    view: SliceView,
    frame: int,
    reference: np.ndarray | None = None,
    region: np.ndarray | None = None,
    notes: Mapping[str, str] | None = None,
) -> Figure:
    """Draw several reconstructions of one slice side by side, on one grey scale.

    The rows are the frame, a crop, the error against the reference, and an x-t profile through the
    crop's column with the most motion.

    Args:
        series: Each column's magnitudes (t, y, x), by its title.
        view: How to turn them upright.
        frame: The frame to show.
        reference: True magnitudes (t, y, x), which get the first column.
        region: A mask (y, x) to crop to. By default the crop is the half that moves most.
        notes: Text under the error maps, by the column's title.
    """
    columns = [(name, view(images)) for name, images in series.items()]
    if reference is not None:
        columns.insert(0, ("reference", view(reference)))
    guide = columns[0][1]
    motion = ndimage.gaussian_filter(guide.std(axis=0, dtype=float), 2)
    down, across = _about_motion(motion) if region is None else _box(view(region))
    line = across.start + int(motion[down, across].sum(axis=0).argmax())
    window = max(white_level(guide[:, down, across]), white_level(guide[frame, down, across]))
    crop_height = view.aspect * (down.stop - down.start) / (across.stop - across.start)
    rows = {f"frame {frame}": view.aspect * guide.shape[1] / guide.shape[2], "crop": crop_height}
    if reference is not None:
        rows[f"error × {ERROR_GAIN}"] = crop_height
    if len(guide) > 1:
        rows["x-t profile"] = _PROFILE_HEIGHT
    figure, grid = panel_grid(rows, [name for name, _ in columns])
    for (name, images), (whole, cropped, *rest) in zip(columns, grid.T, strict=True):
        grey = {"cmap": "gray", "vmin": 0, "vmax": window}
        show(whole, images[frame], view.aspect, **grey)
        corner = across.start - 0.5, down.start - 0.5
        size = across.stop - across.start, down.stop - down.start
        whole.add_patch(Rectangle(corner, *size, fill=False, color=_MARK, linewidth=0.7))
        show(cropped, images[frame, down, across], view.aspect, **grey)
        if len(guide) > 1:
            whole.plot([line, line], [down.start, down.stop - 1], ":", color=_MARK, linewidth=0.9)
            show(rest[-1], images[:, down, line].T, "auto", **grey)
            rest[-1].set_xlabel("time →", fontsize=8)
        if reference is not None and images is not guide:
            error = abs(images[frame] - guide[frame])[down, across]
            show(rest[0], ERROR_GAIN * error, view.aspect, **grey | {"cmap": "inferno"})
            rest[0].set_xlabel((notes or {}).get(name, ""), fontsize=8)
    return figure


def panel_grid(rows: Mapping[str, float], titles: list[str]) -> tuple[Figure, np.ndarray]:
    """Make a figure of bare axes (row, column), with a title over each column.

    ``rows`` holds each row's label, and its panels' height over their width.
    """
    heights = np.clip(list(rows.values()), 0.25, 2).tolist()
    size = _PANEL_INCHES * len(titles) + 0.3, _PANEL_INCHES * sum(heights) + 0.55
    figure = Figure(size, layout="constrained")
    figure.get_layout_engine().set(w_pad=0.02, h_pad=0.02, wspace=0, hspace=0)  # type: ignore[union-attr, call-arg]
    grid = figure.subplots(len(rows), len(titles), squeeze=False, height_ratios=heights)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(plain_label(title), fontsize=min(10, 230 / max(len(title), 1)))
    for axes, label in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(label, fontsize=9)
    return figure, grid


def show(axes: Any, values: np.ndarray, aspect: float | str, **colours: Any) -> Any:
    """Draw pixels as they are, without smoothing."""
    return axes.imshow(values, aspect=aspect, interpolation="none", **colours)


def _box(region: np.ndarray) -> tuple[slice, slice]:
    down, across = ndimage.find_objects(region.astype(np.uint8))[0]
    return down, across


def _about_motion(motion: np.ndarray) -> tuple[slice, slice]:
    """The box of half the image's sides that holds the most motion, or else the middle one."""
    sides = [max(size // 2, 1) for size in motion.shape]
    held = ndimage.gaussian_filter(motion**2, [side / 4 for side in sides], mode="constant")
    middle = np.unravel_index(held.argmax(), held.shape) if held.any() else sides
    down, across = (
        slice(start, start + side)
        for at, side, size in zip(middle, sides, motion.shape, strict=True)
        for start in [int(np.clip(at - side // 2, 0, size - side))]
    )
    return down, across
