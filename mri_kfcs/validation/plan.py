"""From a scan and its options to the results of a validation."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mri_kfcs import __version__
from mri_kfcs.calibration.noise import volume_levels
from mri_kfcs.data import Scan
from mri_kfcs.filters.base import Extras
from mri_kfcs.filters.kfcs.composition import KFCS
from mri_kfcs.io.reading import open_scan
from mri_kfcs.options.fields import changed, options_of
from mri_kfcs.options.methods import supports
from mri_kfcs.options.settings import Settings
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.pipeline.config import RunConfig, name_of
from mri_kfcs.pipeline.report import describe
from mri_kfcs.simulation.sampling import Sampling
from mri_kfcs.simulation.undersample import undersample
from mri_kfcs.validation.runner import Runner
from mri_kfcs.validation.slice import Tested, run_tests, runs_of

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
    slices: list[Tested]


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
