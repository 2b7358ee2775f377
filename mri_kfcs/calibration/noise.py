"""The noise level of k-space that comes without a noise scan."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mri_kfcs.calibration.constants import NOISE_DIMENSION, NOISE_QUANTILE, NOISE_VECTORS
from mri_kfcs.data import Frame, Scan


def estimate_noise_std(frame: Frame) -> float:
    """Estimate the standard deviation σ of one complex sample, from a frame's outer k-space.

    Neighbouring samples and coils see much the same signal, but their own noise. So the smaller
    eigenvalues of their covariance are the noise's. Where signal fills them all, σ comes out high.
    """
    if frame.mask is not None:
        rows = frame.mask.any(axis=1)
        ky, kx = (np.arange(size) / size - 0.5 for size in frame.mask.shape)
        kspace, measured, radius = (
            frame.kspace[:, rows],
            frame.mask[rows],
            np.hypot(ky[rows, None], kx),
        )
    else:
        assert frame.trajectory is not None
        kspace, radius = frame.kspace, np.linalg.norm(frame.trajectory, axis=-1)
        measured = np.ones(radius.shape, bool)
    kspace = kspace[kspace.any(axis=(1, 2))]
    if not len(kspace):
        return 0.0
    outer = measured & (radius >= np.quantile(radius[measured], 0.5 if len(kspace) > 1 else 0.8))
    for width in range(min(-(-NOISE_DIMENSION // len(kspace)), outer.shape[1]), 0, -1):
        lines, starts = np.nonzero(sliding_window_view(outer, width, axis=1).all(axis=-1))
        if len(lines) >= 8 * width * len(kspace):
            break
    every = len(lines) // NOISE_VECTORS + 1
    windows = sliding_window_view(kspace, width, axis=2)[:, lines[::every], starts[::every]]
    vectors = windows.transpose(0, 2, 1).reshape(-1, windows.shape[1]).astype(np.complex128)
    vectors = vectors[: max(vectors.shape[1] // 2, 1)]
    values = np.linalg.eigvalsh(vectors @ vectors.conj().T / vectors.shape[1])
    # Even pure noise spreads its eigenvalues; this is where the quantile then lies, to first order.
    spread = 1 - 0.75 * ((len(values) - 1) / vectors.shape[1]) ** 0.5
    return float(max(float(np.quantile(values, NOISE_QUANTILE)), 0) ** 0.5 / spread)


def volume_levels(scan: Scan) -> tuple[float | None, float | None]:
    """Estimate one image level and one σ for all planes of a 3-D scan, from their first frames.

    The level is a root-mean-square pixel. Both are on the data's scale, and None without samples.
    """
    frames = (scan.load_frame(index, 0) for index in range(scan.slices))
    levels = [
        (np.mean(abs(frame.kspace).astype(float) ** 2) * scan.coils, estimate_noise_std(frame))
        for frame in frames
        if frame.samples
    ]
    if not levels:
        return None, None
    powers, noises = np.transpose(levels)
    return float(powers.mean() ** 0.5) or None, float(np.median(noises)) or None
