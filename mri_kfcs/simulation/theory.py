"""Two of the paper's bounds, as numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from statistics import NormalDist


def detection_delay(failure: float, additions: int, error_bound: float, process_std: float) -> int:
    """Lemma 1's τ_det(ε, S): the steps within which all S additions are found, but for a chance ε.

    ``error_bound`` is B*, the bound on the CS step's squared error.
    """
    quantile = -NormalDist().inv_cdf((1 - failure) ** (1 / additions) / 2)
    return math.ceil(4 * error_bound / (process_std * quantile) ** 2) - 1


def error_gains(isometry: float, ratio: float, support_changed: Iterable[bool]) -> list[float]:
    """The appendix's a_t, for δ = ``isometry`` and r = σ_sys² / σ². LS-CS has 1 / (1 − δ) always.

    >>> error_gains(0.8, 0.5, [True, False, False])  # 2.62, 1.92, 1.63
    """
    restarted = gain = 1 / (1 - isometry)
    gains = []
    for changed in support_changed:
        gain = 1 / (1 - isometry + 1 / ((restarted if changed else gain) + ratio))
        gains.append(gain)
    return gains
