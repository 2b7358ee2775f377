"""What the paper's filters share: the start, detection and deletion."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from mri_kfcs.filters.base import Estimate, Measurement, relative_misfit
from mri_kfcs.filters.paper.observed import Observed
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
