"""CS on the Kalman filter's residual: finding what the variances did not foresee."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import planes
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings
from mri_kfcs.solvers.base import NormalEquations
from mri_kfcs.solvers.sparse import SOLVERS


class ResidualCS:
    def __init__(self, grid: tuple[int, int], settings: Settings, tuning: Tuning) -> None:
        self._settings, self._tuning = settings, tuning
        self._basis = WaveletBasis(grid, settings.wavelet, settings.levels)

    def detect(self, fit: Fit, least: float) -> np.ndarray | None:
        """The image (2, y, x) of the coefficients found above ``least``; None if there are none."""
        seen, settings = fit.seen, self._settings
        real, imag = correlation = self._basis.analyse(fit.gradient)[0]
        power = real**2 + imag**2
        if settings.cs_threshold is None:
            power /= seen.gains
            spread = max(float(power.mean()), seen.noise_variance)
            level, gains = np.float32(self._tuning.detection**2 * spread), seen.gains
        else:
            level, gains = np.float32(settings.cs_threshold**2), np.ones_like(power)
        if power.max() <= level:
            return None
        # Columns are scaled to at most unit length, or a radial centre would dictate a tiny step.
        shrunk = 1 / np.sqrt(np.maximum(seen.gains, 1)).ravel()
        threshold = np.sqrt(level * gains).ravel() * shrunk
        problem = NormalEquations(
            lambda x: self._analyse(fit.gram(self._synthesise(x * shrunk))) * shrunk,
            planes.to_complex(correlation).ravel() * shrunk,
            seen.operator.norm_bound,
        )
        found = (
            SOLVERS[settings.solver](problem, threshold, None, self._tuning.cs_iterations, 1e-2).x
            * shrunk
        )
        size = abs(found)
        found[size <= least] = 0
        if settings.max_additions is not None:
            found[np.argsort(-size, kind="stable")[settings.max_additions :]] = 0
        return self._synthesise(found) if found.any() else None

    def _analyse(self, image: np.ndarray) -> np.ndarray:
        return planes.to_complex(self._basis.analyse(image)[0]).ravel()

    def _synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        return self._basis.synthesise(
            planes.to_planes(coefficients.reshape(self._basis.grid))[None]
        )[0]
