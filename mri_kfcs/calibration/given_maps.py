"""Coil maps that the user gives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mri_kfcs.calibration import coils
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Frame
from mri_kfcs.options.settings import Settings


def starting_maps(
    receiver: Receiver, mix: np.ndarray | None, frames: Sequence[Frame], settings: Settings
) -> np.ndarray | None:
    """Give the receiver's maps as (set, mixed coil, y, x), or None if they must be estimated."""
    if receiver.maps is None:
        return None
    maps = receiver.maps.reshape(-1, *receiver.maps.shape[-3:])
    return maps if mix is None else coils.mix_sets(mix, maps)


def are_refinable(receiver: Receiver, settings: Settings) -> bool:
    """Say whether a method may go on refining the first maps."""
    return receiver.needs_maps
