"""The public ``validate``, and the files that it writes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import OutputError, SettingsError
from mri_kfcs.filters.kfcs.composition import KFCS
from mri_kfcs.io.arrays.stored import is_path
from mri_kfcs.io.atomic import check_destinations, make_folder, staged
from mri_kfcs.io.detect import PathName
from mri_kfcs.io.faults import log_warnings
from mri_kfcs.io.reading import KSpace, read
from mri_kfcs.io.writing import stage_images
from mri_kfcs.options.fields import changed, flag_of, pick, split_changes
from mri_kfcs.options.methods import methods_with
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.options.validation import USUAL_BASELINES, ValidationOptions
from mri_kfcs.pipeline.config import name_of
from mri_kfcs.pipeline.job import to_json
from mri_kfcs.simulation.sampling import PATTERN_OPTIONS, Sampling
from mri_kfcs.validation.page import page_of
from mri_kfcs.validation.plan import Validation, ValidationPlan

PAGE = "index.html"
RESULTS = "results.json"
SNR_MAPS = "snr.nii.gz"


def validate(
    scan: KSpace,
    output: PathName | None = None,
    settings: Settings | None = None,
    *,
    methods: str | Sequence[str] | Mapping[str, str | KFCS] | None = None,
    on_progress: Callable[[float], None] | None = None,
    **changes: Any,
) -> dict[str, Any]:
    """Test how far reconstructions of a scan can be trusted, and return the results as plain JSON.

    For each method they hold the error on held-out samples, the response to small spots, and the
    SNR. With ``output``, that folder gets them as results.json, with a page and the SNR maps.

    ``methods`` are names, or a mapping from labels to names or to a :class:`KFCS` of your own.
    ``on_progress`` gets the share that is done; an exception from it ends the run. Further keywords
    are those of :func:`reconstruct`'s settings and reading, and the command's own flags.

    >>> validate("scan.h5", "check", methods=["kfcs", "temporal-tv"])["held_out"]
    """
    pattern = {name: changes.pop(name) for name in PATTERN_OPTIONS if name in changes}
    settings, rest = split_changes(settings or Settings(), changes, ValidationOptions, ReadOptions)
    named = {} if isinstance(methods, Mapping) else {"methods": methods}
    options, reading = split_changes(ValidationOptions(), rest | named, ReadOptions)
    if pattern and not options.factors():
        flag = flag_of(next(iter(pattern)))
        raise SettingsError(f"{flag} says how to undersample; add --accelerations, or leave it out")
    if not (output is None or is_path(output)):
        raise OutputError(f"cannot write to a {type(output).__name__}; give a folder's path")
    chosen = _labelled(methods, options, settings)
    slices = reading.pop("slice", None)
    opened = read(scan, **reading)
    log_warnings(opened.source, _unused(opened, settings, chosen))
    plan = ValidationPlan(opened, settings, chosen, slices, options, pick(Sampling, pattern))
    log_warnings(opened.source, plan.warnings, opened.warnings)

    def run() -> Validation:
        validation = plan.run(on_progress)
        log_warnings(opened.source, _warnings_of_runs(validation, plan.warnings))
        return validation

    if output is None:
        return run().results
    folder = Path(output)
    is_new = not folder.exists()
    make_folder(folder)
    try:
        check_destinations([folder / name for name in (PAGE, RESULTS, SNR_MAPS)], opened.files)
        _check_is_ours(folder)
        validation = run()
        _save(validation, plan, folder)
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise
    return validation.results


def stage_validation(
    stage: Callable[[Path], Path], validation: Validation, page: Path, results: Path
) -> None:
    """Write the page, which needs no other file, and the results, which lie beside it."""
    stage(page).write_text("".join(page_of(validation, results.name)), encoding="utf-8")
    stage(results).write_text(to_json(validation.results), encoding="ascii")


def _labelled(methods: Any, options: ValidationOptions, settings: Settings) -> dict[str, Any]:
    if not isinstance(methods, Mapping):
        return {
            name: name for name in options.named_methods() or (settings.method, *USUAL_BASELINES)
        }
    if not methods or not all(isinstance(each, str | KFCS) for each in methods.values()):
        raise SettingsError(
            "methods must map labels to names or to KFCS objects; give at least one"
        )
    return {str(label): method for label, method in methods.items()}


def _unused(scan: Scan, settings: Settings, methods: dict[str, Any]) -> Iterator[str]:
    """Warnings of the settings that none of the methods has a use for."""
    names = {name_of(method)["method"] for method in methods.values()}
    given = [*changed(settings), *["training"] * (scan.training is not None)]
    for option in given:
        users = [settings.method] if option == "method" else methods_with(option)
        if names.isdisjoint(users):
            yield f"{flag_of(option)} has no effect with these --methods; leave it out"


def _check_is_ours(folder: Path) -> None:
    """A batch's page and ``paper``'s results have the same names as ours, and are not replaced."""
    if (folder / PAGE).exists() or (folder / RESULTS).exists():
        with suppress(OSError), (folder / RESULTS).open("rb") as stream:
            if b'"mri-kfcs validation"' in stream.read(100):
                return
        raise OutputError(f"{folder}: it holds another {PAGE} or {RESULTS}; choose a folder apart")


def _warnings_of_runs(validation: Validation, shown: Sequence[str]) -> list[str]:
    """Each warning that has not been ``shown``, under the first method that gave it."""
    labels: dict[str, str] = {}
    for tested in validation.slices:
        for label, result in tested.plain.items():
            for warning in result.report["warnings"]:
                labels.setdefault(warning, label)
    return [f"with {label}, {each}" for each, label in labels.items() if each not in shown]


def _save(validation: Validation, plan: ValidationPlan, folder: Path) -> None:
    """The SNR maps have the methods along their fourth axis. Those of an earlier run go."""
    noises = [each.outcomes.get("noise") for each in validation.slices]
    maps = [list(each.arrays["maps"].values()) for each in noises if each]
    with staged() as stage:
        if all(noises):
            series = ImageSeries(np.array(maps), replace(plan.part.geometry, frame_time=None))
            stage_images(stage, series, {"magnitude": folder / SNR_MAPS})
        stage_validation(stage, validation, folder / PAGE, folder / RESULTS)
    if not all(noises):
        (folder / SNR_MAPS).unlink(missing_ok=True)
