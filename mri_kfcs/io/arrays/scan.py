"""From a stored k-space array to a Scan."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.layouts import Layout
from mri_kfcs.io.arrays.stored import Container
from mri_kfcs.options.reading import ReadOptions

# An array whose corner holds this many times the power of its middle is stored uncentred.
_CORNER_CONTRAST = 10


class NotKSpaceError(InputError):
    """The file holds images."""


def scan_of(container: Container, layout: Layout, options: ReadOptions) -> Scan:
    view = layout.kspace
    depth = view.sizes["slice"]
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
    return Scan(
        source=container.source,
        slices=view.sizes["slice"],
        frames=view.sizes["t"],
        coils=view.sizes["coil"],
        grid=(view.sizes["y"], view.sizes["x"]),
        load_frame=load_frame,
        image_shape=container.image_shape,
        geometry=container.geometry,
        details=details,
    )


def check_is_centred_kspace(scan: Scan) -> None:
    """Notice images given as k-space, and k-space whose centre is not in the middle."""
    frames = (scan.load_frame(0, time) for time in range(min(scan.frames, 8)))
    frame = next((frame for frame in frames if frame.samples), None)
    if frame is None or min(scan.grid) < 16:
        return
    kspace = frame.kspace / np.float64(abs(frame.kspace).max())
    power = (abs(kspace) ** 2).sum(axis=0)
    transformed = _middle_share((abs(fourier.to_kspace(kspace)) ** 2).sum(axis=0))
    if transformed > max(0.5, 2 * _middle_share(power)):
        raise NotKSpaceError(
            f"{scan.source}: it looks like images, not k-space; undersample them with `mri-kfcs "
            "simulate`, or give --centre middle if it is k-space"
        )
    for axes, remedy in (((0, 1), "give --centre corner"), ((0,), "shift y"), ((1,), "shift x")):
        shifted = _middle_share(np.fft.fftshift(power, axes))
        if shifted > max(0.3, _CORNER_CONTRAST * _middle_share(power)):
            place = "in the corner" if len(axes) == 2 else "at an edge"
            raise InputError(
                f"{scan.source}: the centre of k-space is {place}, not in the middle; {remedy}, "
                "or give --centre middle to use it as it is"
            )


def _middle_share(power: np.ndarray) -> float:
    ny, nx = power.shape
    return float(fourier.crop_centre(power, (max(ny // 8, 4), max(nx // 8, 4))).sum() / power.sum())
