"""Axis checks: whether an array's values fit the names of its axes, and are k-space at all."""

from __future__ import annotations

import re

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.layouts import NotKSpaceError
from mri_kfcs.io.faults import note
from mri_kfcs.options.reading import ReadOptions

# Coils are sampled alike. Some measured values are exactly zero, but not this share of them.
_MOST_GAPS = 0.25
# An axis is in k-space if its power is this much more gathered there than in space.
_CONTRAST = 2.0
# It is in space if this share of its power is what all its indices have in common.
_ALIKE = 0.7
# Spokes all cross the centre, so most have this share of the strongest one's power there.
_SPOKE_POWER = 0.3


def check_kspace(scan: Scan, options: ReadOptions) -> None:
    """Refuse, or warn of, an array that is not the k-space that it is taken for."""
    # The first frames may be empty, or hold only noise before a tracer arrives.
    frames = ((t, scan.load_frame(scan.slices // 2, t)) for t in range(min(scan.frames, 8)))
    time, frame = max(frames, key=lambda each: abs(each[1].kspace).max(initial=0))
    _check_slices(scan, time, options.axes or "")
    if not frame.samples or frame.mask is None:
        return
    if not options.centre:
        _check_centre(scan, frame)
    _check_coils(scan, frame.kspace, frame.mask)
    if frame.mask.all() and _are_spokes(frame.kspace):
        note(
            scan,
            "it is taken as Cartesian, but every line crosses the centre of k-space, as spokes "
            "do; give their trajectory with --trajectory or --trajectory-variable",
        )


def _check_centre(scan: Scan, frame: Frame) -> None:
    fault = fourier.centring_fault(frame.kspace)
    if fault == "images":
        raise NotKSpaceError(
            f"{scan.source}: it looks like images, not k-space; undersample them with `mri-kfcs "
            "simulate`, or give --centre middle if it is k-space"
        )
    if fault:
        place = "in the corner" if fault == "corner" else "at an edge"
        remedy = "give --centre corner" if fault == "corner" else f"shift {fault}"
        raise InputError(
            f"{scan.source}: the centre of k-space is {place}, not in the middle; {remedy}, "
            "or give --centre middle to use it as it is"
        )


def _check_coils(scan: Scan, kspace: np.ndarray, mask: np.ndarray) -> None:
    measured = kspace[kspace.any(axis=(1, 2))] != 0
    cause = f"with the axes {scan.details['axes']}, the sampling differs from coil to coil"
    remedy = "name the axes in their order with --axes (are t and coil swapped?)"
    for axis in (1, 2):
        lines = measured.mean(axis)
        if np.count_nonzero((lines.min(axis=0) == 0) & (lines.max(axis=0) > 0.5)) > 1:
            raise InputError(f"{scan.source}: {cause}; {remedy}")
    if 1 - measured[:, mask].mean() > _MOST_GAPS:
        note(scan, f"{cause}; {remedy}")


def _check_slices(scan: Scan, time: int, axes: str) -> None:
    """Check whether the slice axis holds kz partitions instead.

    Partitions of kz gather their power in the middle one; slices do so once transformed.
    """
    if scan.slices < 2 or scan.details["format"] == "fastmri" or "layout" in scan.details:
        return
    centres = np.array([_centre(scan.load_frame(index, time)) for index in range(scan.slices)])
    if not centres.any():
        return
    centres = centres / np.float64(abs(centres).max())
    stored, transformed = (
        (power := (abs(each) ** 2).sum(axis=1)) / power.sum()
        for each in (centres, fourier.to_images(centres, (0,)))
    )
    gathered = (stored**2).sum() / (transformed**2).sum()
    alike = transformed[scan.slices // 2] > _ALIKE
    central = abs(int(stored.argmax()) - scan.slices // 2) <= 1
    if "partitions" in scan.details:
        if alike:
            note(scan, "its axis kz looks like slices; if it is, call it slice in --axes")
        elif gathered > _CONTRAST and stored.argmax() == 0:
            note(scan, "the centre of kz is at its start, not in the middle; shift that axis")
        return
    vague = "z" in re.split(r"\W+", axes.lower())
    remedy = "call that axis kz in --axes if it is 3-D k-space, or else slice"
    if gathered > _CONTRAST and central:
        message = f"its slices look like the partitions of 3-D k-space; {remedy}"
        if vague:
            raise InputError(f"{scan.source}: {message}")
        note(scan, message)
    elif vague and not alike:
        note(scan, f"its axis z is taken as slices; {remedy}")


def _centre(frame: Frame) -> np.ndarray:
    """Each coil's value at k = 0, which is the sum over the slice."""
    coils, ny, nx = frame.kspace.shape
    if frame.trajectory is None:
        return np.asarray(frame.kspace[:, ny // 2, nx // 2])
    if not frame.samples:
        return np.zeros(coils, np.complex64)
    return frame.kspace.reshape(coils, -1)[:, np.linalg.norm(frame.trajectory, axis=-1).argmin()]


def _are_spokes(kspace: np.ndarray) -> bool:
    _, lines, samples = kspace.shape
    power = (abs(kspace / np.float64(abs(kspace).max())) ** 2).sum(axis=0)
    middle = power[:, fourier.centre_window(samples, max(samples // 8, 1))].sum(axis=1)
    alike = np.median(middle) > _SPOKE_POWER * middle.max()
    return bool(lines >= 8 and samples >= 16 and alike and middle.sum() > 0.5 * power.sum())
