"""Frames with a field map as they would be on resonance, for the steps that know no field map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.filters.gridding import merge_frames
from mri_kfcs.operators import encoding_of
from mri_kfcs.operators.encoding import CoilMaps, Encoding
from mri_kfcs.solvers import conjugate_gradients

# Of the fit of each coil's image: the blur that is left against time.
_ITERATIONS = 8
# A field map is wrong if it leaves so many times the squared residual that none does: false alarms
# against missed ones. Right maps of simulated scans left 0.8 to 1.00 times as much.
_WORSE = 1.02
_WRONG_FIELD_MAP = (
    "the images may be blurred: the samples fit the field map worse than none; check its sign, its "
    "orientation and that it is in Hz, and the dwell time, or leave out --field-map"
)


def on_resonance(frames: Sequence[Frame], grid: tuple[int, int]) -> tuple[list[Frame], str | None]:
    """Take the off-resonance out of frames' samples. Frames without a field map stay as they are.

    Each coil's image on the ``grid`` (y, x) is fitted to all frames by least squares, through the
    field map. Its samples are then exchanged for those that it would give on resonance. What it
    leaves unexplained, such as motion and noise, stays in them.

    Returns:
        The frames, and a warning if their samples contradict the field map.
    """
    if not all(frame.off_resonance for frame in frames):
        return list(frames), None
    merged = merge_frames(frames)
    one_coil = CoilMaps(np.ones((1, *grid)))
    blurred = encoding_of(one_coil, merged)
    sharp = encoding_of(one_coil, replace(merged, off_resonance=None))
    unit = abs(merged.kspace).max() or 1
    values = merged.kspace.reshape(len(merged.kspace), -1) / unit
    images, residual = _fitted(blurred, values)
    samples = unit * (np.array([sharp.matvec(image) for image in images]) + residual)
    parts = np.split(samples, np.cumsum([frame.samples for frame in frames])[:-1], axis=1)
    corrected = [
        replace(frame, kspace=part.reshape(frame.kspace.shape), off_resonance=None)
        for frame, part in zip(frames, parts, strict=True)
    ]
    is_worse = np.sum(abs(residual) ** 2) > _WORSE * np.sum(abs(_fitted(sharp, values)[1]) ** 2)
    return corrected, _WRONG_FIELD_MAP if is_worse else None


def _fitted(operator: Encoding, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Fit a flat image to each coil's ``values`` (coil, sample). Give those, and the residual."""
    weights = 1 / operator.sample_density()

    def normal(image: np.ndarray) -> np.ndarray:
        return np.asarray(operator.rmatvec(weights * operator.matvec(image)))

    images = [
        conjugate_gradients(normal, operator.rmatvec(weights * coil), iterations=_ITERATIONS).x
        for coil in values
    ]
    return images, values - [operator.matvec(image) for image in images]
