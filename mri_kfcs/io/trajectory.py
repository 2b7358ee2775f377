"""Non-Cartesian scans: the units of a trajectory, the image size, and cutting into frames."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Frame, Geometry, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import ArrayView
from mri_kfcs.io.faults import warn
from mri_kfcs.io.selection import select, with_planes
from mri_kfcs.options.reading import ReadOptions

_EDGES = {"cycles": 0.5, "radians": np.pi, "unit": 1.0}
_MILLIMETRES = {"1/mm": 1.0, "1/m": 1000.0}
# How far past the edge of k-space a sample may lie: gradient delays move the last few.
_OVERSHOOT = 1.1
# A trajectory that ends within this share of where a unit has its edge is taken to be in that unit.
_MATCH = 0.07
# Matches within this share are equally good, since a spoke may stop a sample short of the edge.
_EXACT = 0.02
# One that ends before this share of the edge is likely in another unit.
_SHORT = 0.8


@dataclass(frozen=True)
class Extent:
    """What is known of the image, from which a trajectory's unit can be told.

    Attributes:
        grid: Its (y, x) size.
        pixel: Its (x, y) pixel in millimetres.
        share: The share of the grid's k-space that a raw file's encoded matrix covers.
        encoded: That matrix's size along x.
        stated_share: The share that it covers of the image that the header asks for.
    """

    grid: tuple[int, int] | None = None
    pixel: tuple[float, float] | None = None
    share: float = 1.0
    encoded: int = 0
    stated_share: float = 1.0

    def units(self) -> list[Units]:
        """List the units that this much knowledge can tell, the usual ones first."""
        found = [Units(name, edge) for name, edge in _EDGES.items()]
        found.append(Units("cycles", 0.5 * self.stated_share))
        if self.grid:
            found.append(Units("grid", self.share * self.grid[1] / 2))
        if self.encoded:
            found.append(Units("encoded", self.encoded / 2))
        if self.pixel:
            edge = 0.5 * self.share / self.pixel[0]
            found += [Units(name, length * edge) for name, length in _MILLIMETRES.items()]
        return found


@dataclass(frozen=True)
class Units:
    """A unit of k-space positions.

    ``edge`` is the value at which the encoded k-space ends along x.
    """

    name: str
    edge: float

    def frame(self, source: str, kspace: np.ndarray, points: np.ndarray, extent: Extent) -> Frame:
        """Make a non-Cartesian frame, whose trajectory is in cycles per pixel of the ``extent``.

        ``kspace`` is (coil, readout, sample), and ``points`` (readout, sample, 2) in this unit.
        An image that is coarser than the encoded matrix leaves out the outer samples.
        """
        assert extent.grid
        (ny, nx), aspect = extent.grid, 1.0
        if self.name in ("grid", "encoded"):
            aspect = nx / ny
        elif self.name in _MILLIMETRES and extent.pixel:
            aspect = extent.pixel[1] / extent.pixel[0]
        cycles = (points * (np.array([1, aspect]) * 0.5 / self.edge)).astype(np.float32)
        if not abs(cycles).max(initial=0) <= 0.5 * _OVERSHOOT:
            raise InputError(
                f"{source}: in {self.name} units the trajectory lies outside the k-space of a {nx} "
                f"x {ny} image; check --trajectory-units, --matrix and the maps' size"
            )
        cycles *= extent.share
        if extent.share <= 1.001:
            return Frame(kspace, trajectory=cycles)
        inner = (np.linalg.norm(cycles, axis=-1) <= 0.5001).all(axis=0)
        if not inner.any():
            raise InputError(f"{source}: no readout fits an image of {nx} pixels; raise --matrix")
        return Frame(kspace[..., inner], trajectory=cycles[:, inner])


def find_units(
    source: str, points: np.ndarray, given: str | None, extent: Extent, warn: Callable[[str], None]
) -> Units:
    """Find the units of a trajectory.

    Unless they are ``given``, those in which (..., 2) ``points`` end at the edge of k-space.
    """
    reaches = (
        float(abs(points).max(initial=0)),
        float(np.linalg.norm(points, axis=-1).max(initial=0)),
    )
    known = extent.units()

    def misfit(units: Units) -> float:
        return max(min(abs(reach / units.edge - 1) for reach in reaches), _EXACT)

    if given is None:
        best = min((units for units in known if units.name != "unit"), key=misfit)
        if misfit(best) < _MATCH:
            return best
    name = given or _by_reach(source, reaches[0])
    if name == "grid" and not extent.grid:
        known.append(Units(name, max(math.ceil(reaches[0] - 1e-3), 1)))
    units = next((units for units in known if units.name == name), None)
    if units is None:
        needed = "a raw file's header" if name == "encoded" else "the pixel size, --voxel-size"
        raise InputError(f"{source}: a trajectory in {name} units needs {needed}")
    if given is None and name == "cycles" and reaches[1] < _SHORT * units.edge:
        warn(
            f"the trajectory ends at {reaches[1]:.3g}, and is taken for cycles, which end at "
            "0.5; if it is in 1/mm, give --trajectory-units and, for an array, --voxel-size"
        )
    return units


def _by_reach(source: str, reach: float) -> str:
    if 0 < reach <= 0.5 * _OVERSHOOT:
        return "cycles"
    if 2.5 < reach <= np.pi * _OVERSHOOT:
        return "radians"
    if 4 < reach < math.inf:
        return "grid"
    raise InputError(
        f"{source}: the trajectory reaches {reach:.3g}, which tells no unit; give "
        "--trajectory-units cycles, radians, grid, unit, 1/m or 1/mm"
    )


def with_trajectory(
    scan: Scan, view: ArrayView, options: ReadOptions, grid: tuple[int, int] | None
) -> Scan:
    """Give the scan's readouts the positions in ``view``. ``grid`` is the image size, if known."""
    source, notes = view.array.source, list(scan.details.get("warnings", ()))
    note = functools.partial(warn, source, notes)

    def points_of(slice_index: int, time: int) -> np.ndarray:
        return view.take(slice_index, time)[0, ..., None].view(np.float32)

    first = np.concatenate([points_of(0, time) for time in range(min(view.sizes["t"], 64))])
    stated = ReadOptions(voxel_size=options.voxel_size)
    voxel = select(source, notes, (1, 1), scan.geometry, stated).geometry.voxel_size
    grid = (options.matrix, options.matrix) if options.matrix else grid
    encoded = scan.details.get("encoded_matrix", (0,))[0]
    extent = Extent(grid, voxel and voxel[:2], encoded=encoded)
    units = find_units(source, first, options.trajectory_units, extent, note)
    if grid is None:
        side = _image_side(source, first, units, note)
        grid = side, side
    extent = replace(extent, grid=grid)

    def load_frame(slice_index: int, time: int) -> Frame:
        kspace, points = scan.load_frame(slice_index, time).kspace, points_of(slice_index, time)
        if not kspace.size:
            return Frame(kspace, trajectory=np.zeros((0, 0, 2), np.float32))
        if kspace.shape[1:] != points.shape[:2]:
            raise InputError(f"{source}: it does not fit frame {time}; give this scan's trajectory")
        measured = kspace.any(axis=(0, 2))
        return units.frame(source, kspace[:, measured], points[measured], extent)

    geometry = _regridded(scan, grid, units.name == "grid") if encoded else scan.geometry
    return replace(
        scan,
        grid=grid,
        load_frame=load_frame,
        geometry=replace(geometry, bart_axes=(0, 1)),
        details={**scan.details, "trajectory_units": units.name, "warnings": notes},
    )


def _regridded(scan: Scan, grid: tuple[int, int], same_view: bool) -> Geometry:
    """A raw file's geometry for another grid, which keeps either its FOV or its pixel size."""
    geometry, old, new = scan.geometry, np.array(scan.grid[::-1]), np.array(grid[::-1])
    zoom = old / new if same_view else np.ones(2)
    change = np.diag([*zoom, 1, 1])
    change[:2, 3] = old // 2 - zoom * (new // 2)
    if geometry.planes is None or geometry.affine is None:
        size, (dx, dy) = geometry.voxel_size, zoom.tolist()
        return replace(geometry, voxel_size=size and (dx * size[0], dy * size[1], size[2]))
    return with_planes(geometry, geometry.planes @ change)


def _image_side(source: str, points: np.ndarray, units: Units, warn: Callable[[str], None]) -> int:
    """Find the image's size in pixels, from the trajectory's reach or a spoke's sample spacing."""
    steps = np.diff(points[0], axis=0)
    step = float(np.linalg.norm(steps.mean(axis=0))) if len(steps) else 0.0
    straight = step and np.allclose(steps, steps[0], atol=0.05 * step)
    if units.name == "grid":
        if straight and step > _OVERSHOOT:
            warn(
                f"in grid units a spoke's samples lie {step:.3g} apart, too far for the image; if "
                "the trajectory is in 1/m, give --trajectory-units and --voxel-size"
            )
        return int(2 * units.edge)
    if not straight:
        raise InputError(f"{source}: this trajectory tells no image size; give --matrix or --maps")
    return 2 * int(units.edge / step + 0.75)  # Even, whether or not both ends are sampled.


def cut_into_frames(scan: Scan, spokes: int) -> Scan:
    """Regroup the readouts, in their order, into frames of ``spokes``. A short rest is dropped."""
    if "spokes_per_frame" in scan.details:  # The raw reader has done it, without loading them all.
        return scan
    load = functools.lru_cache(2)(scan.load_frame)
    if load(0, 0).is_cartesian:
        raise InputError(f"{scan.source}: --spokes-per-frame needs a trajectory; give --trajectory")
    ends = np.cumsum([load(0, time).kspace.shape[1] for time in range(scan.frames)])
    total = int(ends[-1])
    if spokes > total:
        raise InputError(f"{scan.source}: it has only {total} spokes; lower --spokes-per-frame")

    def load_frame(slice_index: int, time: int) -> Frame:
        start, stop = time * spokes, (time + 1) * spokes
        first, last = np.searchsorted(ends, [start, stop - 1], side="right").tolist()
        kspace, points = [], []
        for stored in range(first, last + 1):
            frame, offset = load(slice_index, stored), int(ends[stored - 1]) if stored else 0
            assert frame.trajectory is not None
            part = slice(max(start - offset, 0), stop - offset)
            kspace.append(frame.kspace[:, part])
            points.append(frame.trajectory[part])
        return Frame(np.concatenate(kspace, axis=1), trajectory=np.concatenate(points))

    before = scan.geometry.frame_time
    spoke = scan.details.get("spoke_time_s", before and before * scan.frames / total)
    return replace(
        scan,
        frames=total // spokes,
        load_frame=load_frame,
        geometry=replace(scan.geometry, frame_time=spoke and spoke * spokes),
        details={**scan.details, "spokes_per_frame": spokes, "spokes_left_over": total % spokes},
    )
