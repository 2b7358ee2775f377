"""Optical flow between two images, by Lucas and Kanade's method on magnitudes at half size."""

from __future__ import annotations

import numpy as np

from mri_kfcs.kernels import planes
from mri_kfcs.kernels.blur import blur
from mri_kfcs.kernels.flow import flow_terms, solve_flow
from mri_kfcs.kernels.pointwise import dot, halve, modulus
from mri_kfcs.kernels.warp import warp

# Half-size pixels over which the flow is taken to be constant: steadiness against detail.
_WINDOW = 2.0
# Squared contrast a pixel, over the image's mean square, under which a place is taken to be still.
_STIFFNESS = 4e-3
# Share of its earlier flow that a place without contrast keeps.
_COHESION = 0.8
_FASTEST = 10.0  # half-size pixels a frame


def halved(image: np.ndarray) -> np.ndarray:
    """Planes (2, y, x) -> the magnitude (1, y / 2, x / 2), by means of four pixels."""
    return halve(modulus(image))[None]


def estimate_flow(
    before: np.ndarray, after: np.ndarray, flow: np.ndarray | None, scales: tuple[float, ...]
) -> np.ndarray:
    """Refine ``flow`` (2, y, x) so that after(r) ≈ before(r + flow(r)), on halved images.

    Each of the ``scales`` is one step; a larger one sees further and less sharply.
    """
    level = dot(after, after) / after.size + 1e-12
    terms, solved = planes.empty(5, *after.shape[1:]), planes.empty(2, *after.shape[1:])
    flow = planes.zeros(*solved.shape) if flow is None else flow
    for scale in scales:
        flow_terms(blur(np.concatenate([warp(before, flow), after]), 0.4 * scale**1.3), flow, terms)
        sums = blur(terms, _WINDOW * scale**0.5)
        solve_flow(sums, flow, _STIFFNESS * level / scale**2, _COHESION, _FASTEST, solved)
        flow = blur(solved, 1.0)
    return flow


def moved(image: np.ndarray, flow: np.ndarray | None) -> np.ndarray:
    """Planes (2, y, x) carried along a half-size flow."""
    return image if flow is None else warp(image, flow)
