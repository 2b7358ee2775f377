"""Frames with a field map as they would be on resonance, for the steps that know no field map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.filters.gridding import merge_frames
from mri_kfcs.operators import encoding_of
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.solvers import conjugate_gradients

# Of the fit of each coil's image: the blur that is left against time.
_ITERATIONS = 8


def on_resonance(frames: Sequence[Frame], grid: tuple[int, int]) -> list[Frame]:
    """Take the off-resonance out of frames' samples. Frames without a field map stay as they are.

    Each coil's image on the ``grid`` (y, x) is fitted to all frames by least squares, through the
    field map. Its samples are then exchanged for those that it would give on resonance. What it
    leaves unexplained, such as motion and noise, stays in them.
    """
    if not all(frame.off_resonance for frame in frames):
        return list(frames)
    merged = merge_frames(frames)
    one_coil = CoilMaps(np.ones((1, *grid)))
    blurred = encoding_of(one_coil, merged)
    sharp = encoding_of(one_coil, replace(merged, off_resonance=None))
    weights = 1 / blurred.sample_density()
    unit = abs(merged.kspace).max() or 1

    def corrected(values: np.ndarray) -> np.ndarray:
        image = conjugate_gradients(
            lambda image: blurred.rmatvec(weights * blurred.matvec(image)),
            blurred.rmatvec(weights * values / unit),
            iterations=_ITERATIONS,
        ).x
        return np.asarray(values + unit * (sharp.matvec(image) - blurred.matvec(image)))

    samples = np.array([corrected(coil.ravel()) for coil in merged.kspace])
    parts = np.split(samples, np.cumsum([frame.samples for frame in frames])[:-1], axis=1)
    return [
        replace(frame, kspace=part.reshape(frame.kspace.shape), off_resonance=None)
        for frame, part in zip(frames, parts, strict=True)
    ]
