"""KF-CS for images: a variance for every coefficient in place of a hard support."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.priors import Priors, smooth_phase
from mri_kfcs.filters.kfcs.residual import ResidualCS
from mri_kfcs.filters.kfcs.tuning import Tuning, tuning_for
from mri_kfcs.filters.kfcs.uncertainty import pixel_deviation
from mri_kfcs.filters.kfcs.watch import InnovationWatch
from mri_kfcs.kernels import planes
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.settings import Settings


@dataclass(frozen=True, eq=False)
class State:
    """All that is carried from frame to frame.

    image: planes (2, y, x), the paper's Φ x̂_t. flow: the last motion, at half size.
    learned: (shift, 2, y, x), each coefficient's change variance; the paper's Q_t. Its support N_t
    is where this is not zero.
    """

    image: np.ndarray
    learned: np.ndarray
    flow: np.ndarray | None = None


@dataclass(eq=False)
class Prediction:
    """This frame as the past sees it. ``before`` is the last image, with the fit's phase taken out."""

    before: np.ndarray
    learned: np.ndarray
    flow: np.ndarray | None
    coefficients: np.ndarray
    misfit: float


class KFCS:
    """The default filter. Its state has a constant size, and it never sees a later frame."""

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        extras: Extras,
        tuning: Tuning | None = None,
    ) -> None:
        self.tuning = tuning or tuning_for(settings)
        self.basis = WaveletBasis(grid, settings.wavelet, settings.levels, self.tuning.shifts)
        self.fit = Fit(self.basis)
        self.priors = Priors(self.fit, self.tuning, settings.process_std)
        self.state: State | None = None
        self._settings, self._extras = settings, extras
        self._residual_cs = ResidualCS(self.fit, settings, self.tuning)
        self._watch = InnovationWatch()
        self._residual_std = 0.0
        self._before_jump: State | None = None

    def step(self, measurement: Measurement) -> Estimate:
        self.fit.measure(self.with_model_error(measurement))
        if self.state is None:
            return self._first_frame()
        prediction = self._predict(self.state)
        abrupt = self._is_abrupt(prediction)

        # 1. The Kalman update; after an abrupt change, CS on this frame alone.
        if abrupt:
            prediction = self._start_afresh(self.state)
        else:
            self._kalman_update(prediction)
        # 2. CS on the residual.
        unforeseen = self._residual_cs.detect(self.levels()["addition_threshold"])
        # 3. Additions, and the update again with what is now known of the change and the motion.
        if unforeseen is not None:
            self._add(unforeseen, prediction)
        self._refine(prediction)
        # 4. Deletions.
        learned = self.delete(self._learn(prediction))
        # 5. Output and feedback.
        self.state = State(
            self.fit.with_phase(self.fit.image), learned, None if abrupt else prediction.flow
        )
        return self._output(self.state, prediction.misfit, abrupt)

    def with_model_error(self, measurement: Measurement) -> Measurement:
        """Raise σ, unless it is given, to stand also for what the model cannot fit.

        That is errors in the maps, noise that is not white, and aliasing in nearly noiseless data.
        """
        if self._settings.noise_std is not None:
            return measurement
        operator, tuning = measurement.operator, self.tuning
        missing = 1 - min(operator.shape[0] / operator.coils / operator.shape[1], 1)
        levels = (
            measurement.noise_std,
            tuning.residual_weight * self._residual_std,
            tuning.aliasing * missing,
        )
        return replace(measurement, noise_std=max(levels))

    def resume(self, state: State) -> None:
        """Go on from another filter's state."""
        self.state, self._before_jump, self._watch = state, None, InnovationWatch()

    def levels(self) -> dict[str, float]:
        noise_std, settings = self.fit.noise_variance**0.5, self._settings
        own = {
            "process_std": self.tuning.floor**0.5 * noise_std,
            "addition_threshold": noise_std,
            "deletion_threshold": self.tuning.deletion * noise_std,
        }
        return {
            name: value if getattr(settings, name) is None else getattr(settings, name)
            for name, value in own.items()
        }

    def _first_frame(self) -> Estimate:
        self._cs_alone()
        self.state = State(
            self.fit.with_phase(self.fit.image),
            self.delete(self.first_variances(self.fit.coefficients)),
        )
        return self._output(self.state, self.fit.energy, abrupt=False)

    def _cs_alone(self) -> None:
        """Reweighted CS, starting from the zero-filled image."""
        fit, measurement = self.fit, self.fit.measurement
        image = planes.to_planes(measurement.operator.grid_image(measurement.values))
        for done, iterations in enumerate(self.tuning.start_passes):
            fit.set_phase(smooth_phase(image, 1.5 * self.tuning.phase_width))
            flat = fit.without_phase(image)
            fit.move_to(flat if done else np.zeros_like(flat))
            fit.update(
                self.priors.sparse(fit.coefficients if done else self.basis.analyse(flat)),
                iterations,
            )
            image = fit.with_phase(fit.image)

    def first_variances(self, coefficients: np.ndarray) -> np.ndarray:
        return np.float32(self.tuning.first_change) * self.priors.energy(coefficients)

    def _predict(self, state: State) -> Prediction:
        """From the last frame or, just after a jump, from the one before it if that fits better."""
        prediction = self._predict_from(state)
        earlier, self._before_jump = self._before_jump, None
        if earlier is None:
            return prediction
        other = self._predict_from(earlier)
        return other if other.misfit < prediction.misfit else self._predict_from(state)

    def _predict_from(self, state: State) -> Prediction:
        fit = self.fit
        fit.set_phase(smooth_phase(state.image, self.tuning.phase_width))
        before = fit.without_phase(state.image)
        flow = None if state.flow is None else np.float32(self.tuning.momentum) * state.flow
        fit.move_to(motion.moved(before, flow))
        return Prediction(before, state.learned, flow, fit.coefficients, fit.misfit())

    def _is_abrupt(self, prediction: Prediction) -> bool:
        noise = self.fit.noise_variance * len(self.fit.measurement.values)
        return self._watch.is_abrupt(
            (max(prediction.misfit - noise, 0) / (self.fit.energy or 1)) ** 0.5
        )

    def _start_afresh(self, state: State) -> Prediction:
        """The refinement that follows takes from the past only what agrees with this frame."""
        misfit, self._before_jump = self.fit.misfit(), state
        self._cs_alone()
        before = self.fit.without_phase(state.image)
        return Prediction(
            before,
            self.first_variances(self.fit.coefficients),
            None,
            self.basis.analyse(before),
            misfit,
        )

    def _kalman_update(self, prediction: Prediction) -> None:
        prior = self.priors.around(
            prediction.coefficients, prediction.learned, self.tuning.learned_first, 0
        )
        self.fit.update(prior, self.tuning.passes[0])

    def _add(self, unforeseen: np.ndarray, prediction: Prediction) -> None:
        """Raise the variance of what was detected, so that the filter follows it from now on."""
        prediction.learned = prediction.learned + self.priors.energy(self.basis.analyse(unforeseen))
        self.fit.move_to(self.fit.image + unforeseen)

    def _refine(self, prediction: Prediction) -> None:
        tuning, fit = self.tuning, self.fit
        before = motion.halved(prediction.before)
        for done, iterations in enumerate(tuning.passes[1:]):
            if done < tuning.motion_passes:
                scales = (1.0,) if done else (2.0, 1.0)
                prediction.flow = motion.estimate_flow(
                    before, motion.halved(fit.image), prediction.flow, scales
                )
                prediction.coefficients = self.basis.analyse(
                    motion.moved(prediction.before, prediction.flow)
                )
            weights = tuning.learned_later, tuning.change_weight
            fit.update(
                self.priors.around(prediction.coefficients, prediction.learned, *weights),
                iterations,
            )

    def _learn(self, prediction: Prediction) -> np.ndarray:
        learned = self.priors.energy(self.fit.coefficients, prediction.coefficients)
        learned -= prediction.learned
        learned *= np.float32(1 - self.tuning.memory)
        learned += prediction.learned
        return learned

    def delete(self, learned: np.ndarray) -> np.ndarray:
        """Drop the variances that have decayed to the level of the noise."""
        learned *= learned > self.levels()["deletion_threshold"] ** 2
        return learned

    def _output(self, state: State, misfit: float, abrupt: bool) -> Estimate:
        if not abrupt:
            self._residual_std = (self.fit.misfit() / len(self.fit.measurement.values)) ** 0.5
        return self.describe(state, (misfit / (self.fit.energy or 1)) ** 0.5, abrupt)

    def describe(self, state: State, innovation: float, abrupt: bool) -> Estimate:
        """The estimate that a state amounts to, for the frame that the fit is turned to."""
        support = state.learned[0].any(axis=0)
        return Estimate(
            planes.to_complex(state.image),
            int(np.count_nonzero(support)),
            innovation,
            abrupt,
            self.basis.spread(support.astype(np.float32)) if self._extras.support else None,
            pixel_deviation(self.fit, self.priors, state.learned)
            if self._extras.uncertainty
            else None,
        )
