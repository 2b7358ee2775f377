"""The table of array formats."""

from __future__ import annotations

from importlib import import_module

from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import Container
from mri_kfcs.io.detect import Source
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


def open_container(source: Source) -> Container:
    if source.format not in _OPENERS:
        raise InputError(
            f"{source.name}: {source.format} data cannot be used here; give a .cfl, .npy, .npz, "
            "MATLAB, HDF5 or NIfTI file"
        )
    module, function = _OPENERS[source.format]
    opener = getattr(import_module(f"{__package__}.{module}"), function)
    with reading(source.name):
        container: Container = opener(source)
    return container
