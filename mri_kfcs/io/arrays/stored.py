"""Arrays in files: their axes, and reading them a part at a time."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import PathName, Source, identify
from mri_kfcs.io.faults import check_finite, reading
from mri_kfcs.options.fields import suggest

ORDER = ("slice", "t", "coil", "y", "x")
MATLAB_ORDER = ("x", "y", "coil", "slice", "t")
_ALIASES = {
    **{name: name for name in (*ORDER, "kz", "set", "part", "_")},
    **{"partition": "kz", "sets": "set"},
    **{"z": "slice", "slices": "slice", "time": "t", "frame": "t", "frames": "t"},
    **{"c": "coil", "coils": "coil", "ky": "y", "spoke": "y", "kx": "x", "sample": "x"},
}
_HINTS = (*ORDER, "kz", "part")
STAND_INS = {"kz": "slice", "set": "t"}

Axes = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array in a file, which is read only in the parts that are asked for.

    Attributes:
        source, name: The file's name and the array's, for messages.
        shape, is_complex: As it is stored.
        fetch: Reads the values at a tuple of indices and slices.
        axes: What the file calls its axes, if it does.
    """

    source: str
    name: str
    shape: tuple[int, ...]
    is_complex: bool
    fetch: Callable[[tuple[Any, ...]], np.ndarray]
    axes: Axes | None = None

    @classmethod
    def holding(
        cls, source: str, name: str, values: np.ndarray, axes: Axes | None = None
    ) -> StoredArray:
        """Wrap an array that is in memory."""
        return cls(source, name, values.shape, np.iscomplexobj(values), values.__getitem__, axes)

    def __str__(self) -> str:
        return f"{self.name} {self.shape}"


@dataclass(frozen=True, eq=False)
class Container:
    """The numeric arrays in a file, of any format.

    Attributes:
        source, format: The file's name and its format's.
        arrays: Its arrays by name.
        order: The format's usual order of axes.
        geometry: What the file states of it.
        image_shape: (y, x), the central part of the image to keep, if the file states one.
        files: Every file that it is read from.
        holds_results: Whether we wrote it, with images and no k-space.
        creator: "mri-kfcs" or "nlinv", if it says that one of them wrote it without k-space.
    """

    source: str
    format: str
    arrays: dict[str, StoredArray]
    order: Axes = ORDER
    geometry: Geometry = field(default_factory=Geometry)
    image_shape: tuple[int, int] | None = None
    files: tuple[Path, ...] = ()
    holds_results: bool = False
    creator: str | None = None

    def named(self, names: Iterable[str]) -> list[StoredArray]:
        """The arrays that have one of these names, also inside a struct or a group."""
        wanted = {name.lower() for name in names}
        return [a for key, a in self.arrays.items() if short_name(key).lower() in wanted]

    def choose(self, name: str | None, candidates: Sequence[StoredArray], flag: str) -> StoredArray:
        """The array called ``name``, or else the only candidate."""
        if name is not None:
            candidates = [self.arrays[name]] if name in self.arrays else self.named([name])
        if len(candidates) == 1:
            return candidates[0]
        if not self.arrays:
            raise InputError(f"{self.source}: it holds no numeric array; export the data again")
        cause = "cannot tell which array to use" if name is None else f"no single array is {name!r}"
        listing = ", ".join(map(str, list(self.arrays.values())[:20]))
        raise InputError(f"{self.source}: {cause}; it holds {listing}; name one with {flag}")

    def sizeable(self) -> list[StoredArray]:
        """The arrays that are more than a number or a list."""
        found = [a for a in self.arrays.values() if sum(size > 1 for size in a.shape) > 1]
        return found or list(self.arrays.values())


def described_geometry(source: str, about: Mapping[str, Any], newest: int) -> Geometry:
    """Read the geometry from the description that we store in .npz and MATLAB files.

    A file whose version is later than the ``newest`` that we know is refused.
    """
    if (version := np.asarray(about["version"]).item()) > newest:
        raise InputError(f"{source}: a later mri-kfcs wrote it (format {version:g}); upgrade")
    size, affine, time = (about.get(name) for name in ("voxel_size", "affine", "frame_time"))
    return Geometry(
        None if size is None else tuple(np.array(size, float).reshape(3).tolist()),
        None if affine is None else np.array(affine, float).reshape(4, 4),
        None if time is None else np.array(time, float).item(),
    )


def short_name(name: str) -> str:
    """Strip the structs or the groups from an array's name."""
    return re.split(r"[./]", name)[-1]


def parse_axes(text: str, array: StoredArray, flag: str = "--axes") -> Axes:
    """Parse ``--axes`` into a name for each of the array's axes.

    Those of length 1 may be left out, or added last, and one that is left out is called ``_``.
    """
    words = [word for word in re.split(r"[\s,;]+", text.strip().lower()) if word]
    for word in words:
        if word not in _ALIASES or (_ALIASES[word] == "set" and flag != "--maps-axes"):
            raise InputError(
                f"{array.source}: {flag} has no axis {word!r}; {suggest(word, _HINTS)}"
            )
    names = [_ALIASES[word] for word in words]
    real = [name for name in names if name != "_"]
    if len(set(real)) < len(real):
        raise InputError(f"{array.source}: {flag} {text} names an axis twice; name each once")
    long = [size > 1 for size in array.shape]
    if len(names) != len(long) and len(names) == sum(long):
        given = iter(names)
        return tuple(next(given) if is_long else "_" for is_long in long)
    if len(names) < len(long) or {"x", "y"} & set(names[len(long) :]):
        raise InputError(
            f"{array.source}: {flag} {text} names {len(names)} axes, but the array has shape "
            f"{array.shape}; name each of its axes"
        )
    return tuple(names[: len(long)])


class ArrayView:
    """A stored array seen as (slice, t, coil, y, x); axes that it lacks have length 1.

    Partitions along kz take the place of slices, and sets of maps that of time.
    """

    def __init__(self, array: StoredArray, axes: Axes) -> None:
        self.array, self._written = array, axes
        self.axes = axes = tuple(STAND_INS.get(name, name) for name in axes)
        for name, place in STAND_INS.items():
            if axes.count(place) > 1:
                raise InputError(
                    f"{array.source}: an array cannot have both {name} and {place} axes; save each "
                    "index of one of them in a file of its own"
                )
        self.is_volume = "kz" in self._written
        self.sizes = dict.fromkeys(ORDER, 1)
        for position, (name, size) in enumerate(zip(axes, array.shape, strict=True)):
            if name in ORDER and size:
                self.sizes[name] = size
            elif size != (2 if name == "part" else 1):
                raise InputError(
                    f"{array.source}: axis {position} of {array} has length {size} and no known "
                    "meaning; keep one index of it, or name the axes with --axes"
                )
        self.is_complex = array.is_complex or "part" in axes

    def describe(self) -> str:
        """List the axes as ``--axes`` takes them."""
        return ",".join(name for name in self._written if name != "_")

    def take(self, slice_index: int, time: int) -> np.ndarray:
        """Read a frame (coil, y, x) in single precision. An axis of length 1 serves any index."""
        at = {"slice": slice_index, "t": time, "_": 0}
        index = tuple(
            (at[name] if size > 1 else 0) if name in at else slice(None)
            for name, size in zip(self.axes, self.array.shape, strict=True)
        )
        left = [name for name in self.axes if name not in at]
        with reading(self.array.source):
            values = np.asarray(self.array.fetch(index))
            if "part" in left:
                real, imag = np.moveaxis(values, left.index("part"), 0)
                values, left = real + 1j * imag, [name for name in left if name != "part"]
            values = values.transpose([left.index(name) for name in ORDER[2:] if name in left])
            values = np.array(values, np.complex64 if self.is_complex else np.float32, order="C")
        values = values.reshape([self.sizes[name] for name in ORDER[2:]])
        return check_finite(self.array.source, values, f"{self.array.name} (frame {time})")


# Each format's module is imported when it is needed: some of their libraries load slowly.
_OPENERS = {
    "cfl": ("cfl", "open_cfl"),
    "npy": ("numpy_files", "open_npy"),
    "npz": ("numpy_files", "open_npz"),
    "nifti": ("nifti", "open_nifti"),
    "matlab-5": ("matlab", "open_matlab"),
    "matlab-7.3": ("hdf5", "open_arrays"),
    "fastmri": ("hdf5", "open_arrays"),
    "hdf5": ("hdf5", "open_arrays"),
    "ismrmrd": ("hdf5", "open_arrays"),
}


def is_path(given: object) -> TypeGuard[PathName]:
    """Tell a file's name from an array or a scan."""
    return isinstance(given, str | os.PathLike)


def open_container(given: Source | PathName | Any, what: str = "data") -> Container:
    """Open a file's arrays, or wrap one in memory, which messages call the ``what`` array."""
    source = identify(given) if is_path(given) else given
    if not isinstance(source, Source):
        return _in_memory(given, f"{what} array")
    if source.format not in _OPENERS:
        raise InputError(
            f"{source.name}: {source.format} data cannot be used here; give a .cfl, .npy, .npz, "
            "MATLAB, HDF5 or NIfTI file"
        )
    module, function = _OPENERS[source.format]
    with reading(source.name):
        container: Container = getattr(import_module(f"{__package__}.{module}"), function)(source)
    return replace(container, files=source.files)


def _in_memory(given: Any, name: str) -> Container:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.dtype.kind not in "biufc" or not values.size or not values.ndim:
        kind = type(given).__name__
        raise InputError(f"{name}: this {kind} is no array of numbers; give one, or a file's path")
    return Container(name, "array", {"data": StoredArray.holding(name, "the array", values)})
