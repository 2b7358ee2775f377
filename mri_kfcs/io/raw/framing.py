"""From one frame's readouts to a Frame, and where its image lies. Files and streams share this."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.errors import InputError
from mri_kfcs.exam.stamps import LEAST_SHIFT, LEAST_TURN
from mri_kfcs.io.faults import MAX_SIDE, check_finite, check_frame_size
from mri_kfcs.io.orientation import LPS_TO_RAS, plane_of
from mri_kfcs.io.raw import echoes, grids, stages
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.grids import Axis
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout, Warn, ismrmrd
from mri_kfcs.io.raw.spokes import Spokes, no_trajectory, stored_points
from mri_kfcs.options.reading import ReadOptions

# Flagged lines that fill less of their range are no block, and calibrate with other frames' lines.
_DENSE = 0.8


@dataclass(frozen=True, eq=False)
class Framing:
    """How a scan's readouts are laid out. Sizes are (y, x). ``spokes`` is None if Cartesian."""

    source: str
    protocol: Protocol
    coils: int
    x: Axis
    y: Axis
    z: Axis
    spokes: Spokes | None

    @classmethod
    def fit(
        cls,
        source: str,
        protocol: Protocol,
        heads: np.ndarray,
        first: Sequence[Readout],
        options: ReadOptions,
        warn: Warn,
    ) -> Framing:
        """Work out the layout of a scan.

        ``heads`` are all imaging readouts' headers, and ``first`` the first frame's readouts.
        """
        coils, z = int(heads[0]["active_channels"]), grids.depth_axis(protocol, heads, warn)
        sorting.check_coils(source, heads, coils)
        if z.filled > MAX_SIDE:
            raise InputError(
                f"{source}: {z.filled} partitions are over {MAX_SIDE}; check its counters"
            )
        cartesian = protocol.trajectory == "cartesian"
        if cartesian:
            for name in ("matrix", "trajectory_units"):
                if getattr(options, name):
                    warn(f"--{name.replace('_', '-')} is ignored, since the scan is Cartesian")
            x, y = grids.cartesian_axes(protocol, heads, first, warn)
        else:
            x, y = grids.gridded_axes(protocol, None if options.trajectory else options.matrix)
        check_frame_size(source, coils, (y.filled, x.filled))
        flat = cls(source, protocol, coils, x, y, z, None)
        if cartesian:
            return flat
        if options.trajectory:
            first = [replace(first[0], trajectory=None)]
        elif not stored_points(first):
            raise no_trajectory(source)
        image, units = (flat.grid, flat.pixel), options.trajectory_units
        return replace(flat, spokes=Spokes.fit(source, protocol, first, image, units, warn))

    @property
    def grid(self) -> tuple[int, int]:
        """The size that is reconstructed: readout oversampling is gone, phase oversampling not."""
        return self.y.filled, self.x.kept

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.y.kept, self.x.kept

    @property
    def pixel(self) -> tuple[float, float] | None:
        """(x, y) millimetres, if known."""
        return (self.x.pixel, self.y.pixel) if self.x.pixel and self.y.pixel else None

    def planes(self, head: Any) -> np.ndarray | None:
        """(plane, 4, 4): the RAS affines of a readout's slice or slab, if it has an orientation."""
        sign = -1 if self.protocol.opposite_sign else 1
        thickness = (self.z.pixel or 1.0) * (sign if self.z.filled > 1 else 1)
        steps = sign * self.x.pixel, sign * self.y.pixel, thickness
        middle = plane_of(head, steps, self.image_shape) if self.pixel else None
        if middle is None:
            return None
        middle[:, 3] += LPS_TO_RAS @ [*self.protocol.table_position, 0]
        planes = np.repeat(middle[None], self.z.kept, axis=0)
        planes[:, :, 3] += np.outer(np.arange(self.z.kept) - self.z.kept // 2, middle[:, 2])
        return planes

    def in_other_plane(
        self, heads: np.ndarray, others: np.ndarray, shift: float = LEAST_SHIFT
    ) -> np.ndarray:
        """Tell for each readout whether it is turned, or shifted, against its one of ``others``.

        ``shift`` is the millimetres that are allowed. A spoke may state its own direction as the
        readout's, so only its normal counts.
        """

        def apart(name: str) -> np.ndarray:
            return np.asarray(np.linalg.norm(heads[name].astype(float) - others[name], axis=-1))

        in_plane = np.fmax(apart("read_dir"), apart("phase_dir"))
        turned = apart("slice_dir") if self.spokes else in_plane
        return np.asarray((turned > LEAST_TURN) | (apart("position") > shift))

    def partitions(
        self, readouts: Sequence[Readout], reference: Sequence[Readout] = ()
    ) -> Callable[[int], Frame]:
        """One time's readouts as a frame for each kz; a 2-D scan has only number 0.

        Repeated lines are averaged. ``reference`` calibrates, if no readouts of its own do.
        """
        imaging, block, embedded = self._parted(readouts, reference)
        heads = sorting.heads_of(imaging)
        rows, depths = self._rows(heads), self._depths(heads, self.z.centre)
        calibration = self._calibration(block, embedded)

        def frame(z: int) -> Frame:
            own = list(compress(imaging, depths == z))
            if self.spokes:
                return self.spokes.frame(own)
            made = self._finished(self._gathered(own, rows[depths == z]))
            return replace(made, calibration=calibration(z) if calibration else None)

        return frame

    def imaging(self, readouts: Sequence[Readout]) -> list[Readout]:
        """Those of one time's readouts that are its data."""
        return self._parted(readouts, ())[0]

    def acs(self, readouts: Sequence[Readout], reference: Sequence[Readout]) -> Frame | None:
        """The ACS lines that :meth:`partitions` gives to the frame of a 2-D scan."""
        calibration = self._calibration(*self._parted(readouts, reference)[1:])
        return calibration(0) if calibration else None

    def decoded(self, readouts: Sequence[Readout]) -> list[Readout]:
        """Imaging readouts after the stages that need no whole frame: see :meth:`assembled`."""
        sorting.check_coils(self.source, sorting.heads_of(readouts), self.coils)
        if self.spokes:
            return list(readouts)
        lines = self._lines(readouts, np.zeros(len(readouts), int))
        values = stages.lines_without_oversampling(lines, self.x.kept)
        check_finite(self.source, values, "a readout")
        return [replace(each, data=data) for each, data in zip(readouts, values, strict=True)]

    def assembled(self, decoded: Sequence[Readout]) -> Frame:
        """A 2-D frame without ACS lines, from decoded readouts. Their coils may have been mixed."""
        if self.spokes:
            return self.spokes.frame(decoded)
        nx, rows = self.x.kept, self._rows(sorting.heads_of(decoded))
        lines = [
            stages.Line(readout.data, nx // 2, row, False, readout.weight)
            for readout, row in zip(decoded, rows, strict=True)
            if 0 <= row < self.y.filled
        ]
        return stages.as_frame(stages.averaged(lines, len(decoded[0].data), nx), self.y.filled)

    def _parted(
        self, readouts: Sequence[Readout], reference: Sequence[Readout]
    ) -> tuple[list[Readout], list[Readout], bool]:
        """The imaging readouts, those that calibrate, and whether these are embedded in those."""
        data, flagged = sorting.roles_of(sorting.heads_of(readouts), self.protocol)
        imaging = list(compress(readouts, data))
        block = list(compress(readouts, flagged)) or list(reference)
        sorting.check_coils(self.source, sorting.heads_of(imaging + block), self.coils)
        return imaging, block, bool((data & flagged).any())

    def _rows(self, heads: np.ndarray) -> np.ndarray:
        """Each readout's row of the filled grid."""
        rows = sorting.lines_of(heads) - self.y.centre
        outside = (rows < -(self.y.encoded // 2) - 1) | (rows > self.y.encoded // 2)
        if outside.any() and not self.spokes:
            raise InputError(
                f"{self.source}: line {rows[outside][0] + self.y.centre} lies outside the "
                f"encoded matrix of {self.y.encoded} lines; correct the header"
            )
        return np.asarray(rows + self.y.filled // 2)

    def _depths(self, heads: np.ndarray, centre: int) -> np.ndarray:
        return np.asarray(sorting.partitions_of(heads) - centre + self.z.filled // 2)

    def _calibration(
        self, block: Sequence[Readout], embedded: bool
    ) -> Callable[[int], Frame | None] | None:
        """Assemble a frame's ACS lines.

        Embedded lines are numbered like the rest. A reference scan has a centre of its own.
        """
        if not block or self.spokes:
            return None
        heads = sorting.heads_of(block)
        lines, space = sorting.lines_of(heads), int(heads[0]["encoding_space_ref"])
        if len(np.unique(lines)) < _DENSE * (np.ptp(lines) + 1):
            return None
        own, line, depth = self.protocol.in_space(space), self.y.centre, self.z.centre
        if not embedded:
            strengths = echoes.echo_strengths(block)
            line = line if space == self.protocol.space else own.centre_line or own.encoded[1] // 2
            line = echoes.reference_centre(line, lines, strengths)
            depth = echoes.reference_centre(depth, sorting.partitions_of(heads), strengths)
        rows, depths = lines - line + self.y.filled // 2, self._depths(heads, depth)
        fovs = zip(own.encoded_fov, self.protocol.encoded_fov, strict=True)
        ratios = [theirs / ours if theirs and ours else 1.0 for theirs, ours in fovs]

        def frame(z: int) -> Frame | None:
            if z not in depths:
                return None
            gathered = self._gathered(list(compress(block, depths == z)), rows[depths == z])
            return self._finished(stages.respaced(gathered, self.y.filled, *ratios))

        return frame

    def _gathered(self, readouts: Sequence[Readout], rows: np.ndarray) -> stages.Rows:
        gathered = stages.averaged(self._lines(readouts, rows), self.coils, self.x.filled)
        check_finite(self.source, gathered.values, "a readout")
        return gathered

    def _lines(self, readouts: Sequence[Readout], rows: np.ndarray) -> list[stages.Line]:
        """The readouts whose rows lie on the grid, running forwards and centred."""
        heads, lines = sorting.heads_of(readouts), []
        backwards = sorting.has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
        centres = sorting.centre_samples(heads) - (backwards & ~sorting.is_mirrored(heads))
        for readout, centre, row, flip in zip(readouts, centres, rows, backwards, strict=True):
            if 0 <= row < self.y.filled:
                line = stages.Line(readout.data, centre, row, flip, readout.weight)
                kept = stages.kept_samples(readout.head, self.protocol.spoilt_samples)
                line = stages.forwards(stages.without_discarded(line, kept))
                lines.append(stages.centred(line, self.x.filled))
        return lines

    def _finished(self, rows: stages.Rows) -> Frame:
        return stages.as_frame(stages.without_oversampling(rows, self.x.kept), self.y.filled)
