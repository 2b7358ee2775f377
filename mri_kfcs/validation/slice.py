"""All the tests on one slice."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs import metrics
from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.filters.base import Estimate
from mri_kfcs.io.upright import pixel_size
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.simulation.acquire import SimulatedScan
from mri_kfcs.validation.held_out import held_out_test
from mri_kfcs.validation.pseudo_replicas import ReceiverNoise, snr_test
from mri_kfcs.validation.response import response_test, spot_times
from mri_kfcs.validation.runner import Evidence, MethodImages, Runner, UnsuitableError

TESTS = ("held_out", "response", "noise", "truth")


@dataclass(frozen=True, eq=False)
class Tested:
    """One slice, with all that its tests found.

    ``plain`` has each method's reconstruction of the unchanged samples. Each test is either in
    ``outcomes``, or in ``skipped`` with the reason.
    ``number`` is the slice's in its file. ``scan`` is what the methods were given.
    """

    number: int
    scan: Scan
    plain: dict[str, MethodImages]
    outcomes: dict[str, Evidence] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def attempt(self, test: str, wanted: object, run: Callable[..., Evidence], *given: Any) -> None:
        """Keep the outcome of ``run(*given)``, or the reason why that test cannot be made."""
        try:
            if not wanted:
                raise UnsuitableError("it was turned off")
            self.outcomes[test] = run(*given)
        except UnsuitableError as error:
            self.skipped[test] = str(error)

    @property
    def guide(self) -> str:
        """The method that knows the scan best: by the held-out samples, or else the first."""
        held_out = self.outcomes.get("held_out")
        return held_out.figures["best"] if held_out else next(iter(self.plain))

    def figures(self) -> dict[str, Any]:
        """The slice's entry in results.json."""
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
    """Reconstruct a slice with each method, and make every test that it allows.

    ``number`` is the slice's in its file. ``undersampled`` has a fully sampled slice at each
    acceleration that was asked for. If there are any, the runner's scan is the first of them.
    """
    scan = runner.scan
    times = range(0)
    with suppress(UnsuitableError):
        times = spot_times(scan.frames, options.spot_frames)
    models: dict[str, dict[int, ModelledEstimate]] = {label: {} for label in runner.configs}

    def keep(label: str, time: int, estimate: Estimate) -> None:
        if time in times and isinstance(estimate, ModelledEstimate):
            models[label][time] = estimate

    plain = {label: runner.run(label, on_estimate=partial(keep, label)) for label in models}
    noise = ReceiverNoise.of(scan, runner.settings.noise_std)
    tested = Tested(number, scan, plain)
    tested.attempt("held_out", options.held_out, held_out_test, runner, noise, options.held_out)
    guide = tested.guide
    tested.attempt(
        "response", options.spot_frames, response_test, runner, plain, guide, models[guide], options
    )
    tested.attempt(
        "noise", options.replicas, snr_test, runner, plain, guide, noise, options.replicas
    )
    if undersampled:
        tested.outcomes["truth"] = _truth_test(runner, plain, undersampled)
    return tested


def _truth_test(
    runner: Runner, plain: Mapping[str, MethodImages], scans: Mapping[float, SimulatedScan]
) -> Evidence:
    """Compare with the fully sampled reference: NMSE, SER, PSNR and SSIM at each acceleration.

    ``plain`` are the runs on the first of the ``scans``.
    """
    first, *_ = scans.values()
    reference = ImageSeries(first.load_truth().images)
    rows = []
    for acceleration, scan in scans.items():
        own = replace(runner, scan=scan)
        results = plain if scan is first else {label: own.run(label) for label in plain}
        rows.append(
            {
                "acceleration": acceleration,
                "achieved_acceleration": scan.details["achieved_acceleration"],
                "methods": {label: _scores(each, reference) for label, each in results.items()},
            }
        )
    return Evidence({"accelerations": rows}, {"reference": reference.images[0]})


def _scores(result: MethodImages, reference: ImageSeries) -> dict[str, float | None]:
    """A perfect image has infinite figures, which JSON cannot hold."""
    overall = metrics.compare(ImageSeries(result.magnitudes[None]), reference).overall
    return {name: value if np.isfinite(value) else None for name, value in overall.items()}
