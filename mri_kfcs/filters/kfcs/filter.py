"""KF-CS for images: a variance for every coefficient in place of a hard support."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.fit import Fit
from mri_kfcs.filters.kfcs.priors import Priors, smooth_phase
from mri_kfcs.filters.kfcs.residual import ResidualCS
from mri_kfcs.filters.kfcs.tuning import Tuning, tuning_for
from mri_kfcs.filters.kfcs.uncertainty import Uncertainty
from mri_kfcs.filters.kfcs.watch import InnovationWatch
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.variance import relearn
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings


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
    """This frame as the past sees it. ``before`` is the last image, less the fit's phase."""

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
        self._tuning = tuning or tuning_for(settings)
        self._basis = WaveletBasis(grid, settings.wavelet, settings.levels, self._tuning.shifts)
        self._fit = Fit(self._basis)
        self._priors = Priors(self._fit, self._tuning, settings.process_std)
        self.state: State | None = None
        self._settings, self._extras = settings, extras
        self._residual_cs = ResidualCS(self._fit, settings, self._tuning)
        self._watch, self._uncertainty = InnovationWatch(), Uncertainty(self._fit, self._priors)
        self._residual_std = 0.0
        self._before_jump: State | None = None

    def step(self, measurement: Measurement) -> Estimate:
        self._fit.measure(self._with_model_error(measurement))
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
        # 4. Deletions, as the variances learn from this frame's change.
        change = self._priors.energy(self._fit.coefficients, prediction.coefficients)
        deviation = self._deviation(None if abrupt else change)
        learned = self._delete(change, prediction.learned)
        # 5. Output and feedback.
        return self._output(learned, prediction.flow, prediction.misfit, abrupt, deviation)

    def _with_model_error(self, measurement: Measurement) -> Measurement:
        """Raise σ, unless it is given, to stand also for what the model cannot fit.

        That is errors in the maps, noise that is not white, and aliasing in nearly noiseless data.
        """
        if self._settings.noise_std is not None:
            return measurement
        operator, tuning = measurement.operator, self._tuning
        missing = 1 - min(operator.shape[0] / operator.coils / operator.shape[1], 1)
        levels = (
            measurement.noise_std,
            tuning.residual_weight * self._residual_std,
            tuning.aliasing * missing,
        )
        return replace(measurement, noise_std=max(levels))

    def turn_round(self, other: KFCS) -> None:
        """Go back in time from where another filter stands."""
        assert other.state is not None
        flow = other.state.flow
        self.state = replace(other.state, flow=None if flow is None else -flow)
        self._watch, self._residual_std = copy(other._watch), other._residual_std

    def levels(self) -> dict[str, float]:
        noise_std, settings = self._fit.noise_variance**0.5, self._settings
        own = {
            "process_std": self._tuning.floor**0.5 * noise_std,
            "addition_threshold": noise_std,
            "deletion_threshold": self._tuning.deletion * noise_std,
        }
        return {
            name: value if getattr(settings, name) is None else getattr(settings, name)
            for name, value in own.items()
        }

    def _first_frame(self) -> Estimate:
        self._cs_alone()
        learned = self._delete(self._first_variances())
        return self._output(learned, None, self._fit.energy, False, self._deviation(None))

    def _cs_alone(self) -> None:
        """Reweighted CS, starting from the zero-filled image."""
        fit, measurement = self._fit, self._fit.measurement
        image = planes.to_planes(measurement.operator.grid_image(measurement.values))
        for done, iterations in enumerate(self._tuning.start_passes):
            fit.set_phase(smooth_phase(image, 1.5 * self._tuning.phase_width))
            flat = fit.without_phase(image)
            fit.move_to(flat if done else np.zeros_like(flat))
            fit.update(
                self._priors.sparse(fit.coefficients if done else self._basis.analyse(flat)),
                iterations,
            )
            image = fit.with_phase(fit.image)

    def _first_variances(self) -> np.ndarray:
        return np.float32(self._tuning.first_change) * self._priors.energy(self._fit.coefficients)

    def _predict(self, state: State) -> Prediction:
        """From the last frame or, just after a jump, from the one before it if that fits better."""
        prediction = self._predict_from(state)
        earlier, self._before_jump = self._before_jump, None
        if earlier is None:
            return prediction
        other = self._predict_from(earlier)
        return other if other.misfit < prediction.misfit else self._predict_from(state)

    def _predict_from(self, state: State) -> Prediction:
        fit = self._fit
        fit.set_phase(smooth_phase(state.image, self._tuning.phase_width))
        before = fit.without_phase(state.image)
        flow = None if state.flow is None else np.float32(self._tuning.momentum) * state.flow
        fit.move_to(motion.moved(before, flow))
        return Prediction(before, state.learned, flow, fit.coefficients, fit.misfit())

    def _is_abrupt(self, prediction: Prediction) -> bool:
        noise = self._fit.noise_variance * len(self._fit.measurement.values)
        return self._watch.is_abrupt(
            (max(prediction.misfit - noise, 0) / (self._fit.energy or 1)) ** 0.5
        )

    def _start_afresh(self, state: State) -> Prediction:
        """The refinement that follows takes from the past only what agrees with this frame."""
        misfit, self._before_jump = self._fit.misfit(), state
        self._cs_alone()
        before = self._fit.without_phase(state.image)
        return Prediction(
            before,
            self._first_variances(),
            None,
            self._basis.analyse(before),
            misfit,
        )

    def _kalman_update(self, prediction: Prediction) -> None:
        prior = self._priors.around(
            prediction.coefficients, prediction.learned, self._tuning.learned_first, 0
        )
        self._fit.update(prior, self._tuning.passes[0])

    def _add(self, unforeseen: np.ndarray, prediction: Prediction) -> None:
        """Raise the variance of what was detected, so that the filter follows it from now on."""
        prediction.learned = prediction.learned + self._priors.energy(
            self._basis.analyse(unforeseen)
        )
        self._fit.move_to(self._fit.image + unforeseen)

    def _refine(self, prediction: Prediction) -> None:
        tuning, fit = self._tuning, self._fit
        before = motion.halved(prediction.before)
        for done, iterations in enumerate(tuning.passes[1:]):
            if done < tuning.motion_passes:
                scales = (1.0,) if done else (2.0, 1.0)
                prediction.flow = motion.estimate_flow(
                    before, motion.halved(fit.image), prediction.flow, scales
                )
                prediction.coefficients = self._basis.analyse(
                    motion.moved(prediction.before, prediction.flow)
                )
            weights = tuning.learned_later, tuning.change_weight
            fit.update(
                self._priors.around(prediction.coefficients, prediction.learned, *weights),
                iterations,
            )

    def _delete(self, change: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
        """Blend with the earlier variances, in place, and drop those decayed to α_del²."""
        least = self.levels()["deletion_threshold"] ** 2
        earlier = change if earlier is None else earlier
        relearn(earlier.ravel(), np.float32(self._tuning.memory), np.float32(least), change.ravel())
        return change

    def _deviation(self, change: np.ndarray | None) -> np.ndarray | None:
        if not self._extras.uncertainty:
            return None
        return self._tuning.doubt * self._uncertainty.deviation(change)

    def _output(
        self,
        learned: np.ndarray,
        flow: np.ndarray | None,
        misfit: float,
        abrupt: bool,
        deviation: np.ndarray | None,
    ) -> Estimate:
        fit = self._fit
        if abrupt:  # A jump is not expected to go on.
            learned, flow = self._delete(self._first_variances()), None
        else:
            self._residual_std = (fit.misfit() / len(fit.measurement.values)) ** 0.5
        self.state = State(fit.with_phase(fit.image), learned, flow)
        support = learned[0, 0] + learned[0, 1] > 0
        return Estimate(
            planes.to_complex(self.state.image),
            int(np.count_nonzero(support)),
            (misfit / (fit.energy or 1)) ** 0.5,
            abrupt,
            self._basis.spread(support.astype(np.float32)) if self._extras.support else None,
            deviation,
        )
