"""What is believed of a frame before its samples: the spatial prior, and an update's Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings


class Prior:
    """A spatial prior on each frame. This base class is flat: it adds nothing to the objective.

    Derive from it and override :meth:`gaussian`. The filter multiplies that with the Gaussian about
    the prediction, whose variances it learns.
    """

    #: Whether each wavelet coefficient is drawn towards zero, as by :class:`WaveletSparsity`.
    sparse = False

    def gaussian(self, image: np.ndarray, noise_std: float) -> tuple[np.ndarray, Any] | None:
        """Return a mean and a variance for the pixels, given the estimate so far; or None.

        It is called before each pass of the update, which then adds ``Σ |z − mean|² / variance``
        to its objective. The images are complex (y, x), and the variance is a number or (y, x).
        With a denoised image as the mean, this is a plug-and-play prior.
        """
        return None


class WaveletSparsity(Prior):
    """The default prior: sparse wavelet coefficients, by iteratively reweighted least squares.

    Each pass draws a coefficient x towards zero with the variance c · E + σ², where E is the energy
    of x and its neighbours in the last pass. That majorises a logarithmic penalty, which is nearer
    to ℓ₀ than the ℓ₁ of Lustig et al.'s Sparse MRI (Magn Reson Med 58, 2007). The basis is shifted
    from pass to pass, which is Coifman and Donoho's cycle spinning (1995).
    """

    sparse = True


# A slack or a ceiling that has no effect.
UNBOUNDED = 1e12


@dataclass(frozen=True, eq=False, kw_only=True)
class GaussianPrior:
    """What is believed of a frame before its samples, as a product of independent Gaussians.

    Coefficients and their variances are (shift, 2, y, x): in each shifted basis, the part in phase
    with the fit's reference phase, and the part in quadrature. Each is believed to lie

    - near ``mean``, with the variance ``carried`` + ``weight`` · ``variance`` + ``floor`` +
      ``change_weight`` · the local energy of its change from the mean so far;
    - near zero, with the variance ``slack`` · its local energy so far + σ².

    The product's variance stays under ``ceiling`` · σ². ``floor`` is a number or (y, x).
    ``pixels``, if given, are the mean and the variance of a further Gaussian on each pixel.
    """

    mean: np.ndarray
    variance: np.ndarray
    weight: float = 1.0
    change_weight: float = 0.0
    carried: np.ndarray | None = None
    floor: float | np.ndarray = 0.0
    ceiling: float = UNBOUNDED
    slack: float = UNBOUNDED
    pixels: tuple[np.ndarray, np.ndarray] | None = None


def least_variance(
    basis: WaveletBasis, noise_std: float, settings: Settings, tuning: Tuning
) -> np.ndarray:
    """Give the floor (y, x) of the process noise variance, in the layout of the coefficients.

    It is the settings' σ_sys² if given, or else a multiple of ``noise_std``² that grows with the
    level of the wavelet.
    """
    floors = np.empty(basis.grid, np.float32)
    for band, (top, left, height, width) in enumerate(basis.bands):
        own = tuning.floor * tuning.floor_growth ** (band // 3) * noise_std**2
        floor = own if settings.process_std is None else settings.process_std**2
        floors[top : top + height, left : left + width] = floor + 1e-6 * noise_std**2
    return floors
