"""What the viewer shows: a scan, a file of images, a run, or the difference of two."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_kfcs import metrics
from mri_kfcs.data import Geometry, ImageSeries, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.display import white_level
from mri_kfcs.io.upright import Orientation, is_placed
from mri_kfcs.options.fields import changed
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings

if TYPE_CHECKING:
    from mri_kfcs.pipeline.scan import FrameResult, Reconstruction

# Two results are on one scale if their window maxima are within this factor.
ALIKE = 1.5
# The report's lists of what was corrected in each frame, with the labels of their plots.
_CORRECTIONS = {
    "readout_gain": "readout gain\n(share)",
    "readout_phase": "readout phase\n(rad)",
    "spikes": "spikes\n(samples)",
    "interference": "interference\n(× noise)",
}


@dataclass(eq=False, repr=False, kw_only=True)
class Dataset:
    """A scan or an image series that is open in the viewer.

    Arrays are (slice, time, y, x) in the file's own order. What a dataset lacks is None.

    source: the file as the user gave it; ``path`` is its one true name, if it is a file.
    label: follows the file in the dataset's ``name``, unless the user has given one.
    shape: (y, x) of an image.
    slices, times: where each slice and frame lies on the window's sliders.
    uncertainty: each pixel's standard deviation.
    done: (slice, time), which images there are, if not all.
    coil_images: (slice, time, coil, y, x), for a file that holds those.
    undersampled: a scan's frames are too sparse to show the anatomy one by one.
    unit: of the images' values, if they are no magnitudes.
    evidence: the (y, x) maps of a validation, by their kind of layer.
    notes: figures for the caption of a kind of layer.
    warnings: all that concern it, from its reader and from its run.
    compared: the two datasets that this is the difference of.
    """

    source: str
    geometry: Geometry
    shape: tuple[int, ...]
    slices: list[int]
    times: list[int]
    path: Path | None = None
    label: str = ""
    name: str = ""
    given_name: str = ""
    scan: Scan | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    settings: Settings = field(default_factory=Settings)
    images: np.ndarray | None = None
    uncertainty: np.ndarray | None = None
    support: np.ndarray | None = None
    coil_images: np.ndarray | None = None
    undersampled: bool = False
    unit: str = ""
    evidence: dict[str, np.ndarray] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    done: np.ndarray | None = None
    compared: tuple[Dataset, ...] = ()
    command: str = ""
    report: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    inputs: tuple[Path, ...] = ()
    orientation: Orientation = field(init=False)

    def __post_init__(self) -> None:
        self.orientation = Orientation.of(self.geometry, len(self.slices))
        self._made: dict[Any, Any] = {}
        self._lock = threading.Lock()

    @classmethod
    def of_images(cls, source: str, series: ImageSeries, **more: Any) -> Dataset:
        """Make a dataset of images. A Reconstruction brings its report and its uncertainty."""
        slices, frames, *shape = series.images.shape
        spread = getattr(series, "uncertainty", None)
        report = getattr(series, "report", {})
        fields = {
            "slices": list(range(slices)),
            "times": list(range(frames)),
            "uncertainty": spread and spread.images,
            "report": report,
            "warnings": [*series.warnings, *report.get("warnings", ())],
            "inputs": getattr(series, "inputs", ()),
            **more,
        }
        return cls(
            source=source,
            geometry=series.geometry,
            shape=tuple(shape),
            images=series.images,
            **fields,
        )

    @property
    def file_name(self) -> str:
        return self.path.name if self.path else self.source

    @property
    def is_scan(self) -> bool:
        """Whether it is k-space that has been opened, and has no images of its own."""
        return self.scan is not None and self.images is None

    @property
    def is_partial(self) -> bool:
        """Whether it is a run that has not finished, or that was cancelled."""
        return False

    @property
    def middle(self) -> int:
        """The slider's position for the slice that it opens with."""
        return sorted(self.slices)[len(self.slices) // 2 if len(self.slices) > 2 else 0]

    @property
    def step_time(self) -> float | None:
        """Seconds for a step of the time slider. The frame time is that between selected frames."""
        step = abs(self.times[1] - self.times[0]) if len(self.times) > 1 else 1
        return self.geometry.frame_time and self.geometry.frame_time / (step or 1)

    def once(self, make: Callable[..., Any], index: int) -> Any:
        """``make(scan, settings, index)``, which runs only once for all layers and threads."""
        if (make, index) not in self._made:
            with self._lock:
                if (make, index) not in self._made:
                    self._made[make, index] = make(self.scan, self.settings, index)
        return self._made[make, index]

    def window_maximum(self, values: np.ndarray | None) -> float:
        """The top of the display window for one of its arrays, from the frames that are there."""
        assert values is not None
        partly = self.done is not None and self.done.any()
        return white_level(values[self.done] if partly else values)

    def index(self, time: int, slice_position: int) -> tuple[int, int] | None:
        """(slice, time) in the arrays for the sliders' position, if there is an image for it."""
        if slice_position not in self.slices or time not in self.times:
            return None
        found = self.slices.index(slice_position), self.times.index(time)
        return found if self.done is None or self.done[found] else None


@dataclass(eq=False, repr=False, kw_only=True)
class RunDataset(Dataset):
    """A reconstruction. It is partial from its start until ``finish``.

    figures: (slice, quantity, time) with the support's size, the innovation, the milliseconds and
    the misfit of each frame; NaN where there is none.

    A 3-D scan that is split into planes has those in its arrays until the end, and is not shown.
    """

    figures: np.ndarray = field(init=False)

    @classmethod
    def of(cls, opened: Dataset, **more: Any) -> RunDataset:
        """Make an empty run for an opened scan."""
        counts, shape = (len(opened.slices), len(opened.times)), opened.shape
        if scan := opened.scan:
            counts, shape = (scan.slices, scan.frames), scan.image_shape or scan.grid
        kept = "source path geometry shape slices times scan options warnings inputs"
        run = cls(
            **{name: getattr(opened, name) for name in kept.split()},
            images=np.zeros((*counts, *shape), np.complex64),
            done=np.zeros(counts, bool),
            **more,
        )
        run.figures = np.full((counts[0], 4, counts[1]), np.nan)
        return run

    @property
    def is_partial(self) -> bool:
        return self.done is not None

    def put(self, slice_index: int, time: int, image: np.ndarray) -> None:
        """Store one (y, x) image, and mark it as done."""
        assert self.images is not None and self.done is not None
        self.images[slice_index, time], self.done[slice_index, time] = image, True

    def add(self, frame: FrameResult) -> None:
        """Store a finished frame: its image, any uncertainty and support, and its figures."""
        assert self.images is not None
        at, estimate = (frame.slice, frame.time), frame.estimate
        self.put(*at, estimate.image)
        for name, values, kind in (
            ("uncertainty", estimate.uncertainty, np.float32),
            ("support", estimate.support, np.float16),
        ):
            if values is not None:
                if getattr(self, name) is None:
                    setattr(self, name, np.zeros(self.images.shape, kind))
                getattr(self, name)[at] = values
        figures = estimate.support_size, estimate.innovation, 1000 * frame.seconds
        self.figures[frame.slice, :3, frame.time] = figures

    def corrections(self, slice_index: int) -> dict[str, np.ndarray]:
        """Give the size (time,) of each correction that a slice had, by its plot's label."""
        found = {}
        for name, label in _CORRECTIONS.items():
            if listed := (self.report or {}).get(name):
                sizes = np.array(listed, float).reshape(len(self.figures), -1)[slice_index]
                found[label] = np.nan_to_num(sizes)
        return {label: sizes for label, sizes in found.items() if sizes.any()}

    def finish(self, result: Reconstruction) -> Dataset:
        """Returns what holds the result: this run, or the gated cine that is made of it."""
        assert self.scan is not None and self.images is not None
        self.done = None
        self.report = result.report
        self.warnings = list(dict.fromkeys([*self.warnings, *result.report["warnings"]]))
        self.report["read_options"] = changed(self.options)
        if misfit := result.report.get("misfit"):
            self.figures[:, 3] = np.array(misfit, float).reshape(self.scan.slices, -1)
        for name in ("images", "uncertainty", "support"):
            if self.scan.restack and (planes := getattr(self, name)) is not None:
                setattr(self, name, self.scan.restack(planes).images)
        if not self.scan.interpolation:
            self.images = result.images
            return self
        own = {name: getattr(self, name) for name in ("path", "label", "command")}
        self.label += " real-time"
        times = self.scan.details.get("phases_used", list(range(result.images.shape[1])))
        return Dataset.of_images(self.source, result, slices=self.slices, times=times, **own)


def difference(one: Dataset, other: Dataset) -> Dataset:
    """The first's magnitude less the second's, wherever both have an image."""
    assert one.images is not None and other.images is not None
    # Files that both say where they lie are compared as they are shown, and others as stored.
    placed = bool(one.orientation.letters and other.orientation.letters)
    transposed = placed and one.orientation.transposed != other.orientation.transposed
    if one.shape != other.shape[:: -1 if transposed else 1]:
        raise InputError(
            f"{one.source}: its images are {_size(one.shape)}, and those of {other.source} "
            f"{_size(other.shape)}; compare series of one size"
        )
    first, second = np.zeros((2, *one.images.shape), np.float32)
    done = np.zeros(first.shape[:2], bool)
    for at in np.ndindex(done.shape):
        place = one.times[at[1]], one.slices[at[0]]
        if one.index(*place) and (there := other.index(*place)):
            image = other.images[there]
            if placed:
                image = one.orientation.stored(other.orientation.upright(image, there[0]), at[0])
            first[at], second[at], done[at] = magnitude(one.images[at]), magnitude(image), True
    if not done.any():
        raise InputError(
            f"{one.source} and {other.source} have no slice and frame in common; choose two that do"
        )
    places = {"slices": one.slices, "times": one.times, "done": None if done.all() else done}
    found = Dataset.of_images(
        one.source,
        ImageSeries(first - second, one.geometry),
        unit=one.unit or "difference",
        compared=(one, other),
        inputs=one.inputs + other.inputs,
        **places,
    )
    found.orientation = one.orientation
    if second.any() and not one.unit:
        figures = metrics.compare(*(ImageSeries(x[done][None]) for x in (first, second))).overall
        found.notes[""] = "NMSE {nmse:.3g}, SSIM {ssim:.3f}".format(**figures)
    ratio = one.window_maximum(one.images) / other.window_maximum(other.images)
    if not 1 / ALIKE < ratio < ALIKE:
        found.warnings.append(
            f"the first is {ratio:.3g} times as bright, so this shows their scales"
        )
    return found


def align_slices(dataset: Dataset, model: Dataset) -> bool:
    """If both hold the same planes, in whatever order, give them the model's positions."""
    if sorted(dataset.slices) != sorted(model.slices):
        return False
    order = _matching_slices(dataset.geometry, model.geometry, len(model.slices))
    if order:
        dataset.slices = [model.slices[index] for index in order]
    return bool(order)


def lend_orientation(datasets: Sequence[Dataset]) -> None:
    """Orient datasets without a position like one of their size that has it, without letters."""
    for model in (each for each in datasets if each.orientation.letters):
        for each in datasets:
            alike = (each.shape, len(each.slices)) == (model.shape, len(model.slices))
            if alike and not each.orientation.letters:
                each.orientation = replace(model.orientation, letters=())


def magnitude(image: np.ndarray) -> np.ndarray:
    """The magnitude of complex images. Real ones keep their sign."""
    return abs(image) if np.iscomplexobj(image) else image


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} × {shape[0]}"


def _matching_slices(geometry: Geometry, other: Geometry, slices: int) -> list[int] | None:
    """For each slice, the other's slice in the same plane; or None, unless all planes match."""
    if not (is_placed(geometry) and is_placed(other)):
        return None
    ours, theirs = (np.array([g.plane(i)[:3] for i in range(slices)]) for g in (geometry, other))
    normals, others = (np.cross(each[:, :, 0], each[:, :, 1]) for each in (ours, theirs))
    normals, others = (n / np.linalg.norm(n, axis=1, keepdims=True) for n in (normals, others))
    apart = np.einsum("ik,ijk->ij", normals, theirs[None, :, :, 3] - ours[:, None, :, 3])
    same = (abs(normals @ others.T) > 0.999) & (abs(apart) < 0.1)
    one_to_one = (same.sum(axis=0) == 1).all() and (same.sum(axis=1) == 1).all()
    return same.argmax(axis=1).tolist() if one_to_one else None
