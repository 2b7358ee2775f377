"""How long a frame takes."""

import math
import os
import subprocess
import time
import timeit
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.cases import timed_cases
from benchmarks.common import (
    COMMAND,
    SETTLING,
    Bench,
    acquire,
    decibels,
    looped,
    measure,
    milliseconds,
    resized,
    row,
    titles,
)
from benchmarks.rival import Bart
from mri_kfcs import Scan, reconstruct
from mri_kfcs.io.writing import write_scan
from mri_kfcs.kernels import planes, strips
from mri_kfcs.operators import CartesianEncoding


def against_peers(bench: Bench) -> None:
    truth = bench.first
    scan, long_scan = acquire(truth), acquire(looped(truth, 205))
    reconstruct(scan)
    times = {}
    titles("Preset", "Median", "99th percentile", "First image", "Median on one core")
    for preset in ("best", "fast"):
        seconds = np.array(reconstruct(long_scan, preset=preset).report["frame_seconds"])
        figures = [*1000 * np.percentile(seconds[SETTLING:], (50, 99)), 1000 * seconds[0]]
        times[f"`--preset {preset}`"], threads = figures[0], numba.get_num_threads()
        numba.set_num_threads(1)
        figures.append(milliseconds(reconstruct(long_scan, preset=preset).report))
        numba.set_num_threads(threads)
        row(preset, *(f"{value:.1f} ms" for value in figures))
    times["`--smooth`"] = 1000 * np.mean(reconstruct(scan, smooth=True).report["frame_seconds"])
    others = {}
    if peers.HAS_BART:
        others["BART, each frame"] = peers.bart(
            peers.last_frames(scan, 6), peers.EACH_FRAME, 0.002, bench.folder
        )[1]
        others["BART, all frames"] = peers.bart(scan, peers.ALL_FRAMES, 0.002, bench.folder)[1]
    if peers.HAS_SIGPY:
        others["SigPy, each frame"] = peers.sigpy(scan)
    titles("Peer", "Its time a frame", *(f"Over {name}" for name in times))
    for name, own in others.items():
        row(name, f"{own:.0f} ms", *(f"{own / ours:.0f}×" for ours in times.values()))
    _real_scans(bench)
    _start_up(scan, bench.folder)
    _arithmetic(scan)


def _real_scans(bench: Bench) -> None:
    """With estimated maps. The first image is timed from the last frame that it waits for."""
    peer = ["BART, each frame", "Over ours"] * peers.HAS_BART
    titles("Case", "Size", "Preset", "Median", "Frames awaited", "First image after them", *peer)
    for case in timed_cases(bench):
        theirs = Bart(case, bench).frame_milliseconds() if peer else 0
        size = " × ".join(map(str, case.scan.grid[::-1]))
        for preset in ("best", "fast"):
            _timed(case.scan, preset)  # This may compile.
            ours, awaited, first = _timed(case.scan, preset)
            cells = [f"{theirs:.0f} ms", f"{theirs / ours:.0f}×"][: len(peer)]
            row(case.name, size, preset, f"{ours:.1f} ms", awaited, f"{first:.0f} ms", *cells)


def _timed(scan: Scan, preset: str) -> tuple[float, int, float]:
    """The later frames' median ms, the frames that the first awaits, and its ms after them."""
    loaded, finished = [], []

    def load_frame(index: int, number: int):
        loaded.append((time.perf_counter(), number))
        return scan.load_frame(index, number)

    def note(_) -> None:
        finished.append(time.perf_counter())

    report = reconstruct(replace(scan, load_frame=load_frame), preset=preset, on_frame=note).report
    start, last = max(each for each in loaded if each[0] < finished[0])
    later = report["frame_seconds"][min(last + 1, scan.frames - 1) :]
    return 1000 * float(np.median(later)), last + 1, 1000 * (finished[0] - start)


def _start_up(scan, folder: Path) -> None:
    write_scan(scan, folder / "scan.npz")
    words = "recon", folder / "scan.npz", "--frames", "0:2", "-o", folder / "out.nii"
    titles("Process", "Seconds")
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "empty-cache")}
    for name in ("cold, compiling", "warm"):
        row(f"`recon` of two frames, {name}", f"{measure(*words, env=environment).seconds:.1f}")
    start = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], capture_output=True, check=True)
    row("`--help`", f"{time.perf_counter() - start:.2f}")


def _arithmetic(scan) -> None:
    """The filter's H'H against a large single-precision matrix product on the same cores."""
    (ny, nx), frame = scan.grid, scan.load_frame(0, 1)
    operator = CartesianEncoding(scan.load_maps(0), frame.mask)
    images = [strips.pack(planes.zeros(2, ny, nx)) for _ in range(3)]
    own = min(timeit.repeat(lambda: operator.fused_normal(*images), number=200, repeat=5)) / 200
    # Each way: a complex product, and an FFT pruned to the measured lines.
    operations = 2 * scan.coils * ny * nx * (7 + 5 * math.log2(frame.mask.any(axis=1).sum()))
    matrix = np.ones((2000, 2000), np.float32)
    with threadpool_limits(numba.get_num_threads(), "blas"):
        peak = 2 * 2000**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=8))
    titles("H'H", "Its rate", "A matrix product's", "Share")
    rate = operations / own
    row(
        f"{1000 * own:.2f} ms",
        f"{rate / 1e9:.0f} GFLOP/s",
        f"{peak / 1e9:.0f} GFLOP/s",
        f"{rate / peak:.0%}",
    )


def growth(bench: Bench) -> None:
    counts = (1, 4, 8, 16, 32)
    titles("Matrix", *(f"Coils: {count}" for count in counts))
    for side in (128, 256, 512):
        truth = resized(looped(bench.first, 14), side, side)
        reports = (
            reconstruct(acquire(truth, coils=count), preset="fast").report for count in counts
        )
        row(f"{side} × {side}", *(f"{milliseconds(report):.1f}" for report in reports))


def radial(bench: Bench) -> None:
    truth = resized(looped(bench.first, 12), 192, 192)
    scan = acquire(truth, pattern="radial", acceleration=12, first_acceleration=None)
    titles("Method", "SER, dB", "ms a frame")
    for preset in ("best", "fast"):
        result = reconstruct(scan, preset=preset)
        row(
            f"`--preset {preset}`",
            decibels(result.images, truth),
            f"{milliseconds(result.report):.0f}",
        )
    if peers.HAS_BART:
        for name, prior in (("each frame", peers.EACH_FRAME), ("all frames", peers.ALL_FRAMES)):
            images = peers.tuned_bart(scan, prior, truth, bench.folder)
            row(
                f"`bart pics -t`, {name}",
                decibels(images, truth),
                f"{peers.bart(scan, prior, 0.002, bench.folder)[1]:.0f}",
            )
