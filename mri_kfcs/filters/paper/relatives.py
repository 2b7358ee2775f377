"""The methods that the paper sets KF-CS beside."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.base import Estimate, Measurement, relative_misfit
from mri_kfcs.filters.paper.observed import Observed
from mri_kfcs.filters.paper.parameters import Parameters
from mri_kfcs.filters.paper.sparse_filter import SparseFilter


class LSCS(SparseFilter):
    """LS-CS: CS on the least-squares residual. It uses the last support, but not its values.

    It is used as :class:`PaperKFCS` is.
    """

    def _follow(self, observed: Observed) -> None:
        initial = observed.least_squares(self.support)
        detected = self._detect(initial + observed.cs(initial))
        estimate = (
            initial if np.array_equal(detected, self.support) else observed.least_squares(detected)
        )
        self.support = self._delete(detected, estimate)
        unchanged = np.array_equal(self.support, detected)
        self.estimate = estimate if unchanged else observed.least_squares(self.support)


class ModifiedCS(SparseFilter):
    """Modified-CS: CS with no penalty on the last support. It is used as :class:`PaperKFCS` is."""

    def _follow(self, observed: Observed) -> None:
        # Starting from the last values only shortens the way: they are free to change.
        known = self.estimate * self.support
        self.estimate = known + observed.cs(known, free=self.support)
        self.support = self._delete(self._detect(self.estimate), self.estimate)


class GaussDantzig(SparseFilter):
    """The Gauss-Dantzig selector on each frame alone: CS, a threshold, and least squares.

    It is used as :class:`PaperKFCS` is.
    """

    def _follow(self, observed: Observed) -> None:
        self._start(observed)


class GenieKalman:
    """The Kalman filter that is told the true support: the best that any method can do on average.

    ``initial_std`` is σ_sys,0, the standard deviation of the first frame's coefficients.
    """

    def __init__(self, parameters: Parameters, initial_std: float) -> None:
        self.parameters, self._initial_std = parameters, initial_std
        self.estimate, self.support = np.zeros(0), np.zeros(0, bool)
        self.covariance = np.zeros((0, 0))

    def step(self, measurement: Measurement, support: np.ndarray) -> Estimate:
        """As :meth:`PaperKFCS.step`, given the true ``support`` as a boolean vector."""
        observed, spread = Observed(measurement, self.parameters), self.parameters.process_std
        if not len(self.estimate):
            self.estimate, self.support = np.zeros(len(support)), np.zeros_like(support)
            spread = self._initial_std
        predicted = spread**2 * np.eye(support.sum(), dtype=observed.dtype)
        stays, stayed = support[self.support], self.support[support]
        predicted[np.ix_(stayed, stayed)] += self.covariance[np.ix_(stays, stays)]
        innovation = relative_misfit(measurement, self.estimate)
        self.estimate, self.covariance = observed.kalman(
            self.estimate * support, predicted, support
        )
        self.support = support.copy()
        return Estimate(self.estimate.copy(), int(support.sum()), innovation)
