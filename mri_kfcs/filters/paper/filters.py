"""The paper's KF-CS, and the methods that the paper sets it beside."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from mri_kfcs.filters.base import Estimate, Measurement, relative_misfit
from mri_kfcs.filters.paper.observed import Observed, check_support
from mri_kfcs.filters.paper.parameters import Parameters


class SparseFilter(ABC):
    """``step`` takes y_t with its A, and returns the sparse vector x̂_t as the estimate's ``image``.

    ``support`` is then N̂_t, as a boolean vector. The first step is the Gauss-Dantzig selector, and
    should be given more measurements than the rest; ``selected`` is its plain CS estimate.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.estimate = self.selected = np.zeros(0)
        self.support = np.zeros(0, bool)

    def step(self, measurement: Measurement) -> Estimate:
        """Take y_t with its matrix A, and return an estimate whose ``image`` is the vector x̂_t.

        The first step is the Gauss-Dantzig selector, and needs more measurements than the rest.
        """
        observed = Observed(measurement, self.parameters)
        if len(self.estimate):
            innovation = relative_misfit(measurement, self.estimate)
            self._follow(observed)
        else:
            innovation = 1.0
            self._start(observed)
        return Estimate(self.estimate.copy(), int(self.support.sum()), innovation)

    def _start(self, observed: Observed) -> None:
        self.selected = observed.cs()
        self._settle(observed, abs(self.selected) > self.parameters.addition_threshold)

    def _settle(self, observed: Observed, support: np.ndarray) -> None:
        self.estimate, self.support = observed.least_squares(support), support

    @abstractmethod
    def _follow(self, observed: Observed) -> None:
        """Update ``estimate`` and ``support``."""

    def _detect(self, candidate: np.ndarray) -> np.ndarray:
        """The support, with the largest entries outside it that exceed α."""
        size = abs(candidate) * ~self.support
        found = np.flatnonzero(size > self.parameters.addition_threshold)
        detected = self.support.copy()
        detected[
            found[np.argsort(-size[found], kind="stable")][: self.parameters.max_additions]
        ] = True
        return detected

    def _delete(self, support: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        return np.asarray(support & (abs(estimate) >= self.parameters.deletion_threshold))


class PaperKFCS(SparseFilter):
    """KF-CS as in section II-B of the paper: a Kalman filter on the support, CS on its residual.

    Attributes:
        estimate: The last estimate x̂_t.
        support: Its support N̂_t, as a boolean vector.
        covariance: The full covariance P_t on that support.
    """

    covariance: np.ndarray

    def _follow(self, observed: Observed) -> None:
        known = self.support
        # 1. Initial Kalman filter.
        predicted = self.covariance + self.parameters.process_std**2 * np.eye(known.sum())
        initial, covariance = observed.kalman(self.estimate, predicted, known)
        # 2. CS on the residual.
        corrected = initial + observed.cs(initial)
        # 3. Detection and least squares.
        detected = self._detect(corrected)
        estimate = initial if np.array_equal(detected, known) else observed.least_squares(detected)
        # 4. Deletion and final least squares. 5. Output and feedback.
        support = self._delete(detected, estimate)
        if np.array_equal(support, known):
            self.estimate, self.covariance = initial, covariance
        else:
            self._settle(observed, support)

    def _settle(self, observed: Observed, support: np.ndarray) -> None:
        """Least squares on a new support, and the covariance restarted."""
        check_support(support)
        super()._settle(observed, support)
        # What a support larger than the data leaves unmeasured may be as large as what is measured.
        unseen = float(np.sum(abs(self.estimate) ** 2)) / max(int(support.sum()), 1)
        self.covariance = observed.covariance(support, unseen)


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
