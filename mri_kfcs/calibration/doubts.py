"""Warnings that a calibration can give before there is an image.

A wrong value that the user gives can leave images that look clean and fit their samples. So it is
held against what the scan itself shows.
"""

from __future__ import annotations

import numpy as np

from mri_kfcs.calibration import coils, constants
from mri_kfcs.calibration.noise import estimate_noise_std
from mri_kfcs.calibration.spokes import Delays
from mri_kfcs.data import Frame

BLIND = (
    "there is nothing to calibrate the coil maps from, so the images may be aliased: the first "
    "frames have no neighbouring lines near the centre of k-space; give --maps or a reference "
    "scan, or raise --calibration-frames"
)


def of_delays(used: Delays | None, measured: Delays | None) -> str | None:
    """A warning if the spokes show other gradient delays. Zeros say only that none were found."""
    if not (used and measured and any(measured)):
        return None
    if abs(np.subtract(used, measured)).max() <= constants.WRONG_DELAY:
        return None
    shown = ",".join(f"{round(each, 1) + 0:g}" for each in measured)
    return (
        f"the images may be blurred and shaded: the spokes show gradient delays of {shown}, which "
        "are not those given; leave out --gradient-delays"
    )


def of_noise(
    given: float | None, measured: float | None, mix: np.ndarray | None, frame: Frame
) -> str | None:
    """A warning if the given σ is far above a noise scan's, or else that in the frame's k-space."""
    measured = given and (measured or estimate_noise_std(coils.mix_frame(mix, frame)))
    if not (given and measured and given > constants.WRONG_NOISE * measured):
        return None
    return (
        f"the images may be too smooth: --noise-std is {given / measured:.1f} times the noise that "
        "the scan shows; leave it out, or give it on the scale of this k-space"
    )
