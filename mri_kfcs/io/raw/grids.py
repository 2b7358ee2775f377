"""The grids of a scan: what the header states, corrected where the readouts contradict it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_kfcs.io.raw import echoes
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout, Warn


@dataclass(frozen=True)
class Axis:
    """The sizes of one spatial axis.

    Attributes:
        encoded: The number of samples within which the measured ones are expected.
        filled: The size of the grid that they are put on, with any zero filling.
        kept: How many central pixels of its image are kept.
        pixel: Millimetres, or 0 if not known.
        centre: The counter at k = 0.
    """

    encoded: int
    filled: int
    kept: int
    pixel: float
    centre: int = 0


def cartesian_axes(
    protocol: Protocol, heads: np.ndarray, first: Sequence[Readout], warn: Warn
) -> tuple[Axis, Axis]:
    """Size x and y, from all imaging readouts' ``heads`` and the ``first`` frame's readouts."""
    (nx, ny), lines = protocol.encoded, sorting.lines_of(heads)
    stated = protocol.centre_line or ny // 2
    if protocol.centre_line is None and lines.max() >= ny:
        stated = (int(lines.max()) + 1) // 2
    own = sorting.lines_of(sorting.heads_of(first))
    centre = echoes.scan_centre(stated, ny, lines, own, echoes.echo_strengths(first))
    if centre != stated:
        warn(f"the header's centre line is {stated}, but the echo is at {centre}; using {centre}")
    middle, samples = sorting.centre_samples(heads), heads["number_of_samples"].astype(int)
    before, after = middle - heads["discard_pre"], samples - heads["discard_post"] - 1 - middle
    before, after = np.where(sorting.is_mirrored(heads), (after, before), (before, after))
    nx = _holding("samples", nx, -int(before.max()), int(after.max()), warn)
    ny = _holding("lines", ny, lines.min() - centre, lines.max() - centre, warn)
    return _cartesian_axis(protocol, 0, nx), _cartesian_axis(protocol, 1, ny, centre)


def gridded_axes(protocol: Protocol, matrix: int | None) -> tuple[Axis, Axis]:
    """Size x and y of a non-Cartesian image. ``matrix`` pixels, if given, span its FOV in x."""
    stated = [size or protocol.encoded[0] for size in protocol.recon]
    sizes = [max(round(size * (matrix or stated[0]) / stated[0]), 1) for size in stated]
    fovs = [a or b for a, b in zip(protocol.recon_fov, protocol.encoded_fov, strict=True)]
    x, y = (Axis(protocol.encoded[a], sizes[a], sizes[a], fovs[a] / sizes[a]) for a in (0, 1))
    return x, y


def depth_axis(protocol: Protocol, heads: np.ndarray, warn: Warn) -> Axis:
    """Size z. A scan is 3-D if its readouts have several partitions, whatever the header says."""
    numbers, stated = sorting.partitions_of(heads), protocol.partitions
    if not np.ptp(numbers):
        return Axis(1, 1, 1, protocol.thickness, int(numbers[0]))
    low, high, centre = int(numbers.min()), int(numbers.max()), protocol.centre_partition
    if centre is None:
        centre = stated // 2 if low <= stated // 2 <= high < stated else (low + high + 1) // 2
    size = stated
    if not -(stated // 2) <= low - centre <= high - centre <= (stated - 1) // 2:
        size = max(2 * (centre - low), 2 * (high - centre) + 1)
        warn(f"the header states {stated} partitions, but the data need {size}; using {size}")
    thickness = protocol.recon_thickness
    oversampled = size == stated and 0 < thickness < protocol.thickness
    kept = max(round(size * thickness / protocol.thickness), 1) if oversampled else size
    return Axis(size, size, kept, protocol.thickness / size, centre)


def _holding(what: str, stated: int, low: int, high: int, warn: Warn) -> int:
    """The stated size, or the one that offsets from ``low`` to ``high`` about the centre need."""
    # Scanners often count the centre one off; the single line that then sticks out is dropped.
    if -(stated // 2) - 1 <= low and high <= stated // 2:
        return stated
    needed = int(2 * max(-low, high + 1))
    warn(f"the header states {stated} {what}, but the data need {needed}; using {needed}")
    return needed


def _cartesian_axis(protocol: Protocol, axis: int, encoded: int, centre: int = 0) -> Axis:
    """Size x (axis 0) or y, so that the image has the header's FOV and pixel size."""
    stated = protocol.encoded[axis]
    fov = protocol.encoded_fov[axis]
    recon_fov = protocol.recon_fov[axis]
    wanted = protocol.recon[axis] or stated
    if fov and recon_fov and protocol.recon[axis]:
        filled = max(round(fov / recon_fov * wanted), 1)
    else:
        filled, fov = max(stated, wanted), fov or recon_fov * max(stated, wanted) / wanted
    if encoded > max(stated, filled):
        filled, wanted = encoded, round(wanted * encoded / filled)
    return Axis(encoded, filled, min(wanted, filled), fov / filled, centre)
