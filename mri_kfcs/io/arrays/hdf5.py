"""Arrays in HDF5: MATLAB 7.3, fastMRI, and plain data sets."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.io.arrays.matlab import with_description
from mri_kfcs.io.arrays.stored import MATLAB_ORDER, ORDER, Container, StoredArray
from mri_kfcs.io.detect import Source, open_hdf5
from mri_kfcs.io.faults import damaged
from mri_kfcs.io.hdf5_survey import survey
from mri_kfcs.io.raw.protocol import parse_header

# Arrays up to this size are read once, since compressed chunks seldom line up with frames.
_CACHED_ELEMENTS = 2**25


def open_arrays(source: Source) -> Container:
    """List the numeric data sets. MATLAB's have their axes reversed, as MATLAB shows them."""
    matlab = source.format == "matlab-7.3"
    arrays = {}

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or path.startswith("#") or not item.size:
            return
        compound = set(item.dtype.names or ()) == {"real", "imag"}
        text = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs
        if (compound or item.dtype.kind in "biufc") and not text:
            if item.size > _CACHED_ELEMENTS and not item.id.get_storage_size():
                raise damaged(source.name, f"{path} claims the shape {item.shape} but has no data")
            name = path.replace("/", ".") if matlab else path
            shape = item.shape[::-1] if matlab else item.shape
            fetch = _fetcher(source, path, matlab, math.prod(shape) <= _CACHED_ELEMENTS)
            arrays[name] = StoredArray(
                source.name, name, shape, compound or item.dtype.kind == "c", fetch
            )

    with open_hdf5(source.path) as file:
        file.visititems(visit)
        container = Container(source.name, source.format, arrays, MATLAB_ORDER if matlab else ORDER)
        if source.format == "fastmri":
            survey(source.path, "ismrmrd_header")
            return _as_fastmri(container, np.ravel(file["ismrmrd_header"][()])[0])
    return with_description(container) if matlab else container


def _fetcher(source: Source, path: str, reverse: bool, cached: bool) -> Any:
    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        with open_hdf5(source.path) as file:
            values = np.asarray(file[path][index[::-1] if reverse else index])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.T if reverse else values

    whole = functools.cache(lambda: fetch(()))
    return (lambda index: whole()[index]) if cached else fetch


def _as_fastmri(container: Container, header: bytes) -> Container:
    """Apply fastMRI's conventions to a file that has its layout.

    fastMRI's k-space is (slice, [coil,] readout, phase), and its images are a centre crop.
    """
    kspace = container.arrays["kspace"]
    axes = ("slice", "coil", "x", "y") if len(kspace.shape) == 4 else ("slice", "x", "y")
    arrays = {**container.arrays, "kspace": replace(kspace, axes=axes)}
    protocol = parse_header(container.source, header)
    nx, ny = kspace.shape[-2:]
    geometry = Geometry()
    if all(protocol.encoded_fov):
        fov_x, fov_y = protocol.encoded_fov
        geometry = Geometry((fov_x / nx, fov_y / ny, protocol.thickness or 1.0))
    kept = min(protocol.recon[1] or ny, ny), min(protocol.recon[0] or nx, nx)
    return replace(container, arrays=arrays, geometry=geometry, image_shape=kept)
