"""Coil maps, masks and trajectories that come beside the k-space, in its file or in their own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.fitting import Companion, Lengths, trajectory_among, trajectory_view
from mri_kfcs.io.arrays.layouts import COMPANION_NAMES, Layout
from mri_kfcs.io.arrays.stored import (
    ORDER,
    ArrayView,
    Axes,
    Container,
    StoredArray,
    open_container,
    parse_axes,
)
from mri_kfcs.io.faults import check_frame_size, note
from mri_kfcs.io.trajectory import with_trajectory
from mri_kfcs.options.reading import ReadOptions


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
    """Give the scan its coil maps, its mask and its trajectory.

    ``arrays`` are those that were given in memory, by their roles.
    """
    found, files = {}, scan.files
    for role in COMPANION_NAMES:
        given = arrays.get(role, getattr(options, role))
        container = (home and home.container) if given is None else open_container(given, role)
        if container and (array := _choose(role, container, options, home)):
            found[role] = _describe(role, array, container, options, scan, home)
            files += container.files
    if home and "trajectory" not in found:
        taken = home.layout.kspace.array, *(each.array for each in found.values())
        others = (each for each in home.container.sizeable() if each not in taken)
        if beside := trajectory_among(scan, others, home.order()):
            found["trajectory"] = beside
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
        try:
            maps = _maps_view(scan, found["maps"], None if free else (grid[0], grid[1]))
        except InputError:
            if "maps" in arrays or options.maps or options.maps_variable or options.maps_axes:
                raise
            scan = _without_maps(scan, found["maps"].array)
        else:
            scan = _with_maps(scan, maps)
    if "trajectory" in found:
        known = maps and (maps.sizes["y"], maps.sizes["x"])
        view = trajectory_view(scan, found["trajectory"])
        scan = with_trajectory(scan, view, options, known or (None if home else scan.grid))
    return scan


def _choose(
    role: str, container: Container, options: ReadOptions, home: Home | None
) -> StoredArray | None:
    variable = getattr(options, f"{role}_variable")
    if home and container is home.container and variable is None:
        return home.layout.companions.get(role)
    candidates = container.named(COMPANION_NAMES[role]) or container.sizeable()
    if home and len(candidates) > 1:
        candidates = [each for each in candidates if each.name != home.layout.kspace.array.name]
    return container.choose(variable, candidates, f"--{role}-variable")


def _describe(
    role: str, array: StoredArray, container: Container, options: ReadOptions, scan: Scan,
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


def _fit(scan: Scan, companion: Companion, wanted: Lengths) -> ArrayView:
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


def _maps_view(scan: Scan, companion: Companion, grid: tuple[int, int] | None) -> ArrayView:
    sides = {"y": grid and grid[:1], "x": grid and grid[1:]}
    wanted = {"slice": (scan.slices, 1), "coil": (scan.coils,), **sides}
    try:
        view = _fit(scan, companion, wanted)
    except InputError:  # An unnamed axis of two is a second set only if it can be nothing else.
        view = _fit(scan, companion, {**wanted, "t": (1, 2)})
    check_frame_size(view.array.source, scan.coils, (view.sizes["y"], view.sizes["x"]))
    return view


def _without_maps(scan: Scan, array: StoredArray) -> Scan:
    """Go on without a variable that only its name marked as coil maps."""
    scan = replace(scan, details={key: each for key, each in scan.details.items() if key != "maps"})
    note(
        scan,
        f"its variable {array.name} of shape {array.shape} is not used, since it does not fit the "
        "scan as coil maps, so they are estimated; if it should, name its axes with --maps-axes",
    )
    return scan


def _with_maps(scan: Scan, view: ArrayView) -> Scan:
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
