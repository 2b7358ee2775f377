"""A scan's coil maps, as a reconstruction would start with them."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import Receiver, calibrate, first_frames
from mri_kfcs.calibration.coils import mix_coils
from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError
from mri_kfcs.options.fields import updated
from mri_kfcs.options.settings import Settings


def coil_maps(scan: Scan, settings: Settings | None = None, **changes: Any) -> np.ndarray:
    """(slice, set, coil, y, x) on the scan's grid, in its own coils: given, or else estimated.

    There is one set, or two where the body is folded. Keywords are fields of :class:`Settings`.
    """
    settings, found = updated(settings or Settings(), changes), []
    for index in range(scan.slices):
        receiver = Receiver.of(scan, index)
        if not (frames := first_frames(receiver, scan.frames_of(index), settings)):
            raise InputError(f"{scan.source}: slice {index} has no samples; leave it out")
        calibration = calibrate(receiver, frames, settings)
        mix, maps = calibration.mix, calibration.maps
        found.append([maps if mix is None else mix_coils(np.linalg.pinv(mix), maps)])
    return np.array(found, np.complex64)
