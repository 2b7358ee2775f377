"""KF-CS exactly as in section II-B of the paper."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.paper.observed import Observed, check_support
from mri_kfcs.filters.paper.sparse_filter import SparseFilter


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
