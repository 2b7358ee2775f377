"""``validate`` on one slice, with its maps as datasets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mri_kfcs.data import ImageSeries
from mri_kfcs.options.settings import Settings
from mri_kfcs.options.validation import USUAL_BASELINES
from mri_kfcs.viewer.content.dataset import Dataset
from mri_kfcs.viewer.content.kinds import IMAGE, RESPONSE, SNR

# For each kind of layer: the results' key for its figure, and that figure in words.
_FIGURES = {
    IMAGE: ("held_out", "held-out error {:.1%}"),
    RESPONSE: ("response", "response {:.0%}"),
    SNR: ("snr", "median SNR {:.3g}"),
}


def validated(
    opened: Dataset, settings: Settings, place: int, on_progress: Callable[[float], None]
) -> list[Dataset]:
    """Test the settings' method and the usual baselines, on the slice at a slider's position.

    Each gets a dataset with its images and its maps, and with the whole results as its report.
    Of a 3-D scan that is split into planes, the middle plane is tested.
    """
    from mri_kfcs.validation.plan import ValidationPlan

    assert opened.scan is not None
    place = place if place in opened.slices else opened.middle
    chosen = None if opened.scan.restack else str(opened.slices.index(place))
    methods = {name: name for name in (settings.method, *USUAL_BASELINES)}
    plan = ValidationPlan(opened.scan, settings, methods, chosen)
    validation = plan.run(on_progress)
    (tested,), results = validation.slices, validation.results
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
