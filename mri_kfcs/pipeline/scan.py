"""From a whole Scan to its images: its slices go through the engine, side by side if that pays."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_kfcs.data import Scan, pack, unpack
from mri_kfcs.errors import InputError, KfcsError, SettingsError
from mri_kfcs.options.fields import updated
from mri_kfcs.options.settings import PAPER_METHODS
from mri_kfcs.pipeline import ENGINE_MODULE
from mri_kfcs.pipeline.report import Recorder
from mri_kfcs.pipeline.results import Event, FrameResult, Reconstruction, SliceEnd
from mri_kfcs.processes.scheduler import side_by_side
from mri_kfcs.processes.workers import Worker, WorkerEndedError, processes_for, workers

if TYPE_CHECKING:  # The solver is loaded only once a scan has been opened.
    from mri_kfcs.pipeline.config import RunConfig

# A scan's work is counted in pixels of frames. A slice's start is worth so many frames,
_START_FRAMES = 20
# and a frame's overhead so many pixels.
_FRAME_PIXELS = 4000
# Less work than this takes no longer than a worker's start.
_LEAST_SHARED_WORK = 3e6


def reconstruct_scan(
    scan: Scan,
    config: RunConfig,
    on_frame: Callable[[FrameResult], None] | None,
    check_cancelled: Callable[[], None],
) -> Reconstruction:
    """Reconstruct every slice of a scan. Nothing is logged: the report has the warnings.

    ``on_frame`` gets each result in order, and ``check_cancelled`` is called at least once for each
    frame's work. Both are called in this thread, and an exception from either ends the run.
    """
    from mri_kfcs.kernels.threads import thread_count
    from mri_kfcs.pipeline.precompile import compile_for

    config, noise_std = with_scan_levels(scan, config)
    compile_for(scan, config.settings, check_cancelled)
    shape = scan.slices, scan.frames, *(scan.image_shape or scan.grid)
    images = np.zeros(shape, np.complex64)
    deviations = np.zeros(shape, np.float32) if config.extras.uncertainty else None
    recorder = Recorder(config.settings, config.custom())
    with workers_for(scan, thread_count() if config.is_portable else 1) as crew:
        jobs = [read_group(scan, each, config, noise_std, bool(crew)) for each in _groups(scan)]
        with closing(side_by_side(reconstruct_group, jobs, crew, check_cancelled)) as events:
            try:
                for event in in_order(events):
                    recorder.add(event)
                    if isinstance(event, FrameResult):
                        images[event.slice, event.time] = event.estimate.image
                        if deviations is not None:
                            deviations[event.slice, event.time] = event.estimate.uncertainty
                        if on_frame:
                            on_frame(event)
            except WorkerEndedError as error:
                raise KfcsError(f"{scan.source}: {error}") from error
    if not recorder.samples:
        raise InputError(f"{scan.source}: all of its k-space is zero; check the file, and the mask")
    series = scan.as_result(images)
    spread = None if deviations is None else scan.as_result(deviations)
    return Reconstruction(series.images, series.geometry, recorder.report(scan), spread, scan.files)


def read_group(
    scan: Scan, slices: list[int], config: RunConfig, noise_std: float | None, packed: bool
) -> Iterator[Any]:
    """Read the inputs of :func:`reconstruct_group`, for ``slices`` that share a calibration.

    ``noise_std`` is the σ of a whole volume. Frames that have to wait are better ``packed``.
    """
    from mri_kfcs.calibration.receiver import Receiver
    from mri_kfcs.pipeline.config import SeriesSetup

    setups = [SeriesSetup(config, index, scan.image_shape, scan.geometry.gated) for index in slices]
    yield scan.source, scan.frames, Receiver.of(scan, slices[0], noise_std), setups
    for index in slices:
        for time, frame in enumerate(scan.frames_of(index)):
            numbered = replace(frame, index=(index, time))
            yield pack(numbered) if packed else numbered


def reconstruct_group(
    inputs: Iterator[Any], check_cancelled: Callable[[], None]
) -> Iterator[Event]:
    """Reconstruct what :func:`read_group` gives, a slice after another. It may run in a worker."""
    from mri_kfcs.pipeline.arrival import Loaded
    from mri_kfcs.pipeline.series import ScanReconstructor

    source, frames, receiver, setups = next(inputs)
    running = ScanReconstructor()
    for setup in setups:
        running.start(replace(setup, check_cancelled=check_cancelled), None, receiver)
        for time, frame in enumerate(islice(inputs, frames)):
            check_cancelled()
            yield from _named(source, running[setup.index].push([Loaded(unpack(frame), time)]))
        yield from _named(source, running.finish())


def _named(source: str, events: Iterator[Event]) -> Iterator[Event]:
    """The engine knows no files, so its errors get the scan's name here."""
    try:
        yield from events
    except KfcsError as error:
        raise type(error)(f"{source}: {error}") from error


def in_order(events: Iterable[Event]) -> Iterator[Event]:
    """Give the events of one slice after another, each as soon as its turn has come."""
    waiting = defaultdict[int, deque[Event]](deque)
    due = 0
    for event in events:
        waiting[event.slice].append(event)
        while waiting[due]:
            yield (given := waiting[due].popleft())
            due += isinstance(given, SliceEnd)


def workers_for(scan: Scan, most: int | None = None) -> AbstractContextManager[list[Worker]]:
    """Start the workers that pay for this scan, with at ``most`` so many processes in all.

    Enter this before the solver is imported, and they load theirs meanwhile.
    """
    work = scan.slices * (scan.frames + _START_FRAMES) * (math.prod(scan.grid) + _FRAME_PIXELS)
    jobs = len(_groups(scan)) if work >= _LEAST_SHARED_WORK else 1
    return workers(processes_for(min(jobs, most or jobs)), ENGINE_MODULE)


def group_of(scan: Scan, index: int) -> list[int]:
    """Give the slices that share this one's calibration, with itself among them."""
    return next(group for group in _groups(scan) if index in group)


def _groups(scan: Scan) -> list[list[int]]:
    """The slices' indices, grouped by where they lie. Given maps are each slice's own."""
    groups = defaultdict[int, list[int]](list)
    for index in range(scan.slices):
        groups[index if scan.load_maps else scan.geometry.label(index).slice].append(index)
    return list(groups.values())


def with_scan_levels(scan: Scan, config: RunConfig) -> tuple[RunConfig, float | None]:
    """Give the config with what is learned from the whole scan, and the σ of a 3-D scan."""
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
