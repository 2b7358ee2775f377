"""Solvers for linear and sparse problems. They know operators, not MRI."""

from mri_kfcs.solvers.base import Solution
from mri_kfcs.solvers.cg import conjugate_gradients
from mri_kfcs.solvers.dantzig_selector import dantzig_exact
from mri_kfcs.solvers.sparse import bpdn, dantzig

__all__ = ["Solution", "bpdn", "conjugate_gradients", "dantzig", "dantzig_exact"]
