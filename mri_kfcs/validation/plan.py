"""From a scan and its options to the results of a validation."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs import __version__, metrics
from mri_kfcs.calibration.noise import volume_levels
from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.filters.kfcs.composition import KFCS
from mri_kfcs.io.reading import open_scan
from mri_kfcs.io.upright import pixel_size
from mri_kfcs.options.fields import changed, options_of
from mri_kfcs.options.methods import supports
from mri_kfcs.options.settings import Settings
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.config import RunConfig, name_of
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.pipeline.report import describe
from mri_kfcs.simulation.acquire import SimulatedScan
from mri_kfcs.simulation.sampling import Sampling
from mri_kfcs.simulation.undersample import undersample
from mri_kfcs.validation.held_out import held_out_test
from mri_kfcs.validation.pseudo_replicas import ReceiverNoise, snr_test
from mri_kfcs.validation.response import response_test, spot_times
from mri_kfcs.validation.runner import Evidence, MethodImages, Runner, UnsuitableError

TESTS = ("held_out", "response", "noise", "truth")


@dataclass(frozen=True, eq=False)
class SliceValidation:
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
) -> SliceValidation:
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
    tested = SliceValidation(number, scan, plain)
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


RESULTS_VERSION = 1
# The results' one number for each method: its key, and the test and the figure that give it.
_HEADLINES = {
    "held_out": ("held_out", "error"),
    "response": ("response", "response"),
    "snr": ("noise", "snr"),
}


@dataclass(frozen=True, eq=False)
class Validation:
    """A finished validation. ``results`` is plain JSON, and ``slices`` hold the images."""

    results: dict[str, Any]
    slices: list[SliceValidation]


class ValidationPlan:
    """The slices and the methods to test. What is bound to fail is refused here, before any work.

    ``methods`` are by their labels. ``slices`` is as ``--slice`` has it; None takes the middle one.
    Of a 3-D scan they count the planes that are reconstructed one by one.

    ``part`` is the scan with only those slices, and ``warnings`` are theirs before any run.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        methods: Mapping[str, str | KFCS],
        slices: str | None = None,
        options: ValidationOptions = ValidationOptions(),  # noqa: B008 (it is frozen)
        sampling: Sampling = Sampling(),  # noqa: B008
    ) -> None:
        self._scan = scan
        self._options = options
        self._sampling = sampling
        self._configs = _configs(scan, settings, methods)
        whole = replace(scan, restack=None, interpolation=None)
        self.part = open_scan(whole, slice=_middle(scan) if slices is None else slices)
        self._slices = [open_scan(self.part, slice=index) for index in range(self.part.slices)]
        self.warnings = [warning for each in self._slices for warning in each.warnings]
        self._undersampled = [
            {r: undersample(each, replace(sampling, acceleration=r)) for r in options.factors()}
            for each in self._slices
        ]

    def run(self, on_progress: Callable[[float], None] | None = None) -> Validation:
        """Make all tests. ``on_progress`` gets the share that is done, after every frame."""
        frames = len(self._slices) * self._scan.frames
        total = frames * len(self._configs) * runs_of(self._options)
        done = itertools.count(1)
        tell = on_progress or (lambda _: None)
        tested = []
        for scan, undersampled in zip(self._slices, self._undersampled, strict=True):
            given = next(iter(undersampled.values()), scan)
            runner = Runner(given, self._configs, lambda: tell(next(done) / total))
            number = scan.details["slices_used"][0]
            tested.append(run_tests(number, runner, self._options, undersampled))
        tell(1.0)
        return Validation(self._results([each.figures() for each in tested]), tested)

    def _results(self, slices: list[dict[str, Any]]) -> dict[str, Any]:
        options = self._options
        floors = [s["held_out"]["noise_alone"] for s in slices if s["held_out"]]
        headlines = {
            key: {
                label: _mean([s[test]["methods"][label][name] for s in slices if s[test]])
                for label in self._configs
            }
            for key, (test, name) in _HEADLINES.items()
        }
        methods = {
            label: {
                "method": each.settings.method,
                **changed(each.settings),
                "custom": each.custom(),
            }
            for label, each in self._configs.items()
        }
        chosen = {each.name: getattr(options, each.name) for each in options_of(options)}
        chosen |= {"methods": list(methods), "accelerations": options.factors()}
        if options.factors():
            chosen |= {"pattern": self._sampling.pattern, **changed(self._sampling)}
        return {
            "format": "mri-kfcs validation",
            "version": RESULTS_VERSION,
            "mri_kfcs_version": __version__,
            **headlines,
            "noise_alone": _mean(floors),
            "input": describe(self._scan),
            "options": chosen,
            "settings": methods,
            "slices": slices,
        }


def _configs(
    scan: Scan, settings: Settings, methods: Mapping[str, str | KFCS]
) -> dict[str, RunConfig]:
    """Each method gets those of the settings that it has a use for."""
    given = {name: getattr(settings, name) for name in changed(settings) if name != "method"}
    names = {label: name_of(method)["method"] for label, method in methods.items()}
    if scan.geometry.volume and not settings.signal_scale:
        given["signal_scale"] = volume_levels(scan)[0]
    configs = {}
    for label, name in names.items():
        own = {option: value for option, value in given.items() if supports(name, option)}
        configs[label] = RunConfig.of(Settings(**own), Extras(model=True), methods[label], None)
    return configs


def _middle(scan: Scan) -> int:
    """The middle slice of the scan's first set and contrast."""
    kinds = [scan.geometry.label(index)[1:] for index in range(scan.slices)]
    alike = [index for index, kind in enumerate(kinds) if kind == kinds[0]]
    return alike[len(alike) // 2]


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None
