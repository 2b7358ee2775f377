"""For each kind of layer, what makes its pictures: (slice, time[, coil]) -> (y, x)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.flow import Encodings
from mri_kfcs.pipeline import previews
from mri_kfcs.viewer.content.dataset import Dataset

Picture = Callable[..., np.ndarray]
Part = Callable[[np.ndarray], np.ndarray]

DECADES = 4  # of k-space that are shown, below its peak
_UNMEASURED = -45.0  # log₁₀, under that of any sample


def of_array(name: str, part: Part, dataset: Dataset) -> Picture:
    """One of the dataset's arrays. It is looked up each time, since a run replaces its own."""
    return lambda *at: part(getattr(dataset, name)[at])


def of_evidence(name: str, dataset: Dataset) -> Picture:
    """One of a validation's maps, which is the same for every frame."""
    return lambda *_: dataset.evidence[name]


def encodings(dataset: Dataset) -> Encodings | None:
    """The dataset's flow encodings, if it has complex images with further sets and a VENC."""
    if dataset.images is None or not np.iscomplexobj(dataset.images):
        return None
    try:
        return Encodings.of(dataset.source, dataset.geometry, dataset.images.shape)
    except InputError:
        return None


def velocity(dataset: Dataset) -> Picture:
    """A reference set shows the first velocity at its place."""
    flow = encodings(dataset)
    assert flow is not None
    pairs = {index: flow.references.index(index) for index in flow.references}
    pairs |= {index: at for at, index in enumerate(flow.encoded)}

    def picture(index: int, time: int) -> np.ndarray:
        assert dataset.images is not None
        at = pairs.get(index)
        both = [] if at is None else [flow.references[at], flow.encoded[at]]
        if at is None or not (dataset.done is None or dataset.done[both, time].all()):
            return np.full(dataset.shape, np.nan, np.float32)
        return flow.of_pair(at, dataset.images[:, time])

    return picture


def support_change(dataset: Dataset) -> Picture:
    """How much the support differs from that of the frame before."""
    at = of_array("support", np.asarray, dataset)
    return lambda index, time: abs(at(index, time) - at(index, max(time - 1, 0)))


def _scan(dataset: Dataset) -> Scan:
    assert dataset.scan is not None
    return dataset.scan


def of_frames(make: Callable[[Scan, Frame], Any], dataset: Dataset) -> Any:
    """What ``make`` gives for each frame. The last are kept, since each coil asks anew."""
    scan = _scan(dataset)
    return functools.lru_cache(2)(lambda *at: make(scan, scan.load_frame(*at)))


def time_average(dataset: Dataset) -> Picture:
    """The image of all of a slice's samples, which is the same for every frame."""
    average = functools.cache(functools.partial(previews.time_average, _scan(dataset)))
    return lambda index, _: average(index)


def coil_images(part: Part, dataset: Dataset) -> Picture:
    """The magnitude or the phase of each coil's image: the file's own, or zero-filled."""
    if dataset.coil_images is not None:
        return of_array("coil_images", part, dataset)
    coils = of_frames(previews.coil_images, dataset)
    return lambda index, time, coil: part(coils(index, time)[coil])


def kspace(dataset: Dataset) -> Picture:
    """The log₁₀ of each sample's magnitude, for one coil."""
    scan, frames = _scan(dataset), of_frames(lambda _, frame: frame, dataset)
    return lambda index, time, coil: np.maximum(
        previews.log_kspace(scan, frames(index, time), coil), _UNMEASURED
    )


def sampling_over_time(dataset: Dataset) -> Picture:
    """Each line's share of samples against time; or a trajectory with those before it."""
    scan, patterns = _scan(dataset), of_frames(previews.sampling, dataset)
    if scan.load_frame(0, 0).trajectory is not None:
        return lambda index, time: np.max(
            [patterns(index, time - age) * 0.55**age for age in range(min(time + 1, 4))], axis=0
        )
    times = np.arange(scan.frames)
    lines = functools.cache(lambda at: np.array([patterns(at, t).mean(axis=1) for t in times]).T)
    return lambda index, time: lines(index) * np.where(times == time, 1, 0.55)


def coil_maps(part: Part, number: int, dataset: Dataset) -> Picture:
    """One set of a slice's maps, blank where there is no such set."""
    from mri_kfcs.pipeline.maps import slice_maps

    scan = _scan(dataset)

    def picture(index: int, _: int, coil: int) -> np.ndarray:
        maps = dataset.once(slice_maps, index)
        found = maps[min(number, len(maps) - 1), coil] * (number < len(maps))
        return part(fourier.crop_centre(found, scan.image_shape))

    return picture


def misfit(domain: int, dataset: Dataset) -> Picture:
    """The run's residual as an image (0), or in k-space (1)."""
    return lambda index, time: dataset.once(previews.misfits, index)[time][domain]


def across_planes(picture: Picture, anatomical: bool, scan: Scan) -> Picture:
    """Of a 3-D scan that is split into planes: a slice across all, or the middle one's k-space."""
    if (restack := scan.restack) is None:
        return picture
    if not anatomical:
        return lambda _, *rest: picture(scan.slices // 2, *rest)

    @functools.lru_cache(2)
    def volume(*rest: int) -> np.ndarray:
        return restack(np.array([[picture(plane, *rest)] for plane in range(scan.slices)])).images

    return lambda index, *rest: volume(*rest)[index, 0]
