"""The parameters of the paper's filters, given or learned from a training series."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mri_kfcs.errors import InputError, SettingsError

# The share of a training signal's energy that its support is taken to hold.
_SUPPORT_ENERGY = 0.99


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The parameters of the paper's filters.

    Attributes:
        noise_std: σ, the standard deviation of the measurement noise.
        cs_threshold: λ, the threshold of the CS step.
        addition_threshold: α, the size at which a coefficient joins the support.
        process_std: σ_sys, the standard deviation of the process noise.
        deletion_threshold: α_del, the size under which a coefficient leaves the support.
        max_additions: The most additions in one step; see :func:`addition_cap`.
        solver: dantzig, bpdn, or exact: the Dantzig selector as a linear programme, for small real
            matrices.
        iterations: The most iterations of the first two.
    """

    noise_std: float
    cs_threshold: float
    addition_threshold: float
    process_std: float = 1.0
    deletion_threshold: float = 0.0
    max_additions: int | None = None
    solver: str = "dantzig"
    iterations: int = 2000

    def __post_init__(self) -> None:
        if self.solver not in ("dantzig", "bpdn", "exact"):
            raise SettingsError(f"solver cannot be {self.solver!r}; choose dantzig, bpdn or exact")
        if not self.noise_std > 0:
            raise SettingsError(f"noise_std cannot be {self.noise_std!r}; give a positive number")


def addition_cap(measurements: int, length: int, gamma: float = 1.0) -> int:
    """The most additions to allow in one step: γ n / log₂ m, for n measurements of m unknowns."""
    return int(gamma * measurements / math.log2(max(length, 2)))


def learn_parameters(training: np.ndarray) -> dict[str, float]:
    """Learn σ_sys, α and α_del from fully known sparse coefficients (time, coefficient).

    α is the size down to which coefficients hold 99% of the energy, and σ_sys the root-mean-square
    change of those above it. The result's keys are fields of :class:`Parameters`.
    """
    size = abs(training).astype(float)
    if len(training) < 2 or not size.any():
        raise InputError(
            "the training series needs two frames or more, not blank; give a longer one"
        )
    ranked = np.sort(size.ravel())[::-1]
    energy = np.cumsum(ranked**2)
    threshold = float(ranked[np.searchsorted(energy, _SUPPORT_ENERGY * energy[-1])])
    change = abs(np.diff(training, axis=0)).astype(float)[
        np.maximum(size[1:], size[:-1]) >= threshold
    ]
    return {
        "process_std": float(np.sqrt(np.mean(change**2))),
        "addition_threshold": threshold,
        "deletion_threshold": threshold,
    }
