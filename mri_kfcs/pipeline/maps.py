"""A scan's coil maps, as a reconstruction would start with them."""

from __future__ import annotations

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration.calibrate import calibrate
from mri_kfcs.calibration.extent import widening
from mri_kfcs.calibration.receiver import Receiver, first_frames
from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.scan import group_of


def coil_maps(scan: Scan, settings: Settings) -> np.ndarray:
    """Give all slices' maps (slice, set, coil, y, x). One without a second set gets zeros."""
    firsts = [group_of(scan, index)[0] for index in range(scan.slices)]
    made = {first: slice_maps(scan, settings, first) for first in dict.fromkeys(firsts)}
    found = [made[first] for first in firsts]
    sets = max(map(len, found))
    padded = [np.pad(maps, [(0, sets - len(maps)), (0, 0), (0, 0), (0, 0)]) for maps in found]
    return np.array(padded, np.complex64)


def slice_maps(scan: Scan, settings: Settings, index: int) -> np.ndarray:
    """Give one slice's maps (set, coil, y, x), from the first series at its location."""
    first = group_of(scan, index)[0]
    receiver = Receiver.of(scan, first)
    if not (frames := first_frames(receiver, scan.frames_of(first), settings)):
        raise InputError(f"{scan.source}: slice {first} has no samples; leave it out")
    maps = calibrate(receiver, frames, settings).unmixed()
    return fourier.crop_centre(maps, scan.grid) / widening(maps.shape[2:], scan.grid)
