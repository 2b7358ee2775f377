"""Open a file of any array format as a container of arrays."""

from __future__ import annotations

import os
from dataclasses import replace
from importlib import import_module
from typing import Any, TypeGuard

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import Container, Stored
from mri_kfcs.io.detect import PathName, Source, identify
from mri_kfcs.io.faults import reading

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
    return Container(name, "array", {"data": Stored.holding(name, "the array", values)})
