"""What an ROI or a line shows over time: means, flow and M-mode."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mri_kfcs.io.flow import VELOCITY_UNIT
from mri_kfcs.text import cell
from mri_kfcs.viewer.content.kinds import IMAGE
from mri_kfcs.viewer.content.rois import Roi
from mri_kfcs.viewer.content.stack import Position, Stack

# The first ten are those of earlier releases, whose scripts may read them by name or by place.
_COLUMNS = (
    "result region slice frame time_s pixels mean sd_in_region band phase_rad "
    "roi_name unit area_mm2 flow_ml_s"
)


@dataclass(frozen=True, eq=False)
class Curve:
    """One ROI, the ``number``-th from 0, of one stack. Its values are over ``times``, or NaN.

    spread: the standard deviation among the ROI's pixels. band: twice their mean uncertainty.
    phase: of the ROI's complex mean.
    """

    stack: Stack
    roi: Roi
    number: int
    slice: int
    pixels: int
    times: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    band: np.ndarray
    phase: np.ndarray

    @property
    def area(self) -> float:
        """In mm², or NaN."""
        stack = self.stack
        return self.pixels * np.prod(stack.fov / stack.tile_shape) if stack.is_sized else np.nan

    @property
    def flow(self) -> np.ndarray:
        """Through the plane in ml/s, on a velocity map of known size; or NaN."""
        return self.mean * (self.area / 100 if self.stack.unit == VELOCITY_UNIT else np.nan)

    def volume(self) -> str:
        """The flow's net volume in words: that of a beat, where the scan says what a beat is."""
        dataset, geometry = self.stack.dataset, self.stack.dataset.geometry
        if not geometry.frame_time or np.isnan(self.flow).any():
            return ""
        each = self.flow * geometry.frame_time
        if geometry.gated and len(each) == len(dataset.times):
            return f"{each.sum():.1f} ml a beat"
        stamps = geometry.stamps_for((len(dataset.slices), len(each)))
        since = stamps.trigger[dataset.slices.index(self.slice)] if stamps else []
        starts = np.flatnonzero(np.diff(since) < 0) + 1
        if (beats := len(starts) - 1) > 0:
            return f"{each[starts[0] : starts[-1]].sum() / beats:.1f} ml a beat (mean of {beats})"
        return f"{each.sum():.1f} ml in these {len(each) * geometry.frame_time:.3g} s"


def roi_curves(
    stack: Stack, rois: Sequence[Roi], position: Position, check_cancelled: Callable[[], None]
) -> list[Curve]:
    """The curves of the areas that lie on this stack, in the position's slice and coil."""
    dataset, frames = stack.dataset, _frames(stack, position)
    own = (
        n for n, roi in enumerate(rois) if roi.anatomical == stack.anatomical and not roi.is_line
    )
    masks = {n: mask for n in own if (mask := rois[n].mask(stack.tile_shape)).any()}
    if not (frames and masks):
        return []
    values = np.full((len(masks), 4, len(frames)), np.nan)
    images, deviations = (
        (dataset.images, dataset.uncertainty) if stack.kind == IMAGE else (None, None)
    )
    for column, at in enumerate(frames.values()):
        check_cancelled()
        picture = stack.upright(stack.picture(*at), at[0])
        for row, mask in zip(values[:, :, column], masks.values(), strict=True):
            row[:2] = _mean_and_spread(picture[mask].astype(float), stack.unit == "rad")
            if deviations is not None:
                row[2] = 2 * stack.upright(deviations[at], at[0])[mask].mean(dtype=float)
            if images is not None and np.iscomplexobj(images):
                row[3] = np.angle(stack.upright(images[at], at[0])[mask].mean())
    return [
        Curve(stack, rois[n], n, position.slice, int(masks[n].sum()), np.array([*frames]), *rows)
        for n, rows in zip(masks, values, strict=True)
    ]


def line_profile(
    stack: Stack, line: Roi, position: Position, times: range, check_cancelled: Callable[[], None]
) -> np.ndarray:
    """(place, time): the pictures at even steps along a line, and zero where there is none."""
    corners = line.points * stack.tile_shape - 0.5
    count = round(np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()) + 1
    along = np.r_[0, line.steps(stack).cumsum()]
    places = [np.interp(np.linspace(0, along[-1], count), along, axis) for axis in corners.T]
    found, order = np.zeros((count, len(times)), np.float32), int(stack.unit != "rad")
    for time, at in _frames(stack, position).items():
        check_cancelled()
        picture = stack.upright(stack.picture(*at), at[0]).astype(np.float32)
        found[:, time - times.start] = ndimage.map_coordinates(picture, places, order=order)
    return found


def as_csv(curves: Sequence[Curve]) -> str:
    """A row for each frame of each curve. What is not known is left empty."""
    text = io.StringIO()
    csv.writer(text).writerows([_COLUMNS.split(), *(row for c in curves for row in _rows(c))])
    return text.getvalue()


def _mean_and_spread(values: np.ndarray, cyclic: bool) -> tuple[float, float]:
    """Angles are averaged as directions, so that those near ±π do not cancel."""
    if not cyclic:
        return values.mean(), values.std()
    mean = np.angle(np.exp(1j * values).mean())
    return mean, np.angle(np.exp(1j * (values - mean))).std()


def _rows(curve: Curve) -> Iterator[list[object]]:
    stack = curve.stack
    seconds = curve.times * (stack.dataset.step_time or np.nan)
    columns = curve.times, seconds, curve.mean, curve.spread, curve.band, curve.phase, curve.flow
    for time, *numbers in zip(*columns, strict=True):
        when, *values, flow, area = (
            "" if np.isnan(x) else f"{x:.7g}" for x in (*numbers, curve.area)
        )
        which = cell(stack.name), curve.number + 1, curve.slice, time, when, curve.pixels
        yield [*which, *values, cell(curve.roi.name), stack.unit, area, flow]


def _frames(stack: Stack, position: Position) -> dict[int, tuple[int, ...]]:
    """Each time that has a picture in this slice, with that picture's index."""
    times = sorted(set(stack.dataset.times))
    return {time: at for time in times if (at := stack.index(position._replace(time=time)))}
