"""BART on a real-scan case, as its users would run it: with its own calibration, on all frames."""

import hashlib
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

import mri_kfcs
from benchmarks.cases import Case
from benchmarks.common import Bench
from benchmarks.peers import ALL_FRAMES, EACH_FRAME, best_weight, last_frames, run_bart
from mri_kfcs import Frame, Scan
from mri_kfcs.fourier import crop_centre
from mri_kfcs.io.atomic import staged
from mri_kfcs.io.writing import write_scan
from mri_kfcs.simulation.imperfections import delayed

_WIDER = 1.375  # A radial image is made so much wider, as a place for the body outside the FOV.
_EMPTY = 0.2  # The share of the bright level under which the FOV's edge counts as empty.
_RING_SPOKES, _TIMED_FRAMES = 48, 3
_PICS = "pics -d0 -w 1 -i 100"


class Bart:
    """Results are kept in the bench's cache, by the samples and the commands that gave them."""

    def __init__(self, case: Case, bench: Bench) -> None:
        self._case, self._cache = case, bench.cache
        self._folder = Path(mkdtemp(dir=bench.folder))
        self._radial = case.scan.load_frame(0, 0).trajectory is not None
        self._side = 2 * round(_WIDER * case.scan.grid[0] / 2)
        # ESPIRiT's maps are periodic, so one set fails also where the body only reaches an edge.
        mean = abs(case.truth).mean(axis=(0, 1))
        edge = max(mean[[0, -1]].max(), mean[:, [0, -1]].max())
        self._two_sets = not self._radial and edge > _EMPTY * np.percentile(mean, 99)

    def tuned(self) -> tuple[np.ndarray, float]:
        """The images of the weight that is best against the truth, and that weight."""
        return best_weight(self.images, lambda images: sum(self._case.ser(images)[:2]), 0.004)

    def images(self, weight: float) -> np.ndarray:
        """(slice, t, y, x). Two sets of maps give the root sum of squares of their images."""
        commands = [self._pics(ALL_FRAMES, weight, "k")]
        commands.append("rss 16 sets out" if self._two_sets else "copy sets out")
        key = self._fingerprint.copy()
        key.update(repr(commands).encode())
        file = self._cache / f"{key.hexdigest()[:24]}.npy"
        if not file.exists():
            self._calibrated()
            run_bart(self._folder, *commands)
            images = mri_kfcs.read_images(self._folder / "out.cfl").images
            with staged() as stage:
                np.save(stage(file), crop_centre(images, self._case.scan.grid))
        return self._aligned(np.load(file))

    def frame_milliseconds(self) -> float:
        """For wavelet CS of each frame alone, with one set of maps and without the calibration."""
        write_scan(last_frames(self._calibrated(), _TIMED_FRAMES), self._folder / "few.cfl")
        run_bart(self._folder, "slice 4 0 maps one")
        start = time.perf_counter()
        run_bart(self._folder, self._pics(EACH_FRAME, 0.002, "few", "one"))
        return 1000 * (time.perf_counter() - start) / _TIMED_FRAMES

    def delays(self) -> dict[str, float]:
        """RING's estimate, from the first spokes."""
        write_scan(_one_frame(self._case.scan, _RING_SPOKES), self._folder / "some.cfl")
        said = run_bart(self._folder, "estdelay -R -r 3 some_trajectory some").split()[-1]
        return dict(
            zip(("delay_y", "delay_x", "delay_xy"), map(float, said.split(":")), strict=True)
        )

    def _aligned(self, images: np.ndarray) -> np.ndarray:
        """Undo a shift by one pixel, which BART 0.8's ``pics`` makes along an axis of odd size."""
        odd = tuple(axis for axis in (2, 3) if images.shape[axis] % 2)
        return max(images, np.roll(images, -1, odd), key=self._case.ser) if odd else images

    def _pics(self, prior: str, weight: float, name: str, maps: str = "maps") -> str:
        trajectory = f"-e -t {name}_trajectory" * self._radial
        return f"{_PICS} {prior.format(weight, weight / 10)} {trajectory} {name} {maps} sets"

    @cached_property
    def _fingerprint(self):
        scan = self._case.scan
        key = hashlib.sha256(repr([run_bart(self._folder, "version"), self._espirit]).encode())
        for index in range(scan.slices):
            for frame in scan.frames_of(index):
                key.update(np.ascontiguousarray(frame.kspace))
        return key

    @property
    def _espirit(self) -> list[str]:
        """Maps from the mean of the frames in steady state, and of both sets of a flow scan."""
        if self._radial:
            grid = f"nufft -i -t -d {self._side}:{self._side}:1 all_trajectory all coils"
            return [grid, "fft -u 3 coils mean", "ecalib -m 1 -c 0 -r 32 mean maps"]
        sets = "-m 2 -c 0.7" if self._two_sets else "-m 1 -c 0"
        mean, frames = ["avg -w 9216 k mean"], self._case.scan.frames
        if self._case.transient:
            mean = [f"extract 10 {frames // 2} {frames} k late", "avg -w 9216 late mean"]
        return [*mean, f"ecalib {sets} -r 24 mean maps"]

    def _calibrated(self) -> Scan:
        """Write ``k`` and ``maps``, once. Spokes are put where RING says, on the wider grid."""
        scan = stated = self._case.scan
        if self._radial:
            found = mri_kfcs.Sampling(pattern="radial", **self.delays())
            frames = [
                replace(f, trajectory=delayed(f.trajectory, found)) for f in stated.frames_of(0)
            ]
            scan = replace(stated, grid=(self._side,) * 2, load_frame=lambda _, time: frames[time])
        if not (self._folder / "maps.cfl").exists():
            write_scan(scan, self._folder / "k.cfl")
            if self._radial:
                write_scan(_one_frame(scan), self._folder / "all.cfl")
            run_bart(self._folder, *self._espirit)
        return scan


def _one_frame(scan: Scan, spokes: int | None = None) -> Scan:
    frames = list(scan.frames_of(0))
    kspace = np.concatenate([frame.kspace for frame in frames], axis=1)[:, :spokes]
    points = np.concatenate([frame.trajectory for frame in frames])[:spokes]
    return replace(scan, frames=1, load_frame=lambda *_: Frame(kspace, trajectory=points))
