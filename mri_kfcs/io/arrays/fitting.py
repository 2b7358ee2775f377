"""Work out the axes of an array that goes with a scan, and find a trajectory's kx and ky."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import ORDER, ArrayView, Axes, StoredArray, short_name
from mri_kfcs.io.faults import check_array_size, note, reading

Lengths = Mapping[str, tuple[int, ...] | None]


@dataclass(frozen=True)
class Companion:
    """Maps, a mask or a trajectory.

    orders: those in which its axes may come, the likelier first.
    axes: what the file or the user calls them, if either does.
    usual: what its kind of file calls them, which holds if the lengths allow it.
    """

    role: str
    array: StoredArray
    orders: tuple[Axes, ...]
    axes: Axes | None = None
    usual: Axes = ()

    def fit(self, wanted: Lengths) -> list[ArrayView]:
        """Name the array's axes so that each has a ``wanted`` length, or refuse it.

        In ``wanted``, None allows any length, and an axis that is left out must have length 1.
        Returns one view for each of the ``orders`` that allows exactly one, the likeliest first.
        """
        if len(self.usual) == len(self.array.shape) and not self.axes:
            view = ArrayView(self.array, self.usual)
            if _has_lengths(view, wanted):
                return [view]
        found = [self._views(order, wanted) for order in self.orders]
        if len(next(filter(None, found), ())) == 1:
            return list({views[0].axes: views[0] for views in found if len(views) == 1}.values())
        needs = ", ".join(
            f"{name} {lengths[0]}"
            for name in self.orders[0]
            if (lengths := wanted.get(name)) and lengths[0] > 1
        )
        shape = tuple(size for size in self.array.shape if size > 1)
        cause = "fits the scan in several ways" if any(found) else "does not fit the scan"
        remedy = "" if self.role == "trajectory" else f", or name its axes with --{self.role}-axes"
        if self.role == "maps" and wanted["y"] and not any(found):
            needs += "; other sizes need these proportions, or their FOV is unclear"
        raise InputError(
            f"{self.array.source}: the shape {shape} of the {self.role} {cause} ({needs}); "
            f"give the file that belongs to this scan{remedy}"
        )

    def _views(self, order: Axes, wanted: Lengths) -> list[ArrayView]:
        views = [ArrayView(self.array, axes) for axes in self._readings(order)]
        views = [view for view in views if _has_lengths(view, wanted)]
        # Of several readings, one that has both image axes is what any tool would have written.
        return [view for view in views if min(view.sizes["y"], view.sizes["x"]) > 1] or views

    def _readings(self, order: Axes) -> Iterator[Axes]:
        """Every way to name the array's long axes in that order."""
        if self.axes:
            yield self.axes
            return
        shape = self.array.shape
        order = tuple("set" if name == "t" and self.role == "maps" else name for name in order)
        for names in itertools.combinations(order, sum(size > 1 for size in shape)):
            given = iter(names)
            yield tuple(next(given) if size > 1 else "_" for size in shape)


def _has_lengths(view: ArrayView, wanted: Lengths) -> bool:
    return all(view.sizes[name] in (wanted.get(name, (1,)) or [view.sizes[name]]) for name in ORDER)


# A readout's positions bend less than this share of their reach from sample to sample.
_SMOOTH = 0.1


def trajectory_view(scan: Scan, companion: Companion) -> ArrayView:
    """The trajectory as kx + i ky, on the axes of the k-space's readouts (y) and samples (x).

    Where the lengths allow several readings, a readout is that which takes the smallest steps.
    """
    try:
        return _view(scan, companion, scan.frames)
    except InputError:
        _check_time_axis(scan, companion)
        raise


def _check_time_axis(scan: Scan, companion: Companion) -> None:
    """Refuse a scan whose trajectory changes along the axis that is called coil."""
    if "axes" in scan.details and _is_path(scan, companion, scan.coils):
        raise InputError(
            f"{scan.source}: the trajectory {companion.array} has {scan.coils} frames, but with "
            f"the axes {scan.details['axes']} those are coils; swap t and coil in --axes"
        )


def _view(scan: Scan, companion: Companion, frames: int) -> ArrayView:
    """Fit the trajectory to so many ``frames``. A real one has kx and ky first or last."""
    array, axes = companion.array, companion.axes or ()
    readouts, samples = scan.load_frame(0, 0).kspace.shape[1:]
    wanted = {"slice": (scan.slices, 1), "t": (frames, 1), "y": (readouts,), "x": (samples,)}
    if array.is_complex and "component" not in axes:
        return min(companion.fit(wanted), key=_step)
    views, errors = [], []
    for end in [axes.index("component")] if "component" in axes else [-1, 0]:
        if array.shape[end:][:1] in ((2,), (3,)):
            try:
                views += _as_complex(scan, companion, end).fit(wanted)
            except InputError as error:
                errors.append(error)
    if views:
        return min(views, key=_step)
    if errors:
        raise errors[0]
    raise InputError(
        f"{array.source}: a trajectory of shape {array.shape} has no kx and ky; give it as "
        "complex numbers, or with a first or last axis of length 2"
    )


def _step(view: ArrayView) -> float:
    return float(abs(np.diff(view.take(0, 0))).sum())


def _as_complex(scan: Scan, companion: Companion, component: int) -> Companion:
    """Join kx and ky, which lie along the axis ``component``, into kx + i ky."""
    array = companion.array
    check_array_size(array.source, array.shape)
    with reading(array.source):
        kx, ky, *rest = np.moveaxis(np.asarray(array.fetch(())).real, component, 0)
    # A third column that is never negative is a weight. In a stack, it names the partition.
    if rest and (rest[0] < 0).any() and len(np.unique(rest[0])) > scan.details.get("partitions", 0):
        raise InputError(
            f"{array.source}: a 3-D trajectory cannot be split into planes; give 2-D slices, "
            "or a stack whose partitions are the axis kz of --axes"
        )
    axes = companion.axes and tuple(name for name in companion.axes if name != "component")
    return replace(
        companion, array=StoredArray.holding(array.source, array.name, kx + 1j * ky), axes=axes
    )


def trajectory_among(scan: Scan, others: Iterable[StoredArray], order: Axes) -> Companion | None:
    """Of the other arrays in the k-space's file, the one that holds a path for each readout.

    It is used only if its name says what it is. Otherwise the user is told of it.
    """
    candidates = [Companion("trajectory", each, (order,)) for each in others]
    paths = [each for each in candidates if _is_path(scan, each, scan.frames)]
    if len(paths) == 1 and _is_named_as_path(paths[0]):
        return paths[0]
    for each in [] if paths else filter(_is_named_as_path, candidates):
        _check_time_axis(scan, each)
    if suspects := paths or list(filter(_is_named_as_path, candidates)):
        names = " or ".join(str(each.array) for each in suspects)
        note(
            scan,
            f"it is taken as Cartesian, but {names} may be its trajectory; if so, give "
            "--trajectory-variable",
        )
    return None


def _is_named_as_path(companion: Companion) -> bool:
    name = short_name(companion.array.name).lower()
    return name in ("k", "kx", "ky") or any(word in name for word in ("traj", "coord", "kloc"))


def _is_path(scan: Scan, companion: Companion, frames: int) -> bool:
    """Whether it fits so many frames' readouts, is smooth along them, and lies about k = 0."""
    if math.prod(companion.array.shape) > 3 * scan.slices * frames * math.prod(scan.grid):
        return False
    try:
        points = _view(scan, companion, frames).take(0, 0)
    except InputError:
        return False
    around = all(part.min() < 0 < part.max() for part in (points.real, points.imag))
    return bool(around and abs(np.diff(points, 2)).max(initial=0) < _SMOOTH * abs(points).max())
