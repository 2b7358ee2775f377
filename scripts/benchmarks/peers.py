"""BART and SigPy on the same data, with the true coil maps."""

import shutil
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import mri_kfcs
from benchmarks.common import ser
from mri_kfcs.io.writing import write_scan

HAS_BART, HAS_SIGPY = bool(shutil.which("bart")), bool(find_spec("sigpy"))
EACH_FRAME = "-R W:3:0:{0}"
ALL_FRAMES = "-u 0.05 -R T:1024:0:{0} -R W:3:0:{1}"


def run_bart(folder: Path, *commands: str) -> str:
    """What the last of them printed."""
    for command in commands:
        done = subprocess.run(
            ["bart", *command.split()], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            raise mri_kfcs.KfcsError(f"bart {command}: it failed ({done.stderr.strip()[-200:]})")
    return done.stdout


def best_weight(run: Callable, score: Callable, start: float) -> tuple[np.ndarray, float]:
    """The images and the weight that score better than at half of it and at twice it."""
    tried: dict[int, np.ndarray] = {}
    best = 0
    while missing := [
        power for power in (best, best - 1, best + 1) if power not in tried and abs(power) < 8
    ]:
        tried[missing[0]] = run(start * 2.0 ** missing[0])
        best = max(tried, key=lambda power: score(tried[power]))
    return tried[best], start * 2.0**best


def last_frames(scan: mri_kfcs.Scan, count: int) -> mri_kfcs.Scan:
    """Enough for timing a method that takes each frame alone."""
    skipped = scan.frames - count
    return replace(scan, frames=count, load_frame=lambda _, t: scan.load_frame(0, skipped + t))


def bart(scan: mri_kfcs.Scan, prior: str, weight: float, folder: Path) -> tuple[np.ndarray, float]:
    """The images of 100 iterations of ``bart pics``, and its milliseconds a frame."""
    radial = "trajectory" in write_scan(scan, folder / "k.cfl")
    options = prior.format(weight, weight / 10) + " -e -t k_trajectory" * radial
    start = time.perf_counter()
    run_bart(folder, f"pics -d0 -w 1 -i 100 {options} k k_maps out")
    seconds = time.perf_counter() - start
    return mri_kfcs.read_images(folder / "out.cfl").images, 1000 * seconds / scan.frames


def tuned_bart(
    scan: mri_kfcs.Scan, prior: str, truth: mri_kfcs.ImageSeries, folder: Path
) -> np.ndarray:
    """The images of the weight, among powers of two, that is best against the truth."""
    return best_weight(
        lambda weight: bart(scan, prior, weight, folder)[0], lambda got: ser(got, truth)[0], 0.002
    )[0]


def sigpy(scan: mri_kfcs.Scan) -> float:
    """Milliseconds for 100 iterations of wavelet CS on the last frame, once it is compiled."""
    from sigpy.mri.app import L1WaveletRecon

    kspace, maps = scan.load_frame(0, scan.frames - 1).kspace, scan.load_maps(0)
    for iterations in (2, 100):
        start = time.perf_counter()
        L1WaveletRecon(kspace, maps, 0.002, max_iter=iterations, show_pbar=False).run()
    return 1000 * (time.perf_counter() - start)
