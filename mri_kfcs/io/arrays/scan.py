"""From a stored k-space array to a Scan."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.layouts import Layout
from mri_kfcs.io.arrays.stored import Container
from mri_kfcs.io.faults import warn
from mri_kfcs.options.reading import ReadOptions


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
