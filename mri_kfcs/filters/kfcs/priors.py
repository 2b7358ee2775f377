"""The spatial prior: what is believed of a frame apart from its past."""

from __future__ import annotations

from typing import Any

import numpy as np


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
