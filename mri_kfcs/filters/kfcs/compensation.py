"""The default predictor: motion compensation, a smooth drift, and the recall of earlier beats."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.phase import reversal_of, stepped_phase
from mri_kfcs.filters.kfcs.predictors import Prediction, Predictor
from mri_kfcs.filters.kfcs.recall import History, Target, aligned, local_error, recall
from mri_kfcs.filters.kfcs.tuning import Tuned, Tuning
from mri_kfcs.kernels import images
from mri_kfcs.solvers import conjugate_gradients


@dataclass(frozen=True, eq=False)
class _Memory:
    """What :class:`MotionCompensation` carries.

    source: the last image, with the new frame's gain once that is known.
    reversal: (y, x), the power of what has lately changed sign from frame to frame.
    flow: the last motion, (2, y / 2, x / 2).
    phase_motion: 1 if phase moves with the tissue, as fat's does, and 0 if it stays in place, as
    the field's does. It comes from ``phase_evidence``, the sums of the line searches so far.
    recalled: what earlier frames add to this frame's prediction.
    relinearised: how often this frame has been.
    """

    source: np.ndarray
    reversal: np.ndarray
    flow: np.ndarray | None = None
    phase_motion: float = 0.0
    phase_evidence: tuple[float, float] = (0.0, 0.0)
    history: History = field(default_factory=History)
    time: int = 0
    recalled: np.ndarray | None = None
    relinearised: int = 0


class MotionCompensation(Predictor, Tuned):
    """The default predictor: z_t(r) ≈ g(r) z_{t−1}(r + u(r)), plus similar earlier frames.

    u is the optical flow, and g a smooth complex factor that follows drifts of phase and signal.
    The flow and the choice of earlier frames depend on the new image, so they are found again
    after the update's first pass.
    """

    def predict(self, last: np.ndarray, memory: _Memory | None, data: DataTerm) -> Prediction:
        """Move the last image on by a share of its last flow, and fit the drift to the samples."""
        tuning, memory = self._tuning, memory or _blank(last)
        phase = stepped_phase(last, memory.reversal, data.noise_std, tuning)
        flow = None if memory.flow is None else tuning.momentum * memory.flow
        image = last if flow is None else images.warp_under(phase, last, flow)
        if tuning.gain_steps:
            gain = fit_drift(image, data, tuning)
            phase *= images.unit_phasor(gain)
            image = image * gain
            last = np.multiply(last, gain, out=gain)
        return Prediction(image, replace(memory, source=last, flow=flow), phase)

    def relinearise(
        self, prediction: Prediction, estimate: np.ndarray, data: DataTerm
    ) -> Prediction:
        """Find the flow to the ``estimate``, and add what similar earlier frames can tell."""
        assert prediction.phase is not None
        tuning, memory = self._tuning, prediction.memory or _blank(prediction.image)
        first, now, share = not memory.relinearised, motion.halved(estimate), prediction.recall
        scales = motion.COARSE_TO_FINE if first else motion.FINE
        flow = motion.estimate_flow(motion.halved(memory.source), now, memory.flow, scales, tuning)
        image, memory = self._carried(replace(memory, flow=flow), prediction.phase, data)
        if first and (alike := memory.history.alike(memory.time, now, tuning)):
            target = Target(estimate, now, prediction.phase, data, tuning)
            recalled, share = recall(target, image, alike, memory.phase_motion)
            memory = replace(memory, recalled=recalled)
        if memory.recalled is not None:
            image = image + memory.recalled
        memory = replace(memory, relinearised=memory.relinearised + 1)
        return Prediction(image, memory, prediction.phase, share)

    def remember(self, prediction: Prediction, image: np.ndarray, reliable: bool) -> _Memory:
        """Keep the final image, and add it to those that can be recalled if it is ``reliable``."""
        tuning, memory = self._tuning, prediction.memory or _blank(image)
        reversal = reversal_of(image, memory.source, tuning)
        reversal += tuning.reversal_memory * (memory.reversal - reversal)
        history = memory.history
        if reliable and tuning.recalled:
            history = history.with_image(memory.time, image, motion.halved(image), tuning)
        return replace(
            memory,
            source=image,
            reversal=reversal,
            history=history,
            time=memory.time + 1,
            recalled=None,
            relinearised=0,
        )

    def interrupt(self, memory: _Memory | None) -> _Memory | None:
        """Forget the flow."""
        return memory and replace(memory, flow=None)

    def interpolate(
        self,
        neighbours: Sequence[np.ndarray],
        estimate: np.ndarray,
        alike: Callable[[], Sequence[np.ndarray]],
        data: DataTerm,
    ) -> Prediction:
        """Warp the ``neighbours`` to the ``estimate``, average them, and add similar frames."""
        tuning = self._tuning
        reversal = np.mean([reversal_of(estimate, each, tuning) for each in neighbours], axis=0)
        phase = stepped_phase(estimate, reversal, data.noise_std, tuning)
        target = Target(estimate, motion.halved(estimate), phase, data, tuning)
        staying, moving = (
            _between([aligned(target, each, estimate, share) for each in neighbours], target)
            for share in (0.0, 1.0)
        )
        slope, curvature = data.best_step(staying, moving - staying)
        phase_motion = float(np.clip(slope / (curvature or 1), 0, 1))
        image, share = staying + phase_motion * (moving - staying), 0.0
        if others := alike():
            recalled, share = recall(target, image, others, phase_motion)
            image += recalled
        return Prediction(image, None, phase, share)

    def _carried(
        self, memory: _Memory, phase: np.ndarray, data: DataTerm
    ) -> tuple[np.ndarray, _Memory]:
        """The last image along the flow. Now and then the samples say if its phase goes too."""
        assert memory.flow is not None
        tuning, interval = self._tuning, self._tuning.phase_motion_interval
        testing = interval and not memory.relinearised and not (memory.time - 1) % interval
        if not testing and memory.phase_motion == 1:
            return images.warp(memory.source, memory.flow), memory
        staying = images.warp_under(phase, memory.source, memory.flow)
        if not (testing or memory.phase_motion):
            return staying, memory
        difference = images.warp(memory.source, memory.flow) - staying
        if testing:
            sums = zip(memory.phase_evidence, data.best_step(staying, difference), strict=True)
            slope, curvature = (tuning.phase_motion_memory * old + new for old, new in sums)
            share = float(np.clip(tuning.phase_motion_factor * slope / (curvature or 1), 0, 1))
            memory = replace(memory, phase_motion=share, phase_evidence=(slope, curvature))
        return staying + memory.phase_motion * difference, memory


def _blank(image: np.ndarray) -> _Memory:
    return _Memory(image, np.zeros(image.shape, np.float32))


def _between(neighbours: list[np.ndarray], target: Target) -> np.ndarray:
    """Their mean, each weighted by how well it agrees with the target about each place."""
    weights = [1 / (local_error(each, target) + target.data.noise_std**2) for each in neighbours]
    total = sum(weights)
    pairs = zip(neighbours, weights, strict=True)
    return np.asarray(sum(images.scaled(each, weight / total) for each, weight in pairs))


def fit_drift(image: np.ndarray, data: DataTerm, tuning: Tuning) -> np.ndarray:
    """Fit the smooth complex factor on a prediction that best explains the new samples.

    Breathing and drift rotate the phase of a whole image, and tracers fade. Left to the update,
    such a change would cost every coefficient its past. The factor is the polynomial g that
    minimises ‖y − H (g · image)‖², with a ridge about 1. It takes a few conjugate-gradient steps,
    in polynomials that are orthonormal over the image.

    ``image`` and the result are complex (y, x).
    """
    degree = tuning.gain_degree
    along_y, along_x = np.array(
        [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    ).T
    down, across = (_powers(size, 2 * degree) for size in image.shape)
    moments = down @ images.modulus(image) ** 2 @ across.T
    overlap = moments[np.add.outer(along_y, along_y), np.add.outer(along_x, along_x)]
    overlap = overlap + (tuning.gain_ridge * moments[0, 0] + 1e-30) * np.eye(len(overlap))
    whitening = np.linalg.inv(np.linalg.cholesky(overlap))
    down, across = down[: degree + 1], across[: degree + 1]

    def field(terms: np.ndarray) -> np.ndarray:
        table = np.zeros((degree + 1, degree + 1), np.complex64)
        table[along_y, along_x] = terms
        return np.asarray((down.T @ (table @ across).view(np.float32)).view(np.complex64))

    def correlate(other: np.ndarray) -> np.ndarray:
        products = images.times_conjugate(other, image).view(np.float32)
        sums = (down @ products).view(np.complex64) @ across.T
        return np.asarray(whitening @ sums[along_y, along_x])

    def system(weights: np.ndarray) -> np.ndarray:
        response = data.normal(image * field(whitening.T @ weights))
        return np.asarray(correlate(response) + tuning.gain_ridge * weights)

    gradient = data.normal(image)
    slope = correlate(np.subtract(data.back_projection, gradient, out=gradient))
    solution = conjugate_gradients(system, slope, iterations=tuning.gain_steps, tolerance=0)
    terms = whitening.T @ solution.x
    change = (terms.real @ overlap @ terms.real / overlap[0, 0]) ** 0.5
    terms.real *= max(1 - tuning.steady_gain / (change + 1e-30), 0)
    terms[0] += 1
    return field(terms)


@functools.lru_cache(8)
def _powers(size: int, highest: int) -> np.ndarray:
    """(power, pixel), of the position from -1 to 1."""
    return np.vander(np.linspace(-1, 1, size), highest + 1, True).T.astype(np.float32)
