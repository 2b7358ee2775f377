"""The centre of k-space of some frames, in the form that the inversion takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mri_kfcs import fourier
from mri_kfcs.calibration.sampling import Centre
from mri_kfcs.data import Frame
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.solvers import conjugate_gradients

# The lines that are used, and the image's columns: time against detail in the maps.
_LINES, _COLUMNS = 72, 32
# The model's k-space is so much larger, since the maps spread signal into the part that is used.
_MARGIN = 12
# Frames are averaged in at most so many groups; in half as many if their lines are not whole.
_GROUPS = 8
# Off the grid: the side of the part of k-space that is gridded first, and how.
_GRIDDED_SIDE, _GRIDDING_ITERATIONS, _GRIDDING_DAMPING = 56, 15, 1e-3
# A sample is a spike if it is so many times those about it along the readout, and not at k = 0.
_SPIKE, _SPIKE_NEIGHBOURS, _ECHO_WIDTH = 8.0, 15, 4


def central_lines(mask: np.ndarray) -> int:
    """How many lines about the centre, as many to each side, are measured at kx = 0."""
    column = mask[:, mask.shape[1] // 2]
    middle = len(column) // 2
    sides = column[middle:], column[:middle][::-1]
    return 2 * min(int(np.argmin(np.append(side, False))) for side in sides)


def covers_centre(frames: Sequence[Frame]) -> bool:
    """Whether the frames together can tell coil maps: that takes neighbouring lines near k = 0."""
    masks = [frame.mask for frame in frames if frame.mask is not None]
    if not masks:
        return bool(frames)
    near = fourier.crop_centre(np.any(masks, axis=0), (min(16, len(masks[0])), masks[0].shape[1]))
    pairs = np.count_nonzero((near[1:] & near[:-1]).any(axis=1))
    return bool(pairs >= min(3, len(near) - 1))


def without_spikes(frame: Frame) -> Frame:
    """Leave out the readouts in which one sample stands far above its neighbours."""
    rows = np.arange(frame.kspace.shape[1]) if frame.mask is None else frame.mask.any(axis=1)
    size = abs(frame.kspace[:, rows]).max(axis=0)
    usual = ndimage.median_filter(size, (1, _SPIKE_NEIGHBOURS), mode="mirror")
    if frame.trajectory is not None:
        radius = np.linalg.norm(frame.trajectory, axis=-1)
        echo = radius <= radius.min() + _ECHO_WIDTH * radius.max() / (radius.shape[1] / 2)
    else:
        echo = abs(np.arange(size.shape[1]) - size.shape[1] // 2) <= _ECHO_WIDTH
    spoilt = ((size > _SPIKE * usual) & (usual > 0) & ~echo).any(axis=1)
    if not 0 < spoilt.sum() < len(spoilt) / 4:  # So many are the object's own pattern.
        return frame
    if frame.trajectory is not None:
        return replace(frame, kspace=frame.kspace[:, ~spoilt], trajectory=frame.trajectory[~spoilt])
    mask = np.array(frame.mask)
    mask[np.flatnonzero(rows)[spoilt]] = False
    return replace(frame, kspace=frame.kspace * mask, mask=mask)


def centre_of(frames: Sequence[Frame], grid: tuple[int, int]) -> Centre:
    if frames[0].mask is None:
        part = min(grid[0], _GRIDDED_SIDE), min(grid[1], _GRIDDED_SIDE)
        return _in_kspace([gridded(frames, grid, part)], grid)
    lines = fourier.centre_window(grid[0], min(_LINES, grid[0]))
    masks = np.array([np.asarray(frame.mask)[lines] for frame in frames])
    whole = np.asarray(masks[masks.any(axis=2)].all(axis=0))
    width = grid[1] if whole.all() else central_lines(whole[:, None])
    by_column = width >= min(_COLUMNS, grid[1])
    part = masks.shape[1], min(width, 4 * _COLUMNS) if by_column else min(_GRIDDED_SIDE, grid[1])
    length = -(-len(frames) // (_GROUPS if by_column else _GROUPS // 2))
    groups = [_averaged(frames[at : at + length], part) for at in range(0, len(frames), length)]
    return (_by_column if by_column else _in_kspace)(groups, grid)


def gridded(frames: Sequence[Frame], grid: tuple[int, int], part: tuple[int, int]) -> Frame:
    """The centre ``part`` of the grid's k-space, by least squares: density weights leave a haze."""
    points = np.concatenate([np.asarray(frame.trajectory).reshape(-1, 2) for frame in frames])
    values = np.concatenate([frame.kspace.reshape(len(frame.kspace), -1) for frame in frames], 1)
    points = points * grid[::-1] / part[::-1]
    reach = abs(points).max(axis=1)
    near = reach <= max(0.5, reach.min())
    operator = NonCartesianEncoding(np.ones((1, *part), np.complex64), points[near])
    weights, unit = 1 / operator.crowding(), abs(values).max() or 1
    images = [
        conjugate_gradients(
            lambda x: operator.rmatvec(weights * operator.matvec(x)) + _GRIDDING_DAMPING * x,
            operator.rmatvec(weights * row[near] / unit),
            iterations=_GRIDDING_ITERATIONS,
        ).x
        for row in values
    ]
    mask = operator.density > 0
    return Frame(fourier.to_kspace(np.reshape(images, (-1, *part))) * mask, mask)


def _averaged(frames: Sequence[Frame], part: tuple[int, int]) -> Frame:
    """The centre's mean over the frames that measured each sample."""
    counts = np.sum([fourier.crop_centre(np.asarray(frame.mask), part) for frame in frames], axis=0)
    total = np.sum([fourier.crop_centre(frame.kspace, part) for frame in frames], 0, complex)
    return Frame(total / np.maximum(counts, 1), np.asarray(counts > 0))


def _measured_lines(groups: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a Centre that say what was measured, with as many lines for every group."""
    masks = np.array([group.mask for group in groups])
    used = masks.any(axis=2)
    order = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(axis=1).max(), 1)]
    values = np.array([g.kspace[:, rows] for g, rows in zip(groups, order, strict=True)])
    measured = np.take_along_axis(masks, order[..., None], 1)[:, :, None]
    return values.swapaxes(1, 2), measured, order - masks.shape[1] // 2


def _by_column(groups: Sequence[Frame], grid: tuple[int, int]) -> Centre:
    """Whole lines turn into columns of the image, and neighbours are summed: nothing rings."""
    values, measured, lines = _measured_lines(groups)
    width = values.shape[-1]
    step = -(-width // _COLUMNS)
    starts = np.arange(0, width, step)
    counts = np.diff(starts, append=width)
    columns = np.add.reduceat(fourier.to_images(values, (-1,)), starts, -1) / counts**0.5
    places = (starts + (counts - 1) / 2 - width // 2) / width
    rows = min(groups[0].kspace.shape[1] + _MARGIN, grid[0])
    return Centre(columns, np.asarray(measured.any(axis=-1, keepdims=True)), lines, rows, places)


def _in_kspace(groups: Sequence[Frame], grid: tuple[int, int]) -> Centre:
    values, measured, lines = _measured_lines(groups)
    part = groups[0].kspace.shape[1:]
    rows, nx = (min(size + _MARGIN, most) for size, most in zip(part, grid, strict=True))
    places = (np.arange(nx) - nx // 2) / nx
    waves = np.exp(-2j * np.pi * np.outer(places, np.arange(part[1]) - part[1] // 2)) / nx**0.5
    return Centre(values, measured, lines, rows, places, waves.astype(np.complex64))
