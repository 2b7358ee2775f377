"""Coil maps, masks and trajectories that come beside the k-space, in its file or in their own."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl, regridding
from mri_kfcs.io.arrays.fitting import Companion, Lengths, trajectory_among, trajectory_view
from mri_kfcs.io.arrays.layouts import COMPANION_NAMES, Layout
from mri_kfcs.io.arrays.regridding import Size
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

# A trajectory counts as made for half of the maps' size if it is within this share of that, since
# gradient delays move its last samples.
_HALF_REACH = 0.07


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
    creator = None
    for role in COMPANION_NAMES:
        given = arrays.get(role, getattr(options, role))
        container = (home and home.container) if given is None else open_container(given, role)
        if container and (array := _choose(role, container, options, home)):
            found[role] = _describe(role, array, container, options, scan, home)
            files += container.files
            creator = container.creator if role == "maps" else creator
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
    free = "trajectory" in found and not options.matrix
    if "maps" in found:
        grid = (options.matrix,) * 2 if options.matrix and "trajectory" in found else scan.grid
        asked = "maps" in arrays or options.maps or options.maps_variable or options.maps_axes
        is_cartesian = "trajectory" not in found and "trajectory_units" not in scan.details
        sizes = regridding.usable_sizes(found["maps"].array.shape, (grid[0], grid[1]), is_cartesian)
        try:
            maps = _maps_view(
                scan, found["maps"], [None] if free else sizes[: None if asked else 1]
            )
        except InputError:
            if asked:
                raise
            scan = _without_maps(scan, found["maps"].array)
    if "trajectory" in found:
        view = trajectory_view(scan, found["trajectory"])
        known = _image_size(scan, maps, view, options) if maps and free else None
        scan = with_trajectory(scan, view, options, known or (None if home else scan.grid))
    return _with_maps(scan, maps, creator) if maps else scan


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


def _maps_view(scan: Scan, companion: Companion, sizes: Sequence[Size | None]) -> ArrayView:
    """Fit the maps to the first of these sizes (y, x) that they can have. None allows any."""
    errors = []
    # An unnamed axis of two is a second set only if it can be nothing else.
    for size, sets in itertools.product(sizes, [(1,), (1, 2)]):
        sides = {"y": size and size[:1], "x": size and size[1:]}
        wanted = {"slice": (scan.slices, 1), "t": sets, "coil": (scan.coils,), **sides}
        try:
            view = _fit(scan, companion, wanted)
        except InputError as error:
            errors.append(error)
        else:
            check_frame_size(view.array.source, scan.coils, (view.sizes["y"], view.sizes["x"]))
            return view
    raise errors[1]


def _image_size(scan: Scan, maps: ArrayView, trajectory: ArrayView, options: ReadOptions) -> Size:
    """The maps' (y, x); or half of it, if a trajectory in grid units reaches only as far."""
    size = maps.sizes["y"], maps.sizes["x"]
    half = size[0] // 2, size[1] // 2
    with contextlib.suppress(InputError):
        alone = with_trajectory(scan, trajectory, options, None)
        fits = abs(alone.grid[1] / max(half[1], 1) - 1) < _HALF_REACH
        if fits and alone.details["trajectory_units"] == "grid" and size[0] % 2 == size[1] % 2 == 0:
            return half
    return size


def _without_maps(scan: Scan, array: StoredArray) -> Scan:
    """Go on without a variable that only its name marked as coil maps."""
    scan = replace(scan, details={key: each for key, each in scan.details.items() if key != "maps"})
    note(
        scan,
        f"its variable {array.name} of shape {array.shape} is not used, since it does not fit the "
        "scan as coil maps, so they are estimated; if it should, name its axes with --maps-axes",
    )
    return scan


def _with_maps(scan: Scan, view: ArrayView, creator: str | None) -> Scan:
    """Give the scan these maps on its own grid, and say what is done to them."""
    size = view.sizes["y"], view.sizes["x"]
    is_cartesian = "trajectory_units" not in scan.details
    if size != scan.grid:
        done = "the scan's FOV, and are resampled"
        if regridding.is_oversampled(size, scan.grid, is_cartesian):
            done = "twice the scan's FOV, and are cropped"
        note(
            scan,
            f"the {size[1]} x {size[0]} maps in {view.array.source} are taken to cover {done} to "
            f"{scan.grid[1]} x {scan.grid[0]}; if they do not, give maps on the scan's grid",
        )
    if creator == "nlinv":
        note(
            scan,
            f"the maps in {view.array.source} are nlinv's, whose strength is not that of the "
            "coils and would shade the image, so they are normalised; --fixed-maps prevents that",
        )

    def load_maps(slice_index: int) -> np.ndarray:
        sets = [view.take(slice_index, index) for index in range(view.sizes["t"])]
        maps = np.asarray(sets if len(sets) > 1 and sets[1].any() else sets[0], np.complex64)
        if not (maps.any() or "partitions" in scan.details):  # A volume has planes of air.
            raise InputError(
                f"{view.array.source}: the coil maps of slice {slice_index} are all zero; leave "
                "out --maps"
            )
        return regridding.regridded(maps, scan.grid, is_cartesian)

    details = {key: each for key, each in scan.details.items() if key != "maps_creator"}
    details |= {"maps_creator": creator} if creator else {}
    return replace(scan, load_maps=load_maps, details=details)
