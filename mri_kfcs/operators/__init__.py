"""The paper's Φ and H as PyLops operators, so that ``H @ Phi`` is its A."""

from mri_kfcs.operators.cartesian import CartesianEncoding
from mri_kfcs.operators.noncartesian import NonCartesianEncoding
from mri_kfcs.operators.wavelet import WaveletBasis

__all__ = ["CartesianEncoding", "NonCartesianEncoding", "WaveletBasis"]
