"""Put one frame's readouts on the grid, and place its image. Files and streams share this."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.errors import InputError
from mri_kfcs.exam import LEAST_SHIFT, LEAST_TURN
from mri_kfcs.io.faults import MAX_SIDE, check_finite, check_frame_size
from mri_kfcs.io.orientation import LPS_TO_RAS, plane_of
from mri_kfcs.io.raw import echoes, grids, stages
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.grids import Axis
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout, Warn
from mri_kfcs.io.raw.spokes import Spokes
from mri_kfcs.io.trajectory import Extent
from mri_kfcs.options.reading import ReadOptions

# Flagged lines that fill less of their range are no block, and calibrate with other frames' lines.
_DENSE = 0.8


@dataclass(frozen=True, eq=False)
class Framing:
    """The grid of a scan, which turns readouts into frames.

    Attributes:
        source: The scan's name, for messages.
        protocol: What its header states.
        coils: The number of receiver channels.
        x, y, z: The sizes along the readout, the phase encoding and the slice.
        spokes: How non-Cartesian readouts are placed. None for a Cartesian scan.
    """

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
        coils = int(heads[0]["active_channels"])
        z = grids.depth_axis(protocol, heads, warn)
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
        extent = Extent(flat.grid, flat.pixel)
        if options.trajectory:  # The positions come from another file, once the scan is open.
            return replace(flat, spokes=Spokes(source, protocol, coils, extent, None))
        spokes = Spokes.fit(source, protocol, first, extent, options.trajectory_units, warn)
        return replace(flat, spokes=spokes)

    @property
    def grid(self) -> tuple[int, int]:
        """The (y, x) size that is reconstructed. It has phase oversampling, but none along x."""
        return self.y.filled, self.x.kept

    @property
    def image_shape(self) -> tuple[int, int]:
        """The (y, x) size that is kept of the reconstructed image."""
        return self.y.kept, self.x.kept

    @property
    def pixel(self) -> tuple[float, float] | None:
        """(x, y) millimetres, if known."""
        return (self.x.pixel, self.y.pixel) if self.x.pixel and self.y.pixel else None

    def planes(self, head: Any) -> np.ndarray | None:
        """Place a readout's slice or slab: RAS affines (plane, 4, 4), or None if not stated."""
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
        """Make frames of one time's readouts. Repeated lines are averaged.

        Args:
            readouts: Its imaging readouts and its ACS lines.
            reference: A reference scan, which calibrates if none of its own readouts do.

        Returns:
            A function that gives the frame of a kz partition. A 2-D scan has only number 0.
        """
        imaging, block, embedded = self._parted(readouts, reference)
        heads = sorting.heads_of(imaging)
        rows = self._rows(heads)
        depths = self._depths(heads, self.z.centre)
        calibration = self._calibration(block, embedded)

        def frame(z: int) -> Frame:
            own = list(compress(imaging, depths == z))
            if self.spokes:
                return self.spokes.frame(own)
            made = self._finished(self._gathered(own, rows[depths == z]))
            return replace(made, calibration=calibration(z) if calibration else None)

        return frame

    def imaging(self, readouts: Sequence[Readout]) -> list[Readout]:
        """Pick those of one time's readouts that are its data."""
        return self._parted(readouts, ())[0]

    def acs(self, readouts: Sequence[Readout], reference: Sequence[Readout]) -> Frame | None:
        """Assemble the ACS lines that :meth:`partitions` gives to the frame of a 2-D scan."""
        calibration = self._calibration(*self._parted(readouts, reference)[1:])
        return calibration(0) if calibration else None

    def decoded(self, readouts: Sequence[Readout]) -> list[Readout]:
        """Pass imaging readouts through the stages that need no whole frame.

        A live stream does so as they arrive, and :meth:`assembled` then makes the frame.
        """
        sorting.check_coils(self.source, sorting.heads_of(readouts), self.coils)
        if self.spokes:
            return list(readouts)
        lines = stages.centred(readouts, self.protocol.spoilt_samples, self.x.filled)
        values = stages.lines_without_oversampling(lines, self.x.kept)
        check_finite(self.source, values, "a readout")
        return [replace(each, data=data) for each, data in zip(readouts, values, strict=True)]

    def assembled(self, decoded: Sequence[Readout]) -> Frame:
        """Make a 2-D frame, without ACS lines, of decoded readouts. Their coils may be mixed."""
        if self.spokes:
            return self.spokes.frame(decoded)
        rows = self._rows(sorting.heads_of(decoded))
        shape = len(decoded[0].data), *self.grid
        return stages.as_frame(stages.averaged(decoded, rows, shape), self.y.filled)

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
        lines = sorting.lines_of(heads)
        space = int(heads[0]["encoding_space_ref"])
        if len(np.unique(lines)) < _DENSE * (np.ptp(lines) + 1):
            return None
        own = self.protocol.in_space(space)
        line = self.y.centre
        depth = self.z.centre
        if not embedded:
            strengths = echoes.echo_strengths(block)
            line = line if space == self.protocol.space else own.centre_line or own.encoded[1] // 2
            line = echoes.reference_centre(line, lines, strengths)
            depth = echoes.reference_centre(depth, sorting.partitions_of(heads), strengths)
        rows = lines - line + self.y.filled // 2
        depths = self._depths(heads, depth)
        fovs = zip(own.encoded_fov, self.protocol.encoded_fov, strict=True)
        ratios = [theirs / ours if theirs and ours else 1.0 for theirs, ours in fovs]

        def frame(z: int) -> Frame | None:
            if z not in depths:
                return None
            gathered = self._gathered(list(compress(block, depths == z)), rows[depths == z])
            return self._finished(stages.respaced(gathered, self.y.filled, *ratios))

        return frame

    def _gathered(self, readouts: Sequence[Readout], rows: np.ndarray) -> stages.Rows:
        lines = stages.centred(readouts, self.protocol.spoilt_samples, self.x.filled)
        gathered = stages.averaged(lines, rows, (self.coils, self.y.filled, self.x.filled))
        check_finite(self.source, gathered.values, "a readout")
        return gathered

    def _finished(self, rows: stages.Rows) -> Frame:
        return stages.as_frame(stages.without_oversampling(rows, self.x.kept), self.y.filled)
