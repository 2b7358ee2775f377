"""KF-CS for images: a variance for every coefficient in place of a hard support."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Evidence, Extras, Judge, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.fit import Fit, Observation, Workspace
from mri_kfcs.filters.kfcs.phase import smooth_phase, unrest_of
from mri_kfcs.filters.kfcs.prediction import PhaseMotion, Prediction, State, predict
from mri_kfcs.filters.kfcs.priors import Priors
from mri_kfcs.filters.kfcs.recall import Memory, recall
from mri_kfcs.filters.kfcs.residual import ResidualCS
from mri_kfcs.filters.kfcs.tuning import tuning_for
from mri_kfcs.filters.kfcs.uncertainty import Uncertainty
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.pointwise import dot, times_conjugate
from mri_kfcs.kernels.variance import relearn
from mri_kfcs.operators import CartesianEncoding, WaveletBasis
from mri_kfcs.options.settings import Settings

# Share of the unrest that is kept each frame.
_UNREST_MEMORY = np.float32(0.8)


class KFCS:
    """The default filter. Its state has a constant size, and it never sees a later frame."""

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        extras: Extras,
        judge: Judge,
        state: State | None = None,
    ) -> None:
        self._settings, self._extras, self._judge, self.state = settings, extras, judge, state
        self._tuning = tuning_for(settings)
        self._space = Workspace(
            *(WaveletBasis(grid, settings.wavelet, settings.levels, s) for s in self._tuning.shifts)
        )
        self._basis = self._space.basis
        self._priors = Priors(self._basis, self._tuning, settings.process_std)
        self._residual_cs = ResidualCS(grid, settings, self._tuning)
        self._uncertainty = Uncertainty(self._basis, self._priors)
        self.noise_std, self._novelty = 0.0, 1.0
        self._density: np.ndarray | None = None
        self._fallback: State | None = None
        self._memory, self._phase_motion, self._time = Memory(), PhaseMotion(), 0

    def step(self, measurement: Measurement) -> Estimate:
        seen = self._observe(measurement)
        if self.state is None:
            self._judge.is_abrupt(Evidence(measurement, seen.energy, 0.0, 0.0))
            return self._first_frame(seen)
        fit, prediction = self._predict(seen, self.state)
        abrupt = self._judge.is_abrupt(_evidence(measurement, seen, prediction, self.state))

        # 1. The Kalman update; after an abrupt change, CS on this frame alone.
        if abrupt:
            fit, prediction = self._start_afresh(fit, self.state)
        else:
            self._kalman_update(fit, prediction)
        # 2. CS on the residual.
        unforeseen = self._residual_cs.detect(fit, self.levels()["addition_threshold"])
        # 3. Additions, and the update again with what is now known of the change and the motion.
        if unforeseen is not None:
            self._add(fit, unforeseen, prediction)
        self._refine(fit, prediction, surprised=unforeseen is not None)
        # 4. Deletions, as the variances learn from this frame's change.
        change = self._priors.energy(fit.coefficients, prediction.coefficients)
        deviation = self._deviation(fit, None if abrupt else change)
        learned = self._delete(change, prediction.learned)
        # 5. Output and feedback.
        return self._output(fit, replace(prediction, learned=learned), abrupt, deviation)

    def rehearse(self, measurements: Sequence[Measurement]) -> None:
        """Filter these later frames there and back, to start from a good image."""
        for measurement in (*measurements[:-1], *reversed(measurements)):
            self.step(measurement)
            # On the way back, a frame would recall its own poorer image and agree with it.
            self._memory = Memory()
        self.state = self.state and replace(self.state, flow=None)

    def levels(self) -> dict[str, float]:
        noise_std, settings = self.noise_std, self._settings
        own = {
            "process_std": self._tuning.floor_at(self._novelty) ** 0.5 * noise_std,
            "addition_threshold": noise_std,
            "deletion_threshold": self._tuning.deletion * noise_std,
        }
        return {
            name: value if getattr(settings, name) is None else getattr(settings, name)
            for name, value in own.items()
        }

    def _observe(self, measurement: Measurement) -> Observation:
        """Raise σ, unless it is given, to stand also for what the model cannot fit.

        That is errors in the maps, noise that is not white, and aliasing in nearly noiseless data.
        """
        levels: tuple[float, ...] = (measurement.noise_std,)
        if self._settings.noise_std is None:
            operator, tuning = measurement.operator, self._tuning
            missing = 1 - min(operator.shape[0] / operator.coils / operator.shape[1], 1)
            level = (_energy(self.state.image) / operator.shape[1]) ** 0.5 if self.state else 1.0
            levels = (
                measurement.noise_std,
                tuning.residual_weight * (self.state.residual_std if self.state else 0.0),
                tuning.aliasing * missing * level,
            )
        self.noise_std = max(levels)
        seen = Observation(measurement, self.noise_std, self._basis, self._density)
        self._density, self._novelty = seen.density, seen.novelty
        return seen

    def _first_frame(self, seen: Observation) -> Estimate:
        fit = self._cs_alone(seen)
        learned = self._delete(self._first_variances(fit))
        blank = Prediction(fit.image, fit.image, learned, None, fit.coefficients, seen.energy)
        return self._output(fit, blank, False, self._deviation(fit, None))

    def _cs_alone(self, seen: Observation) -> Fit:
        """Reweighted CS, starting from the zero-filled image."""
        image = planes.to_planes(seen.operator.grid_image(seen.values))
        for done, iterations in enumerate(self._tuning.start_passes):
            phase = smooth_phase(image, 2 * self._tuning.phase_width)
            flat = times_conjugate(image, phase)
            fit = Fit(self._space, seen, phase, flat if done else np.zeros_like(flat))
            guide = fit.coefficients if done else self._basis.analyse(flat)
            fit.update(self._priors.sparse(fit, guide), iterations)
            image = fit.whole()
        return fit

    def _first_variances(self, fit: Fit) -> np.ndarray:
        return np.float32(self._tuning.first_change) * self._priors.energy(fit.coefficients)

    def _predict(self, seen: Observation, state: State) -> tuple[Fit, Prediction]:
        """From the last frame or, if that was in doubt, from the one before if it fits better."""
        states = filter(None, (state, self._fallback))
        options = (predict(self._space, seen, each, self._tuning) for each in states)
        return min(options, key=lambda option: option[1].misfit)

    def _start_afresh(self, predicted: Fit, state: State) -> tuple[Fit, Prediction]:
        """The refinement that follows takes from the past only what agrees with this frame."""
        fit = self._cs_alone(predicted.seen)
        before, learned = fit.without_phase(state.image), self._first_variances(fit)
        coefficients = self._basis.analyse(before)
        return fit, Prediction(before, before, learned, None, coefficients, predicted.misfit())

    def _passes(self, fit: Fit) -> tuple[tuple[int, ...], int]:
        """Each one's iterations, and how many estimate the motion."""
        tuning = self._tuning
        if isinstance(fit.seen.operator, CartesianEncoding):
            return tuning.passes, tuning.motion_passes
        return tuning.off_grid_passes, tuning.off_grid_motion_passes

    def _kalman_update(self, fit: Fit, prediction: Prediction) -> None:
        (iterations, *_), _ = self._passes(fit)
        prior = self._priors.around(
            fit, prediction.coefficients, prediction.learned, self._tuning.learned_first, 0
        )
        fit.update(prior, iterations)

    def _add(self, fit: Fit, unforeseen: np.ndarray, prediction: Prediction) -> None:
        """Raise the variance of what was detected, so that the filter follows it from now on."""
        prediction.learned = prediction.learned + self._priors.energy(
            self._basis.analyse(unforeseen)
        )
        fit.move_to(fit.image + unforeseen)

    def _refine(self, fit: Fit, prediction: Prediction, surprised: bool) -> None:
        """What was unforeseen misleads the first estimate of the motion, so it gets another."""
        tuning, before = self._tuning, motion.halved(prediction.before)
        recalled, (passes, motion_passes) = None, self._passes(fit)
        if surprised and motion_passes:
            motion_passes += 1
        for done, iterations in enumerate(passes[1:]):
            if done < motion_passes:
                now, scales = motion.halved(fit.image), (1.0,) if done else (2.0, 1.0)
                prediction.flow = motion.estimate_flow(before, now, prediction.flow, scales)
                learn = tuning.moving_phase and not done
                image = self._phase_motion.carry(fit, prediction.before, prediction.flow, learn)
                if not done and (alike := self._memory.alike(self._time, now, tuning)):
                    moving = float(self._phase_motion.share)
                    recalled, prediction.recalled = recall(fit, now, image, alike, moving)
                prediction.image = image if recalled is None else image + recalled
            fit.shift_basis()
            prediction.coefficients = fit.basis.analyse(prediction.image)
            weights = tuning.learned_later, tuning.change_weight
            fit.update(
                self._priors.around(fit, prediction.coefficients, prediction.learned, *weights),
                iterations,
            )

    def _delete(self, change: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
        """Blend with the earlier variances, in place, and drop those decayed to α_del²."""
        least = self.levels()["deletion_threshold"] ** 2
        earlier = change if earlier is None else earlier
        relearn(earlier.ravel(), np.float32(self._tuning.memory), np.float32(least), change.ravel())
        return change

    def _deviation(self, fit: Fit, change: np.ndarray | None) -> np.ndarray | None:
        if not self._extras.uncertainty:
            return None
        return self._tuning.doubt * self._uncertainty.deviation(fit, change)

    def _output(
        self, fit: Fit, prediction: Prediction, abrupt: bool, deviation: np.ndarray | None
    ) -> Estimate:
        seen, last = fit.seen, self.state
        residual_std = (fit.misfit() / len(seen.values)) ** 0.5
        unrest = unrest_of(fit.image, prediction.before)
        if last:
            unrest += _UNREST_MEMORY * (last.unrest - unrest)
        state = State(fit.whole(), prediction.learned, prediction.flow, residual_std, unrest)
        if abrupt:  # A jump is not expected to go on.
            state = replace(state, learned=self._delete(self._first_variances(fit)), flow=None)
        self._fallback = None
        if last and (abrupt or self._judge.is_suspect(residual_std / self.noise_std)):
            # σ may grow, but no single frame sets it.
            state = replace(state, residual_std=min(residual_std, 1.5 * self.noise_std))
            self._fallback = last
        elif self._tuning.recalled:
            self._memory.keep(self._time, state.image, motion.halved(state.image))
        self.state, self._time = state, self._time + 1
        support = state.learned[0, 0] + state.learned[0, 1] > 0
        return Estimate(
            planes.to_complex(state.image),
            int(np.count_nonzero(support)),
            (prediction.misfit / (seen.energy or 1)) ** 0.5,
            abrupt,
            self._basis.spread(support.astype(np.float32)) if self._extras.support else None,
            deviation,
            recall=prediction.recalled,
            **fit.left(),
        )


def _evidence(
    measurement: Measurement, seen: Observation, prediction: Prediction, state: State
) -> Evidence:
    noise = seen.noise_variance * len(seen.values)
    level = max(seen.energy, _energy(state.image))
    return Evidence(measurement, prediction.misfit, noise, level)


def _energy(image: np.ndarray) -> float:
    return dot(image, image)
