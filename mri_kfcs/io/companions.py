"""Coil maps, masks and trajectories that come beside the k-space, in its file or in their own."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.containers import open_container
from mri_kfcs.io.arrays.layouts import COMPANION_NAMES, Layout
from mri_kfcs.io.arrays.stored import ORDER, Axes, Container, Stored, View, parse_axes
from mri_kfcs.io.detect import identify
from mri_kfcs.io.faults import check_array_size, check_frame_size, reading
from mri_kfcs.io.trajectory import with_trajectory
from mri_kfcs.options.reading import ReadOptions


@dataclass(frozen=True)
class _Companion:
    """``order`` is the order in which its axes are expected, if the file does not name them."""

    array: Stored
    order: Axes
    axes: Axes | None


def attach_companions(
    scan: Scan, options: ReadOptions, home: Container | None = None, layout: Layout | None = None
) -> Scan:
    """``home`` and ``layout`` describe the k-space's own file, if that holds arrays."""
    found, files = {}, scan.files
    for role in COMPANION_NAMES:
        path, container = getattr(options, role), home
        if path is not None:
            source = identify(path)
            container, files = open_container(source), files + source.files
        if container and (array := _choose(role, container, options, layout)):
            found[role] = _describe(role, array, container, options, scan, home, layout)
    origins = {role: each.array.source for role, each in found.items()}
    scan = replace(scan, files=files, details={**scan.details, **origins})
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
    role: str, container: Container, options: ReadOptions, layout: Layout | None
) -> Stored | None:
    variable = getattr(options, f"{role}_variable")
    if variable is None and getattr(options, role) is None:
        return layout.companions.get(role) if layout else None
    candidates = container.named(COMPANION_NAMES[role]) or container.sizeable()
    if layout and len(candidates) > 1:
        candidates = [array for array in candidates if array.name != layout.kspace.array.name]
    return container.choose(variable, candidates, f"--{role}-variable")


def _describe(
    role: str, array: Stored, container: Container, options: ReadOptions, scan: Scan,
    home: Container | None, layout: Layout | None,
) -> _Companion:  # fmt: skip
    order, axes = container.order, array.axes
    if layout and home and home.order == container.order and home.format != "cfl":
        own = [name for name in layout.kspace.axes if name in ORDER]
        order = (*own, *(name for name in order if name not in own))
        if container.order == ORDER:
            order = (*order[len(own) :], *own)
    if text := getattr(options, f"{role}_axes", None):
        axes = parse_axes(text, array, f"--{role}-axes")
    elif container.format == "cfl" and role == "trajectory":
        axes = ("component", *cfl.bart_axes((1, 2))[1:])
    elif container.format == "cfl" and role == "maps":
        assert axes
        axes = (*axes[:4], "set", *("_" if name == "t" else name for name in axes[5:]))
    elif container.format == "cfl":
        cfl.check_supported(array)
        axes = cfl.bart_axes(scan.geometry.bart_axes)
    elif container.format == "nifti":
        axes = None
    return _Companion(array, order, axes)


def _readings(companion: _Companion, shape: tuple[int, ...]) -> Iterator[Axes]:
    """Every way to name the array's long axes in the expected order."""
    if companion.axes:
        yield companion.axes
        return
    for names in itertools.combinations(companion.order, sum(size > 1 for size in shape)):
        given = iter(names)
        yield tuple(next(given) if size > 1 else "_" for size in shape)


def _fit(companion: _Companion, role: str, wanted: Mapping[str, tuple[int, ...] | None]) -> View:
    """The one reading of the axes under which each has a ``wanted`` length; None allows any."""
    array = companion.array
    views = [View(array, axes) for axes in _readings(companion, array.shape)]
    views = [
        view
        for view in views
        if all(
            view.sizes[name] in (wanted.get(name, (1,)) or view.sizes.values()) for name in ORDER
        )
    ]
    # Of several readings, one that has both image axes is what any tool would have written.
    views = [view for view in views if min(view.sizes["y"], view.sizes["x"]) > 1] or views
    if len(views) == 1:
        return views[0]
    needs = ", ".join(f"{name} {wanted[name][0]}" for name in companion.order if wanted.get(name))  # type: ignore[index]
    shape = tuple(size for size in array.shape if size > 1)
    cause = "fits the scan in several ways" if views else "does not fit the scan"
    remedy = "" if role == "trajectory" else f", or name its axes with --{role}-axes"
    raise InputError(
        f"{array.source}: the shape {shape} of the {role} {cause} ({needs}); "
        f"give the file that belongs to this scan{remedy}"
    )


def _with_mask(scan: Scan, companion: _Companion) -> Scan:
    ny, nx = scan.grid
    wanted = {"slice": (scan.slices, 1), "t": (scan.frames, 1), "y": (ny,), "x": (nx, 1)}
    view = _fit(
        companion, "mask", {**wanted, "coil": (scan.coils, 1)} if companion.axes else wanted
    )

    def load_frame(slice_index: int, time: int) -> Frame:
        frame = scan.load_frame(slice_index, time)
        if frame.mask is None:
            raise InputError(f"{view.array.source}: a mask needs Cartesian data; leave out --mask")
        mask = frame.mask & (view.take(slice_index, time) != 0).any(axis=0)
        return replace(frame, kspace=frame.kspace * mask, mask=mask)

    return replace(scan, load_frame=load_frame)


def _maps_view(scan: Scan, companion: _Companion, grid: tuple[int, int] | None) -> View:
    sides = {"y": grid and grid[:1], "x": grid and grid[1:]}
    sets = {"t": (1, 2)} if "set" in (companion.axes or ()) else {}
    view = _fit(
        companion, "maps", {"slice": (scan.slices, 1), "coil": (scan.coils,), **sides, **sets}
    )
    check_frame_size(view.array.source, scan.coils, (view.sizes["y"], view.sizes["x"]))
    return view


def _with_maps(scan: Scan, view: View) -> Scan:
    def load_maps(slice_index: int) -> np.ndarray:
        sets = [view.take(slice_index, index) for index in range(view.sizes["t"])]
        maps = np.asarray(sets if len(sets) > 1 and sets[1].any() else sets[0], np.complex64)
        if not maps.any():
            raise InputError(f"{view.array.source}: the coil maps are all zero; leave out --maps")
        return maps

    return replace(scan, load_maps=load_maps)


def _trajectory_view(scan: Scan, companion: _Companion) -> View:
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
        if rest and (rest[0] < 0).any():  # A third column that is never negative is a weight.
            raise InputError(f"{array.source}: 3-D trajectories are not supported; give 2-D slices")
        axes = tuple(name for name in axes if name != "component") if axes else None
        array = Stored.holding(array.source, array.name, kx + 1j * ky)
    readouts, samples = scan.load_frame(0, 0).kspace.shape[1:]
    wanted = {"slice": (scan.slices, 1), "t": (scan.frames, 1), "y": (readouts,), "x": (samples,)}
    return _fit(_Companion(array, companion.order, axes), "trajectory", wanted)
