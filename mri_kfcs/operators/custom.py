"""A user's own PyLops operator in the place of a frame's H."""

from __future__ import annotations

from typing import Any

import numpy as np
import pylops
from scipy import sparse

from mri_kfcs.errors import SettingsError
from mri_kfcs.kernels import planes
from mri_kfcs.operators.encoding import Encoding

# ⟨A x, A x⟩ and ⟨x, A'A x⟩ may differ by this share: an approximate NUFFT against a wrong adjoint.
_ADJOINT_TOLERANCE = 0.01


class CustomEncoding(Encoding):
    """``factor`` times a PyLops operator or matrix with the shape and the sampling of ``plain``.

    The sampling density serves only to precondition and to choose variances.
    """

    def __init__(self, operator: Any, plain: Encoding, factor: float = 1.0) -> None:
        if isinstance(operator, np.ndarray) or sparse.issparse(operator):
            operator = pylops.MatrixMult(operator, dtype="complex64")
        if getattr(operator, "shape", None) != plain.shape or not hasattr(operator, "rmatvec"):
            raise SettingsError(
                f"operator gave {operator!r:.80}; return a PyLops operator that takes H.dims "
                f"{plain.dims} to H.dimsd {plain.dimsd}, as H does"
            )
        super().__init__(plain.maps, plain.shape[0] // plain.coils)
        self._plain = plain
        self._operator = operator
        self._factor = np.float32(factor)

    def checked_gain(self) -> float:
        """How much stronger it is than the plain H on a random image. Its adjoint is tested too."""
        random = np.random.default_rng(0)
        image, samples = (random.standard_normal(2 * n).view(complex) for n in self.shape[::-1])
        made = self._matvec(image).astype(complex)
        size = float(np.linalg.norm(made))
        if not 0 < size < np.inf:
            raise SettingsError("operator gives zeros, NaN or infinity; check what it is built of")
        samples = made + samples * size / np.linalg.norm(samples)
        gap = np.vdot(made, samples) - np.vdot(image, self._rmatvec(samples))
        if not abs(gap.real) < _ADJOINT_TOLERANCE * size**2:
            raise SettingsError(
                "operator's adjoint does not match its product; check it with pylops.utils.dottest"
            )
        return size / float(np.linalg.norm(self.plain.matvec(image)))

    @property
    def plain(self) -> Encoding:
        return self._plain

    @property
    def density(self) -> np.ndarray:
        return self.plain.density

    def select(self, kspace: np.ndarray) -> np.ndarray:
        return self.plain.select(kspace)

    def sample_density(self) -> np.ndarray:
        return self.plain.sample_density()

    def back_project(self, values: np.ndarray) -> np.ndarray:
        return planes.to_planes(self._rmatvec(values).reshape(self.grid))

    def normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        out[...] = self.back_project(self._matvec(planes.to_complex(image).ravel()))
        return out

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        made = self._operator.matvec(x.astype(np.complex64))
        return np.asarray(self._factor * made, np.complex64).ravel()

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        made = self._operator.rmatvec(x.astype(np.complex64))
        return np.asarray(self._factor * made, np.complex64).ravel()
