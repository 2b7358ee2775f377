"""Recall: frames that showed the same state improve the prediction, as far as the samples agree."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.blur import blur
from mri_kfcs.kernels.pointwise import distances, modulus, squared_distance, times, times_conjugate

# The frames that are remembered: memory, at 8 bytes a pixel each, against the states that it holds.
CAPACITY = 96
# Frames nearer in time than this share their errors, so only one of them is of use.
_APART = 4
# Blocks of so many pixels a side share one phase, when a recalled image is turned to this frame's.
_BLOCK = 4
# Pixels over which a recalled image's agreement with this frame is judged.
_AGREEMENT_WIDTH = 3.0
# It counts in full where its squared error is at most so many times the prediction's.
_TOLERANCE = np.float32(2)
_MOST_WEIGHT = 1.5


class Memory:
    """At most ``CAPACITY`` images. When it is full, the older of the two most alike makes room."""

    def __init__(self) -> None:
        self._images: list[np.ndarray] = []
        self._times = np.zeros(CAPACITY, int)
        self._sketches = np.zeros((CAPACITY, 0), np.float32)
        # From each image to every later one; infinite for the other pairs.
        self._distances = np.full((CAPACITY, CAPACITY), np.inf, np.float32)

    def copy(self) -> Memory:
        """One that can go on by itself. The images are shared, and never change."""
        return copy.deepcopy(self, {id(image): image for image in self._images})

    def keep(self, time: int, image: np.ndarray, halved: np.ndarray) -> None:
        """``halved`` is what ``motion.halved`` makes of the image. Times only go up."""
        sketch, count = _sketch(halved), len(self._images)
        if not count:
            self._sketches = np.zeros((CAPACITY, len(sketch)), np.float32)
        at = count if count < CAPACITY else int(self._distances.argmin()) // CAPACITY
        self._distances[:count, at] = self._distances_to(sketch)
        self._distances[at] = np.inf
        self._images[at : at + 1] = [image]
        self._times[at], self._sketches[at] = time, sketch

    def alike(self, time: int, halved: np.ndarray, tuning: Tuning) -> list[np.ndarray]:
        """The images most like this one from other times, if nearly as like as its neighbours."""
        if not self._images:
            return []
        distances, times = self._distances_to(_sketch(halved)), self._times[: len(self._images)]
        near = abs(times - time) < _APART
        limit = tuning.recall_reach * distances[near].max() if near.any() else np.inf
        found = []
        for _ in range(tuning.recalled):
            distances[near] = np.inf
            best = int(distances.argmin())
            if not distances[best] < limit:
                break
            found.append(self._images[best])
            near = abs(times - times[best]) < _APART - 1
        return found

    def _distances_to(self, sketch: np.ndarray) -> np.ndarray:
        return distances(self._sketches[: len(self._images)], sketch)


def recall(
    fit: Fit, halved: np.ndarray, predicted: np.ndarray, images: Sequence[np.ndarray], moving: float
) -> tuple[np.ndarray, float]:
    """What these images add to the prediction, and their share of the sum.

    ``halved`` is the fit's image, halved. ``moving`` is how far phase moves with the tissue.
    """
    allowed = _TOLERANCE * (local_error(predicted, fit.image) + np.float32(fit.seen.noise_variance))
    change, trusted = planes.zeros(*predicted.shape), 0.0
    for image in images:
        other = aligned(fit, halved, image, predicted, moving)
        trust = allowed / np.maximum(local_error(other, fit.image), allowed)
        other -= predicted
        change += trust * other
        trusted += float(trust.mean())
    along, curvature = fit.line_search(predicted, change)
    weight = np.float32(np.clip(along / (curvature or 1), 0, _MOST_WEIGHT / (len(images) + 1)))
    return weight * change, float(weight) * trusted


def aligned(
    fit: Fit, halved: np.ndarray, image: np.ndarray, predicted: np.ndarray, moving: float
) -> np.ndarray:
    """Another frame's image in this frame's place and phase, less the fit's phase."""
    flow = motion.estimate_flow(motion.halved(image), halved, None, (2.0, 1.0))
    result = planes.zeros(*image.shape)
    if moving < 1:
        result[0] = motion.moved(modulus(image)[None], flow)
        result[1] = predicted[1]
    if moving > 0:
        carried = fit.without_phase(motion.moved(image, flow))
        turn = _coarse_phase(times_conjugate(fit.image, carried))
        result += np.float32(moving) * (times(carried, turn) - result)
    return result


def _coarse_phase(image: np.ndarray) -> np.ndarray:
    ny, nx = image.shape[1:]
    coarse = blur(blur(image, _BLOCK / 2)[:, ::_BLOCK, ::_BLOCK], 2.0)
    coarse[0] += np.float32(1e-9)
    coarse /= np.sqrt(coarse[0] ** 2 + coarse[1] ** 2) + np.float32(1e-18)
    return np.ascontiguousarray(coarse.repeat(_BLOCK, 1)[:, :ny].repeat(_BLOCK, 2)[..., :nx])


def local_error(image: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(y, x): the squared difference about each pixel."""
    return blur(squared_distance(image, wanted), _AGREEMENT_WIDTH)


def _sketch(halved: np.ndarray) -> np.ndarray:
    return blur(halved, 1.0)[0, ::2, ::2].ravel()
