"""All the tests on one slice."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mri_kfcs.data import Scan
from mri_kfcs.filters.base import Estimate
from mri_kfcs.io.upright import pixel_size
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.simulation.acquire import SimulatedScan
from mri_kfcs.validation.held_out import held_out_test
from mri_kfcs.validation.noise import Noise, snr_test
from mri_kfcs.validation.response import response_test
from mri_kfcs.validation.runner import Outcome, Result, Runner, UnsuitableError
from mri_kfcs.validation.spots import spot_times
from mri_kfcs.validation.truth import truth_test

TESTS = ("held_out", "response", "noise", "truth")


@dataclass(frozen=True, eq=False)
class Tested:
    """A slice's ``plain`` runs by method, and by test its ``outcomes`` or why it was ``skipped``.

    ``number`` is the slice's in its file. ``scan`` is what the methods were given.
    """

    number: int
    scan: Scan
    plain: dict[str, Result]
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def attempt(self, test: str, wanted: object, run: Callable[[], Outcome]) -> None:
        try:
            if not wanted:
                raise UnsuitableError("it was turned off")
            self.outcomes[test] = run()
        except UnsuitableError as error:
            self.skipped[test] = str(error)

    @property
    def guide(self) -> str:
        """The method that knows the scan best: by the held-out samples, or else the first."""
        held_out = self.outcomes.get("held_out")
        return held_out.figures["best"] if held_out else next(iter(self.plain))

    def figures(self) -> dict[str, Any]:
        runs = {
            label: {
                "ms_per_frame": 1000 * statistics.fmean(each.report["frame_seconds"]),
                **{key: each.report[key] for key in ("causal", "look_ahead", "warnings")},
            }
            for label, each in self.plain.items()
        }
        return {
            "slice": self.number,
            "acceleration": self.plain[self.guide].report["input"]["acceleration"],
            "pixel_mm": (size := pixel_size(self.scan.geometry)) and list(size[::-1]),
            "runs": runs,
            **dict.fromkeys(TESTS),
            **{test: each.figures for test, each in self.outcomes.items()},
            "skipped": self.skipped,
        }


def runs_of(options: ValidationOptions) -> int:
    """How often each method reconstructs a slice, if the scan allows all tests."""
    tests = bool(options.held_out) + bool(options.spot_frames) + options.replicas
    return max(len(options.factors()), 1) + tests


def run_tests(
    number: int,
    runner: Runner,
    options: ValidationOptions,
    undersampled: Mapping[float, SimulatedScan],
) -> Tested:
    """If a full scan was ``undersampled``, the runner's scan is the first of those."""
    scan, times = runner.scan, range(0)
    with suppress(UnsuitableError):
        times = spot_times(scan.frames, options.spot_frames)
    models: dict[str, dict[int, ModelledEstimate]] = {label: {} for label in runner.configs}

    def keep(label: str, time: int, estimate: Estimate) -> None:
        if time in times and isinstance(estimate, ModelledEstimate):
            models[label][time] = estimate

    def response() -> Outcome:
        guide, frames = tested.guide, spot_times(scan.frames, options.spot_frames)
        return response_test(runner, plain, guide, models[guide], frames, options)

    def snr() -> Outcome:
        return snr_test(runner, plain, tested.guide, noise, options.replicas)

    plain = {label: runner.run(label, on_estimate=partial(keep, label)) for label in models}
    noise = Noise.of(scan, next(iter(runner.configs.values())).settings.noise_std)
    tested = Tested(number, scan, plain)
    tested.attempt(
        "held_out", options.held_out, lambda: held_out_test(runner, noise, options.held_out)
    )
    tested.attempt("response", options.spot_frames, response)
    tested.attempt("noise", options.replicas, snr)
    if undersampled:
        tested.outcomes["truth"] = truth_test(runner, plain, undersampled)
    return tested
