"""Non-Cartesian scans: the units of a trajectory, the image size, and cutting into frames."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import View
from mri_kfcs.options.reading import ReadOptions

_EDGES = {"cycles": 0.5, "radians": np.pi, "unit": 1.0}
# How far past the edge of k-space a sample may lie: gradient delays move the last few.
_OVERSHOOT = 1.1


def detect_units(source: str, points: np.ndarray) -> str:
    reach = float(abs(points).max(initial=0))
    if 0 < reach <= 0.5 * _OVERSHOOT:
        return "cycles"
    if 2.5 < reach <= np.pi * _OVERSHOOT:
        return "radians"
    if reach > 4:
        return "grid"
    raise InputError(
        f"{source}: the trajectory reaches {reach:.3g}, which tells no unit; give "
        "--trajectory-units cycles, radians, grid or unit"
    )


def to_cycles(source: str, points: np.ndarray, units: str, grid: tuple[int, int]) -> np.ndarray:
    """(..., 2) in ``units`` -> cycles per pixel."""
    size = np.array(grid[::-1]) if units == "grid" else 2 * _EDGES[units]
    cycles = (points / size).astype(np.float32)
    if not abs(cycles).max(initial=0) <= 0.5 * _OVERSHOOT:
        raise InputError(
            f"{source}: in {units} units the trajectory lies outside the k-space of a {grid[1]} x "
            f"{grid[0]} image; check --trajectory-units, --matrix and the maps' size"
        )
    return cycles


def with_trajectory(
    scan: Scan, view: View, options: ReadOptions, grid: tuple[int, int] | None
) -> Scan:
    """Give the scan's readouts the positions in ``view``. ``grid`` is the image size, if known."""
    source = view.array.source

    def points_of(slice_index: int, time: int) -> np.ndarray:
        return view.take(slice_index, time)[0, ..., None].view(np.float32)

    first = np.concatenate([points_of(0, time) for time in range(min(view.sizes["t"], 64))])
    units = options.trajectory_units or detect_units(source, first)
    side = options.matrix or (None if grid else _image_side(source, first, units))
    size = (side, side) if side else grid
    assert size is not None

    def load_frame(slice_index: int, time: int) -> Frame:
        kspace = scan.load_frame(slice_index, time).kspace
        points = to_cycles(source, points_of(slice_index, time), units, size)
        if kspace.shape[1:] != points.shape[:2]:
            raise InputError(f"{source}: it does not fit frame {time}; give this scan's trajectory")
        measured = kspace.any(axis=(0, 2))
        return Frame(kspace[:, measured], trajectory=points[measured])

    return replace(
        scan,
        grid=size,
        load_frame=load_frame,
        geometry=replace(scan.geometry, bart_axes=(0, 1)),
        details={**scan.details, "trajectory_units": units},
    )


def _image_side(source: str, points: np.ndarray, units: str) -> int:
    if units == "grid":
        return 2 * int(np.ceil(abs(points).max() - 1e-3))
    steps = np.diff(points[0], axis=0)
    step = float(np.linalg.norm(steps.mean(axis=0))) if len(steps) else 0.0
    if not step or not np.allclose(steps, steps[0], atol=0.05 * step):
        raise InputError(f"{source}: this trajectory tells no image size; give --matrix or --maps")
    return 2 * int(_EDGES[units] / step + 0.75)  # Even, whether or not both ends are sampled.


def cut_into_frames(scan: Scan, spokes: int) -> Scan:
    """Regroup the readouts, in their order, into frames of ``spokes``. A short rest is dropped."""
    load = functools.lru_cache(2)(scan.load_frame)
    if load(0, 0).trajectory is None:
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

    frame_time = scan.geometry.frame_time
    return replace(
        scan,
        frames=total // spokes,
        load_frame=load_frame,
        geometry=replace(
            scan.geometry, frame_time=frame_time and frame_time * scan.frames * spokes / total
        ),
        details={**scan.details, "spokes_per_frame": spokes, "spokes_left_over": total % spokes},
    )
