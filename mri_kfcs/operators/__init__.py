"""The encoding H and the wavelet basis Φ as PyLops operators. ``H @ Phi`` is the paper's A."""

from mri_kfcs.operators.cartesian import CartesianEncoding
from mri_kfcs.operators.noncartesian import NonCartesianEncoding
from mri_kfcs.operators.wavelet import WaveletBasis

__all__ = ["CartesianEncoding", "NonCartesianEncoding", "WaveletBasis"]
