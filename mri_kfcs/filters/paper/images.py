"""The paper's filters on MRI frames, with whatever parameters are not given taken from the data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Measurement
from mri_kfcs.filters.baselines import image_cs
from mri_kfcs.filters.paper.filters import LSCS, ModifiedCS, PaperKFCS, SparseFilter
from mri_kfcs.filters.paper.observed import check_support
from mri_kfcs.filters.paper.parameters import Parameters, addition_cap, learn_parameters
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import THRESHOLDS, Settings

_FILTERS: dict[str, type[SparseFilter]] = {
    "kfcs-paper": PaperKFCS,
    "lscs": LSCS,
    "modcs": ModifiedCS,
}
# The first support is at most this share of a coil's samples: detail against stable least squares.
_SUPPORT_SHARE = 0.2
# α is at least this many σ, so that noise alone is seldom detected.
_NOISE_MARGIN = 4.0
_ITERATIONS = 100


class PaperMethod:
    """One of the paper's filters as an ``Estimator``, on an image's wavelet coefficients.

    The settings name the filter. The first two frames give the parameters that they leave open.
    """

    def __init__(self, grid: tuple[int, int], settings: Settings, extras: Extras) -> None:
        self._settings, self._extras = settings, extras
        self._basis = WaveletBasis(grid, settings.wavelet, settings.levels)
        self._filter: SparseFilter | None = None
        self._needs_process_std = settings.process_std is None

    def step(self, measurement: Measurement) -> Estimate:
        """Filter the next frame, and give its complex image (y, x)."""
        sparse = replace(measurement, operator=measurement.operator @ self._basis)
        if self._filter is None:
            self._filter = _FILTERS[self._settings.method](self._first_parameters(measurement))
        elif self._needs_process_std:
            self._needs_process_std = False
            spread = self._process_std(self._filter, measurement)
            self._filter.parameters = replace(self._filter.parameters, process_std=spread)
        estimate, grid = self._filter.step(sparse), self._basis.grid
        support = self._filter.support.reshape(grid).astype(np.float32)
        return replace(
            estimate,
            image=(self._basis @ estimate.image).reshape(grid),
            support=self._basis.spread(support) if self._extras.support else None,
        )

    def levels(self) -> dict[str, float]:
        """Give the thresholds in use, by their settings' names."""
        parameters = self._filter and self._filter.parameters
        return {name: getattr(parameters, name) for name in THRESHOLDS} if parameters else {}

    def _first_parameters(self, measurement: Measurement) -> Parameters:
        settings, operator, noise_std = self._settings, measurement.operator, measurement.noise_std
        samples, pixels = operator.shape[0] // operator.coils, operator.shape[1]
        size = abs(
            image_cs(measurement, [self._basis], noise_std, replace(settings, solver="bpdn"))[1]
        )
        rank = min(int(_SUPPORT_SHARE * samples), pixels - 1)
        alpha = settings.addition_threshold
        if alpha is None:
            alpha = max(float(np.sort(size)[::-1][rank]), _NOISE_MARGIN * noise_std)
        if settings.method == "kfcs-paper":
            check_support(size > alpha)
        own = {
            # As in the paper, σ also stands for the signal that lies outside the support.
            "noise_std": math.hypot(
                noise_std, float(np.sqrt(np.mean((size * (size <= alpha)) ** 2)))
            ),
            "cs_threshold": noise_std
            * math.sqrt(2 * math.log(pixels + 1) * min(samples / pixels, 1)),
            "addition_threshold": alpha,
            "deletion_threshold": alpha,
            "process_std": alpha,
        }
        given = {name: value for name in own if (value := getattr(settings, name)) is not None}
        cap = (
            addition_cap(samples, pixels)
            if settings.max_additions is None
            else settings.max_additions
        )
        iterations = settings.iterations or _ITERATIONS
        return Parameters(
            **{**own, **given}, max_additions=cap, solver=settings.solver, iterations=iterations
        )

    def _process_std(self, running: SparseFilter, measurement: Measurement) -> float:
        """The change on the support that would explain the second frame's innovation."""
        residual = measurement.values - measurement.operator @ (self._basis @ running.estimate)
        excess = float(np.sum(abs(residual) ** 2 - measurement.noise_std**2))
        gains = self._basis.gains(measurement.operator.density).ravel()[running.support]
        return math.sqrt(max(excess / (float(gains.sum()) or 1), measurement.noise_std**2))


def trained(settings: Settings, images: np.ndarray) -> Settings:
    """Fill in the parameters that are not given from one slice's fully sampled images (t, y, x)."""
    basis = WaveletBasis(images.shape[1:], settings.wavelet, settings.levels)
    learned = learn_parameters(np.array([basis.rmatvec(image.ravel()) for image in images]))
    return replace(settings, **{n: v for n, v in learned.items() if getattr(settings, n) is None})  # type: ignore[arg-type]
