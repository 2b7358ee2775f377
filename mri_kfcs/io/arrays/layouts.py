"""Choose a file's k-space array, tell what the others are for, and make a Scan of it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.stored import (
    MATLAB_ORDER,
    ORDER,
    ArrayView,
    Axes,
    Container,
    StoredArray,
    parse_axes,
    short_name,
)
from mri_kfcs.io.faults import warn
from mri_kfcs.options.reading import ReadOptions

COMPANION_NAMES = {
    "maps": ("maps", "sens", "smaps", "csm", "b1", "coil_maps", "sensitivities"),
    "mask": ("mask", "pattern"),
    "trajectory": ("trajectory", "traj", "ktraj"),
}
KSPACE_NAMES = ("kspace", "kdata", "ksp", "kus")
# The published golden-angle demos cut their scans into frames of so many spokes.
_GRASP_SPOKES = 21


@dataclass(frozen=True, eq=False)
class Layout:
    """A file's k-space array with its axes named, and what else the file's layout implies.

    ``mirrored``: the data were made with the opposite Fourier sign, so k stands for −k.
    ``caveat`` is a warning, where other files could pass for this layout.
    """

    kspace: ArrayView
    name: str | None = None
    companions: dict[str, StoredArray] = field(default_factory=dict)
    mirrored: bool = False
    spokes_per_frame: int | None = None
    caveat: str | None = None


def find_layout(container: Container, options: ReadOptions) -> Layout:
    """Choose a file's k-space array and name its axes.

    The options come first, then a public data set's known layout, and then the format's own.
    """
    array = container.choose(options.variable, _candidates(container), "--variable")
    found = {role: container.named(names) for role, names in COMPANION_NAMES.items()}
    companions = {
        role: each[0] for role, each in found.items() if len(each) == 1 and each != [array]
    }
    name, axes = _published(container, array)
    caveat = None
    if name == "CMRxRecon" and short_name(array.name) == "kspace" and len(array.shape) == 4:
        name = None if options.axes else name
        caveat = name and "its axes are taken as CMRxRecon's x,y,coil,slice; if not, give --axes"
    if name == "GRASP":
        companions["trajectory"] = container.named(["k"])[0]
    if options.axes:
        axes = parse_axes(options.axes, array)
    elif container.format == "cfl":
        cfl.check_supported(array)
        axes = cfl.bart_axes((1, 2)) if options.trajectory and array.shape[0] == 1 else array.axes
    elif container.format == "array" and len(array.shape) in (4, 5):
        axes = ORDER[-len(array.shape) :]
    elif axes is None and not (container.format == "nifti" and len(array.shape) == 3):
        plane = tuple(axis for axis in container.order if axis in ("x", "y"))
        axes = array.axes or (plane if len(array.shape) == 2 else None)
    if axes is None or not {"x", "y"} <= set(axes):
        raise unknown_axes(container, array)
    spokes = _GRASP_SPOKES if name == "GRASP" else None
    return Layout(ArrayView(array, axes), name, companions, name == "Otazo", spokes, caveat)


def unknown_axes(container: Container, array: StoredArray, coils: bool = True) -> InputError:
    """Make the error for an array whose axes the user must name, with a fitting example."""
    spare = ("t", "coil", "slice") if coils else ("t", "slice")
    used = ("x", "y", *spare[: max(len(array.shape) - 2, 0)])
    example = ",".join(name for name in container.order if name in used)
    return InputError(
        f"{container.source}: the axes of {array} are not known; name them in order, x and y "
        f"among them, for example --axes {example}"
    )


def _candidates(container: Container) -> list[StoredArray]:
    named = container.named(KSPACE_NAMES)
    if len(named) == 1:
        return named
    others = container.named(name for names in COMPANION_NAMES.values() for name in names)
    rest = [a for a in container.sizeable() if a not in others and "traj" not in a.name.lower()]
    return [array for array in rest if array.is_complex] or rest


def _published(container: Container, array: StoredArray) -> tuple[str | None, Axes | None]:
    """The public data set that the variables show this to be, and the array's axes there."""
    name, rank = short_name(array.name), len(array.shape)
    if not container.format.startswith("matlab") or array.axes:
        return None, None
    if re.fullmatch(r"kspace_single_(full|sub\d+)", name) and rank <= 4:
        return "CMRxRecon", ("x", "y", "slice", "t")[:rank]
    if re.fullmatch(r"kspace_(full|sub\d+)|kus", name) and rank in (3, 4, 5):
        return "CMRxRecon", MATLAB_ORDER[:rank]
    if name == "kspace" and rank in (4, 5):
        return "CMRxRecon", MATLAB_ORDER[:rank]
    if name == "kdata" and container.named(["b1"]):
        if container.named(["k"]) and rank <= 3:
            return "GRASP", ("x", "y", "coil")[:rank]
        if rank == 4 and not container.named(["k"]):
            return "Otazo", ("x", "y", "t", "coil")
    return None, None


class NotKSpaceError(InputError):
    """The file holds images."""


def scan_of(container: Container, layout: Layout, options: ReadOptions) -> Scan:
    """Make a scan of a file's k-space array, with k = 0 in the middle of each frame."""
    view = layout.kspace
    depth = view.sizes["slice"]
    if container.holds_results:
        raise NotKSpaceError(
            f"{container.source}: it holds results of mri-kfcs; give the k-space instead"
        )
    if not view.is_complex:
        raise NotKSpaceError(
            f"{container.source}: it holds real values, so images, not k-space; undersample them "
            "with `mri-kfcs simulate`, or call an axis of real and imaginary parts `part` in --axes"
        )

    def load_frame(slice_index: int, time: int) -> Frame:
        corner = options.centre == "corner"
        if corner and view.is_volume:
            slice_index = (slice_index - depth // 2) % depth
        kspace = view.take(slice_index, time)
        if corner:
            kspace = np.fft.fftshift(kspace, (1, 2))
        if layout.mirrored:
            kspace = np.roll(kspace[:, ::-1, ::-1], 1 - np.array(kspace.shape[1:]) % 2, (1, 2))
        return Frame.from_kspace(kspace)

    details: dict[str, Any] = {"format": container.format, "axes": view.describe()}
    if view.is_volume:
        details["partitions"] = depth
    if len(container.arrays) > 1:
        details["variable"] = view.array.name
    if layout.name:
        details["layout"] = layout.name
    details["warnings"] = []
    if layout.caveat:
        warn(container.source, details["warnings"], layout.caveat)
    return Scan(
        source=container.source,
        slices=view.sizes["slice"],
        frames=view.sizes["t"],
        coils=view.sizes["coil"],
        grid=(view.sizes["y"], view.sizes["x"]),
        load_frame=load_frame,
        image_shape=container.image_shape,
        geometry=container.geometry,
        files=container.files,
        details=details,
    )
