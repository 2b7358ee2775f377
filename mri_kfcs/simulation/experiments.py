"""The paper's four Monte Carlo experiments.

Where the paper is silent or inconsistent, it is read so:

- Each run has a new Gaussian matrix with unit columns. NMSE is mean squared error over mean energy.
- Random walk: λ = σ√(2 ln m), α = 0.15, σ_sys,0 = 3, γ = 1. Additions stop at t = 41, since one at
  46 would pass S_max.
- Bounded power: coefficients start at ±M. New ones grow by a_i a step up to M, and others fall
  linearly to zero over a period's last r steps. λ is the text's 0.176, not the caption's 0.17. Time
  counts from 0, so the additions at t = 2, 10, 18 are drawn at 1, 9, 17.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.cores import available_threads, one_blas_thread
from mri_kfcs.filters.base import Measurement
from mri_kfcs.filters.paper.filters import LSCS, GaussDantzig, GenieKalman, PaperKFCS
from mri_kfcs.filters.paper.parameters import Parameters, addition_cap
from mri_kfcs.processes.scheduler import side_by_side
from mri_kfcs.processes.workers import new_workers
from mri_kfcs.simulation import signals

RESULTS_VERSION = 1
_INITIAL_STD = 3.0


@dataclass(frozen=True, eq=False)
class MonteCarloRun:
    """The true signal, and each method's estimate and support; all are (time, coefficient)."""

    signal: np.ndarray
    estimates: dict[str, list[np.ndarray]]
    supports: dict[str, list[np.ndarray]]


def _random_walk(
    rng: np.random.Generator, additions: int, period: int, largest: int
) -> MonteCarloRun:
    rows, length, noise_std = 72, 256, 0.16
    signal = signals.random_walk(
        rng, 70, additions=additions, period=period, largest=largest, initial_std=_INITIAL_STD
    )
    matrix = signals.gaussian_matrix(rng, rows, length)
    measurements = [
        Measurement(matrix, matrix @ x + rng.normal(0, noise_std, rows)) for x in signal
    ]
    parameters = Parameters(
        noise_std=noise_std,
        cs_threshold=noise_std * math.sqrt(2 * math.log(length)),
        addition_threshold=0.15,
        max_additions=addition_cap(rows, length),
        solver="exact",
    )
    methods = {"kfcs": PaperKFCS(parameters), "genie": GenieKalman(parameters, _INITIAL_STD)}
    return _track(signal, measurements, methods)


def _bounded_power(rng: np.random.Generator, rows: int, noise: float) -> MonteCarloRun:
    signal = signals.bounded_power(rng, 24)
    first, later = (signals.gaussian_matrix(rng, count, signal.shape[1]) for count in (150, rows))
    matrices = [first] + [later] * (len(signal) - 1)
    measurements = [
        Measurement(a, a @ x + rng.uniform(-noise, noise, len(a)))
        for a, x in zip(matrices, signal, strict=True)
    ]
    parameters = Parameters(
        noise_std=noise,
        process_std=0.1,
        cs_threshold=0.176,
        addition_threshold=noise / 2,
        deletion_threshold=noise / 2,
        max_additions=3,
        solver="exact",
    )
    methods = {
        "kfcs": PaperKFCS(parameters),
        "lscs": LSCS(parameters),
        "gauss_dantzig": GaussDantzig(parameters),
    }
    return _track(signal, measurements, methods)


def _track(
    signal: np.ndarray, measurements: list[Measurement], methods: dict[str, Any]
) -> MonteCarloRun:
    """Let each method estimate a signal (time, coefficient). The genie is told its support."""
    estimates: dict[str, list[np.ndarray]] = {}
    supports: dict[str, list[np.ndarray]] = {}
    for x, measurement in zip(signal, measurements, strict=True):
        for name, method in methods.items():
            hints = [x != 0] if name == "genie" else []
            estimates.setdefault(name, []).append(method.step(measurement, *hints).image)
            supports.setdefault(name, []).append(method.support)
            if name == "gauss_dantzig":
                estimates.setdefault("cs", []).append(method.selected)
    return MonteCarloRun(signal, estimates, supports)


EXPERIMENTS: dict[str, Callable[[np.random.Generator], MonteCarloRun]] = {
    "random_walk_a": partial(_random_walk, additions=2, period=5, largest=26),
    "random_walk_b": partial(_random_walk, additions=4, period=10, largest=20),
    "bounded_n59": partial(_bounded_power, rows=59, noise=0.1266),
    "bounded_n45": partial(_bounded_power, rows=45, noise=0.15),
}


def run_experiments(
    runs: int = 100, seed: int = 0, on_run: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Run the paper's four experiments, on all cores.

    ``on_run`` is called after each Monte Carlo run. In the result, each experiment's name maps a
    method to its NMSE over time, and "misses" and "extras" hold its mean support errors likewise.
    """
    jobs = [iter([(name, seed, number)]) for name in EXPERIMENTS for number in range(runs)]
    finished: dict[str, dict[int, MonteCarloRun]] = {name: {} for name in EXPERIMENTS}
    errors, misses, extras = (dict.fromkeys(EXPERIMENTS) for _ in range(3))
    with (
        new_workers(min(available_threads(), len(jobs)), __name__) as crew,
        closing(side_by_side(_run_each, jobs, crew, lambda: None)) as outputs,
    ):
        for name, number, run in outputs:
            on_run()
            finished[name][number] = run
            if len(finished[name]) == runs:  # Summing up at once frees the experiment's arrays.
                in_order = [each for _, each in sorted(finished.pop(name).items())]
                errors[name], misses[name], extras[name] = _summarise(in_order)
    settings = {"version": RESULTS_VERSION, "runs": runs, "seed": seed}
    return {**settings, "misses": misses, "extras": extras, **errors}


def _run_each(inputs: Iterator[Any], _: Callable[[], None]) -> Iterator[Any]:
    """Make Monte Carlo runs. Each has a seed of its own, so any process gives the same result."""
    for name, seed, number in inputs:
        rng = np.random.default_rng([seed, list(EXPERIMENTS).index(name), number])
        with one_blas_thread():
            run = EXPERIMENTS[name](rng)
        yield name, number, run


def _summarise(runs: list[MonteCarloRun]) -> tuple[dict[str, list[float]], ...]:
    """Return the NMSE, the mean misses and the mean extras over time, each by method."""
    truth = np.array([run.signal for run in runs])
    errors = {
        name: signals.nmse(np.array([run.estimates[name] for run in runs]), truth).tolist()
        for name in runs[0].estimates
    }
    misses = {}
    extras = {}
    for name in runs[0].supports:
        counts = signals.support_errors(np.array([run.supports[name] for run in runs]), truth != 0)
        misses[name], extras[name] = (each.mean(axis=0).tolist() for each in counts)
    return errors, misses, extras
