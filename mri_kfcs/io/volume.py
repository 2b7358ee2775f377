"""3-D k-space over time, as planes that can be filtered one by one.

A Fourier transform along a fully sampled axis leaves independent 2-D problems, with the same noise
in each. The filter wants one plane at all times, but the transform all planes at one time, so the
transformed samples wait in a temporary file. Memory holds the measured samples of one 3-D frame.
"""

from __future__ import annotations

import functools
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Geometry, Label, Restack, Scan
from mri_kfcs.errors import InputError, OutputError
from mri_kfcs.io.faults import note

_NAMES = "kz", "ky", "kx"
# The share of an axis' samples that may be missing, since a measured value can be exactly zero.
_STRAY_ZEROS = 0.005
# Half the slice resolution with partial Fourier still measures this share of an axis.
_LEAST_SHARE = 0.3


def decouple(scan: Scan) -> Scan:
    """The planes of a scan whose slices are the kz partitions of one volume after another.

    ``details["partitions"]`` counts those of a volume, and ``details["partitions_kept"]`` the
    central slices that are wanted of it, if not all. The scan's geometry is that of the result.
    """
    depth = scan.details["partitions"]
    encoded = depth, *scan.grid
    kept = scan.details.get("partitions_kept", depth), *(scan.image_shape or scan.grid)
    axis, share = _whole_axis(scan, depth)
    if share < 1:
        note(scan, f"only {share:.0%} of {_NAMES[axis]} is measured; the rest is taken as zero")
    volumes, planes = scan.slices // depth, kept[axis]
    window = fourier.centre_window(encoded[axis], planes)
    spool = functools.cache(lambda: _Spool(scan, depth, axis, window))

    def load_frame(index: int, time: int) -> Frame:
        frame = spool().frame(index // planes, time, index % planes)
        return _emptied(frame) if scan.load_maps and is_air(index) else frame

    @functools.lru_cache(1)
    def maps_of(volume: int) -> np.ndarray:
        assert scan.load_maps
        found = [scan.load_maps(volume * depth + z) for z in range(depth)]
        if any(maps.ndim == 4 for maps in found):
            found = [maps if maps.ndim == 4 else np.stack([maps, 0 * maps]) for maps in found]
        return np.stack(found, axis=-3)

    def given_maps(index: int) -> np.ndarray:
        assert scan.load_maps
        volume, plane = index // planes, window.start + index % planes
        if not axis:
            return scan.load_maps(volume * depth + plane)
        return maps_of(volume).take(plane, axis - 3)

    # Maps that are cropped to the body leave nothing to reconstruct in a plane beyond it.
    is_air = functools.cache(lambda index: not given_maps(index).any())

    def load_maps(index: int) -> np.ndarray:
        return np.ones_like(given_maps(index)) if is_air(index) else given_maps(index)

    details = {**scan.details, "decoupled_along": _NAMES[axis]}
    if planes < depth and not axis:
        used = np.arange(scan.slices).reshape(volumes, depth)[:, window].ravel().tolist()
        details |= {"slices_stored": scan.slices, "slices_used": used}
    geometry = replace(scan.geometry, volume=True)
    grid, shape = _without(encoded, axis), _without(kept, axis)
    slices = tuple(range(volumes * kept[0]))
    return replace(
        scan,
        slices=volumes * planes,
        grid=grid,
        image_shape=None if shape == grid else shape,
        load_frame=load_frame,
        load_maps=scan.load_maps and load_maps,
        noise=None if scan.noise is None else scan.noise * share**0.5,
        geometry=_across(geometry, axis, volumes, kept) if axis else geometry,
        restack=Restack(axis, encoded[axis], planes, slices, geometry) if axis else None,
        details=details,
    )


def _emptied(frame: Frame) -> Frame:
    if frame.trajectory is None:
        return Frame.from_kspace(np.zeros_like(frame.kspace))
    return Frame(frame.kspace[:, :0], trajectory=frame.trajectory[:0])


def _without(sizes: tuple[int, ...], axis: int) -> tuple[int, int]:
    rows, columns = (size for at, size in enumerate(sizes) if at != axis)
    return rows, columns


def _partitions(scan: Scan, depth: int, volume: int, time: int) -> Iterator[Frame]:
    return (scan.load_frame(volume * depth + z, time) for z in range(depth))


def _whole_axis(scan: Scan, depth: int) -> tuple[int, float]:
    """Which of (kz, ky, kx) is sampled best in every frame, and the share of it that is."""
    shares = np.ones(3)
    for volume, time in np.ndindex(scan.slices // depth, scan.frames):
        mask, cartesian = _sampling(scan.source, _partitions(scan, depth, volume, time))
        if mask.any():
            found = [_share(mask, axis) if cartesian or not axis else 0 for axis in range(3)]
            shares = np.minimum(shares, found)
    axis = max((0, 2, 1), key=shares.__getitem__)
    if shares[axis] < _LEAST_SHARE:
        raise InputError(
            f"{scan.source}: no axis of this 3-D k-space is fully sampled, so it cannot be split "
            "into planes; check its axes, or use a 3-D reconstruction such as BART's pics"
        )
    return axis, float(shares[axis])


def _sampling(source: str, partitions: Iterable[Frame]) -> tuple[np.ndarray, bool]:
    """A frame's (kz, y, x) mask, or for a trajectory (kz, 1, 1), and whether it is the former."""
    masks, points = {}, None
    for z, frame in enumerate(partitions):
        if not frame.samples:
            continue
        masks[z] = np.ones((1, 1), bool) if frame.mask is None else frame.mask
        points = frame.trajectory if points is None else points
        own = np.asarray(frame.trajectory)
        if points is not None and (own.shape != points.shape or abs(own - points).max() > 1e-4):
            raise InputError(
                f"{source}: the partitions of this 3-D scan have different trajectories, so kz is "
                "not fully sampled; use a 3-D reconstruction such as BART's pics"
            )
    mask = np.zeros((z + 1, *next((each.shape for each in masks.values()), (1, 1))), bool)
    for z, each in masks.items():
        mask[z] = each
    return mask, points is None


def _share(mask: np.ndarray, axis: int) -> float:
    """How much of the axis each measured line along it covers in one run through the centre.

    That is 0 if they have gaps.
    """
    lines = np.moveaxis(mask, axis, 0)[:, mask.any(axis)]
    first, last = np.flatnonzero(lines.any(axis=1))[[0, -1]]
    run = lines[first : last + 1]
    central = len(run) > 1 and first <= len(lines) // 2 <= last
    return len(run) / len(lines) if central and run.mean() >= 1 - _STRAY_ZEROS else 0.0


@dataclass(frozen=True, eq=False)
class _Block:
    """Where a frame's (plane, coil, sample) values are, and what its planes have in common."""

    offset: int
    shape: tuple[int, ...]
    mask: np.ndarray | None
    trajectory: np.ndarray | None
    averages: float


class _Spool:
    """Every frame's planes, in a file that vanishes with this object."""

    def __init__(self, scan: Scan, depth: int, axis: int, window: slice) -> None:
        self._axis, self._window = axis, window
        self._blocks: dict[tuple[int, int], list[_Block]] = {}
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for volume, time in np.ndindex(scan.slices // depth, scan.frames):
                imaging, reference = _Measured(depth), _Measured(depth)
                for z, frame in enumerate(_partitions(scan, depth, volume, time)):
                    imaging.add(z, frame)
                    if frame.calibration is not None:
                        reference.add(z, frame.calibration)
                both = (imaging, reference) if reference.parts else (imaging,)
                self._blocks[volume, time] = [self._write(each) for each in both]
            self._file.flush()
        except OSError as error:
            raise OutputError(
                f"{scan.source}: its planes cannot be kept in {tempfile.gettempdir()} "
                f"({error.strerror}); set TMPDIR to a folder with room for the scan"
            ) from error

    def _write(self, measured: _Measured) -> _Block:
        lines, mask = measured.lines(self._axis)
        for coil in range(lines.shape[1]):
            lines[:, coil] = fourier.to_images(lines[:, coil], (0,))
        planes, offset, like = lines[self._window], self._file.tell(), measured.like
        self._file.write(planes.data)
        return _Block(offset, planes.shape, mask, like.trajectory, like.averages)

    def frame(self, volume: int, time: int, plane: int) -> Frame:
        """Read one plane at one time, with its reference scan if it has one."""
        frame, *reference = (self._read(block, plane) for block in self._blocks[volume, time])
        return replace(frame, calibration=reference[0]) if reference else frame

    def _read(self, block: _Block, plane: int) -> Frame:
        _, coils, samples = block.shape
        values = np.zeros((coils, samples), np.complex64)
        if samples:
            values[:] = np.memmap(self._file, np.complex64, "r", block.offset, block.shape)[plane]
        if block.mask is None:
            assert block.trajectory is not None
            kspace = values.reshape(coils, *block.trajectory.shape[:2])
        else:
            kspace = np.zeros((coils, *block.mask.shape), np.complex64)
            kspace[:, block.mask] = values
        return Frame(kspace, block.mask, block.trajectory, averages=block.averages)


class _Measured:
    """One 3-D frame without its zeros. ``like`` is a partition with samples, if any has them."""

    like: Frame

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self.parts: dict[int, tuple[np.ndarray | None, np.ndarray]] = {}

    def add(self, z: int, frame: Frame) -> None:
        """Keep the measured samples of the partition ``z``."""
        if frame.samples or not self.parts:
            self.like = frame
        if frame.samples:
            where = slice(None) if frame.mask is None else frame.mask.ravel()
            self.parts[z] = frame.mask, frame.kspace.reshape(len(frame.kspace), -1)[:, where]

    def lines(self, axis: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The measured lines along an axis as (position, coil, line), and their mask across it."""
        coils, *grid = self.like.kspace.shape
        if self.like.mask is None:
            lines = np.zeros((self._depth, coils, self.like.samples), np.complex64)
            for z, (_, values) in self.parts.items():
                lines[z] = values
            return lines, None
        whole = np.zeros((self._depth, *grid), bool)
        for z, (mask, _) in self.parts.items():
            whole[z] = mask
        across = np.asarray(whole.any(axis))
        numbers = np.cumsum(across).reshape(across.shape) - 1
        lines = np.zeros((whole.shape[axis], coils, np.count_nonzero(across)), np.complex64)
        for z, (_, values) in self.parts.items():
            at = [np.full(values.shape[1], z), *np.nonzero(whole[z])]
            along = at.pop(axis)
            lines[along, :, numbers[tuple(at)]] = values.T
        return lines, across


def _across(geometry: Geometry, axis: int, volumes: int, kept: tuple[int, ...]) -> Geometry:
    """The geometry of planes across y (axis 1) or x (axis 2), whose rows run along z."""
    columns, count = ([0, 2, 1] if axis == 1 else [1, 2, 0]), kept[axis]
    size = geometry.voxel_size and tuple(geometry.voxel_size[at] for at in columns)
    firsts = [volume * kept[0] for volume in range(volumes)]
    labels = geometry.labels and tuple(
        Label(label.slice * count + plane, label.contrast, label.set)
        for label in map(geometry.label, firsts)
        for plane in range(count)
    )
    affine = planes = None
    if geometry.affine is not None:
        stacks = [Geometry(affine=geometry.plane(first)[:, [*columns, 3]]) for first in firsts]
        planes = np.array([stack.plane(plane) for stack in stacks for plane in range(count)])
        affine = planes[0]
    return replace(geometry, voxel_size=size, affine=affine, planes=planes, labels=labels)  # type: ignore[arg-type]
