"""Patient coordinates: scanners and DICOM count in LPS, NIfTI and our affines in RAS."""

from __future__ import annotations

import numpy as np

LPS_TO_RAS = RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def stack_order(planes: np.ndarray) -> np.ndarray:
    """The order of parallel slices (slice, 4, 4) along their normal. Others keep their order."""
    if not np.allclose(planes[:, :3, :2], planes[0, :3, :2], atol=1e-3):
        return np.arange(len(planes))
    return np.argsort((planes[:, :3, 3] @ planes[0, :3, 2]).round(2), kind="stable")
