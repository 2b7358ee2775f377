"""The one road from a Scan to images, which the command line, batch and the viewer all take."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import InputError, KfcsError, SettingsError
from mri_kfcs.options.fields import updated
from mri_kfcs.options.settings import PAPER_METHODS
from mri_kfcs.processes.scheduler import side_by_side
from mri_kfcs.processes.workers import Worker, WorkerEndedError, processes_for, workers

if TYPE_CHECKING:  # The solver is loaded only once a scan has been opened.
    from mri_kfcs.filters.base import Estimate
    from mri_kfcs.pipeline.config import RunConfig

# A scan's work is counted in pixels of frames. A slice's start is worth so many frames, and a
# frame's overhead so many pixels. Less work than the last takes no longer than a worker's start.
_START_FRAMES, _FRAME_PIXELS, _LEAST_SHARED_WORK = 20, 4000, 3e6


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(ImageSeries):
    """The result of :func:`reconstruct`: an :class:`ImageSeries` with its report.

    Attributes:
        images: Complex (slice, time, y, x), on the data's own scale.
        geometry: Their :class:`Geometry`.
        report: Settings, estimates and timings, as plain JSON. Read its ``"warnings"`` first.
        uncertainty: If asked for, an :class:`ImageSeries` of each pixel's standard deviation.
        inputs: The files that :func:`write` will refuse to replace.
    """

    report: dict[str, Any] = field(default_factory=dict)
    uncertainty: ImageSeries | None = None
    inputs: tuple[Path, ...] = ()


@dataclass(frozen=True, eq=False)
class FrameResult:
    """One finished frame, and the seconds that it took."""

    slice: int
    time: int
    estimate: Estimate
    seconds: float


def reconstruct_scan(
    scan: Scan,
    config: RunConfig,
    on_frame: Callable[[FrameResult], None] | None,
    check_cancelled: Callable[[], None],
) -> Reconstruction:
    """All slices, side by side if that pays. The public ``reconstruct`` describes the arguments."""
    from mri_kfcs.kernels.threads import thread_count
    from mri_kfcs.pipeline import places, precompile
    from mri_kfcs.pipeline.report import Recorder

    config, noise_std = for_all_slices(scan, config)
    if config.composed:
        precompile.compile_for(scan, check_cancelled)
    shape = scan.slices, scan.frames, *(scan.image_shape or scan.grid)
    images = np.zeros(shape, np.complex64)
    deviations = np.zeros(shape, np.float32) if config.extras.uncertainty else None
    recorder, time = Recorder(scan, config.settings, config.custom()), 0
    # A user's parts and operator may be neither picklable nor made for a second thread, and
    # estimates that carry their maps are too large to send.
    portable = set(config.custom()) <= {"tuning"} and not config.extras.model
    most = thread_count() if portable else 1
    with workers_for(scan, most) as crew:
        jobs = [places.inputs_of(scan, at, config, noise_std, bool(crew)) for at in _places(scan)]
        with closing(side_by_side(places.reconstruct_place, jobs, crew, check_cancelled)) as events:
            try:
                for index, event in places.in_order(events):
                    if isinstance(event, places.Ended):
                        recorder.end_slice(index, event.estimated, event.doubt)
                        time = 0
                        continue
                    recorder.add_frame(index, time, event)
                    images[index, time] = event.estimate.image
                    if deviations is not None:
                        deviations[index, time] = event.estimate.uncertainty
                    if on_frame:
                        on_frame(FrameResult(index, time, event.estimate, event.seconds))
                    time += 1
            except WorkerEndedError as error:
                raise KfcsError(f"{scan.source}: {error}") from error
    if not recorder.samples:
        raise InputError(f"{scan.source}: all of its k-space is zero; check the file, and the mask")
    series = scan.as_result(images)
    spread = None if deviations is None else scan.as_result(deviations)
    return Reconstruction(series.images, series.geometry, recorder.report(), spread, scan.files)


def workers_for(scan: Scan, most: int | None = None) -> AbstractContextManager[list[Worker]]:
    """The workers that pay for this scan, with at ``most`` so many processes in all.

    Enter this before the solver is imported, and they load theirs meanwhile.
    """
    work = scan.slices * (scan.frames + _START_FRAMES) * (math.prod(scan.grid) + _FRAME_PIXELS)
    jobs = len(_places(scan)) if work >= _LEAST_SHARED_WORK else 1
    return workers(processes_for(min(jobs, most or jobs)))


def place_of(scan: Scan, index: int) -> int:
    """The same number for the slices that share a calibration. Given maps are each one's own."""
    return index if scan.load_maps else scan.geometry.label(index).slice


def slices_at(scan: Scan, index: int) -> list[int]:
    """The slices that share this one's calibration, with itself among them."""
    return next(group for group in _places(scan) if index in group)


def _places(scan: Scan) -> list[list[int]]:
    """The slices' indices, grouped by the calibration that they share."""
    groups: dict[int, list[int]] = {}
    for index in range(scan.slices):
        groups.setdefault(place_of(scan, index), []).append(index)
    return list(groups.values())


def for_all_slices(scan: Scan, config: RunConfig) -> tuple[RunConfig, float | None]:
    """The config with what is learned from the whole scan, and the σ of a volume."""
    from mri_kfcs.calibration.noise import volume_levels
    from mri_kfcs.filters.paper.images import trained

    settings, noise_std = config.settings, None
    if scan.training is not None:
        if settings.method not in PAPER_METHODS:
            raise SettingsError(
                f"--training is for {', '.join(PAPER_METHODS)}; choose one with --method"
            )
        settings = trained(settings, scan.training.images[0])
    if scan.geometry.volume:
        scale, noise_std = volume_levels(scan)
        settings = updated(settings, {"signal_scale": settings.signal_scale or scale})
    return replace(config, settings=settings), noise_std
