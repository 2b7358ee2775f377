"""Coil maps, masks and trajectories that come beside the k-space, in its file or in their own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.containers import open_container
from mri_kfcs.io.arrays.fitting import Companion, Lengths
from mri_kfcs.io.arrays.layouts import COMPANION_NAMES, Layout
from mri_kfcs.io.arrays.stored import ORDER, Axes, Container, Stored, View, parse_axes, short_name
from mri_kfcs.io.faults import check_array_size, check_frame_size, note, reading
from mri_kfcs.io.trajectory import with_trajectory
from mri_kfcs.options.reading import ReadOptions

# A readout's positions bend less than this share of their reach from sample to sample.
_SMOOTH_PATH = 0.1


@dataclass(frozen=True)
class Home:
    """The k-space's own file, where that holds arrays."""

    container: Container
    layout: Layout

    def order(self) -> Axes:
        """The k-space's axes, and those that it lacks at the end where its format has them."""
        own = [name for name in self.layout.kspace.axes if name in ORDER]
        rest = [name for name in self.container.order if name not in own]
        return (*rest, *own) if self.container.order == ORDER else (*own, *rest)


def attach_companions(
    scan: Scan, options: ReadOptions, arrays: Mapping[str, np.ndarray], home: Home | None = None
) -> Scan:
    """``arrays`` are those that were given in memory, by their roles."""
    found, files = {}, scan.files
    for role in COMPANION_NAMES:
        given = arrays.get(role, getattr(options, role))
        container = (home and home.container) if given is None else open_container(given, role)
        if container and (array := _choose(role, container, options, home)):
            found[role] = _describe(role, array, container, options, scan, home)
            files += container.files
    if home and "trajectory" not in found:
        found |= _trajectory_beside(scan, home)
    origins = {role: each.array.source for role, each in found.items()}
    if home and "trajectory" in found and len(home.container.arrays) > 1:
        origins["trajectory_variable"] = found["trajectory"].array.name
    scan = replace(scan, files=tuple(dict.fromkeys(files)), details={**scan.details, **origins})
    if "mask" in found:
        scan = _with_mask(scan, found["mask"])
    maps = None
    if "maps" in found:
        free = "trajectory" in found and not options.matrix
        grid = (options.matrix,) * 2 if options.matrix and "trajectory" in found else scan.grid
        maps = _maps_view(scan, found["maps"], None if free else (grid[0], grid[1]))
        scan = _with_maps(scan, maps)
    if "trajectory" in found:
        known = maps and (maps.sizes["y"], maps.sizes["x"])
        view = _trajectory_view(scan, found["trajectory"])
        scan = with_trajectory(scan, view, options, known or (None if home else scan.grid))
    return scan


def _choose(
    role: str, container: Container, options: ReadOptions, home: Home | None
) -> Stored | None:
    variable = getattr(options, f"{role}_variable")
    if home and container is home.container and variable is None:
        return home.layout.companions.get(role)
    candidates = container.named(COMPANION_NAMES[role]) or container.sizeable()
    if home and len(candidates) > 1:
        candidates = [each for each in candidates if each.name != home.layout.kspace.array.name]
    return container.choose(variable, candidates, f"--{role}-variable")


def _describe(
    role: str, array: Stored, container: Container, options: ReadOptions, scan: Scan,
    home: Home | None,
) -> Companion:  # fmt: skip
    orders, axes = [container.order], array.axes
    if home and home.container.format != "cfl":
        alike = home.container.order == container.order
        orders = [home.order()] if alike else [container.order, home.order()]
    if text := getattr(options, f"{role}_axes", None):
        axes = parse_axes(text, array, f"--{role}-axes")
    elif container.format == "cfl" and role == "trajectory":
        axes = ("component", *cfl.bart_axes((1, 2))[1:])
    elif container.format == "cfl" and role == "maps":
        axes = axes and cfl.maps_axes(axes)
    elif container.format == "cfl":
        axes = cfl.bart_axes(scan.geometry.bart_axes, "partitions" in scan.details)
    elif container.format == "nifti":
        axes = None
    usual: Axes = ()
    if role == "maps" and container.order == ORDER:
        usual = "slice", "set", "coil", "y", "x"
    elif role == "mask" and home and home.layout.name == "CMRxRecon":
        usual = ("x", "y", "t") if container.format.startswith("matlab") else ()
    return Companion(role, array, tuple(orders), axes, usual)


def _fit(scan: Scan, companion: Companion, wanted: Lengths) -> View:
    view, *others = companion.fit(wanted)
    if others:
        role = companion.role
        note(
            scan,
            f"the {role} in {view.array.source} is taken as {view.describe()}, though "
            f"{others[0].describe()} would fit too; name its axes with --{role}-axes",
        )
    return view


def _with_mask(scan: Scan, companion: Companion) -> Scan:
    ny, nx = scan.grid
    wanted = {"slice": (scan.slices, 1), "t": (scan.frames, 1), "y": (ny,), "x": (nx, 1)}
    view = _fit(scan, companion, {**wanted, "coil": (scan.coils, 1)} if companion.axes else wanted)

    def load_frame(slice_index: int, time: int) -> Frame:
        frame = scan.load_frame(slice_index, time)
        if frame.mask is None:
            raise InputError(f"{view.array.source}: a mask needs Cartesian data; leave out --mask")
        mask = frame.mask & (view.take(slice_index, time) != 0).any(axis=0)
        return replace(frame, kspace=frame.kspace * mask, mask=mask)

    return replace(scan, load_frame=load_frame)


def _maps_view(scan: Scan, companion: Companion, grid: tuple[int, int] | None) -> View:
    sides = {"y": grid and grid[:1], "x": grid and grid[1:]}
    wanted = {"slice": (scan.slices, 1), "coil": (scan.coils,), **sides}
    try:
        view = _fit(scan, companion, wanted)
    except InputError:  # An unnamed axis of two is a second set only if it can be nothing else.
        view = _fit(scan, companion, {**wanted, "t": (1, 2)})
    check_frame_size(view.array.source, scan.coils, (view.sizes["y"], view.sizes["x"]))
    return view


def _with_maps(scan: Scan, view: View) -> Scan:
    def load_maps(slice_index: int) -> np.ndarray:
        sets = [view.take(slice_index, index) for index in range(view.sizes["t"])]
        maps = np.asarray(sets if len(sets) > 1 and sets[1].any() else sets[0], np.complex64)
        if not (maps.any() or "partitions" in scan.details):  # A volume has planes of air.
            raise InputError(
                f"{view.array.source}: the coil maps of slice {slice_index} are all zero; leave "
                "out --maps"
            )
        return maps

    return replace(scan, load_maps=load_maps)


def _trajectory_view(scan: Scan, companion: Companion) -> View:
    """The trajectory as kx + i ky, on the axes of the k-space's readouts (y) and samples (x)."""
    array, axes = companion.array, companion.axes
    if not array.is_complex or (axes and "component" in axes):
        check_array_size(array.source, array.shape)
        ends = [axes.index("component")] if axes and "component" in axes else [-1, 0]
        component = next((end for end in ends if array.shape[end:][:1] in ((2,), (3,))), None)
        if component is None:
            raise InputError(
                f"{array.source}: a trajectory of shape {array.shape} has no kx and ky; give it as "
                "complex numbers, or with a first or last axis of length 2"
            )
        with reading(array.source):
            kx, ky, *rest = np.moveaxis(np.asarray(array.fetch(())).real, component, 0)
        # A third column that is never negative is a weight. In a stack, it names the partition.
        depth = scan.details.get("partitions", 0)
        if rest and (rest[0] < 0).any() and len(np.unique(rest[0])) > depth:
            raise InputError(
                f"{array.source}: a 3-D trajectory cannot be split into planes; give 2-D slices, "
                "or a stack whose partitions are the axis kz of --axes"
            )
        axes = tuple(name for name in axes if name != "component") if axes else None
        array = Stored.holding(array.source, array.name, kx + 1j * ky)
    readouts, samples = scan.load_frame(0, 0).kspace.shape[1:]
    wanted = {"slice": (scan.slices, 1), "t": (scan.frames, 1), "y": (readouts,), "x": (samples,)}
    views = replace(companion, array=array, axes=axes).fit(wanted)
    return min(views, key=lambda view: float(abs(np.diff(view.take(0, 0))).mean()))


def _trajectory_beside(scan: Scan, home: Home) -> dict[str, Companion]:
    """The one other array in the k-space's file that holds a path for each readout, if any.

    It is used if its name says what it is. Otherwise the user is told of it.
    """
    taken = home.layout.kspace.array, *home.layout.companions.values()
    others = [each for each in home.container.sizeable() if each not in taken]
    paths = [Companion("trajectory", each, (home.order(),)) for each in others]
    paths = [each for each in paths if _is_path(scan, each)]
    if len(paths) == 1 and _is_named_as_path(paths[0].array):
        return {"trajectory": paths[0]}
    suspects = [each.array for each in paths] or list(filter(_is_named_as_path, others))
    if suspects:
        note(
            scan,
            f"it is taken as Cartesian, but {' or '.join(map(str, suspects))} may be its "
            "trajectory; if so, give --trajectory-variable",
        )
    return {}


def _is_named_as_path(array: Stored) -> bool:
    name = short_name(array.name).lower()
    return name in ("k", "kx", "ky") or any(word in name for word in ("traj", "coord", "loc"))


def _is_path(scan: Scan, companion: Companion) -> bool:
    """Whether it fits the readouts, is smooth along them, and lies about k = 0."""
    if math.prod(companion.array.shape) > 3 * scan.slices * scan.frames * math.prod(scan.grid):
        return False
    try:
        points = _trajectory_view(scan, companion).take(0, 0)
    except InputError:
        return False
    reach = abs(points).max()
    around = all(part.min() < 0 < part.max() for part in (points.real, points.imag))
    return bool(around and abs(np.diff(points, 2)).max(initial=0) < _SMOOTH_PATH * reach)
