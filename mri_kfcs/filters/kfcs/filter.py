"""KF-CS for images: Vaswani's five steps, with a variance for every wavelet coefficient.

The variances take the place of a hard support. docs/method.md has the equations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Measurement
from mri_kfcs.filters.kfcs.composition import (
    KFCS,
    checked_prediction,
    tuned_parts,
    with_spatial_prior,
)
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.predictors import Prediction
from mri_kfcs.filters.kfcs.priors import UNBOUNDED, GaussianPrior, least_variance
from mri_kfcs.filters.kfcs.sparse_recovery import ResidualCS, cs_alone, debias
from mri_kfcs.filters.kfcs.tuning import tuning_for
from mri_kfcs.filters.kfcs.uncertainty import standard_deviation
from mri_kfcs.filters.kfcs.update import Fit, Workspace
from mri_kfcs.kernels.images import dot
from mri_kfcs.kernels.variance import relearn
from mri_kfcs.operators import CartesianEncoding, WaveletBasis
from mri_kfcs.options.settings import Settings


@dataclass(frozen=True, eq=False)
class State:
    """All that the filter carries from one frame to the next. Its size is bounded.

    Attributes:
        image: Complex (y, x), the paper's Φ x̂_t.
        posterior: (shift, 2, y, x), each coefficient's variance: the diagonal of the paper's P_t.
        process_variance: The same shape, the paper's Q_t. The support N_t is where it is not zero.
        noise_std: The σ that the frame was fitted with.
        residual_std: The root-mean-square residual of a sample that it left.
        predictor_memory, detector_memory: Those parts' own.
        fallback: The state before, if this frame may be corrupt.
    """

    image: np.ndarray
    posterior: np.ndarray
    process_variance: np.ndarray
    noise_std: float
    residual_std: float
    predictor_memory: Any
    detector_memory: Any
    fallback: State | None = None


@dataclass(eq=False)
class _Frame:
    """One frame on its way through the steps.

    Attributes:
        fit: Its image so far.
        past: The state that it was predicted from; None if it starts afresh.
        prediction: What was expected of it. ``mean`` holds that image's coefficients.
        process_variance: (shift, 2, y, x), Q so far.
        innovation: ‖y − H prediction‖², before the update.
    """

    fit: Fit
    past: State | None
    prediction: Prediction
    mean: np.ndarray
    process_variance: np.ndarray
    innovation: float


class Filter:
    """The recursion of a :class:`KFCS` on one series. It never sees a later frame.

    Args:
        grid: (y, x) of the images.
        settings: With their thresholds normalised.
        extras: The optional maps that each estimate is to have.
        method: The predictor, the prior, the change detector, and changes to the constants.

    Attributes:
        state: What the last frame left, or None. Another filter can go on from it.
    """

    def __init__(
        self, grid: tuple[int, int], settings: Settings, extras: Extras, method: KFCS
    ) -> None:
        self.state: State | None = None
        self._settings = settings
        self._extras = extras
        self._tuning = tuning = tuning_for(settings, method.tuning)
        self._parts = tuned_parts(method, tuning)
        bases = (WaveletBasis(grid, settings.wavelet, settings.levels, s) for s in tuning.shifts)
        self._space = Workspace(tuning, *bases)
        self._residual_cs = ResidualCS(grid, settings, tuning)

    def step(self, measurement: Measurement, reliable: bool = True) -> Estimate:
        """Filter one frame of normalised samples, and give its estimate.

        Only a ``reliable`` frame gets least squares on the support, and may be recalled later.
        """
        data, last, detector = self._data_term(measurement), self.state, self._parts.detector
        if last is None:
            _, watched = detector.test(data.energy, None, None, data)
            return self._output(self._first_frame(data), None, watched, reliable)
        frame = self._predict(data, last)
        abrupt, watched = detector.test(frame.innovation, last.image, last.detector_memory, data)

        # 1. The Kalman update; after an abrupt change, CS on this frame alone.
        if abrupt:
            frame = self._start_afresh(frame, last)
        else:
            self._update(frame, self._tuning.process_weight_first, 0.0, self._passes(data)[0][0])
        # 2. CS on the residual.
        least = self._levels(data.noise_std)["addition_threshold"]
        unforeseen = self._residual_cs.detect(frame.fit, least)
        # 3. Additions to the support, and the update again, about a re-linearised prediction.
        if unforeseen is not None:
            self._add(frame, unforeseen)
        self._iterate(frame, unforeseen is not None)
        # 4. Deletions, as the process noise variance learns from this frame's change.
        change = self._space.energy(frame.fit.coefficients, frame.mean)
        self._delete(frame, change)
        # 5. Feedback, and the output after least squares on the support.
        return self._output(frame, None if abrupt else change, watched, reliable)

    def interrupt(self) -> None:
        """Tell the predictor that time turns round."""
        if self.state:
            memory = self._parts.predictor.interrupt(self.state.predictor_memory)
            self.state = replace(self.state, predictor_memory=memory)

    def levels(self) -> dict[str, float]:
        """Give the process noise's least σ and the thresholds in use, by their settings' names."""
        return self._levels(self.state.noise_std) if self.state else {}

    def _levels(self, noise_std: float) -> dict[str, float]:
        own = {
            "process_std": self._tuning.floor**0.5 * noise_std,
            "addition_threshold": noise_std,
            "deletion_threshold": self._tuning.deletion * noise_std,
        }
        given = {name: getattr(self._settings, name) for name in own}
        return {name: own[name] if value is None else value for name, value in given.items()}

    def _data_term(self, measurement: Measurement) -> DataTerm:
        """The frame's data term. Unless σ is given, it is raised to stand for model error too.

        That is errors in the maps, noise that is not white, and aliasing in nearly noiseless data.
        """
        noise_std, last, tuning = measurement.noise_std, self.state, self._tuning
        if self._settings.noise_std is None:
            samples, pixels = measurement.operator.shape
            missing = 1 - min(samples / measurement.operator.coils / pixels, 1)
            level = (dot(last.image, last.image) / pixels) ** 0.5 if last else 1.0
            residual = tuning.residual_weight * last.residual_std if last else 0.0
            noise_std = max(noise_std, residual, tuning.aliasing * missing * level)
        return DataTerm(measurement, noise_std)

    def _predict(self, data: DataTerm, last: State) -> _Frame:
        """Predict from the last frame or, if that may be corrupt, from the one before if better."""
        options = []
        for past in filter(None, (last, last.fallback)):
            made = self._parts.predictor.predict(past.image, past.predictor_memory, data)
            prediction = checked_prediction(made, past.image.shape, self._tuning)
            assert prediction.phase is not None
            fit = Fit(self._space, data, prediction.phase, prediction.image)
            known = fit.coefficients, past.process_variance, fit.squared_residual()
            options.append(_Frame(fit, past, prediction, *known))
        return min(options, key=lambda option: option.innovation)

    def _first_frame(self, data: DataTerm) -> _Frame:
        fit = cs_alone(self._space, data, self._parts.prior)
        prediction = Prediction(fit.image, None, fit.phase)
        variance = self._first_variance(fit)
        frame = _Frame(fit, None, prediction, fit.coefficients, variance, data.energy)
        self._delete(frame, variance)
        return frame

    def _start_afresh(self, predicted: _Frame, last: State) -> _Frame:
        """The passes that follow take from the past only what agrees with this frame."""
        fit = cs_alone(self._space, predicted.fit.data, self._parts.prior)
        memory = self._parts.predictor.interrupt(last.predictor_memory)
        return replace(
            predicted,
            fit=fit,
            past=None,
            prediction=Prediction(last.image, memory, fit.phase),
            mean=fit.analyse(last.image),
            process_variance=self._first_variance(fit),
        )

    def _first_variance(self, fit: Fit) -> np.ndarray:
        return self._tuning.first_change * self._space.energy(fit.coefficients)

    def _passes(self, data: DataTerm) -> tuple[tuple[int, ...], int]:
        """Each one's iterations, and how many of them re-linearise."""
        tuning = self._tuning
        if isinstance(data.operator.plain, CartesianEncoding):
            return tuning.passes, tuning.motion_passes
        return tuning.non_cartesian_passes, tuning.non_cartesian_motion_passes

    def _update(self, frame: _Frame, weight: float, change_weight: float, iterations: int) -> None:
        fit, tuning = frame.fit, self._tuning
        gaussian = GaussianPrior(
            mean=frame.mean,
            variance=frame.process_variance,
            weight=weight,
            carried=frame.past.posterior if frame.past else None,
            change_weight=change_weight,
            floor=least_variance(fit.basis, fit.data.noise_std, self._settings, tuning),
            slack=tuning.spatial_slack,
            ceiling=tuning.variance_ceiling if frame.past else UNBOUNDED,
        )
        fit.update(
            with_spatial_prior(self._parts.prior, fit, gaussian), iterations, tuning.overtime
        )

    def _add(self, frame: _Frame, unforeseen: np.ndarray) -> None:
        """Raise the variance of what was detected, so that the filter follows it from now on."""
        fit = frame.fit
        added = self._space.energy(fit.analyse(unforeseen))
        frame.process_variance = frame.process_variance + added
        fit.move_to(fit.image + unforeseen)

    def _iterate(self, frame: _Frame, surprised: bool) -> None:
        """The later passes. A surprise misleads the first re-linearisation, so it gets another."""
        fit, tuning = frame.fit, self._tuning
        passes, relinearisations = self._passes(fit.data)
        if surprised and relinearisations:
            relinearisations += 1
        for done, iterations in enumerate(passes[1:], 1):
            if done <= relinearisations:
                made = self._parts.predictor.relinearise(frame.prediction, fit.image, fit.data)
                frame.prediction = checked_prediction(made, fit.basis.grid, tuning)
            fit.shift_basis()
            frame.mean = fit.analyse(frame.prediction.image)
            self._update(frame, tuning.process_weight_later, tuning.change_weight, iterations)

    def _delete(self, frame: _Frame, change: np.ndarray) -> None:
        """Blend the change's energy into Q, and drop the variances that have decayed to α_del².

        A jump is not expected to go on, so a fresh start learns nothing from its change.
        """
        earlier = frame.process_variance
        if frame.past is None:
            change = earlier = self._first_variance(frame.fit)
        least = self._levels(frame.fit.data.noise_std)["deletion_threshold"] ** 2
        frame.process_variance = blended = change.copy()
        memory = np.float32(self._tuning.process_memory)
        relearn(earlier.ravel(), memory, np.float32(least), blended.ravel())

    def _output(
        self, frame: _Frame, change: np.ndarray | None, detector_memory: Any, reliable: bool
    ) -> Estimate:
        fit, extras = frame.fit, self._extras
        abrupt = frame.past is None and self.state is not None
        self.state = state = self._fed_back(frame, abrupt, detector_memory, reliable)
        support = state.process_variance[0, 0] + state.process_variance[0, 1] > 0
        spread = fit.basis.spread(support.astype(np.float32)) if extras.support else None
        deviation = standard_deviation(fit, change, state.posterior) if extras.uncertainty else None
        image = state.image
        if change is not None and reliable and self._tuning.debias_iterations:
            debias(fit, change)
            image = fit.image
        return Estimate(
            image,
            support_size=int(np.count_nonzero(support)),
            innovation=(frame.innovation / (fit.data.energy or 1)) ** 0.5,
            abrupt=abrupt,
            support=spread,
            uncertainty=deviation,
            recall=frame.prediction.recall,
            **fit.residuals(),
        )

    def _fed_back(self, frame: _Frame, abrupt: bool, detector_memory: Any, reliable: bool) -> State:
        fit, last, predictor = frame.fit, self.state, self._parts.predictor
        data, image = fit.data, fit.image
        residual_std = (fit.squared_residual() / len(data.values)) ** 0.5
        most = self._tuning.suspect_residual * data.noise_std
        suspect = last is not None and (abrupt or residual_std > most)
        memory = predictor.remember(frame.prediction, image, reliable and not suspect)
        return State(
            image=image,
            posterior=fit.posterior(frame.past.posterior if frame.past else None),
            process_variance=frame.process_variance,
            noise_std=data.noise_std,
            # σ may grow, but no single frame sets it.
            residual_std=min(residual_std, most) if suspect else residual_std,
            predictor_memory=predictor.interrupt(memory) if abrupt else memory,
            detector_memory=detector_memory,
            fallback=replace(last, fallback=None) if last and suspect else None,
        )
