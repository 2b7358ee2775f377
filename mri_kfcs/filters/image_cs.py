"""Plain compressed sensing of one image."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from mri_kfcs.filters.base import Measurement
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings
from mri_kfcs.solvers.base import NormalEquations
from mri_kfcs.solvers.sparse import SOLVERS

# λ comes down in stages from this level, since a small λ alone converges very slowly.
_FIRST_THRESHOLD = 0.1
_STAGES = 9
_ITERATIONS = 12


def image_cs(
    measurement: Measurement, bases: Sequence[WaveletBasis], threshold: float, settings: Settings
) -> tuple[WaveletBasis, np.ndarray]:
    """The last stage's basis and coefficients. Stages take ``bases`` in turn, against blocks."""
    operator = measurement.operator
    # Columns are scaled to at most unit length, or a radial centre would dictate a tiny step.
    shrunk = 1 / np.sqrt(np.maximum(bases[0].gains(operator.density), 1)).ravel()
    back, image = (
        operator.rmatvec(measurement.values),
        operator.grid_image(measurement.values).ravel(),
    )
    norm = operator.norm_bound
    levels = np.geomspace(max(_FIRST_THRESHOLD, threshold), max(threshold, 1e-9), _STAGES).tolist()
    for stage, (level, basis) in enumerate(zip(levels, cycle(bases)), 1):

        def gram(x: np.ndarray, basis: WaveletBasis = basis) -> np.ndarray:
            return np.asarray(basis.rmatvec(operator.gram(basis.matvec(x * shrunk))) * shrunk)

        norm = NormalEquations(gram, back, norm).bound()
        problem = NormalEquations(gram, basis.rmatvec(back) * shrunk, norm)
        solve = SOLVERS[settings.solver if stage == _STAGES else "bpdn"]
        start, iterations = basis.rmatvec(image) / shrunk, settings.iterations or _ITERATIONS
        coefficients = solve(problem, level * shrunk, start, iterations, 1e-4).x * shrunk
        image = basis.matvec(coefficients)
    return basis, coefficients
