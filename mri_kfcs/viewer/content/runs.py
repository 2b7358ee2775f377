"""The two long jobs that the window runs on a scan: a reconstruction and a validation.

Each is work for a ``Background``, and so ends with the arguments ``emit`` and ``check_cancelled``.
Each opens the file anew, so that it has the options as they now stand.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mri_kfcs.data import ImageSeries
from mri_kfcs.io.reading import open_scan
from mri_kfcs.options.methods import supports
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.options.validation import USUAL_BASELINES
from mri_kfcs.viewer.content.dataset import Dataset, RunDataset
from mri_kfcs.viewer.content.kinds import IMAGE, RESPONSE, SNR
from mri_kfcs.viewer.content.opening import scan_dataset

# For each kind of layer: the results' key for its figure, and that figure in words.
_FIGURES = {
    IMAGE: ("held_out", "held-out error {:.1%}"),
    RESPONSE: ("response", "response {:.0%}"),
    SNR: ("snr", "median SNR {:.3g}"),
}


def reconstruct(
    source: str,
    options: ReadOptions,
    settings: Settings,
    emit: Callable[[Any], None],
    check_cancelled: Callable[[], None],
    *,
    uncertainty: bool,
    **fields: Any,
) -> ImageSeries:
    """Reconstruct a file. It emits an empty RunDataset with these ``fields``, then each frame."""
    from mri_kfcs.filters.base import Extras
    from mri_kfcs.pipeline.config import RunConfig
    from mri_kfcs.pipeline.scan import reconstruct_scan

    opened = scan_dataset(open_scan(source, options), options)
    emit(RunDataset.of(opened, settings=settings, **fields))
    assert opened.scan is not None
    config = RunConfig(settings, Extras(support=True, uncertainty=uncertainty))
    return reconstruct_scan(opened.scan, config, emit, check_cancelled)


def validate(
    source: str,
    options: ReadOptions,
    settings: Settings,
    emit: Callable[[float], None],
    check_cancelled: Callable[[], None],
    *,
    place: int,
) -> list[Dataset]:
    """Test the settings' method and the usual baselines, on the slice at ``place`` on the slider.

    It emits the percentage that is done. Each method gets a dataset with its images and its maps,
    and with the whole results as its report. Of a 3-D scan that is split into planes, the middle
    plane is tested.
    """
    from mri_kfcs.validation.plan import ValidationPlan

    def on_progress(share: float) -> None:
        check_cancelled()
        emit(100 * share)

    scan = open_scan(source, options)
    opened = scan_dataset(scan, options)
    place = place if place in opened.slices else opened.middle
    chosen = None if scan.restack else str(opened.slices.index(place))
    methods = {name: name for name in (settings.method, *USUAL_BASELINES)}
    plan = ValidationPlan(scan, settings, methods, chosen)
    validation = plan.run(on_progress)
    (tested,) = validation.slices
    results = validation.results
    skipped = [f"the {test} test was skipped: {why}" for test, why in tested.skipped.items()]
    found = []
    for name, plain in tested.plain.items():
        evidence: dict[str, Any] = {}
        if outcome := tested.outcomes.get("response"):
            evidence[RESPONSE] = outcome.arrays["differences"][name][0]
        if outcome := tested.outcomes.get("noise"):
            evidence[SNR] = outcome.arrays["maps"][name]
        figures = {kind: results[key][name] for kind, (key, _) in _FIGURES.items()}
        fields = {
            "label": f"validation of {name}",
            "settings": settings if name == settings.method else Settings(method=name),
            "evidence": evidence,
            "notes": {k: _FIGURES[k][1].format(x) for k, x in figures.items() if x is not None},
            "warnings": [*plain.report["warnings"], *skipped],
            **{key: getattr(opened, key) for key in ("path", "times", "inputs", "options")},
        }
        series = ImageSeries(plain.magnitudes[None], plan.part.geometry)
        found.append(
            Dataset.of_images(opened.source, series, slices=[place], report=results, **fields)
        )
    return found


def label_of(datasets: Sequence[Dataset], settings: Settings) -> str:
    """A new run's label: a number that none of the others has, and the method."""
    labels = (each.label for each in datasets if each.label[:1] == "#")
    number = 1 + max((int(label.split()[0][1:]) for label in labels), default=0)
    preset = [settings.preset] * supports(settings.method, "preset")
    return " ".join([f"#{number}", settings.method, *preset, *["smooth"] * settings.smooth])


def progress_of(run: RunDataset) -> tuple[int, int, str]:
    """The images that are done, those in all, and both in the words that suit the scan."""
    milliseconds = run.figures[:, 2]
    slices, frames = milliseconds.shape
    done = int(np.isfinite(milliseconds).sum())
    split = run.scan is not None and run.scan.restack is not None
    if not run.is_partial:
        words = f"{frames} frames" + f" of {len(run.slices)} slices" * (len(run.slices) > 1)
    elif slices > 1:
        words = f"{done // frames} of {slices} {'planes' if split else 'slices'}"
    else:
        words = f"{done} of {frames} frames"
    rate = f", {1000 / np.nanmedian(milliseconds):.1f} frames a second" if done else ""
    return done, slices * frames, words + rate * (not split)
