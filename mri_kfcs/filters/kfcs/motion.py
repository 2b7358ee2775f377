"""Optical flow between two images, on their magnitudes at half size."""

from __future__ import annotations

import numpy as np

from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import images
from mri_kfcs.kernels.flow import flow_terms, solve_flow
from mri_kfcs.kernels.pointwise import dot, halve

# The scales of a search from afar, and of one from nearby.
COARSE_TO_FINE, FINE = (2.0, 1.0), (1.0,)


def halved(image: np.ndarray) -> np.ndarray:
    """Reduce a complex image (y, x) to its magnitude (y / 2, x / 2), by means of four pixels."""
    return halve(images.modulus(image))


def estimate_flow(
    before: np.ndarray,
    after: np.ndarray,
    flow: np.ndarray | None,
    scales: tuple[float, ...],
    tuning: Tuning,
) -> np.ndarray:
    """Estimate the optical flow between two images, by the iterative Lucas-Kanade method.

    At each pixel it minimises Σ (after(r) − before(r + flow))² over a Gaussian window (Le Besnerais
    and Champagnat, ICIP 2005).

    Args:
        before, after: Magnitudes (y, x), from :func:`halved`.
        flow: (2, y, x) in their pixels, to start from; or None. The result has this form.
        scales: Each is one Gauss-Newton step. A larger one sees further and less sharply.
        tuning: The constants.
    """
    level = dot(after, after) / after.size + 1e-12
    terms = np.empty((5, *after.shape), np.float32)
    solved = np.empty((2, *after.shape), np.float32)
    flow = np.zeros_like(solved) if flow is None else flow
    for scale in scales:
        pair = images.blur(np.stack([images.warp(before, flow), after]), 0.4 * scale**1.3)
        flow_terms(pair, flow, terms)
        sums = images.blur(terms, tuning.flow_window * scale**0.5)
        stiffness = tuning.flow_stiffness * level / scale**2
        solve_flow(sums, flow, stiffness, tuning.flow_cohesion, tuning.fastest_flow, solved)
        flow = images.blur(solved, 1.0)
    return flow
