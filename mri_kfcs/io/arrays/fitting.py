"""Which axis is which, in an array that goes with a scan but does not name its axes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import ORDER, ArrayView, Axes, Stored

Lengths = Mapping[str, tuple[int, ...] | None]


@dataclass(frozen=True)
class Companion:
    """Maps, a mask or a trajectory.

    orders: those in which its axes may come, the likelier first.
    axes: what the file or the user calls them, if either does.
    usual: what its kind of file calls them, which holds if the lengths allow it.
    """

    role: str
    array: Stored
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
