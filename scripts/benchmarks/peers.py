"""BART and SigPy on the same data, with the true coil maps."""

import shutil
import subprocess
import time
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


def last_frames(scan: mri_kfcs.Scan, count: int) -> mri_kfcs.Scan:
    """Enough for timing a method that takes each frame alone."""
    skipped = scan.frames - count
    return replace(scan, frames=count, load_frame=lambda _, t: scan.load_frame(0, skipped + t))


def bart(scan: mri_kfcs.Scan, prior: str, weight: float, folder: Path) -> tuple[np.ndarray, float]:
    """The images of 100 iterations of ``bart pics``, and its milliseconds a frame."""
    radial = "trajectory" in write_scan(scan, folder / "k.cfl")
    options = prior.format(weight, weight / 10) + " -e -t k_trajectory" * radial
    start = time.perf_counter()
    command = f"bart pics -d0 -w 1 -i 100 {options} k k_maps out".split()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    seconds = time.perf_counter() - start
    return mri_kfcs.read_images(folder / "out.cfl").images, 1000 * seconds / scan.frames


def tuned_bart(
    scan: mri_kfcs.Scan, prior: str, truth: mri_kfcs.ImageSeries, folder: Path
) -> np.ndarray:
    """The images of the weight, among powers of two, that is best against the truth."""
    tried: dict[int, np.ndarray] = {}
    best = 0
    while missing := [
        power for power in (best, best - 1, best + 1) if power not in tried and abs(power) < 8
    ]:
        tried[missing[0]] = bart(scan, prior, 0.002 * 2.0 ** missing[0], folder)[0]
        best = max(tried, key=lambda power: ser(tried[power], truth)[0])
    return tried[best]


def sigpy(scan: mri_kfcs.Scan) -> float:
    """Milliseconds for 100 iterations of wavelet CS on the last frame, once it is compiled."""
    from sigpy.mri.app import L1WaveletRecon

    kspace, maps = scan.load_frame(0, scan.frames - 1).kspace, scan.load_maps(0)
    for iterations in (2, 100):
        start = time.perf_counter()
        L1WaveletRecon(kspace, maps, 0.002, max_iter=iterations, show_pbar=False).run()
    return 1000 * (time.perf_counter() - start)
