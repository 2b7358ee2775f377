"""The grey scale that every picture of ours uses."""

from __future__ import annotations

import numpy as np

# Brighter pixels, mostly fat and vessels next to a coil, are clipped so that tissue gets the range.
_WHITE_PERCENTILE = 99.5
_SAMPLE = 1 << 20


def white_level(images: np.ndarray) -> float:
    """The magnitude to show as white. Positive even for blank images."""
    flat = images.reshape(-1)
    magnitude = abs(flat[:: len(flat) // _SAMPLE | 1])
    return float(np.percentile(magnitude, _WHITE_PERCENTILE) or magnitude.max() or 1.0)
