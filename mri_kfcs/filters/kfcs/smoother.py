"""A two-filter smoother: the filter both ways, and then a sweep over the frames.

The sweep fits each frame again, given its neighbours and like frames. It is one round of block
coordinate descent, each block being one Kalman update.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.composition import (
    KFCS,
    checked_prediction,
    tuned_parts,
    with_spatial_prior,
)
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.filter import Filter, State
from mri_kfcs.filters.kfcs.priors import GaussianPrior, least_variance
from mri_kfcs.filters.kfcs.recall import History
from mri_kfcs.filters.kfcs.tuning import Tuning, tuning_for
from mri_kfcs.filters.kfcs.uncertainty import refitted
from mri_kfcs.filters.kfcs.update import Fit, Workspace
from mri_kfcs.kernels.images import blur
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings


@dataclass(frozen=True, eq=False)
class Filtered:
    """A frame with the forward filter's estimate and its σ. An empty one has no measurement."""

    measurement: Measurement | None
    estimate: Estimate
    noise_std: float


class Smoother:
    """Smooths one window of filtered frames after another: a fixed-lag smoother.

    The arguments are those of :class:`Filter`. ``check_cancelled`` is called for each frame's work,
    which an exception from it ends.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        extras: Extras,
        method: KFCS,
        check_cancelled: Callable[[], None],
    ) -> None:
        tuning = tuning_for(settings, method.tuning)
        slack = {"spatial_slack": tuning.smoothing_slack * tuning.spatial_slack}
        method = replace(method, tuning=slack | dict(method.tuning))
        self._filter = Filter(grid, settings, Extras(uncertainty=True), method)
        self._sweep = Sweep(grid, settings, method, check_cancelled)
        self._tuning = tuning
        self._extras = extras
        self._check_cancelled = check_cancelled
        self._given = 0
        self._looped = False

    def smooth(
        self, frames: Sequence[Filtered], count: int, state: State, gated: bool | None = None
    ) -> list[Estimate]:
        """The first ``count`` frames, given all. The others must come again in the next window.

        ``state`` is the forward filter's. At the end of a series, ``gated`` says whether it is
        known to be a loop; if not, its images may still show that.
        """
        tuning, start = self._tuning, self._given
        if gated is not None and len(frames) >= tuning.shortest_loop and not start:
            self._looped = gated or _returns([each.estimate.image for each in frames], tuning)
        blended = dict(enumerate(self._both_ways(frames, state), start))
        fitted = self._sweep.fit(
            {time: blended[time] for time, each in enumerate(frames, start) if each.measurement},
            [(each.measurement, each.noise_std) for each in frames if each.measurement],
            start + count,
            self._looped,
            state,
        )
        smoothed = blended | {t: refitted(blended[t], each, tuning) for t, each in fitted.items()}
        self._given += count
        return [smoothed[time] for time in range(start, start + count)]

    def report(self) -> dict[str, Any]:
        """Give the report's entries: whether the series was smoothed as a loop, and the sweeps."""
        return {"loop": self._looped, "smoothing_sweeps": 1}

    def _both_ways(self, frames: Sequence[Filtered], state: State) -> list[Estimate]:
        """Filter back from the last frame to the first and forwards again, and blend the two.

        The first run forwards had poorer maps, and knew nothing at its start.
        """
        self._filter.state = state
        backward = self._run(frames[::-1], frames[-1].estimate)[::-1]
        forward = self._run(frames, backward[0])
        return [
            self._blend(each.estimate, earlier, later)
            for each, earlier, later in zip(frames, forward, backward, strict=True)
        ]

    def _run(self, frames: Sequence[Filtered], first: Estimate) -> list[Estimate]:
        """Turn the filter round at the first of these frames, whose estimate is given."""
        running, estimates = self._filter, [first]
        assert running.state is not None
        running.state = replace(
            running.state,
            image=first.image,
            predictor_memory=None,
            detector_memory=None,
            fallback=None,
        )
        for each in frames[1:]:
            self._check_cancelled()
            measurement = each.measurement
            estimates.append(running.step(measurement) if measurement else estimates[-1])
        return estimates

    def _blend(self, first_run: Estimate, earlier: Estimate, later: Estimate) -> Estimate:
        """The two filters' images, weighed at each pixel by their variances.

        The other figures, such as the innovation, stay those of the ``first_run``.
        """
        assert earlier.uncertainty is not None and later.uncertainty is not None
        tuning = self._tuning
        first, second = blur(
            np.square([earlier.uncertainty, later.uncertainty]), tuning.blend_width
        )
        # Squared, since much of the variance is common to both and would even the weights out.
        weight = 1 / (1 + (first / second) ** 2)
        a, b = weight * earlier.uncertainty, (1 - weight) * later.uncertainty
        deviation = np.sqrt(a * a + b * b + 2 * tuning.blend_correlation * a * b)
        image = weight * earlier.image + (1 - weight) * later.image
        return replace(
            first_run, image=image, uncertainty=deviation if self._extras.uncertainty else None
        )


def _returns(images: Sequence[np.ndarray], tuning: Tuning) -> bool:
    """Whether the last image leads on to the first, as each does to the next."""
    sizes = np.array([blur(motion.halved(image), 1.0) for image in images])
    steps = np.linalg.norm((sizes - np.roll(sizes, 1, axis=0)).reshape(len(sizes), -1), axis=1)
    furthest = np.linalg.norm((sizes - sizes[0]).reshape(len(sizes), -1), axis=1).max()
    usual = np.quantile(steps[1:], 0.75)
    return bool(steps[0] <= min(tuning.loop_gap * usual, tuning.loop_return * furthest))


class Sweep:
    """Improves one window of frames after another, and remembers the earlier ones."""

    def __init__(
        self,
        grid: tuple[int, int],
        settings: Settings,
        method: KFCS,
        check_cancelled: Callable[[], None],
    ) -> None:
        tuning = tuning_for(settings, method.tuning)
        self._tuning = tuning = replace(
            tuning,
            recalled=tuning.sweep_recalled,
            floor=tuning.sweep_floor,
        )
        self._settings = settings
        self._parts = tuned_parts(method, tuning)
        self._check_cancelled = check_cancelled
        basis = WaveletBasis(grid, settings.wavelet, settings.levels, tuning.sweep_shifts)
        self._space = Workspace(tuning, basis)
        self._past = History()
        self._before: np.ndarray | None = None

    def fit(
        self,
        estimates: dict[int, Estimate],
        frames: Sequence[tuple[Measurement, float]],
        until: int,
        loop: bool,
        state: State,
    ) -> dict[int, Estimate]:
        """Refit ``estimates``, which are by time, each to its measurement with its σ.

        Those before ``until`` are then final. ``state`` is the forward filter's.
        """
        times, current = list(estimates), list(estimates.values())
        tuning = self._tuning
        # What the filter does not know of a neighbour is much the same in every frame.
        carried = tuning.sweep_carried * state.posterior.mean(axis=0, keepdims=True)
        carried = carried.repeat(len(tuning.sweep_shifts), axis=0)
        history = self._history_with(times, current)
        for at, (measurement, noise_std) in enumerate(frames):
            self._check_cancelled()
            if neighbours := self._neighbours(current, at, loop):
                alike = partial(history.alike, times[at], motion.halved(current[at].image), tuning)
                data = DataTerm(measurement, noise_std)
                current[at] = self._refit(data, current[at], neighbours, alike, carried)
        if final := sum(time < until for time in times):
            self._past = self._history_with(times[:final], current[:final])
            self._before = current[final - 1].image
        return dict(zip(times, current, strict=True))

    def _history_with(self, times: list[int], estimates: list[Estimate]) -> History:
        history = self._past
        for time, each in zip(times, estimates, strict=True):
            history = history.with_image(time, each.image, motion.halved(each.image), self._tuning)
        return history

    def _neighbours(self, estimates: list[Estimate], at: int, loop: bool) -> list[np.ndarray]:
        """The images before and after a frame, unless they lie across an abrupt change."""
        following = estimates[(at + 1) % len(estimates)]
        before = estimates[at - 1].image if at or loop else self._before
        after = following.image if at + 1 < len(estimates) or loop else None
        pairs = (before, estimates[at].abrupt), (after, following.abrupt)
        return [image for image, cut in pairs if image is not None and not cut]

    def _refit(
        self,
        data: DataTerm,
        estimate: Estimate,
        neighbours: list[np.ndarray],
        alike: Callable[[], Sequence[np.ndarray]],
        carried: np.ndarray,
    ) -> Estimate:
        image, tuning = estimate.image, self._tuning
        made = self._parts.predictor.interpolate(neighbours, image, alike, data)
        prediction = checked_prediction(made, image.shape, tuning)
        assert prediction.phase is not None
        fit = Fit(self._space, data, prediction.phase, image)
        mean = fit.analyse(prediction.image)
        gaussian = GaussianPrior(
            mean=mean,
            variance=carried,
            change_weight=tuning.sweep_change_weight,
            floor=least_variance(fit.basis, fit.data.noise_std, self._settings, tuning),
            ceiling=tuning.variance_ceiling,
            slack=tuning.spatial_slack,
        )
        fit.update(with_spatial_prior(self._parts.prior, fit, gaussian), tuning.sweep_iterations)
        fit.move_to(image + tuning.sweep_step * (fit.image - image))
        return replace(estimate, image=fit.image, recall=prediction.recall, **fit.residuals())
