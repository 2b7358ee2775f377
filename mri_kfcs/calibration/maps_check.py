"""How well coil maps can explain a frame, whatever its image is.

Several coils measure more numbers than the image has pixels. So the least-squares residual,
min_z ‖y − P F S z‖, is at most the noise if the maps S are right.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration import arms, spokes
from mri_kfcs.calibration.extent import body_grid
from mri_kfcs.calibration.noise import estimate_noise_std
from mri_kfcs.calibration.readouts import Readouts
from mri_kfcs.data import Frame
from mri_kfcs.operators import encoding_of
from mri_kfcs.operators.encoding import CoilMaps, unfolded
from mri_kfcs.solvers import conjugate_gradients

# Iterations of a first look, which clears maps that leave next to nothing, and of the full one:
# time against a residual that is only the solver's.
_FEW_ITERATIONS = 8
_ITERATIONS = 30
# Maps are in doubt if they leave so many times what noise would, and so large a share of the
# samples' norm: a needless wait against errors that stay. The second spares nearly noiseless data.
_DOUBTFUL_NOISES = 1.15
_DOUBTFUL_SHARE = 0.02
# Beyond this share they are no estimate of this scan's maps, and imply no phase or shading. They
# are left to the check of the images, which names them.
_FOREIGN_SHARE = 0.3


def misfit(maps: np.ndarray, frame: Frame) -> bool:
    """Say whether maps (set, coil, y, x) leave more of a frame unexplained than its noise would."""
    size = np.sqrt(np.sum(abs(frame.kspace).astype(float) ** 2) / frame.samples / len(frame.kspace))
    if not 0 < size < np.inf:
        return False
    if residual(maps, frame, _FEW_ITERATIONS) <= _DOUBTFUL_SHARE:
        return False
    # The image takes up a part of the noise, which a fit to noise alone tells.
    noise = np.random.default_rng(0).standard_normal((*frame.kspace.shape, 2), np.float32)
    left = residual(maps, replace(frame, kspace=noise.view(np.complex64)[..., 0]))
    allowed = max(_DOUBTFUL_NOISES * left * estimate_noise_std(frame) / size, _DOUBTFUL_SHARE)
    grid = maps.shape[2], maps.shape[3]
    return bool(
        residual(maps, frame) > allowed
        and (frame.is_cartesian or residual(maps, _mended(frame, grid)) > allowed)
    )


def in_doubt(maps: np.ndarray, frame: Frame) -> bool:
    """Say whether a frame shows that maps (set, coil, y, x) are inexact, but not plainly wrong."""
    if not misfit(maps, frame):
        return False
    # A body beyond a non-Cartesian FOV leaves much unexplained with any maps that end at its edge.
    fov = maps.shape[2], maps.shape[3]
    frame = _mended(frame, fov)
    grid = body_grid([frame], fov)
    return residual(continued(maps, grid), frame) < _FOREIGN_SHARE


def residual(maps: np.ndarray, frame: Frame, iterations: int = _ITERATIONS) -> float:
    """Give the share of a frame's norm that no image explains through maps (set, coil, y, x)."""
    tall, margin = unfolded(maps.astype(np.complex128))
    strength = np.linalg.norm(tall, axis=0)
    operator = encoding_of(CoilMaps(tall / np.where(strength > 0, strength, 1), margin), frame)
    values = operator.select(frame.kspace)
    values = values / abs(values).max()
    image = conjugate_gradients(operator.gram, operator.rmatvec(values), iterations=iterations).x
    return float(np.linalg.norm(values - operator.matvec(image)) / np.linalg.norm(values))


def continued(values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Repeat the edges of (..., y, x) outwards, to fill a wider ``grid`` (y, x)."""
    windows = map(fourier.centre_window, grid, values.shape[-2:])
    margins = [(each.start, size - each.stop) for each, size in zip(windows, grid, strict=True)]
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + margins, "edge")


def _mended(frame: Frame, grid: tuple[int, int]) -> Frame:
    """The frame without the delays and gains of spokes or arms, which are no fault of maps."""
    if frame.is_cartesian:
        return frame
    delays = spokes.estimate_delays([frame])
    if Readouts.of(frame, grid).pass_the_centre():
        return arms.levelled([frame], np.array(delays or (0.0, 0.0, 0.0)))[0]
    return spokes.delayed(frame, delays)
