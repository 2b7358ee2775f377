"""The containers that travel between files, filters and viewers.

Axes are always in the order (slice, time, coil, y, x), with y the phase-encoding direction and x
the readout. The centre of k-space and of the image is index N // 2.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mri_kfcs.errors import InputError


def is_even_stack(planes: np.ndarray) -> bool:
    """Whether slices, given as (slice, 4, 4) affines, are parallel, apart and evenly spaced."""
    steps = np.diff(planes[:, :3, 3], axis=0)
    if not len(steps):
        return True
    normal = planes[0, :3, 2] / np.linalg.norm(planes[0, :3, 2])
    parallel = np.allclose(planes[:, :3, :2], planes[0, :3, :2], atol=1e-3)
    return bool(
        parallel and np.allclose(steps, steps[0], atol=0.05) and abs(steps[0] @ normal) > 0.05
    )


class Label(NamedTuple):
    """Which series of a raw file a slice of ours is. Those with one ``slice`` lie at one place."""

    slice: int
    contrast: int = 0
    set: int = 0


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where and when the images lie. What the source does not say is None.

    voxel_size: millimetres along (x, y, slice).
    affine: 4 x 4, from an output image's (x, y, slice) index to RAS millimetres.
    frame_time: seconds from one frame to the next.
    planes: (slice, 4, 4), each slice's own affine, whose third column spans its thickness.
    bart_axes: the BART dimensions of x and y, so that a .cfl result lines up with its input.
    labels: for each slice, which series it is, where the file has sets or contrasts.
    gated: the frames are the phases of one heartbeat, so the last comes before the first.
    volume: the slices are the planes of one 3-D scan, and share its scale and its noise.
    """

    voxel_size: tuple[float, float, float] | None = None
    affine: np.ndarray | None = None
    frame_time: float | None = None
    planes: np.ndarray | None = None
    bart_axes: tuple[int, int] = (0, 1)
    labels: tuple[Label, ...] | None = None
    gated: bool = False
    volume: bool = False

    def label(self, slice_index: int) -> Label:
        return self.labels[slice_index] if self.labels else Label(slice_index)

    @classmethod
    def of_planes(cls, planes: np.ndarray, frame_time: float | None) -> Geometry:
        """Slices that are not one even stack get the first one's affine."""
        affine = planes[0].copy()
        if len(planes) > 1 and is_even_stack(planes):
            affine[:3, 2] = planes[1, :3, 3] - planes[0, :3, 3]
        dx, dy, dz = np.linalg.norm(affine[:3, :3], axis=0).tolist()
        return cls((dx, dy, dz), affine, frame_time, planes)

    def stack_affine(self) -> np.ndarray:
        """The affine, or for want of one the voxel size along the axes."""
        if self.affine is not None:
            return self.affine
        return np.diag([*(self.voxel_size or (1.0, 1.0, 1.0)), 1.0])

    def plane(self, slice_index: int) -> np.ndarray:
        """The affine of one slice on its own."""
        if self.planes is not None:
            return self.planes[slice_index]
        affine = self.stack_affine().copy()
        affine[:, 3] += slice_index * affine[:, 2]
        return affine


@dataclass(frozen=True, eq=False)
class Frame:
    """What was measured of one slice at one time (the paper's y_t).

    Cartesian: ``kspace`` is (coil, y, x) complex64, zero where the (y, x) ``mask`` is False.
    Non-Cartesian: ``kspace`` is (coil, readout, sample), and ``trajectory`` is
    (readout, sample, 2), holding (kx, ky) in cycles per pixel of the grid, so within ±0.5.
    ``calibration`` holds the lines flagged for coil calibration that came with this frame.
    ``averages`` is how many readouts were averaged into a typical sample.
    """

    kspace: np.ndarray
    mask: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    calibration: Frame | None = None
    averages: float = 1.0

    @classmethod
    def from_kspace(cls, kspace: np.ndarray) -> Frame:
        """Cartesian k-space (coil, y, x), where zeros are unmeasured."""
        values = np.asarray(kspace, np.complex64)
        return cls(values, np.asarray(values.any(axis=0)))

    @property
    def samples(self) -> int:
        """How many samples each coil measured."""
        return int(self.kspace[0].size if self.mask is None else np.count_nonzero(self.mask))


@dataclass(frozen=True, eq=False)
class Restack:
    """How the planes of a 3-D scan become its slices, when they lie across y or x.

    axis: the one of (z, y, x) that the planes lie across. Their rows run along z.
    planes: how many make a volume.
    slices: those that are wanted, counted through one volume after another.
    geometry: of those slices.
    """

    axis: int
    planes: int
    slices: tuple[int, ...]
    geometry: Geometry

    def __call__(self, images: np.ndarray) -> ImageSeries:
        """(plane, time, z, y or x) -> (slice, time, y, x)."""
        volumes = images.reshape(-1, self.planes, *images.shape[1:])
        volumes = np.moveaxis(volumes, (1, 3), (2 + self.axis, 1))
        return ImageSeries(volumes[np.divmod(self.slices, volumes.shape[1])], self.geometry)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """A k-space series whose frames are loaded one at a time.

    source: the file's name as the user gave it, for messages.
    grid: (y, x) size of the image that is reconstructed.
    image_shape: (y, x) size of the centre part that is kept of it, or None for all.
    load_frame: (slice, time) -> Frame, in any order.
    load_maps: slice -> coil sensitivities ([set,] coil, y, x) on the grid. None if none are given.
    noise: noise-only samples (coil, sample), scaled to the covariance of a frame's samples.
    training: fully sampled images of the same kind, for the paper's filters to learn from.
    files: every file that the scan is read from; none of them may be written to.
    restack: for a 3-D scan whose slices here are planes across y or x, the way back.
    details: what the reader found, assumed and skipped. Plain JSON, no patient identifiers.
    """

    source: str
    slices: int
    frames: int
    coils: int
    grid: tuple[int, int]
    load_frame: Callable[[int, int], Frame]
    image_shape: tuple[int, int] | None = None
    load_maps: Callable[[int], np.ndarray] | None = None
    noise: np.ndarray | None = None
    geometry: Geometry = field(default_factory=Geometry)
    training: ImageSeries | None = None
    files: tuple[Path, ...] = ()
    restack: Restack | None = None
    details: Mapping[str, Any] = field(default_factory=dict)

    def frames_of(self, slice_index: int) -> Iterator[Frame]:
        return (self.load_frame(slice_index, time) for time in range(self.frames))

    @classmethod
    def from_arrays(
        cls,
        kspace: np.ndarray,
        maps: np.ndarray | None = None,
        geometry: Geometry | None = None,
    ) -> Scan:
        """Cartesian k-space ([slice,] time, coil, y, x), where zeros are unmeasured.

        ``maps`` are (coil, y, x), or with two sets (set, coil, y, x). If the k-space has a slice
        axis, and a map for each slice, they are (slice, [set,] coil, y, x).
        """
        if kspace.ndim not in (4, 5) or not kspace.size:
            raise InputError(f"k-space of shape {kspace.shape} must be ([slice,] time, coil, y, x)")
        sets = None if maps is None else _maps_by_slice(maps, kspace.shape)
        kspace = kspace[None] if kspace.ndim == 4 else kspace
        slices, frames, coils, ny, nx = kspace.shape

        def load_frame(slice_index: int, time: int) -> Frame:
            return Frame.from_kspace(kspace[slice_index, time])

        return cls(
            source="k-space array",
            slices=slices,
            frames=frames,
            coils=coils,
            grid=(ny, nx),
            load_frame=load_frame,
            load_maps=None if sets is None else sets.__getitem__,
            geometry=geometry or Geometry(),
        )


def _maps_by_slice(maps: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each slice of k-space of that shape, its maps as ``Scan.load_maps`` gives them."""
    slices = shape[0] if len(shape) == 5 else 1
    sliced = maps.ndim == 5 or (maps.ndim == 4 and len(shape) == 5 and len(maps) == slices)
    each = list(maps) if sliced else [maps] * slices
    if len(each) != slices or each[0].shape not in [(*n, *shape[-3:]) for n in ((), (1,), (2,))]:
        raise InputError(
            f"maps of shape {maps.shape} do not fit k-space of shape {shape}; "
            "give them as ([slice,] [set,] coil, y, x), with at most two sets"
        )
    return [one[0] if one.shape[:-3] == (1,) else one for one in each]


@dataclass(frozen=True, eq=False)
class ImageSeries:
    """Images (slice, time, y, x), real or complex."""

    images: np.ndarray
    geometry: Geometry = field(default_factory=Geometry)
