"""The autocalibration signal (ACS): the centre of k-space of some frames, as NLINV takes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from mri_kfcs import fourier
from mri_kfcs.calibration.constants import (
    CENTRE_COLUMNS,
    CENTRE_LINES,
    CENTRE_MARGIN,
    ECHO_WIDTH,
    GRIDDED_SIDE,
    GRIDDING_DAMPING,
    GRIDDING_ITERATIONS,
    GROUPS,
    LEAST_ECHO_SHIFT,
    SPIKE,
    SPIKE_NEIGHBOURS,
)
from mri_kfcs.calibration.nlinv_operator import Acs
from mri_kfcs.calibration.receiver import central_lines
from mri_kfcs.data import Frame
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.solvers import conjugate_gradients


def covers_centre(frames: Sequence[Frame]) -> bool:
    """Say whether frames together can tell coil maps, which takes neighbouring lines near k = 0."""
    masks = [frame.mask for frame in frames if frame.mask is not None]
    if not masks:
        return bool(frames)
    near = fourier.crop_centre(np.any(masks, axis=0), (min(16, len(masks[0])), masks[0].shape[1]))
    pairs = np.count_nonzero((near[1:] & near[:-1]).any(axis=1))
    return bool(pairs >= min(3, len(near) - 1))


def without_spikes(frame: Frame) -> Frame:
    """Give a frame without the readouts in which one sample stands far above its neighbours.

    If there are none, the result is the very same object.
    """
    rows = np.arange(frame.kspace.shape[1]) if frame.mask is None else frame.mask.any(axis=1)
    size = abs(frame.kspace[:, rows]).max(axis=0)
    if frame.trajectory is not None:
        radius = np.linalg.norm(frame.trajectory, axis=-1)
        echo = radius <= radius.min() + ECHO_WIDTH * radius.max() / (radius.shape[1] / 2)
    else:
        echo = abs(np.arange(size.shape[1]) - size.shape[1] // 2) <= ECHO_WIDTH
    spoilt = (_stands_out(size) & ~echo).any(axis=1)
    if not 0 < spoilt.sum() < len(spoilt) / 4:  # So many are the object's own pattern.
        return frame
    if frame.trajectory is not None:
        return replace(frame, kspace=frame.kspace[:, ~spoilt], trajectory=frame.trajectory[~spoilt])
    mask = np.array(frame.mask)
    mask[np.flatnonzero(rows)[spoilt]] = False
    return replace(frame, kspace=frame.kspace * mask, mask=mask)


def _stands_out(size: np.ndarray) -> np.ndarray:
    """Where a sample is far above its neighbours' median, if that is not zero."""
    reach, level = SPIKE_NEIGHBOURS // 2, size / SPIKE
    padded = np.pad(size, ((0, 0), (reach, reach)), "reflect")
    below, blank = np.zeros((2, *size.shape), np.uint8)
    for at in range(SPIKE_NEIGHBOURS):
        neighbours = padded[:, at : at + size.shape[1]]
        below += neighbours < level
        blank += neighbours == 0
    return np.asarray((below > reach) & (blank <= reach))


def echo_shift(frames: Sequence[Frame]) -> int:
    """Count the samples by which the echo of Cartesian lines comes late, if the maps would mind.

    Such an echo tilts the image's phase, more steeply than smooth maps can follow.
    """
    peak = max(abs(frame.kspace).max() for frame in frames) or 1
    energy = np.sum([np.sum(abs(frame.kspace / peak) ** 2, axis=(0, 1)) for frame in frames], 0)
    offsets = np.arange(len(energy)) - len(energy) // 2
    shift = round(offsets @ energy**2 / (np.sum(energy**2) or 1))
    return int(shift) if abs(shift) >= LEAST_ECHO_SHIFT else 0


def with_echo_centred(frame: Frame, shift: int) -> Frame:
    """Give a Cartesian frame with its samples moved back along the readout by this ``shift``."""
    return Frame(np.roll(frame.kspace, -shift, -1), np.roll(np.asarray(frame.mask), -shift, -1))


def acs_of(frames: Sequence[Frame], grid: tuple[int, int]) -> Acs:
    """Gather the centre of k-space of frames, in a few groups that follow each other in time.

    Args:
        frames: In their order of time, all with samples. Non-Cartesian ones are gridded into one
            group.
        grid: (y, x) of the FOV.
    """
    if frames[0].mask is None:
        part = min(grid[0], GRIDDED_SIDE), min(grid[1], GRIDDED_SIDE)
        return _in_kspace([gridded(frames, grid, part)], grid)
    lines = fourier.centre_window(grid[0], min(CENTRE_LINES, grid[0]))
    masks = np.array([np.asarray(frame.mask)[lines] for frame in frames])
    whole = np.asarray(masks[masks.any(axis=2)].all(axis=0))
    width = grid[1] if whole.all() else central_lines(whole[:, None])
    by_column = width >= min(CENTRE_COLUMNS, grid[1])
    part = (
        masks.shape[1],
        min(width, 4 * CENTRE_COLUMNS) if by_column else min(GRIDDED_SIDE, grid[1]),
    )
    length = -(-len(frames) // (GROUPS if by_column else GROUPS // 2))
    groups = [_averaged(frames[at : at + length], part) for at in range(0, len(frames), length)]
    return (_by_column if by_column else _in_kspace)(groups, grid)


def gridded(frames: Sequence[Frame], grid: tuple[int, int], part: tuple[int, int]) -> Frame:
    """Resample the centre of non-Cartesian k-space onto a Cartesian grid, by least squares.

    Density compensation alone would leave a haze.

    Args:
        frames: Their samples are taken together.
        grid: (y, x), in whose cycles per pixel the trajectories are.
        part: (y, x), the central samples of that grid's k-space that are wanted.

    Returns:
        A Cartesian frame of the shape ``part``, whose largest given sample is scaled to 1.
    """
    points, values = samples_of(frames)
    points = points * grid[::-1] / part[::-1]
    reach = abs(points).max(axis=1)
    near = reach <= max(0.5, reach.min())
    gridding = Gridding(points[near], part)
    images = gridding.solve(gridding.back(values[:, near]))
    mask = gridding.operator.density > 0
    return Frame(fourier.to_kspace(images) * mask, mask)


def samples_of(frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Give non-Cartesian frames' points (sample, 2) and values (coil, sample), scaled up to 1."""
    points = np.concatenate([np.asarray(frame.trajectory).reshape(-1, 2) for frame in frames])
    values = np.concatenate([frame.kspace.reshape(len(frame.kspace), -1) for frame in frames], 1)
    return points, values / (abs(values).max() or 1)


class Gridding:
    """The weighted least-squares problem from non-Cartesian samples to each coil's own image.

    Args:
        points: (sample, 2), in cycles per pixel of these images.
        shape: Their (y, x).

    Attributes:
        operator: H, for one coil.
        weights: (sample,), the density compensation W.
    """

    def __init__(self, points: np.ndarray, shape: tuple[int, int]) -> None:
        self.operator = NonCartesianEncoding(np.ones((1, *shape), np.complex64), points)
        self.weights = 1 / self.operator.sample_density()
        self._transfer = _transfer(self.operator.points, self.weights, shape)

    def back(self, values: np.ndarray) -> np.ndarray:
        """Apply H'W to samples (coil, sample), which gives images (coil, y, x)."""
        images = [self.operator.rmatvec(self.weights * row) for row in values]
        return np.reshape(images, (-1, *self.operator.grid))

    def normal(self, images: np.ndarray) -> np.ndarray:
        """Apply H'WH to images (coil, y, x)."""
        ny, nx = self.operator.grid
        spectra = fft.fft(fft.fft(images, 2 * ny, 1), 2 * nx, 2) * self._transfer
        rows = fft.ifft(spectra, axis=2, overwrite_x=True)[..., :nx]
        return np.asarray(fft.ifft(rows, axis=1)[:, :ny])

    def solve(self, back: np.ndarray, spread: np.ndarray | float = 1.0) -> np.ndarray:
        """Give the images (coil, y, x) whose samples have this ``back`` projection.

        ``spread`` (y, x) is their prior standard deviation, up to 1.
        """

        def damped(scaled: np.ndarray) -> np.ndarray:
            return spread * self.normal(spread * scaled) + GRIDDING_DAMPING * scaled

        return spread * conjugate_gradients(damped, spread * back, iterations=GRIDDING_ITERATIONS).x


def _transfer(points: np.ndarray, weights: np.ndarray, part: tuple[int, int]) -> np.ndarray:
    """H' weights H is a convolution. This is its spectrum, on a grid of twice the size."""
    twice = 2 * part[0], 2 * part[1]
    spread = NonCartesianEncoding(np.ones((1, *twice), np.complex64), points).rmatvec(weights)
    return np.asarray(
        fft.fft2(fft.ifftshift(spread.reshape(twice))).real * (2 / math.prod(part) ** 0.5)
    )


def _averaged(frames: Sequence[Frame], part: tuple[int, int]) -> Frame:
    """The centre's mean over the frames that measured each sample."""
    counts = np.sum([fourier.crop_centre(np.asarray(frame.mask), part) for frame in frames], axis=0)
    total = np.sum([fourier.crop_centre(frame.kspace, part) for frame in frames], 0, complex)
    return Frame(total / np.maximum(counts, 1), np.asarray(counts > 0))


def _measured_lines(groups: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a Acs that say what was measured, with as many lines for every group."""
    masks = np.array([group.mask for group in groups])
    used = masks.any(axis=2)
    order = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(axis=1).max(), 1)]
    values = np.array([g.kspace[:, rows] for g, rows in zip(groups, order, strict=True)])
    measured = np.take_along_axis(masks, order[..., None], 1)[:, :, None]
    return values.swapaxes(1, 2), measured, order - masks.shape[1] // 2


def _by_column(groups: Sequence[Frame], grid: tuple[int, int]) -> Acs:
    """Whole lines turn into columns of the image, and neighbours are summed: nothing rings."""
    values, measured, lines = _measured_lines(groups)
    width = values.shape[-1]
    step = -(-width // CENTRE_COLUMNS)
    starts = np.arange(0, width, step)
    counts = np.diff(starts, append=width)
    columns = np.add.reduceat(fourier.to_images(values, (-1,)), starts, -1) / counts**0.5
    places = (starts + (counts - 1) / 2 - width // 2) / width
    rows = min(groups[0].kspace.shape[1] + CENTRE_MARGIN, grid[0])
    return Acs(columns, np.asarray(measured.any(axis=-1, keepdims=True)), lines, rows, places)


def _in_kspace(groups: Sequence[Frame], grid: tuple[int, int]) -> Acs:
    values, measured, lines = _measured_lines(groups)
    part = groups[0].kspace.shape[1:]
    rows, nx = (min(size + CENTRE_MARGIN, most) for size, most in zip(part, grid, strict=True))
    places = (np.arange(nx) - nx // 2) / nx
    waves = np.exp(-2j * np.pi * np.outer(places, np.arange(part[1]) - part[1] // 2)) / nx**0.5
    return Acs(values, measured, lines, rows, places, waves.astype(np.complex64))
