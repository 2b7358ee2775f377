"""Fitting each frame to its samples, given both neighbours and frames alike on either side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.fit import Fit, Observation, Workspace
from mri_kfcs.filters.kfcs.phase import stepped_phase, unrest_of
from mri_kfcs.filters.kfcs.priors import Priors
from mri_kfcs.filters.kfcs.recall import Memory, aligned, local_error, recall
from mri_kfcs.filters.kfcs.tuning import tuning_for
from mri_kfcs.kernels import planes
from mri_kfcs.kernels.pointwise import times_conjugate
from mri_kfcs.operators import WaveletBasis
from mri_kfcs.options.settings import Settings

# Four shifted bases, since there is time for them.
_SHIFTS = (0, 0), (63, 63), (21, 42), (42, 21)
# Sweeps go on, up to so many, while they move the mean pixel by more than this many σ². Smaller
# moves only trade noise between neighbours.
_MOST_SWEEPS, _PAYS = 3, 1.0
# Weight of a coefficient's change in its variance, and the frames alike that are drawn on.
_CHANGE_WEIGHT, _RECALLED = 1.0, 3
# The least change variance in σ², and more for samples that the frame before lacks.
_FLOOR, _NOVEL_FLOOR = 0.5, 12.0
_ITERATIONS = 10


class JointFit:
    """Improves one window of frames after another, and remembers the earlier ones."""

    def __init__(
        self, grid: tuple[int, int], settings: Settings, pulse: Callable[[], None]
    ) -> None:
        tuning = tuning_for(settings)
        self._tuning = replace(tuning, recalled=_RECALLED, floor=_FLOOR, novel_floor=_NOVEL_FLOOR)
        self._iterations = settings.iterations or _ITERATIONS
        basis = WaveletBasis(grid, settings.wavelet, settings.levels, _SHIFTS)
        self._space, self._pulse = Workspace(basis), pulse
        self._priors = Priors(basis, self._tuning, settings.process_std)
        self._past, self.sweeps = Memory(), 0
        self._before: np.ndarray | None = None

    def fit(
        self,
        estimates: dict[int, Estimate],
        data: Sequence[tuple[Measurement, float]],
        until: int,
        loop: bool,
    ) -> dict[int, Estimate]:
        """``estimates`` are by time, each with its measurement and σ. Those before ``until`` are
        then final."""
        times, current = list(estimates), list(estimates.values())
        images = [planes.to_planes(each.image) for each in current]
        for sweep in range(_MOST_SWEEPS):
            memory, moved = self._past.copy(), 0.0
            for time, image in zip(times, images, strict=True):
                memory.keep(time, image, motion.halved(image))
            for at, (measurement, noise_std) in enumerate(data):
                self._pulse()
                if not (neighbours := self._neighbours(images, current, at, loop)):
                    continue
                beside = data[at - 1][0].operator.density
                seen = Observation(measurement, noise_std, self._space.basis, beside)
                fit, share = self._refit(seen, images[at], neighbours, memory, times[at])
                before, images[at] = images[at], fit.whole()
                moved += 2 * float(np.mean((images[at] - before) ** 2)) / seen.noise_variance
                current[at] = replace(
                    current[at], image=planes.to_complex(images[at]), recall=share, **fit.left()
                )
            self.sweeps = max(self.sweeps, sweep + 1)
            if moved < _PAYS * len(images):
                break
        for time, image in zip(times, images, strict=True):
            if time < until:
                self._past.keep(time, image, motion.halved(image))
                self._before = image
        return dict(zip(times, current, strict=True))

    def _neighbours(
        self, images: list[np.ndarray], estimates: list[Estimate], at: int, loop: bool
    ) -> list[np.ndarray]:
        """None lies across an abrupt change."""
        before = images[at - 1] if at or loop else self._before
        after = images[(at + 1) % len(images)] if at + 1 < len(images) or loop else None
        cuts = estimates[at].abrupt, estimates[(at + 1) % len(images)].abrupt
        pairs = zip((before, after), cuts, strict=True)
        return [image for image, cut in pairs if image is not None and not cut]

    def _refit(
        self,
        seen: Observation,
        image: np.ndarray,
        neighbours: list[np.ndarray],
        memory: Memory,
        time: int,
    ) -> tuple[Fit, float]:
        """The fit, and the recalled frames' share."""
        space, tuning = self._space, self._tuning
        unrest = np.mean([unrest_of(image, each) for each in neighbours], axis=0)
        phase = stepped_phase(image, unrest, seen.noise_variance**0.5, tuning)
        fit, halved = (
            Fit(space, seen, phase, times_conjugate(image, phase)),
            motion.halved(image),
        )
        staying, moving = (
            self._between(
                fit, [aligned(fit, halved, each, fit.image, share) for each in neighbours]
            )
            for share in (0.0, 1.0)
        )
        along, curvature = fit.line_search(staying, moving - staying)
        share = float(np.clip(along / (curvature or 1), 0, 1))
        predicted, recalled = staying + np.float32(share) * (moving - staying), 0.0
        if alike := memory.alike(time, halved, tuning):
            change, recalled = recall(fit, halved, predicted, alike, share)
            predicted += change
        coefficients = space.basis.analyse(predicted)
        prior = self._priors.around(fit, coefficients, coefficients, 0, _CHANGE_WEIGHT)
        fit.update(prior, self._iterations)
        return fit, recalled

    def _between(self, fit: Fit, images: list[np.ndarray]) -> np.ndarray:
        """Their mean, each weighted by how well it agrees with this frame about each place."""
        noise = np.float32(fit.seen.noise_variance)
        weights = [1 / (local_error(image, fit.image) + noise) for image in images]
        total = sum(weight * image for weight, image in zip(weights, images, strict=True))
        return np.asarray(total / sum(weights))
