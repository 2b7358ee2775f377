"""Long scans, large files, many scans and streams: time and memory."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import psutil

from benchmarks.common import (
    COMMAND,
    acquire,
    first,
    looped,
    measure,
    milliseconds,
    repeated,
    resized,
    row,
    titles,
)
from mri_kfcs import FrameFilter, ReadOptions, Scan, compare, reconstruct
from mri_kfcs.io.writing import write_scan
from mri_kfcs.server.client import play
from mri_kfcs.server.playlist import open_playlist


def endurance(series: dict, folder: Path) -> None:
    truth = looped(first(series), 500)
    scan, starts, count = acquire(truth), (25, 150, 275, 400), 100
    errors = compare(reconstruct(scan), truth).per_frame["ser_db"][0]
    titles("Frames", "Mean SER, dB", "Median, ms")
    for start, seconds in zip(starts, _timed_in_turn(scan, starts, count), strict=True):
        mean = errors[start : start + count].mean()
        row(f"{start} to {start + count - 1}", f"{mean:.2f}", f"{1000 * np.median(seconds):.1f}")
    maps = write_scan(acquire(resized(looped(truth, 25), 256, 256)), folder / "k.cfl")["maps"]
    titles("`recon` of 256 × 256, 8 coils, 25 frames", "Peak memory")
    for more in ([], ["--smooth"]):
        cost = measure(
            "recon", folder / "k.cfl", "--maps", maps, "-o", folder / "out.nii.gz", *more
        )
        row(f"`{more[0]}`" if more else "default", f"{cost.megabytes:.0f} MB")


def _timed_in_turn(scan: Scan, starts: tuple[int, ...], count: int) -> np.ndarray:
    """A filter of each age takes a step in turn, so that the machine's drift hits all alike."""
    filters, seconds = [FrameFilter(scan.load_maps(0)) for _ in starts], []
    for running, start in zip(filters, starts, strict=True):
        for time in range(start):
            running.step(scan.load_frame(0, time))
    for later in range(count):
        for running, start in zip(filters, starts, strict=True):
            begun = perf_counter()
            running.step(scan.load_frame(0, start + later))
            seconds.append(perf_counter() - begun)
    return np.reshape(seconds, (count, -1)).T


def large_files(series: dict, folder: Path) -> None:
    truth = resized(first(series), 144, 192)
    scan = acquire(looped(truth, truth.images.shape[1] + 1), coils=32)
    titles("Frames a slice", "File", "Time", "Peak memory", "Of which the complex images")
    for frames in (30, 300):
        write_scan(repeated(scan, frames, slices=12), folder / "scan.h5")
        cost = measure("recon", folder / "scan.h5", "-o", folder / "out.nii")
        sizes = (
            (folder / "scan.h5").stat().st_size / 1e6,
            cost.megabytes,
            12 * frames * 144 * 192 * 8e-6,
        )
        file, peak, images = (f"{size:.0f} MB" for size in sizes)
        row(frames, file, f"{cost.seconds:.1f} s", peak, images)


def batch(series: dict, folder: Path) -> None:
    titles("Scans", "Size", "Options", "Time", "Peak memory")
    truth = first(series)
    small = resized(looped(truth, 12), 64, 80)
    for count, images, options in (
        (16, truth, "--jobs 1 --threads 1"),
        (16, truth, "--jobs 2"),
        (20, small, "--jobs 2"),
        (200, small, "--jobs 2"),
    ):
        for name in ("in", "out"):
            shutil.rmtree(folder / name, ignore_errors=True)
        (folder / "in").mkdir()
        write_scan(acquire(images, acceleration=4), folder / "in/0.h5")
        for number in range(1, count):
            (folder / f"in/{number}.h5").hardlink_to(folder / "in/0.h5")
        cost = measure("batch", folder / "in", "-o", folder / "out", *options.split())
        size = " × ".join(map(str, images.images.shape[:0:-1]))
        row(count, size, f"`{options}`", f"{cost.seconds:.1f} s", f"{cost.megabytes:.0f} MB")


def stream(series: dict, folder: Path) -> None:
    """At the series' own pace, or at one that leaves the filter half of each frame's time idle."""
    truth, frames = first(series), 2000
    scan = replace(acquire(looped(truth, truth.images.shape[1] + 1)), load_maps=None)
    compute = milliseconds(reconstruct(repeated(scan, 100), preset="fast").report)
    pace = max(scan.geometry.frame_time or 0, 2 * compute / 1000)
    scan = replace(scan, geometry=replace(scan.geometry, frame_time=pace))
    write_scan(repeated(scan, frames), folder / "scan.h5")
    playlist, memory = open_playlist(str(folder / "scan.h5"), ReadOptions(), True), {}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([*COMMAND, "serve", "--port", "0"], **pipes) as server:

        def note_memory(_: int, time: int, pixels: np.ndarray) -> None:
            if time in (199, 999, frames - 1):
                memory[time + 1] = server.memory_info().rss / 1e6

        try:
            port = next(
                int(line.split(":")[1]) for line in server.stdout if line.startswith("Listening")
            )
            latencies = play(playlist, ("127.0.0.1", port), note_memory, realtime=True)
        finally:
            server.terminate()
        served = re.search(r"([\d.]+) ms a frame", server.stderr.read())[1]
    median, high = 1000 * np.percentile(list(latencies.values()), (50, 99))
    titles(
        "Images",
        "Pace",
        "Compute",
        "Median latency",
        "99th percentile",
        *(f"Memory at {n}" for n in memory),
    )
    row(
        len(latencies),
        f"{1000 * pace:.0f} ms",
        f"{served} ms",
        f"{median:.1f} ms",
        f"{high:.1f} ms",
        *(f"{size:.0f} MB" for size in memory.values()),
    )
