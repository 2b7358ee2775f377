"""The containers that travel between files, filters and viewers.

Axes are always in the order (slice, time, coil, y, x), with y the phase-encoding direction and x
the readout. The centre of k-space and of the image is index N // 2.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.errors import InputError
from mri_kfcs.exam import Exam, Stamps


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
    """The position, voxel size and timing of a series. What the source does not state is None.

    Attributes:
        voxel_size: Millimetres along (x, y, slice).
        affine: 4 x 4, from an output image's (x, y, slice) index to RAS millimetres.
        frame_time: Seconds from one frame to the next.
        planes: (slice, 4, 4), each slice's own affine, whose third column spans its thickness.
        bart_axes: The BART dimensions of x and y, so that a .cfl result lines up with its input.
        labels: Each slice's (slice, contrast, set) counters, if the file has sets or contrasts.
        gated: The frames are the phases of one heartbeat, so the last comes before the first.
        volume: The slices are the planes of one 3-D scan, and share its scale and its noise.
        triggered: The frames are counted from an ECG trigger, but may not fill the heartbeat.
        stamps: Each image's own time and position, where a raw file has them.
        exam: The sequence's parameters, and which exam the scan is of.
    """

    voxel_size: tuple[float, float, float] | None = None
    affine: np.ndarray | None = None
    frame_time: float | None = None
    planes: np.ndarray | None = None
    bart_axes: tuple[int, int] = (0, 1)
    labels: tuple[Label, ...] | None = None
    gated: bool = False
    volume: bool = False
    triggered: bool = False
    stamps: Stamps | None = None
    exam: Exam = field(default_factory=Exam)

    @property
    def is_sized(self) -> bool:
        """Whether distances are known in millimetres."""
        return self.voxel_size is not None or self.affine is not None

    def __repr__(self) -> str:
        return f"<Geometry: {_facts(self) or 'not stated'}>"

    def label(self, slice_index: int) -> Label:
        return self.labels[slice_index] if self.labels else Label(slice_index)

    def stamps_for(self, sizes: tuple[int, ...]) -> Stamps | None:
        """The stamps, unless the slices or the frames have been cut anew since they were made."""
        return self.stamps if self.stamps and self.stamps.clock.shape == sizes[:2] else None

    def stacks(self, slices: int) -> dict[tuple[int, int, int], list[int]]:
        """The slices of each series, under its (repeat, contrast, set).

        A label repeats where a counter other than its own three parts the series.
        """
        found: dict[tuple[int, int, int], list[int]] = {}
        seen = Counter[Label]()
        for index, label in enumerate(map(self.label, range(slices))):
            found.setdefault((seen[label], label.contrast, label.set), []).append(index)
            seen[label] += 1
        return found

    @classmethod
    def of_planes(cls, planes: np.ndarray, frame_time: float | None) -> Geometry:
        """The geometry of slices with these (slice, 4, 4) affines.

        Slices that are not one even stack get the first one's affine.
        """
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
        """The 4 x 4 affine of one slice on its own."""
        if self.planes is not None:
            return self.planes[slice_index]
        affine = self.stack_affine().copy()
        affine[:, 3] += slice_index * affine[:, 2]
        return affine


@dataclass(frozen=True, eq=False)
class OffResonance:
    """What gives each sample of a non-Cartesian readout the factor exp(−2πi f t).

    Attributes:
        field_map: f (y, x) on the scan's grid, in Hz.
        times: t (sample,) along each readout, rising, in seconds. The image has its phase of t = 0.
    """

    field_map: np.ndarray
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class Frame:
    """The k-space of one slice at one time: the paper's y_t.

    Attributes:
        kspace: Complex64. Cartesian data are (coil, y, x), and zero where they are unmeasured.
            Non-Cartesian data are (coil, readout, sample).
        mask: For Cartesian data, (y, x) bool, which is True at the measured samples.
        trajectory: For non-Cartesian data, (readout, sample, 2). It holds (kx, ky) in cycles per
            pixel of the grid, so within ±0.5.
        calibration: The ACS lines that came with this frame, as a frame of their own.
        averages: How many readouts were averaged into a typical sample.
        index: (slice, time), in the frames that :func:`reconstruct` hands to an ``operator``.
        off_resonance: For non-Cartesian data that were read with a field map, what H needs of it.
    """

    kspace: np.ndarray
    mask: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    calibration: Frame | None = None
    averages: float = 1.0
    index: tuple[int, int] | None = None
    off_resonance: OffResonance | None = None

    @classmethod
    def from_kspace(cls, kspace: np.ndarray) -> Frame:
        """Make a frame of Cartesian k-space (coil, y, x), where zeros are unmeasured."""
        values = np.asarray(kspace, np.complex64)
        return cls(values, np.asarray(values.any(axis=0)))

    @property
    def is_cartesian(self) -> bool:
        """Whether it has a ``mask``, and no ``trajectory``."""
        return self.trajectory is None

    def __repr__(self) -> str:
        kind = "Cartesian" if self.is_cartesian else "non-Cartesian"
        return f"<Frame: {kind} k-space {self.kspace.shape}, {self.samples} samples a coil>"

    @property
    def samples(self) -> int:
        """How many samples each coil measured."""
        return int(self.kspace[0].size if self.mask is None else np.count_nonzero(self.mask))


def pack(frame: Frame) -> Frame:
    """Keep only a Cartesian frame's measured lines, as (coil, line, x), while it has to wait."""
    if frame.mask is None or frame.mask.shape != frame.kspace.shape[1:]:
        return frame
    return replace(frame, kspace=frame.kspace[:, frame.mask.any(axis=1)])


def unpack(frame: Frame) -> Frame:
    """Undo :func:`pack`. A frame that is not packed stays as it is."""
    if frame.mask is None or frame.mask.shape == frame.kspace.shape[1:]:
        return frame
    lines = np.flatnonzero(frame.mask.any(axis=-1))
    if frame.kspace.shape[1:] != (len(lines), frame.mask.shape[-1]):
        return frame
    kspace = np.zeros((len(frame.kspace), *frame.mask.shape), frame.kspace.dtype)
    kspace[:, lines] = frame.kspace
    return replace(frame, kspace=kspace)


def separate_reference(frame: Frame) -> Frame | None:
    """The frame's ACS lines, unless they are among its own."""
    lines = frame.calibration
    if lines is None or lines.mask is None:
        return lines
    return None if np.array_equal(frame.kspace * lines.mask, lines.kspace) else lines


@dataclass(frozen=True, eq=False)
class Restack:
    """How the planes of a 3-D scan become its slices, when they lie across y or x.

    axis: the one of (z, y, x) that the planes lie across. Their rows run along z.
    encoded, planes: how many a volume has, and how many in their centre are kept.
    slices: those that are wanted, counted through one volume after another.
    geometry: of those slices.
    """

    axis: int
    encoded: int
    planes: int
    slices: tuple[int, ...]
    geometry: Geometry

    def __call__(self, images: np.ndarray) -> ImageSeries:
        """Reorder images of planes (plane, time, z, y or x) into slices (slice, time, y, x)."""
        volumes = self._as_volumes(images)
        return ImageSeries(volumes[np.divmod(self.slices, volumes.shape[1])], self.geometry)

    def maps(self, maps: np.ndarray) -> np.ndarray:
        """The planes' maps as (z, set, coil, y, x) on the whole encoded grid."""
        volumes, margins = self._as_volumes(maps), [(0, 0)] * 6
        kept = fourier.centre_window(self.encoded, self.planes)
        margins[self.axis - 3] = kept.start, self.encoded - kept.stop
        return np.concatenate(np.pad(volumes, margins))

    def _as_volumes(self, values: np.ndarray) -> np.ndarray:
        """(plane, ..., z, y or x) -> (volume, z, ..., y, x)."""
        volumes = values.reshape(-1, self.planes, *values.shape[1:])
        return np.moveaxis(volumes, (1, -2), (self.axis - 3, 1))


@dataclass(frozen=True, eq=False)
class Interpolation:
    """How the images of a real-time cine become the cardiac phases that were asked for.

    weights: for each slice, a sparse (cardiac phase, frame) matrix.
    geometry: of the result.
    """

    weights: tuple[Any, ...]
    geometry: Geometry

    def __call__(self, images: np.ndarray) -> ImageSeries:
        """Interpolate images (slice, frame, y, x) in time."""
        slices, frames, ny, nx = images.shape
        pairs = zip(self.weights, images.reshape(slices, frames, -1), strict=True)
        phases = np.array([weights @ pixels for weights, pixels in pairs], images.dtype)
        return ImageSeries(phases.reshape(slices, -1, ny, nx), self.geometry)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """A k-space series, whose frames are loaded one at a time.

    Get one from :func:`read`, :func:`simulate` or :meth:`from_arrays`. A pickled scan carries its
    samples, and no longer needs its files.

    Attributes:
        source: The file's name as the user gave it, for messages.
        slices: The number of slices. Each set and contrast counts as a further one.
        frames: The number of frames in each slice.
        coils: The number of receiver channels.
        grid: (y, x), the matrix that is reconstructed, with any phase oversampling.
        load_frame: ``load_frame(slice, time)`` gives a :class:`Frame`, in any order.
        image_shape: (y, x), the central part of the grid that is kept, or None for all of it.
        load_maps: ``load_maps(slice)`` gives the coil maps ([set,] coil, y, x) on the grid. It is
            None unless maps were given; :func:`coil_maps` estimates them.
        noise: The noise scan (coil, sample), scaled to the covariance of a frame's samples.
        geometry: The :class:`Geometry` of the frames.
        training: Fully sampled images of the same kind, for the paper's filters to learn from.
        files: Every file that the scan is read from. None of them may be written to.
        restack: For a 3-D scan that is split across y or x, reorders its planes into slices.
        interpolation: For a gated real-time cine, turns its frames into cardiac phases.
        details: What the reader found, assumed and skipped. Plain JSON, no patient identifiers.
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
    interpolation: Interpolation | None = None
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(slice, time, y, x) of the reconstructed images."""
        rows, columns = self.image_shape or self.grid
        frames = self.interpolation.weights[0].shape[0] if self.interpolation else self.frames
        if (restack := self.restack) is None:
            return self.slices, frames, rows, columns
        ny, nx = (restack.planes, columns) if restack.axis == 1 else (columns, restack.planes)
        return len(restack.slices), frames, ny, nx

    @property
    def image_geometry(self) -> Geometry:
        """The :class:`Geometry` of the reconstructed images."""
        return (self.interpolation or self.restack or self).geometry

    @property
    def warnings(self) -> tuple[str, ...]:
        """What :func:`read` warned of. A reconstruction's report begins with these."""
        return tuple(self.details.get("warnings", ()))

    def as_result(self, images: np.ndarray) -> ImageSeries:
        """The images that it gives, from those (slice, time, y, x) of its own frames."""
        series = self.restack(images) if self.restack else ImageSeries(images, self.geometry)
        return self.interpolation(series.images) if self.interpolation else series

    def __repr__(self) -> str:
        facts = _facts(self.image_geometry)
        return (
            f"<{type(self).__name__} {Path(self.source).name!r}: {self.coils} coils, "
            f"(slice, t, y, x) = {self.shape}{facts and ', ' + facts}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Load the samples and the maps for pickling, so that the copy needs no files."""
        state, indices = dict(vars(self)), range(self.slices)
        if _is_local(self.load_frame):
            state["load_frame"] = _Held([list(map(pack, self.frames_of(i))) for i in indices])
        if self.load_maps and _is_local(self.load_maps):
            state["load_maps"] = list(map(self.load_maps, indices)).__getitem__
        return state

    def frames_of(self, slice_index: int) -> Iterator[Frame]:
        """Load the frames of one slice, one after another."""
        return (self.load_frame(slice_index, time) for time in range(self.frames))

    @classmethod
    def from_arrays(
        cls,
        kspace: np.ndarray,
        maps: np.ndarray | None = None,
        geometry: Geometry | None = None,
    ) -> Scan:
        """Make a scan of Cartesian k-space ([slice,] time, coil, y, x); zeros are unmeasured.

        ``maps`` are (coil, y, x), or with two sets (set, coil, y, x). If the k-space has a slice
        axis, and a map for each slice, they are (slice, [set,] coil, y, x).
        """
        kspace = np.asarray(kspace)
        if kspace.ndim not in (4, 5) or not kspace.size:
            raise InputError(f"k-space of shape {kspace.shape} must be ([slice,] time, coil, y, x)")
        sets = None if maps is None else _maps_by_slice(np.asarray(maps), kspace.shape)
        kspace = kspace[None] if kspace.ndim == 4 else kspace
        slices, frames, coils, ny, nx = kspace.shape
        _check_is_kspace(next((frame for frame in kspace[0] if frame.any()), None))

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


def _check_is_kspace(frame: np.ndarray | None) -> None:
    if frame is None:
        return
    if not np.iscomplexobj(frame):
        raise InputError(
            "the k-space array is real, as images are; give complex k-space, or call simulate"
        )
    if fault := fourier.centring_fault(frame):
        cause = (
            "looks like images; call simulate on them"
            if fault == "images"
            else "does not have k = 0 in its middle; apply fftshift"
        )
        raise InputError(f'the k-space array {cause}, or use read(kspace, centre="middle")')


def _is_local(function: Callable[..., Any]) -> bool:
    """Whether it was defined inside another function, which pickle cannot follow."""
    return "<" in getattr(function, "__qualname__", "")


@dataclass(frozen=True, eq=False)
class _Held:
    """Loads frames from their packed form in memory."""

    frames: list[list[Frame]]

    def __call__(self, slice_index: int, time: int) -> Frame:
        return unpack(self.frames[slice_index][time])


def _facts(geometry: Geometry) -> str:
    size, time = geometry.voxel_size, geometry.frame_time
    known = (
        size and " x ".join(f"{each:.3g}" for each in size) + " mm",
        time and f"{1000 * time:.4g} ms a frame",
        geometry.affine is not None and "with an affine",
    )
    return ", ".join(fact for fact in known if isinstance(fact, str))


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
    """A series of images with its geometry.

    Attributes:
        images: (slice, time, y, x), real or complex.
        geometry: Its :class:`Geometry`.
        warnings: What :func:`read_images` warned of. A :class:`Reconstruction` has its warnings in
            its report.
    """

    images: np.ndarray
    geometry: Geometry = field(default_factory=Geometry)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        facts = _facts(self.geometry)
        return (
            f"<{type(self).__name__}: {self.images.dtype} (slice, t, y, x) = {self.images.shape}"
            f"{facts and ', ' + facts}>"
        )
