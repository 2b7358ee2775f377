"""The standard case, scores, tables, and measuring another process."""

import contextlib
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
from scipy import ndimage

import mri_kfcs
from mri_kfcs import ImageSeries, Scan

COMMAND = [sys.executable, "-m", "mri_kfcs"]
SETTLING = 5  # first frames left out of scores and medians
MODES = {"default": {}, "`--preset fast`": {"preset": "fast"}, "`--smooth`": {"smooth": True}}


@dataclass(frozen=True, kw_only=True)
class Bench:
    """What a section gets. ``folder`` is for scratch, and ``cache`` keeps BART's results.

    ``size`` is the longer side of the real-scan cases, and ``kinds`` are those to run.
    """

    series: dict[str, ImageSeries]
    folder: Path
    cache: Path
    size: int
    kinds: tuple[str, ...]

    @property
    def first(self) -> ImageSeries:
        return next(iter(self.series.values()))


def load(name: str | None) -> ImageSeries:
    """One slice, scaled so that its 99th percentile is 1."""
    series = mri_kfcs.read_images(name, slice="0") if name else mri_kfcs.phantom((208, 256), 25)
    level = np.float32(np.percentile(abs(series.images), 99))
    return ImageSeries(series.images / level, series.geometry)


def acquire(truth: ImageSeries, **changes) -> Scan:
    """The standard case, in memory, with true maps but no noise scan."""
    standard = {"acceleration": 8, "first_acceleration": 2}
    return in_memory(mri_kfcs.simulate(truth, **{**standard, **changes}))


def in_memory(scan: Scan) -> Scan:
    """With its frames made beforehand, and without its noise scan."""
    frames = [list(scan.frames_of(index)) for index in range(scan.slices)]
    return replace(scan, noise=None, load_frame=lambda index, time: frames[index][time])


def repeated(scan: Scan, frames: int, slices: int = 1) -> Scan:
    """The scan's later frames over and over. Their count should be a whole heartbeat."""
    period = scan.frames - 1
    return replace(
        scan,
        frames=frames,
        slices=slices,
        geometry=replace(scan.geometry, planes=None),
        load_frame=lambda _, time: scan.load_frame(0, time and (time - 1) % period + 1),
    )


def looped(truth: ImageSeries, frames: int) -> ImageSeries:
    return replace(truth, images=truth.images[:, np.arange(frames) % truth.images.shape[1]])


def resized(truth: ImageSeries, ny: int, nx: int) -> ImageSeries:
    factors = 1, 1, ny / truth.images.shape[2], nx / truth.images.shape[3]
    return replace(truth, images=ndimage.zoom(truth.images, factors, order=1))


def moving_region(images: np.ndarray) -> np.ndarray:
    """(y, x) bool: the 8% of pixels of (t, y, x) that vary most over time."""
    variation = ndimage.gaussian_filter(images.std(axis=0), 3)
    return variation >= np.percentile(variation, 92)


def ser(images: np.ndarray, truth: ImageSeries) -> tuple[float, float]:
    """dB on magnitudes: the whole image, and its moving region."""
    wanted = abs(truth.images[0])
    error = ((abs(images).reshape(wanted.shape) - wanted)[SETTLING:] ** 2).sum(axis=0)
    power = (wanted[SETTLING:] ** 2).sum(axis=0)
    regions = ..., moving_region(wanted)
    return tuple(float(10 * np.log10(power[part].sum() / error[part].sum())) for part in regions)


def decibels(images: np.ndarray, truth: ImageSeries) -> str:
    return "{:.1f} / {:.1f}".format(*ser(images, truth))


def milliseconds(report: dict) -> float:
    return 1000 * float(np.median(report["frame_seconds"][SETTLING:]))


def titles(*names: object) -> None:
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def resident_megabytes(process: psutil.Process) -> float:
    """A child that has not begun its own program yet shows its parent's memory, and is left out."""
    with contextlib.suppress(psutil.Error, AttributeError):
        sizes = [(each, each.cmdline(), each.memory_info().rss) for each in process.children(True)]
        own = (size for each, command, size in sizes if command != each.parent().cmdline())
        return (process.memory_info().rss + sum(own)) / 1e6
    return 0.0


def measure(*words: object, **options) -> Cost:
    """Run ``mri-kfcs``. Memory is the peak of it and its children together, sampled."""
    start, peak = time.perf_counter(), 0.0
    with psutil.Popen([*COMMAND, *map(str, words), "--quiet"], **options) as process:
        while process.poll() is None:
            peak = max(peak, resident_megabytes(process))
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - start, peak)
