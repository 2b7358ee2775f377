"""Long scans, large files, many scans and streams: time and memory."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import psutil

from benchmarks.cases import timed_cases
from benchmarks.common import (
    COMMAND,
    Bench,
    acquire,
    looped,
    measure,
    repeated,
    resized,
    row,
    titles,
)
from mri_kfcs import FrameFilter, ReadOptions, Scan, compare, reconstruct
from mri_kfcs.io.writing import write_scan
from mri_kfcs.server.client import play
from mri_kfcs.server.replay import open_replay

_PACE_SECONDS = 0.033
_STREAM_FRAMES = 200


def endurance(bench: Bench) -> None:
    truth = looped(bench.first, 500)
    scan, starts, count = acquire(truth), (25, 150, 275, 400), 100
    errors = compare(reconstruct(scan), truth).per_frame["ser_db"][0]
    titles("Frames", "Mean SER, dB", "Median, ms")
    for start, seconds in zip(starts, _timed_in_turn(scan, starts, count), strict=True):
        mean = errors[start : start + count].mean()
        row(f"{start} to {start + count - 1}", f"{mean:.2f}", f"{1000 * np.median(seconds):.1f}")
    maps = write_scan(acquire(resized(looped(truth, 25), 256, 256)), bench.folder / "k.cfl")["maps"]
    titles("`recon` of 256 × 256, 8 coils, 25 frames", "Peak memory")
    for more in ([], ["--smooth"]):
        cost = measure(
            "recon",
            bench.folder / "k.cfl",
            "--maps",
            maps,
            "-o",
            bench.folder / "out.nii.gz",
            *more,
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


def large_files(bench: Bench) -> None:
    truth = resized(bench.first, 144, 192)
    scan = acquire(looped(truth, truth.images.shape[1] + 1), coils=32)
    titles("Frames a slice", "File", "Time", "Peak memory", "Of which the complex images")
    for frames in (30, 300):
        write_scan(repeated(scan, frames, slices=12), bench.folder / "scan.h5")
        cost = measure("recon", bench.folder / "scan.h5", "-o", bench.folder / "out.nii")
        sizes = (
            (bench.folder / "scan.h5").stat().st_size / 1e6,
            cost.megabytes,
            12 * frames * 144 * 192 * 8e-6,
        )
        file, peak, images = (f"{size:.0f} MB" for size in sizes)
        row(frames, file, f"{cost.seconds:.1f} s", peak, images)


def batch(bench: Bench) -> None:
    titles("Scans", "Size", "Options", "Time", "Peak memory")
    truth = bench.first
    small = resized(looped(truth, 12), 64, 80)
    for count, images, options in (
        (16, truth, "--jobs 1 --threads 1"),
        (16, truth, "--jobs 2"),
        (20, small, "--jobs 2"),
        (200, small, "--jobs 2"),
    ):
        for name in ("in", "out"):
            shutil.rmtree(bench.folder / name, ignore_errors=True)
        (bench.folder / "in").mkdir()
        write_scan(acquire(images, acceleration=4), bench.folder / "in/0.h5")
        for number in range(1, count):
            (bench.folder / f"in/{number}.h5").hardlink_to(bench.folder / "in/0.h5")
        cost = measure("batch", bench.folder / "in", "-o", bench.folder / "out", *options.split())
        size = " × ".join(map(str, images.images.shape[:0:-1]))
        row(count, size, f"`{options}`", f"{cost.seconds:.1f} s", f"{cost.megabytes:.0f} MB")


def stream(bench: Bench) -> None:
    """Real-scan cases with the fast preset, each to a new server, at 33 ms a frame.

    The first image is timed from the last frame that it waits for. Latencies are of later ones:
    of all, and of those since the server caught up, by first sending an image within one frame.
    With ``--live`` no frame is awaited.
    """
    heads = "Compute", "First image", "Latency: median, 99%", "Caught up at frame", "Since then"
    titles("Case", "Size", "Mode", *heads, "Memory after a tenth, and at the end")
    for case in timed_cases(bench):
        [estimated] = reconstruct(case.scan, preset="fast").report["estimated"]
        frames, images = _STREAM_FRAMES, case.scan.frames
        paced = replace(
            case.scan,
            frames=frames,
            geometry=replace(case.scan.geometry, frame_time=_PACE_SECONDS),
            load_frame=lambda _, time, scan=case.scan, n=images: scan.load_frame(0, time % n),
        )
        write_scan(paced, bench.folder / "scan.h5")
        size = " × ".join(map(str, case.scan.grid[::-1]))
        for live in (True, False):
            awaited = 0 if live else estimated.get("look_ahead_frames", 0)
            figures = _stream_figures(bench.folder / "scan.h5", live, awaited)
            row(case.name, size, "`--live`" if live else "queued", *figures)


def _stream_figures(file: Path, live: bool, awaited: int) -> list[object]:
    latencies, compute, memory = _served(file, live)
    first = latencies[0] - awaited * _PACE_SECONDS
    caught = next((at for at, each in enumerate(latencies) if each < _PACE_SECONDS), None)
    return [
        f"{compute} ms",
        f"{1000 * first:.0f} ms",
        _spread(latencies[awaited + 1 :]),
        *(("never", "") if caught is None else (caught, _spread(latencies[caught:]))),
        ", ".join(f"{size:.0f} MB" for size in memory),
    ]


def _spread(latencies: list[float]) -> str:
    return "{:.0f}, {:.0f} ms".format(*1000 * np.percentile(latencies, (50, 99)))


def _served(file: Path, live: bool) -> tuple[list[float], str, list[float]]:
    """Each frame's latency, the server's own ms a frame, and its megabytes early and late."""
    replay, memory = open_replay(str(file), ReadOptions(), True), []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = "serve", "--port", "0", "--preset", "fast", *["--live"] * live
    with psutil.Popen([*COMMAND, *words], **pipes) as server:

        def note_memory(_: int, time: int, pixels: np.ndarray) -> None:
            if time in (_STREAM_FRAMES // 10, _STREAM_FRAMES - 1):
                memory.append(server.memory_info().rss / 1e6)

        try:
            port = next(
                int(line.split(":")[1]) for line in server.stdout if line.startswith("Listening")
            )
            latencies = play(replay, ("127.0.0.1", port), note_memory, realtime=True)
        finally:
            server.terminate()
        served = re.search(r"([\d.]+) ms a frame", server.stderr.read())[1]
    return [latencies[place] for place in sorted(latencies)], served, memory
