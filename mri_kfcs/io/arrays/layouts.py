"""Which of a file's arrays is the k-space, and what the others are for."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays import cfl
from mri_kfcs.io.arrays.stored import (
    MATLAB_ORDER,
    ORDER,
    ArrayView,
    Axes,
    Container,
    Stored,
    parse_axes,
    short_name,
)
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
    companions: dict[str, Stored] = field(default_factory=dict)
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


def unknown_axes(container: Container, array: Stored, coils: bool = True) -> InputError:
    """Make the error for an array whose axes the user must name, with a fitting example."""
    spare = ("t", "coil", "slice") if coils else ("t", "slice")
    used = ("x", "y", *spare[: max(len(array.shape) - 2, 0)])
    example = ",".join(name for name in container.order if name in used)
    return InputError(
        f"{container.source}: the axes of {array} are not known; name them in order, x and y "
        f"among them, for example --axes {example}"
    )


def _candidates(container: Container) -> list[Stored]:
    named = container.named(KSPACE_NAMES)
    if len(named) == 1:
        return named
    others = container.named(name for names in COMPANION_NAMES.values() for name in names)
    rest = [a for a in container.sizeable() if a not in others and "traj" not in a.name.lower()]
    return [array for array in rest if array.is_complex] or rest


def _published(container: Container, array: Stored) -> tuple[str | None, Axes | None]:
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
