"""Raw files as scanners and converters write them, from objects that are known exactly."""

import struct
from pathlib import Path

import numpy as np

from mri_kfcs import read, reconstruct
from tests.io.saving import header

AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
REFERENCE, BOTH, REVERSED = 20, 21, 22


def described(*sizes, vendor="", tr=40, mode=None, gated=0, **details):
    """``header``, with the parts that only some scans have."""
    text = header(*sizes, **details).replace("<TR>40</TR>", f"<TR>{tr}</TR>" if tr else "")
    if mode:
        parallel = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
        text = text.replace("</encoding>", parallel + "</encoding>")
    return text.replace(
        "</ismrmrdHeader>",
        f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor>"
        "</acquisitionSystemInformation><userParameters><userParameterLong><name>RetroGatedImages"
        f"</name><value>{gated}</value></userParameterLong></userParameters></ismrmrdHeader>",
    )


def two_spaces(first, second):
    space = second[second.index("<encoding>") : second.index("</encoding>")]
    return first.replace("</encoding>", f"</encoding>{space}</encoding>")


def messages(document, readouts):
    """The header and the readouts, the latter as the ismrmrd package serialises them."""
    parts = [struct.pack("<HI", 3, len(document)), document.encode()]
    for each in readouts:
        parts.append(struct.pack("<H", 1008))
        each.serialize_into(lambda part: parts.append(bytes(part)))
    return b"".join([*parts, struct.pack("<H", 4)])


def opened(document, readouts, **options):
    Path("a.mrd").write_bytes(messages(document, readouts))
    return read("a.mrd", **options)


def signal(k, spots, width=0.0):
    """At (..., axis) cycles a millimetre, of Gaussian spots given as {position: amplitude}."""
    waves = sum(size * np.exp(-2j * np.pi * k @ np.array(at)) for at, size in spots.items())
    return waves * np.exp(-2 * (np.pi * width) ** 2 * (k**2).sum(axis=-1))


def grid(sizes, views):
    """(..., y, x, axis): the k-space of a matrix of (x, y, ...) ``sizes``."""
    axes = [(np.arange(n) - n // 2) / view for n, view in zip(sizes, views, strict=True)]
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)


def spokes(count, samples, edge):
    """(spoke, sample, 2) at golden angles, from -``edge``."""
    angle = np.arange(count)[:, None] * np.pi * (5**0.5 - 1) / 2
    radius = (np.arange(samples) - samples // 2) * 2 * edge / samples
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def brightest(scan):
    """In LPS millimetres, the brightest voxel of the last zero-filled frame."""
    result = reconstruct(scan, method="zero-filled")
    z, y, x = np.unravel_index(abs(result.images[:, -1]).argmax(), result.images[:, -1].shape)
    return (result.geometry.affine @ [x, y, z, 1])[:3] * [-1, -1, 1]
