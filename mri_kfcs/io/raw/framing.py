"""From one frame's readouts to a Frame, and where its image lies. Files and streams share this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.errors import InputError
from mri_kfcs.io.faults import check_finite, check_frame_size, warn
from mri_kfcs.io.orientation import plane_of
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import stages
from mri_kfcs.io.raw.protocol import Protocol, three_dimensional
from mri_kfcs.io.raw.readouts import Readout, ismrmrd
from mri_kfcs.io.trajectory import detect_units, to_cycles


@dataclass(frozen=True)
class Framing:
    """How a scan's readouts are laid out. Sizes are (y, x).

    filled: the k-space grid that readouts are put on. image_shape: the part of its image to keep.
    encoded: the size within which samples are expected. pixel: (x, y) millimetres, if known.
    """

    source: str
    protocol: Protocol
    coils: int
    encoded: tuple[int, int]
    filled: tuple[int, int]
    image_shape: tuple[int, int]
    pixel: tuple[float, float] | None
    centre_line: int
    units: str | None = None

    @classmethod
    def fit(cls, source: str, protocol: Protocol, heads: np.ndarray, notes: list[str]) -> Framing:
        """Follow the header, except where the imaging readouts' ``heads`` contradict it."""
        protocol.check_supported(source)
        if len(np.unique(heads["idx"]["kspace_encode_step_2"])) > 1:
            raise three_dimensional(source)
        coils, (nx, ny) = int(heads[0]["active_channels"]), protocol.encoded
        centre = protocol.centre_line or ny // 2
        if protocol.trajectory == "cartesian":
            lines = heads["idx"]["kspace_encode_step_1"].astype(int)
            if protocol.centre_line is None and lines.max() >= ny:
                centre = (int(lines.max()) + 1) // 2
            middle, samples = _centre_samples(heads), heads["number_of_samples"].astype(int)
            first, last = (
                heads["discard_pre"] - middle,
                samples - heads["discard_post"] - 1 - middle,
            )
            nx = _holding(source, notes, "samples", nx, int(first.min()), int(last.max()))
            ny = _holding(source, notes, "lines", ny, lines.min() - centre, lines.max() - centre)
        (filled_x, kept_x, dx), (filled_y, kept_y, dy) = (
            _axis(protocol, axis, size) for axis, size in enumerate((nx, ny))
        )
        check_frame_size(source, coils, (filled_y, filled_x))
        pixel = (dx, dy) if dx and dy else None
        return cls(
            source, protocol, coils, (ny, nx), (filled_y, filled_x), (kept_y, kept_x), pixel, centre
        )

    @property
    def cartesian(self) -> bool:
        return self.protocol.trajectory == "cartesian"

    @property
    def grid(self) -> tuple[int, int]:
        """The size that is reconstructed: readout oversampling is gone, phase oversampling not."""
        return (self.filled[0], self.image_shape[1]) if self.cartesian else self.image_shape

    def with_units(self, readouts: Sequence[Readout], units: str | None) -> Framing:
        """Settle the trajectory's units from a frame's readouts, unless they are given."""
        points = [each.trajectory[:, :2] for each in readouts if each.trajectory is not None]
        if self.cartesian or not points:
            return self
        return replace(self, units=units or detect_units(self.source, np.concatenate(points)))

    def frame(self, readouts: Sequence[Readout], reference: Sequence[Readout] = ()) -> Frame:
        """Assemble imaging and calibration readouts. Repeated lines are averaged.

        ``reference`` calibrates the frame if it has no such lines of its own.
        """
        data, calibrating = sorting.roles_of(sorting.heads_of(readouts), self.protocol)
        imaging, lines = list(compress(readouts, data)), list(compress(readouts, calibrating))
        lines = lines or list(reference)
        sorting.check_coils(self.source, sorting.heads_of(imaging + lines), self.coils)
        if not self.cartesian:
            return self._spokes(imaging)
        return replace(self._lines(imaging), calibration=self._lines(lines) if lines else None)

    def plane(self, head: Any) -> np.ndarray | None:
        """The RAS affine of the image of a readout's slice, if the readout has an orientation."""
        if not self.pixel:
            return None
        sign = -1 if self.protocol.opposite_sign else 1
        steps = sign * self.pixel[0], sign * self.pixel[1], self.protocol.thickness or 1.0
        return plane_of(head, steps, self.image_shape)

    def _kept(self, head: Any) -> slice:
        return stages.kept_samples(head, self.protocol.spoilt_samples)

    def _lines(self, readouts: Sequence[Readout]) -> Frame:
        (ny, width), heads = self.filled, sorting.heads_of(readouts)
        backwards, lines = sorting.has_flag(heads, ismrmrd.ACQ_IS_REVERSE), []
        for readout, centre, row, flip in zip(
            readouts, _centre_samples(heads), self._rows(heads), backwards, strict=True
        ):
            if 0 <= row < ny:
                line = stages.forwards(stages.Line(readout.data, centre, row, flip))
                line = stages.without_discarded(line, self._kept(readout.head))
                lines.append(stages.centred(line, width))
        rows = stages.averaged(lines, self.coils, width)
        check_finite(self.source, rows.values, "a readout")
        return stages.as_frame(stages.without_oversampling(rows, self.grid[1]), ny)

    def _rows(self, heads: np.ndarray) -> np.ndarray:
        """Each readout's row of the filled grid."""
        rows = heads["idx"]["kspace_encode_step_1"].astype(int) - self.centre_line
        outside = (rows < -(self.encoded[0] // 2) - 1) | (rows > self.encoded[0] // 2)
        if outside.any():
            raise InputError(
                f"{self.source}: line {rows[outside][0] + self.centre_line} lies outside the "
                f"encoded matrix of {self.encoded[0]} lines; correct the header"
            )
        return np.asarray(rows + self.filled[0] // 2)

    def _spokes(self, readouts: Sequence[Readout]) -> Frame:
        """Readouts in their order. Without stored positions the frame has no trajectory yet."""
        if not readouts:
            return Frame(
                np.zeros((self.coils, 0, 0), np.complex64),
                trajectory=np.zeros((0, 0, 2), np.float32),
            )
        parts = [each.data[:, self._kept(each.head)] for each in readouts]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{self.source}: its readouts differ in length; split the scan")
        kspace = check_finite(self.source, np.stack(parts, axis=1), "a readout")
        points = [
            each.trajectory[self._kept(each.head), :2]
            for each in readouts
            if each.trajectory is not None and each.trajectory.shape[1] > 1
        ]
        if self.units is None or len(points) < len(readouts):
            return Frame(kspace)
        return Frame(
            kspace, trajectory=to_cycles(self.source, np.stack(points), self.units, self.grid)
        )


def no_trajectory(source: str) -> InputError:
    return InputError(f"{source}: it is not Cartesian and stores no trajectory; give --trajectory")


def _centre_samples(heads: np.ndarray) -> np.ndarray:
    """A centre of 0 is a field left unset: a Cartesian readout never starts at k = 0."""
    return np.where(
        heads["center_sample"], heads["center_sample"], heads["number_of_samples"] // 2
    ).astype(int)


def _holding(source: str, notes: list[str], what: str, stated: int, low: int, high: int) -> int:
    """The stated size, or the one that offsets from ``low`` to ``high`` about the centre need."""
    # Scanners often count the centre one off; the single line that then sticks out is dropped.
    if -(stated // 2) - 1 <= low and high <= stated // 2:
        return stated
    needed = int(2 * max(-low, high + 1))
    warn(
        source,
        notes,
        f"the header states {stated} {what}, but the data need {needed}; using {needed}",
    )
    return needed


def _axis(protocol: Protocol, axis: int, encoded: int) -> tuple[int, int, float]:
    """Along x (0) or y (1): the size to fill, the size to keep, and the pixel size or 0."""
    stated, fov, wanted_fov = (
        protocol.encoded[axis],
        protocol.encoded_fov[axis],
        protocol.recon_fov[axis],
    )
    wanted = protocol.recon[axis] or stated
    if protocol.trajectory != "cartesian":
        wanted = protocol.recon[axis] or protocol.encoded[0]
        return wanted, wanted, (wanted_fov or fov) / wanted
    if fov and wanted_fov and protocol.recon[axis]:
        filled = max(round(fov / wanted_fov * wanted), 1)
    else:
        filled, fov = max(stated, wanted), fov or wanted_fov * max(stated, wanted) / wanted
    if encoded > max(stated, filled):
        filled, wanted = encoded, round(wanted * encoded / filled)
    return filled, min(wanted, filled), fov / filled
