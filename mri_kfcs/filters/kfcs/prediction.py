"""This frame as the last one sees it: carried along the motion, with gain and phase put right."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.fit import Fit, Observation, Workspace
from mri_kfcs.filters.kfcs.gain import fit_gain
from mri_kfcs.filters.kfcs.phase import stepped_phase
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels.pointwise import modulus, times, times_conjugate

# Every so many frames ask the samples whether phase moves; the answer changes slowly.
_ASK_EVERY = 3
# Share of the earlier answers that is kept at each asking.
_MEMORY = 0.7
# The flow is found on an image whose phase stood still, which hides this factor of its motion.
_HIDDEN = 2.5
_TINY = np.float32(1e-12)


@dataclass(frozen=True, eq=False)
class State:
    """All that is carried from frame to frame, beside the memory of earlier ones.

    image: planes (2, y, x), the paper's Φ x̂_t. flow: the last motion, at half size.
    learned: (shift, 2, y, x), each coefficient's change variance; the paper's Q_t. Its support N_t
    is where this is not zero. residual_std: what the last steady frame left unexplained.
    unrest: (y, x), the power of what has lately turned round from frame to frame.
    """

    image: np.ndarray
    learned: np.ndarray
    flow: np.ndarray | None
    residual_std: float
    unrest: np.ndarray


@dataclass(eq=False)
class Prediction:
    """``before`` is the last image and ``image`` this one, both less the fit's phase.

    ``recalled`` is the share of earlier frames in it.
    """

    before: np.ndarray
    image: np.ndarray
    learned: np.ndarray
    flow: np.ndarray | None
    coefficients: np.ndarray
    misfit: float
    recalled: float = 0.0


def predict(
    space: Workspace, seen: Observation, state: State, tuning: Tuning
) -> tuple[Fit, Prediction]:
    """A fit that starts from the state's image, with the motion that goes on and a fitted gain."""
    phase = stepped_phase(state.image, state.unrest, seen.noise_variance**0.5, tuning)
    before = times_conjugate(state.image, phase)
    flow = None if state.flow is None else np.float32(tuning.momentum) * state.flow
    image = motion.moved(before, flow)
    fit = Fit(space, seen, phase, image)
    if tuning.gain_steps:
        gain = fit_gain(fit, tuning.gain_steps)
        size = modulus(gain) + _TINY
        gain /= size
        before, image = before * size, image * size
        fit = Fit(space, seen, times(phase, gain), image)
    return fit, Prediction(before, image, state.learned, flow, fit.coefficients, fit.misfit())


class PhaseMotion:
    """How far phase moves with the tissue, as fat's does, or stays in place, as the field's does.

    ``share`` is 1 for the first and 0 for the second, and is learned from the samples.
    """

    def __init__(self) -> None:
        self.share, self._frames, self._sums = np.float32(0), 0, np.zeros(2)

    def carry(self, fit: Fit, image: np.ndarray, flow: np.ndarray, learn: bool) -> np.ndarray:
        """An image, less the fit's phase, moved along the flow."""
        asking = learn and not self._frames % _ASK_EVERY
        self._frames += learn
        if not (asking or self.share):
            return motion.moved(image, flow)
        carried = fit.without_phase(motion.moved(times(image, fit.phase), flow))
        if not asking and self.share == 1:
            return carried
        staying = motion.moved(image, flow)
        carried -= staying
        if asking:
            self._sums = _MEMORY * self._sums + fit.line_search(staying, carried)
            self.share = np.float32(np.clip(_HIDDEN * self._sums[0] / (self._sums[1] or 1), 0, 1))
        return np.asarray(staying + self.share * carried)
