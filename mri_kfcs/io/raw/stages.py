"""The stages that Cartesian readouts pass on their way into a frame, one function each.

In order, they are centred, averaged, respaced if they are a reference scan with another FOV, rid of
their readout oversampling, and put on the grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.readouts import Readout, ismrmrd


@dataclass(frozen=True, eq=False)
class Rows:
    """The measured rows of a frame: their ``numbers``, and ``values`` (coil, row, x).

    ``measured`` is (row, x). ``averages`` is how many readouts went into a typical sample.
    """

    numbers: np.ndarray
    values: np.ndarray
    measured: np.ndarray
    averages: float


def kept_samples(head: Any, spoilt: tuple[int, int]) -> slice:
    """Select the samples that the header does not discard, less the first and last ``spoilt``."""
    start = max(int(head["discard_pre"]), spoilt[0])
    stop = int(head["number_of_samples"]) - max(int(head["discard_post"]), spoilt[1])
    return slice(start, max(stop, start))


def centred(readouts: Sequence[Readout], spoilt: tuple[int, int], width: int) -> list[Readout]:
    """Put each readout's kept samples on ``width`` columns, forwards, with the echo in the middle.

    The columns that it does not reach, as with an asymmetric echo, are zero.
    """
    heads = sorting.heads_of(readouts)
    backwards = sorting.has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
    centres = sorting.centre_samples(heads) - (backwards & ~sorting.is_mirrored(heads))
    found = []
    for readout, centre, is_backwards in zip(readouts, centres, backwards, strict=True):
        kept = kept_samples(readout.head, spoilt)
        samples = readout.data[:, kept]
        echo = centre - kept.start
        if is_backwards:
            samples = samples[:, ::-1]
            echo = samples.shape[1] - 1 - echo
        data = np.zeros((len(samples), width), np.complex64)
        shift = width // 2 - echo
        start = max(shift, 0)
        stop = min(samples.shape[1] + shift, width)
        if start < stop:
            data[:, start:stop] = samples[:, start - shift : stop - shift]
        found.append(replace(readout, data=data))
    return found


def averaged(lines: Sequence[Readout], rows: np.ndarray, shape: tuple[int, int, int]) -> Rows:
    """Take the weighted mean of the centred ``lines`` that go to each of the ``rows``.

    ``shape`` is (coil, y, x) of the grid. A line beyond it is dropped.
    """
    coils, ny, width = shape
    on_grid = (rows >= 0) & (rows < ny)
    numbers = np.unique(rows[on_grid])
    total = np.zeros((coils, len(numbers), width), np.complex64)
    weights, squares = np.zeros((2, len(numbers), width), np.float32)
    for line, at in zip(compress(lines, on_grid), numbers.searchsorted(rows[on_grid]), strict=True):
        total[:, at] += line.weight * line.data
        # As in arrays, a sample that is zero in every coil is padding.
        present = line.data.any(axis=0)
        weights[at] += line.weight * present
        squares[at] += line.weight**2 * present
    measured = weights > 0
    total /= np.where(measured, weights, 1)
    counts = weights[measured] ** 2 / squares[measured]
    return Rows(numbers, total, measured, float(np.median(counts)) if len(counts) else 1.0)


def respaced(rows: Rows, ny: int, along_x: float, along_y: float) -> Rows:
    """Resample a block that was measured over an FOV so many times as wide as the scan's."""
    if max(abs(along_x - 1), abs(along_y - 1)) < 0.01 or not rows.measured.any():
        return rows

    def sinc(measured: np.ndarray, size: int, ratio: float) -> tuple[np.ndarray, np.ndarray]:
        places = (np.arange(size) - size // 2) * ratio + size // 2
        within = (measured[0] <= places) & (places <= measured[-1])
        return within, np.sinc(places[:, None] - measured).astype(np.float32) * within[:, None]

    columns = np.flatnonzero(rows.measured.any(axis=0))
    in_x, across = sinc(columns, rows.values.shape[-1], along_x)
    in_y, down = sinc(rows.numbers, ny, along_y)
    values = down[in_y] @ rows.values[..., columns] @ across.T
    return Rows(np.flatnonzero(in_y), values, np.tile(in_x, (in_y.sum(), 1)), rows.averages)


def without_oversampling(rows: Rows, nx: int) -> Rows:
    """Remove readout oversampling: keep the middle ``nx`` columns of the image."""
    width = rows.values.shape[-1]
    if nx >= width:
        return rows
    columns = fourier.to_images(rows.values, (-1,))[..., fourier.centre_window(width, nx)]
    nearest = np.rint((np.arange(nx) - nx // 2) * width / nx).astype(int) + width // 2
    measured = rows.measured[:, nearest.clip(0, width - 1)]
    return replace(rows, values=fourier.to_kspace(columns, (-1,)), measured=measured)


def lines_without_oversampling(lines: Sequence[Readout], nx: int) -> np.ndarray:
    """Remove readout oversampling from single centred lines, and return them as (line, coil, x).

    What is not measured stays zero.
    """
    values = np.stack([line.data for line in lines], axis=1)
    rows = Rows(np.arange(len(lines)), values, np.any(values, axis=0), 1.0)
    kept = without_oversampling(rows, nx)
    return np.asarray((kept.values * kept.measured).swapaxes(0, 1))


def as_frame(rows: Rows, ny: int) -> Frame:
    """Put the measured rows on a grid of ``ny`` rows."""
    coils, _, nx = rows.values.shape
    kspace = np.zeros((coils, ny, nx), np.complex64)
    mask = np.zeros((ny, nx), bool)
    kspace[:, rows.numbers], mask[rows.numbers] = rows.values * rows.measured, rows.measured
    return Frame(kspace, mask, averages=rows.averages)
