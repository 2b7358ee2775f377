"""Patient coordinates: scanners and DICOM count in LPS, NIfTI and our affines in RAS."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

LPS_TO_RAS = RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def plane_of(head: Any, voxel: Sequence[float], shape: Sequence[int]) -> np.ndarray | None:
    """Make the RAS affine of a (y, x) image, or None if its ISMRMRD header has no orientation.

    ``voxel`` is the step in millimetres along each of the header's three directions.
    """
    directions = np.array([head[name] for name in ("read_dir", "phase_dir", "slice_dir")], float)
    usable = np.isfinite(directions).all() and np.isfinite(head["position"]).all()
    if not (usable and 0.5 < abs(np.linalg.det(directions)) < 2):
        return None
    affine = np.eye(4)
    affine[:3, :3] = directions.T * voxel
    affine[:3, 3] = head["position"] - affine[:3, :2] @ (np.array(shape[::-1]) // 2)
    return LPS_TO_RAS @ affine


def stack_order(planes: np.ndarray) -> np.ndarray:
    """The order of parallel slices (slice, 4, 4) along their normal. Others keep their order."""
    if not np.allclose(planes[:, :3, :2], planes[0, :3, :2], atol=1e-3):
        return np.arange(len(planes))
    return np.argsort((planes[:, :3, 3] @ planes[0, :3, 2]).round(2), kind="stable")
