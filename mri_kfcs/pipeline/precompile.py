"""Compiling the kernels on all cores, by running each group of them on a tiny made-up input.

Numba compiles in one thread, so the groups go to worker processes, and meet in the cache on disk.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.calibration.nlinv import estimate_maps
from mri_kfcs.data import Frame, Scan
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.phase import stepped_phase
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.kernels import cache, compiler, images, planes, update
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding, WaveletBasis
from mri_kfcs.options.methods import DEFAULT_METHOD
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.frame import FrameFilter
from mri_kfcs.processes.scheduler import side_by_side
from mri_kfcs.processes.workers import new_workers, processes_for

Job = Callable[[], object]

_GRID = 32, 32


def compile_for(scan: Scan, settings: Settings, check_cancelled: Callable[[], None]) -> None:
    """On a cold start, compile what KF-CS needs for this scan, if several cores can share that."""
    if settings.method != DEFAULT_METHOD or not _is_worth_sharing():
        return
    cartesian = scan.load_frame(0, 0).mask is not None
    jobs = _jobs([cartesian])
    if scan.load_maps is None and scan.coils > 1:
        jobs.append(_maps)
    _share_out(jobs, check_cancelled)


def compile_kernels() -> None:
    """Compile or load all kernels, and run each path once, so that no scan waits for that."""
    from mri_kfcs.pipeline.api import reconstruct, simulate
    from mri_kfcs.simulation.heart import phantom

    jobs = [*_jobs([True, False]), _maps]
    if _is_worth_sharing():
        _share_out(jobs, lambda: None)
    list(_run_jobs(iter(jobs), lambda: None))
    series = phantom(_GRID, 3)
    for pattern in ("variable-density", "radial"):
        scan = simulate(series, pattern=pattern, acceleration=2, coils=2, true_maps=False)
        reconstruct(scan, preset="fast", cs_threshold=0.0)


def _is_worth_sharing() -> bool:
    """The Kalman update's kernel stands for all: whatever has run KF-CS has compiled it."""
    return processes_for(2) > 1 and cache.can_add(update.__file__, "descend")


def _jobs(cartesian: Sequence[bool]) -> list[Job]:
    """The filter's comes first, being the longest. It finds the next ones' kernels compiled."""
    operators = [partial(_operator, each) for each in cartesian]
    return [partial(_filter, cartesian[0]), operators[0], _motion, *operators[1:]]


def _share_out(jobs: list[Job], check_cancelled: Callable[[], None]) -> None:
    compiler.announce()
    with new_workers(processes_for(len(jobs)), __name__) as crew:
        for _ in side_by_side(_run_jobs, [iter([each]) for each in jobs], crew, check_cancelled):
            pass


def _run_jobs(inputs: Iterator[Job], check_cancelled: Callable[[], None]) -> Iterator[Any]:
    for job in inputs:
        with np.errstate(all="ignore"):
            job()
    yield from ()


def _noise(*shape: int) -> np.ndarray:
    pairs = np.random.default_rng(0).standard_normal((*shape, 2), np.float32)
    return pairs.view(np.complex64)[..., 0]


def _frame(cartesian: bool) -> Frame:
    kspace = _noise(2, *_GRID)
    if cartesian:
        return Frame(kspace, np.ones(_GRID, bool))
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (*_GRID, 2))
    return Frame(kspace, trajectory=points.astype(np.float32))


def _filter(cartesian: bool) -> None:
    WaveletBasis(_GRID).analyse(planes.to_planes(_noise(*_GRID)))
    run = FrameFilter(_noise(2, *_GRID), Settings(cs_threshold=0.0))
    for _ in range(3):
        run.step(_frame(cartesian))


def _operator(cartesian: bool) -> None:
    maps, frame = _noise(2, *_GRID), _frame(cartesian)
    if frame.mask is not None:
        CartesianEncoding(maps, frame.mask).rmatvec(frame.kspace.ravel())
    else:
        NonCartesianEncoding(maps, np.asarray(frame.trajectory)).rmatvec(frame.kspace.ravel())


def _motion() -> None:
    image, tuning = _noise(*_GRID), Tuning()
    half = motion.halved(image)
    motion.estimate_flow(half, half, None, motion.FINE, tuning)
    stepped_phase(image, abs(image), 1.0, tuning)
    images.scaled(image, images.squared_distance(image, image))


def _maps() -> None:
    estimate_maps([_frame(cartesian=True)], _GRID)
