"""A smooth complex gain on the prediction, fitted to the new samples.

Breathing and drift turn the phase of a whole image, and tracers fade. Left to the update, such a
change would cost every coefficient its past.
"""

from __future__ import annotations

import functools

import numpy as np

from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.kernels.pointwise import times, times_conjugate

# The gain is a polynomial of this degree: room for a breath's field against fitting real change.
_DEGREE = 2
_ALONG_Y, _ALONG_X = np.array(
    [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
).T
# A change of size under this share is left out. Shrinkage alone leaves as much, and undoing it in
# every frame would blow up what is never measured.
_STEADY = 0.03
# Keeps the gain near 1 where the prediction is blank, or the samples tell little of it.
_RIDGE = 1e-3


def fit_gain(fit: Fit, steps: int) -> np.ndarray:
    """Planes g for which g · image fits the samples best, by conjugate gradients on its terms."""
    image = fit.image
    down, across = (_powers(size) for size in image.shape[1:])
    moments = down @ (image[0] ** 2 + image[1] ** 2) @ across.T
    overlap = moments[np.add.outer(_ALONG_Y, _ALONG_Y), np.add.outer(_ALONG_X, _ALONG_X)]
    overlap = overlap + (_RIDGE * moments[0, 0] + 1e-30) * np.eye(len(overlap))
    down, across = down[: _DEGREE + 1], across[: _DEGREE + 1]

    def field(terms: np.ndarray) -> np.ndarray:
        table = np.zeros((2, _DEGREE + 1, _DEGREE + 1), np.float32)
        table[:, _ALONG_Y, _ALONG_X] = terms.real, terms.imag
        return np.asarray(down.T @ table @ across)

    def correlate(other: np.ndarray) -> np.ndarray:
        real, imag = (down @ times_conjugate(other, image) @ across.T).astype(float)
        return np.asarray((real + 1j * imag)[_ALONG_Y, _ALONG_X])

    residual, terms = correlate(fit.gradient), np.zeros(len(overlap), complex)
    direction, previous, inverse = terms, 1.0, np.linalg.inv(overlap)
    for _ in range(steps):
        descent = inverse @ residual
        progress = np.vdot(residual, descent).real
        direction, previous = descent + progress / previous * direction, progress
        response = correlate(fit.gram(times(image, field(direction))))
        response += _RIDGE * overlap @ direction
        curvature = np.vdot(direction, response).real
        if not 0 < curvature < np.inf:
            break
        terms, residual = (
            terms + progress / curvature * direction,
            residual - progress / curvature * response,
        )
    change = (terms.real @ overlap @ terms.real / overlap[0, 0]) ** 0.5
    terms.real *= 1 - _STEADY / max(change, _STEADY)
    terms[0] += 1
    return field(terms)


@functools.lru_cache(8)
def _powers(size: int) -> np.ndarray:
    """(power, pixel), of the position from -1 to 1."""
    return np.vander(np.linspace(-1, 1, size), 2 * _DEGREE + 1, True).T.astype(np.float32)
