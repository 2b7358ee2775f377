"""NLINV's forward model: how its images and maps give the samples at the centre of k-space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_kfcs.kernels import bilinear, lines, planes
from mri_kfcs.kernels.simd import LANES

Factors = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Acs:
    """The samples at the centre of k-space that NLINV fits, in groups of frames.

    Attributes:
        values: Complex (group, line, coil, column).
        measured: (group, line, 1, column or 1), True where there is a sample.
        lines: (group, line), each line's frequency in cycles per FOV.
        rows: The pixels of the fitted image across the FOV, along y.
        places: (x,), where that image's columns lie, in FOVs from its middle.
        along_x: (x, column), the Fourier transform along x, if the columns of ``values`` are
            frequencies. None if they are the image's own.
    """

    values: np.ndarray
    measured: np.ndarray
    lines: np.ndarray
    rows: int
    places: np.ndarray
    along_x: np.ndarray | None = None


class NlinvOperator:
    """NLINV's bilinear model P F (maps · image), by its derivative and that one's adjoint.

    Images and maps are in the kernels' blocks, with ``margin`` rows beyond each end of the FOV.
    Samples are real (group, coil, line, 2, column), as are ``values``, the ACS's own.
    """

    def __init__(self, centre: Acs, margin: int) -> None:
        ny, nx, groups = centre.rows, len(centre.places), len(centre.lines)
        plans = [lines.plan_lines(ny, margin, each + ny // 2) for each in centre.lines]
        stacked = lines.LinePlan(*map(np.array, zip(*plans, strict=True)))
        self._plan = margin, stacked, lines.scratch_for(ny + 2 * margin, 1)
        order, spare = (np.arange(groups)[:, None], stacked.ranks), -nx % LANES
        values = centre.values[order].swapaxes(1, 2)
        measured = np.broadcast_to(centre.measured[order].swapaxes(1, 2), values.shape)
        pairs = np.stack([values.real, values.imag], -2), np.stack([measured, measured], -2)
        self._along_x = None
        if centre.along_x is None:
            pairs = _widened(pairs[0], spare), _widened(pairs[1], spare)
        else:
            waves = _widened(centre.along_x.T, spare).T
            self._along_x = np.block([[waves.real, waves.imag], [-waves.imag, waves.real]])
        self.values, self._measured = pairs[0], pairs[1].astype(np.float32, "C")
        self._lines = planes.empty(*values.shape[:3], 2, nx + spare)

    def change(self, factors: Factors, changes: Factors) -> np.ndarray:
        """Give the samples' change, to first order, for these ``changes`` of (images, maps)."""
        samples = self._lines
        bilinear.sample_change(*factors, *changes, *self._plan, samples)
        if self._along_x is not None:
            samples = samples.reshape(-1, len(self._along_x)) @ self._along_x
        return np.asarray(samples.reshape(self.values.shape) * self._measured)

    def adjoint(self, factors: Factors, samples: np.ndarray) -> Factors:
        """Apply the adjoint of ``change`` to samples, which are zero where none is measured."""
        if self._along_x is not None:
            samples = samples.reshape(-1, self._along_x.shape[1]) @ self._along_x.T
        changes = planes.zeros(*factors[0].shape), planes.zeros(*factors[1].shape)
        bilinear.sample_adjoint(*factors, *changes, *self._plan, samples.reshape(self._lines.shape))
        return changes


def _widened(values: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, columns)])
