"""One scan of a batch, as a worker process runs it."""

from __future__ import annotations

import io
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from mri_kfcs.batch import state
from mri_kfcs.batch.tasks import DONE, FAILED, IGNORED, NOT_RUN, Outcome, Task
from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.filters.base import Extras
from mri_kfcs.io.arrays.layouts import NotKSpaceError
from mri_kfcs.io.atomic import make_folder, staged
from mri_kfcs.io.flow import NO_BACKGROUND, Encodings, NoFlowError
from mri_kfcs.io.images.movies import DEFAULT_FRAME_TIME, write_gif
from mri_kfcs.io.reading import open_images, open_scan
from mri_kfcs.metrics import compare
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.job import Job

# A thumbnail's frames and its longer side: how much it shows against the size of the page.
_THUMBNAIL_FRAMES = 16
_THUMBNAIL_SIDE = 144


def run_task(task: Task, trial: bool = False) -> Outcome:
    """Reconstruct one scan. Whatever goes wrong is the outcome of this scan alone."""
    try:
        return _try(task) if trial else _run(task)
    except NotKSpaceError as error:
        if task.entry.searched:
            return Outcome(IGNORED, "it holds images, not k-space")
        return Outcome(FAILED, str(error))
    except KfcsError as error:
        return Outcome(FAILED, str(error))
    except MemoryError:
        return Outcome(FAILED, f"{task.entry.path}: out of memory; lower --jobs, or use --slice")
    except Exception as error:
        cause = f"unexpected {type(error).__name__} ({error})"
        return Outcome(FAILED, f"{task.entry.path}: {cause}; please report it")


def _try(task: Task) -> Outcome:
    """Open all that the scan needs, and load its first frame and its last."""
    RunConfig(task.settings, Extras(uncertainty=task.uncertainty))
    scan = open_scan(task.entry.path, task.options)
    scan.load_frame(0, 0)
    scan.load_frame(scan.slices - 1, scan.frames - 1)
    if scan.load_maps:
        scan.load_maps(0)
    _reference(task, scan)
    _has_flow(task, scan)
    return Outcome(NOT_RUN, "; ".join(scan.warnings))


def _run(task: Task) -> Outcome:
    start = time.perf_counter()
    recipe = state.fingerprint_of(task)
    outputs = task.outputs
    job = Job(
        str(task.entry.path),
        outputs["output"],
        outputs["report"],
        outputs.get("uncertainty"),
        task.options,
        task.settings,
        phase=outputs.get("phase"),
        velocity=outputs.get("velocity"),
    )
    make_folder(job.output.parent)
    scan = open_scan(job.input, job.options)
    flow = _has_flow(task, scan)
    job = job if flow else replace(job, velocity=None)
    job.check(scan)
    reference = _reference(task, scan)
    result = job.reconstruct(scan)
    figures = _figures(result.report)
    if "velocity" in task.further:
        said = f"velocity: {NO_BACKGROUND}" if flow else "no velocity, since no slice has two sets"
        figures["notes"] = "; ".join(filter(None, [figures["notes"], said]))
    if reference is not None and task.reference:
        name = task.reference.name
        comparison = compare(result, reference, name=f"against {name}")
        own = (f"in {name}, {each}" for each in reference.warnings if each not in scan.warnings)
        figures |= comparison.overall
        figures["warnings"] = [*figures["warnings"], *own, *comparison.warnings]
    job.save(result)
    figures["seconds"] = time.perf_counter() - start
    if task.validate:
        figures |= _validated(task, scan, figures["notes"])
    else:
        _remove_validation(task)
    outcome = Outcome(DONE, figures=figures)
    state.record(task, recipe, outcome, _thumbnail(result))
    return outcome


def _has_flow(task: Task, scan: Scan) -> bool:
    """Whether the scan gets a velocity. A study's other scans are no fault, but no VENC is."""
    try:
        wanted = "velocity" in task.further
        return wanted and bool(Encodings.of(scan.source, scan.image_geometry, scan.shape))
    except NoFlowError:
        return False


def _validated(task: Task, scan: Scan, notes: str) -> dict[str, Any]:
    """Validate the scan's own method, and write its page. Gives the figures for the summary."""
    from mri_kfcs.validation.api import stage_validation
    from mri_kfcs.validation.plan import ValidationPlan
    from mri_kfcs.validation.tables import omissions

    method = task.settings.method
    validation = ValidationPlan(scan, task.settings, {method: method}).run()
    with staged() as stage:
        stage_validation(stage, validation, task.outputs["validation"], task.outputs["results"])
    results = validation.results
    figures = {name: results[name][method] for name in ("held_out", "response", "snr")}
    figures["noise_alone"] = results["noise_alone"]
    figures["notes"] = "; ".join(filter(None, [notes, *omissions(results["slices"][0])]))
    return {name: value for name, value in figures.items() if value is not None}


def _remove_validation(task: Task) -> None:
    """That of an earlier run would tell of images that are gone."""
    earlier = (state.read_record(task.folder, task.output_name) or {}).get("outputs", {})
    for role, path in replace(task, validate=True).outputs.items():
        if role in earlier and role not in task.outputs:
            path.unlink(missing_ok=True)


def _reference(task: Task, scan: Scan) -> ImageSeries | None:
    """Read the reference. One for the whole file is cut to the chosen slices and frames."""
    if task.reference is None:
        return None

    def fits(reference: ImageSeries) -> bool:
        own = reference.images.shape
        wanted = scan.shape
        oriented = reference.geometry.affine is not None and scan.geometry.affine is not None
        return own == wanted or (oriented and own[1] == wanted[1] and sorted(own) == sorted(wanted))

    reference = open_images(task.reference)
    if not fits(reference):
        reference = open_images(
            task.reference, slice=task.options.slice, frames=task.options.frames
        )
    if not fits(reference) or not reference.images.any():
        raise InputError(
            f"{task.reference}: it is blank, or its shape (slice, t, y, x) "
            f"{reference.images.shape} is not the scan's {scan.shape}; give this scan's reference"
        )
    return reference


def _figures(report: dict[str, Any]) -> dict[str, Any]:
    scan = report["input"]
    notes = [*scan.get("warnings", ()), *report["look_ahead"]]
    notes += [
        f"{kind} frames: {len(report[f'{kind}_frames'])}"
        for kind in ("abrupt", "empty")
        if report[f"{kind}_frames"]
    ]
    return {
        **dict(zip(("size_x", "size_y"), scan["matrix"], strict=True)),
        **{name: scan[name] for name in ("slices", "frames", "coils", "acceleration")},
        "ms_per_frame": 1000 * float(np.median(report["frame_seconds"])),
        "notes": "; ".join(notes),
        "warnings": report["warnings"],
        **_misfits(report["misfit"], scan["frames"]),
    }


def _misfits(misfits: list[float | None], frames: int) -> dict[str, Any]:
    """Summarise the misfits in a report.

    Frames without samples have no misfit, and nor have some methods.
    """
    values = np.array(misfits, float)
    if np.isnan(values).all():
        return {}
    slice_index, frame = divmod(int(np.nanargmax(values)), frames)
    return {
        "misfit": float(np.nanmedian(values)),
        "worst_misfit": float(np.nanmax(values)),
        "worst_misfit_at": f"slice {slice_index}, frame {frame}",
    }


def _thumbnail(series: ImageSeries) -> bytes:
    """Make a GIF of the middle slice, at about its own pace."""
    slices, frames = series.images.shape[:2]
    step = math.ceil(frames / _THUMBNAIL_FRAMES)
    geometry = series.geometry
    seconds = min(step * (geometry.frame_time or DEFAULT_FRAME_TIME), 0.2)
    shown = replace(geometry, frame_time=seconds, planes=geometry.plane(slices // 2)[None])
    part = series.images[slices // 2, ::step][None]
    stream = io.BytesIO()
    write_gif(stream, ImageSeries(part, shown), side=_THUMBNAIL_SIDE)
    return stream.getvalue()
