"""Recall: frames that showed the same state improve the prediction, as far as the samples agree.

It is a non-local mean over time, of motion-compensated frames, and needs no ECG and no navigator.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import images
from mri_kfcs.kernels.pointwise import distances


@dataclass(frozen=True, eq=False)
class History:
    """Earlier images that can be recalled. When it is full, the older of the two most alike goes.

    Attributes:
        images: Complex (y, x).
        times: Their frames' numbers.
        sketches: (image, pixel), their blurred magnitudes at a quarter of the size.
        gaps: (image, image), the squared distance from each sketch to every later one, and infinity
            for the other pairs.
    """

    images: tuple[np.ndarray, ...] = ()
    times: tuple[int, ...] = ()
    sketches: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    gaps: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))

    def with_image(
        self, time: int, image: np.ndarray, halved: np.ndarray, tuning: Tuning
    ) -> History:
        """Give the history with one more image (y, x), of a later ``time`` than all before.

        ``halved`` is what ``motion.halved`` makes of the image.
        """
        sketch, count = _sketch(halved), len(self.images)
        at = int(self.gaps.argmin()) // count if count >= max(tuning.history_frames, 1) else count
        size = max(count, at + 1)
        sketches = np.empty((size, len(sketch)), np.float32)
        gaps = np.full((size, size), np.inf, np.float32)
        if count:
            sketches[:count] = self.sketches
            gaps[:count, :count] = self.gaps
            gaps[:count, at] = distances(self.sketches, sketch)
        sketches[at] = sketch
        gaps[at] = np.inf
        return History(
            (*self.images[:at], image, *self.images[at + 1 :]),
            (*self.times[:at], time, *self.times[at + 1 :]),
            sketches,
            gaps,
        )

    def alike(self, time: int, halved: np.ndarray, tuning: Tuning) -> list[np.ndarray]:
        """Find the images most like a frame's ``halved`` one, from other times than its own.

        They must be nearly as like it as the frames next to it are.
        """
        if not self.images:
            return []
        gaps, times = distances(self.sketches, _sketch(halved)), np.array(self.times)
        near = abs(times - time) < tuning.recall_apart
        limit = tuning.recall_reach * gaps[near].max() if near.any() else np.inf
        found = []
        for _ in range(tuning.recalled):
            gaps[near] = np.inf
            best = int(gaps.argmin())
            if not gaps[best] < limit:
                break
            found.append(self.images[best])
            near = abs(times - times[best]) < tuning.recall_apart - 1
        return found


def _sketch(halved: np.ndarray) -> np.ndarray:
    return images.blur(halved, 1.0)[::2, ::2].ravel()


@dataclass(frozen=True, eq=False)
class Target:
    """The frame that other frames are aligned with.

    Attributes:
        image: Its estimate so far, complex (y, x).
        halved: What ``motion.halved`` makes of that.
        phase: Its reference phase as exp(iφ), (y, x).
        data: Its samples.
        tuning: The constants.
    """

    image: np.ndarray
    halved: np.ndarray
    phase: np.ndarray
    data: DataTerm
    tuning: Tuning


def recall(
    target: Target, predicted: np.ndarray, others: Sequence[np.ndarray], phase_motion: float
) -> tuple[np.ndarray, float]:
    """Find what similar frames add to a prediction, as far as the samples bear that out.

    With d the sum of their differences from the prediction, that is a · d for the a ≥ 0 that
    minimises ‖y − H (predicted + a d)‖². Each difference is damped where it disagrees with the
    target, and its coarse part is left out unless the target confirms it.

    Args:
        target: The frame that is being predicted.
        predicted: Its prediction so far, complex (y, x).
        others: The similar frames' images.
        phase_motion: 1 if phase moves with the tissue, 0 if it stays in place, or between.

    Returns:
        The addition (y, x), and the other frames' share of the sum.
    """
    tuning = target.tuning
    allowed = tuning.recall_tolerance * (local_error(predicted, target) + target.data.noise_std**2)
    change, trusted = np.zeros_like(predicted), 0.0
    for image in others:
        other = aligned(target, image, predicted, phase_motion)
        trust = allowed / np.maximum(local_error(other, target), allowed)
        change += images.scaled(other - predicted, trust)
        trusted += float(trust.mean())
    if tuning.spot_width:
        change -= _unconfirmed(change / len(others), predicted, target) * len(others)
    slope, curvature = target.data.best_step(predicted, change)
    most = tuning.most_recall_weight / (len(others) + 1)
    weight = float(np.clip(slope / (curvature or 1), 0, most))
    return weight * change, weight * trusted


def aligned(
    target: Target, image: np.ndarray, predicted: np.ndarray, phase_motion: float
) -> np.ndarray:
    """Warp another frame's image (y, x) to the target, and give it the target's phase.

    As far as phase stays in place (see :func:`recall`), only the magnitude is taken, and the part
    in quadrature is the ``predicted`` image's.
    """
    tuning = target.tuning
    flow = motion.estimate_flow(
        motion.halved(image), target.halved, None, motion.COARSE_TO_FINE, tuning
    )
    if phase_motion < 1:
        parts = images.demodulated(predicted, target.phase)
        parts[0] = images.warp(images.modulus(image), flow)
        staying = images.modulated(parts, target.phase)
        if not phase_motion:
            return staying
    moving = images.warp(image, flow)
    moving *= _block_phase(
        images.times_conjugate(target.image, moving), max(tuning.recall_phase_block, 1)
    )
    return moving if phase_motion == 1 else staying + phase_motion * (moving - staying)


def local_error(image: np.ndarray, target: Target) -> np.ndarray:
    """Give an image's mean squared difference (y, x) from the target, about each pixel."""
    squares = images.squared_distance(image, target.image)
    return images.blur(squares, target.tuning.agreement_width)


def _unconfirmed(change: np.ndarray, predicted: np.ndarray, target: Target) -> np.ndarray:
    """The coarse part of a recalled change, less its local regression on the target's own."""
    tuning = target.tuning
    coarse = images.blur(change, tuning.spot_width)
    own = images.blur(target.image - predicted, tuning.spot_width)
    products = [images.times_conjugate(own, coarse).real, images.modulus(coarse) ** 2]
    shared, whole = images.blur(np.array(products), tuning.spot_window)
    shared -= tuning.spot_noise * target.data.noise_std**2
    return images.scaled(coarse, 1 - np.clip(shared / (tuning.spot_share * whole + 1e-20), 0, 1))


def _block_phase(image: np.ndarray, side: int) -> np.ndarray:
    """The unit phasor of the much blurred image, the same throughout each block."""
    ny, nx = image.shape
    coarse = images.unit_phasor(images.blur(images.blur(image, side / 2)[::side, ::side], 2.0))
    return np.asarray(coarse.repeat(side, 1)[:, :nx].repeat(side, 0)[:ny])
