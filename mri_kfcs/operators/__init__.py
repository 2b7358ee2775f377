"""The encoding H and the wavelet basis Φ as PyLops operators. ``H @ Phi`` is the paper's A."""

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.operators.cartesian import CartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps, Encoding
from mri_kfcs.operators.noncartesian import NonCartesianEncoding
from mri_kfcs.operators.off_resonance import OffResonantEncoding
from mri_kfcs.operators.wavelet import WaveletBasis

__all__ = ["CartesianEncoding", "NonCartesianEncoding", "WaveletBasis"]


def encoding_of(maps: CoilMaps, frame: Frame) -> Encoding:
    """Make H for a frame's mask or trajectory, with its field map if it has one."""
    if frame.is_cartesian:
        return CartesianEncoding(maps, np.asarray(frame.mask))
    if frame.off_resonance:
        return OffResonantEncoding(maps, frame)
    return NonCartesianEncoding(maps, np.asarray(frame.trajectory))
