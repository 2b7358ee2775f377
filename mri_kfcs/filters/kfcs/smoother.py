"""The Kalman smoother: the filter forwards and backwards, then updates from both neighbours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.filters.base import Estimate, Extras, Measurement
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.filter import KFCS, State
from mri_kfcs.filters.kfcs.priors import smooth_phase
from mri_kfcs.settings import Settings

# Frames given out at a time, and later frames that are seen first: memory against repeated work.
WINDOW, OVERLAP = 32, 8
# Conjugate-gradient steps in each sweep over the window.
_SWEEPS = (10, 10)
# Weights in a coefficient's variance: its distance from the neighbours' mean, and their disagreement.
_OWN_WEIGHT, _NEIGHBOUR_WEIGHT = 0.5, 0.05


@dataclass(eq=False)
class _Entry:
    """``filtered`` is what the forward pass made of the frame; ``image`` is the best so far."""

    measurement: Measurement | None
    filtered: Estimate
    image: np.ndarray


class Smoother:
    """Takes frames one by one, None for an empty one, and gives them back in windows."""

    def __init__(
        self, grid: tuple[int, int], settings: Settings, extras: Extras, pulse: Callable[[], None]
    ) -> None:
        self._forward, self._pulse = KFCS(grid, settings, Extras()), pulse
        self._backward = KFCS(grid, settings, extras)
        self._entries: list[_Entry] = []
        self._given_last: np.ndarray | None = None

    def push(self, measurement: Measurement | None) -> list[Estimate]:
        if measurement is None:
            last = self._entries[-1]
            self._entries.append(
                _Entry(None, replace(last.filtered, innovation=0.0, abrupt=False), last.image)
            )
        else:
            filtered = self._forward.step(measurement)
            measurement = self._forward.fit.measurement  # It has the noise level that was used.
            assert self._forward.state is not None
            self._entries.append(_Entry(measurement, filtered, self._forward.state.image))
        return self._give(WINDOW) if len(self._entries) == WINDOW + OVERLAP else []

    def finish(self) -> list[Estimate]:
        return self._give(len(self._entries)) if self._entries else []

    def levels(self) -> dict[str, float]:
        return self._forward.levels()

    def _give(self, count: int) -> list[Estimate]:
        window = [replace(entry) for entry in self._entries]
        self._filter_backwards(window)
        estimates: list[Estimate] = []
        for sweep, iterations in enumerate(_SWEEPS, 1):
            last = sweep == len(_SWEEPS)
            for time, entry in enumerate(window[:count] if last else window):
                self._pulse()
                learned = self._update_between(entry, self._neighbours(window, time), iterations)
                if last:
                    state, filtered = State(entry.image, learned), entry.filtered
                    estimates.append(
                        self._backward.describe(state, filtered.innovation, filtered.abrupt)
                    )
        self._given_last, self._entries = window[count - 1].image, self._entries[count:]
        return estimates

    def _filter_backwards(self, window: list[_Entry]) -> None:
        """Turn round at the window's end, and average with the forward pass."""
        state = self._forward.state
        assert state is not None
        self._backward.resume(replace(state, flow=None if state.flow is None else -state.flow))
        self._backward.fit.measure(self._forward.fit.measurement)
        for time in reversed(range(len(window) - 1)):
            entry = window[time]
            if entry.measurement is not None:
                self._pulse()
                self._backward.step(entry.measurement)
            assert self._backward.state is not None
            entry.image = np.float32(0.5) * (entry.image + self._backward.state.image)

    def _neighbours(self, window: list[_Entry], time: int) -> list[np.ndarray]:
        """The images before and after, unless an abrupt change lies between."""
        before = window[time - 1].image if time else self._given_last
        found = [] if before is None or window[time].filtered.abrupt else [before]
        if time + 1 < len(window) and not window[time + 1].filtered.abrupt:
            found.append(window[time + 1].image)
        return found

    def _update_between(
        self, entry: _Entry, neighbours: list[np.ndarray], iterations: int
    ) -> np.ndarray:
        """Update the frame from its neighbours, moved onto it. Returns its change variances."""
        fit, priors, basis = self._backward.fit, self._backward.priors, self._backward.basis
        if entry.measurement is not None:
            fit.measure(entry.measurement)
        fit.set_phase(smooth_phase(entry.image, self._backward.tuning.phase_width))
        own = fit.without_phase(entry.image)
        target, sides = motion.halved(own), []
        for image in map(fit.without_phase, neighbours):
            sides.append(
                motion.moved(
                    image, motion.estimate_flow(motion.halved(image), target, None, (2.0, 1.0, 1.0))
                )
            )
        if not sides:
            return self._backward.first_variances(basis.analyse(own))
        predicted = basis.analyse(sum(sides) / np.float32(len(sides)))
        apart = priors.energy(basis.analyse(sides[0] - (sides[1] if len(sides) > 1 else own)))
        if entry.measurement is None:
            entry.image = fit.with_phase(sum(sides) / np.float32(len(sides)))
            return apart
        fit.move_to(own)
        prior = priors.around(predicted, apart, _NEIGHBOUR_WEIGHT, _OWN_WEIGHT)
        fit.update(prior, iterations)
        entry.image = fit.with_phase(fit.image)
        return self._backward.delete(
            priors.energy(fit.coefficients, predicted) + np.float32(_NEIGHBOUR_WEIGHT) * apart
        )
