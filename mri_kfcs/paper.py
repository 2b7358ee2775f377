"""The published algorithm and its relatives, for sparse signals of any kind.

>>> running = PaperKFCS(Parameters(noise_std=0.1, cs_threshold=0.3, addition_threshold=0.15))
>>> x = running.step(Measurement(A, y)).image
"""

from mri_kfcs.filters.base import Measurement
from mri_kfcs.filters.paper.filters import LSCS, GaussDantzig, GenieKalman, ModifiedCS, PaperKFCS
from mri_kfcs.filters.paper.parameters import Parameters, addition_cap, learn_parameters
from mri_kfcs.simulation.signals import (
    bounded_power,
    detection_delay,
    error_gains,
    gaussian_matrix,
    nmse,
    random_walk,
    support_errors,
)

__all__ = [
    "LSCS",
    "GaussDantzig",
    "GenieKalman",
    "Measurement",
    "ModifiedCS",
    "PaperKFCS",
    "Parameters",
    "addition_cap",
    "bounded_power",
    "detection_delay",
    "error_gains",
    "gaussian_matrix",
    "learn_parameters",
    "nmse",
    "random_walk",
    "support_errors",
]
