"""Change detection: telling a jump, a new plane or a corrupt frame from ordinary motion."""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.tuning import Tuned
from mri_kfcs.kernels import images
from mri_kfcs.operators import CartesianEncoding


class ChangeDetector:
    """Decides whether the filter should restart at a frame. This base class never does.

    Derive from it and override :meth:`test`. Keep any state in ``memory``, not in ``self``.
    """

    def test(
        self, innovation: float, last: np.ndarray | None, memory: Any, data: DataTerm
    ) -> tuple[bool, Any]:
        """Return whether the frame is an abrupt change, and the memory for the next one.

        Args:
            innovation: ‖y − H prediction‖².
            last: The last image, complex (y, x). None at the first frame.
            memory: What the last call returned. None at the first frame.
            data: The frame's :class:`~mri_kfcs.filters.kfcs.data_term.DataTerm`.
        """
        return False, memory


class InnovationTest(ChangeDetector, Tuned):
    """The default change detector: a threshold on the innovation, relative to its recent peak.

    The statistic is √((‖y − H prediction‖² − expected) / ‖last image‖²). It is relative to the
    whole image's energy, because that of a frame's samples varies with its sampling. The expected
    part is the noise, and all the energy of lines that have not been measured lately.
    """

    def test(
        self, innovation: float, last: np.ndarray | None, memory: Any, data: DataTerm
    ) -> tuple[bool, Any]:
        """Compare the innovation with its recent peak; the arguments are the base class's."""
        tuning = self._tuning
        peak, ages = memory or (2 * tuning.least_jump / tuning.jump, None)
        unfamiliar, ages = self._unfamiliar(data, ages)
        if last is None:
            return False, (peak, ages)
        expected = data.noise_std**2 * len(data.values) + unfamiliar
        energy = max(data.energy, images.dot(last, last)) or 1
        excess = (max(innovation - expected, 0) / energy) ** 0.5
        limit = min(max(tuning.jump * peak, tuning.least_jump), tuning.most_jump)
        if excess > limit:
            return True, (tuning.limit_growth * limit / tuning.jump, ages)
        return False, (max(excess, tuning.peak_memory * peak), ages)

    def _unfamiliar(
        self, data: DataTerm, ages: np.ndarray | None
    ) -> tuple[float, np.ndarray | None]:
        """The energy in lines long unseen, and each line's age in frames after this one."""
        sampling, forgotten = data.operator.plain, self._tuning.line_memory
        if not isinstance(sampling, CartesianEncoding):
            return 0.0, ages
        counts = sampling.counts
        ages = np.full(len(counts), forgotten) if ages is None else ages
        news = data.values.reshape(-1, counts.sum())[:, (ages >= forgotten).repeat(counts)]
        return float(np.sum(abs(news) ** 2)), np.where(counts, 0, ages + 1)
