"""A simulated scan of an image series: coils, sampling, noise, and the faults of real scans."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame, Geometry, ImageSeries, Scan
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.options.fields import updated
from mri_kfcs.simulation import imperfections
from mri_kfcs.simulation.heart import Phantom
from mri_kfcs.simulation.loops import LoopArray
from mri_kfcs.simulation.masks import cartesian_mask, full_readouts, trajectory
from mri_kfcs.simulation.sampling import Sampling

_NOISE_SCAN_SAMPLES = 2048
_LARGEST_RMS = 1e30
_SPOKE_TOLERANCE = 2e-4  # the relative error of non-Cartesian samples
_DWELL_TIME = 5e-6  # seconds from sample to sample


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedScan(Scan):
    """A scan whose true images are known.

    Attributes:
        load_truth: ``load_truth()`` gives the images that a perfect reconstruction would, on the
            scan's grid. Each is the complex mean over its frame's subframes. With phase wrap they
            are the root sum of squares of the coils' mean images. Wire loops leave their shading.
        field_map: The off-resonance (slice, y, x) on the scan's grid, in Hz, or None if it has
            none. It is corrected only if it is given as the option ``field_map``.
    """

    load_truth: Callable[[], ImageSeries]
    field_map: np.ndarray | None = None


def coil_maps(coils: int, grid: tuple[int, int]) -> np.ndarray:
    """Make smooth coil sensitivities (coil, y, x), with a root sum of squares of 1.

    They are like those of small coils on a ring about the body.
    """
    if coils == 1:
        return np.ones((1, *grid), np.complex64)
    y, x = _positions(grid)
    angles = 2 * np.pi * (np.arange(coils)[:, None, None] + 0.3) / coils
    dy, dx = y - 1.25 * np.sin(angles), x - 1.25 * np.cos(angles)
    distance = np.sqrt(dy**2 + dx**2 + 0.2)
    maps = (
        np.exp(1j * (angles + 1.5 * distance + 1.2 * (y * np.cos(angles) - x * np.sin(angles))))
        / distance**2
    )
    return np.asarray(maps / np.linalg.norm(maps, axis=0), np.complex64)


def simulate(
    series: ImageSeries, sampling: Sampling | None = None, **changes: Any
) -> SimulatedScan:
    """Simulate a scan of an image series. Keywords change the fields of :class:`Sampling`.

    Real images get a smooth phase. The scan carries a noise scan, and its true coil maps if the
    body lies within the FOV and the coils are still. Frames are made when they are loaded.
    """
    sampling = updated(sampling or Sampling(), changes)
    slices = len(series.images)
    frames = _frame_count(series.images.shape[1], sampling.subframes)
    if sampling.spike_frame is not None and sampling.spike_frame >= frames:
        raise SettingsError(f"--spike-frame must be below {frames}, the number of frames")
    scanner = _Scanner(series, sampling)
    first, later = (scanner.frame(0, time).samples for time in (0, min(1, frames - 1)))
    ny, nx = scanner.grid
    full = ny * nx
    if not sampling.is_cartesian:
        full = full_readouts(sampling, (ny, nx)) * trajectory(sampling, (ny, nx), 0).shape[1]
    if (field := scanner.field_map) is not None:
        field = np.array([fourier.crop_centre(field, scanner.grid)] * slices)
    ideal = sampling.view == 1 and not sampling.coil_motion
    with_maps = ideal if sampling.true_maps is None else sampling.true_maps
    return SimulatedScan(
        source="simulated scan",
        slices=slices,
        frames=frames,
        coils=sampling.coils,
        grid=scanner.grid,
        load_frame=scanner.frame,
        load_maps=scanner.maps if with_maps else None,
        load_truth=scanner.truth,
        field_map=field,
        noise=scanner.noise(scanner.random(slices, frames), _NOISE_SCAN_SAMPLES),
        geometry=scanner.geometry,
        details={
            "noise_std": scanner.noise_std,
            "achieved_acceleration": frames * full / (first + (frames - 1) * later),
            **({} if field is None else {"dwell_time_s": _DWELL_TIME}),
        },
    )


def _frame_count(images: int, subframes: int) -> int:
    frames, rest = divmod(images, subframes)
    if rest:
        remedy = f"give --frames 0:{images - rest}" if frames else "lower it"
        raise SettingsError(
            f"--subframes {subframes} does not divide the series' {images} images; {remedy}"
        )
    return frames


class _Scanner:
    """Makes the frames of a simulated scan.

    The series is the whole body. ``grid`` is the part of it that the FOV covers. ``time``
    counts the scan's frames, and ``subframe`` the series' images.
    """

    def __init__(self, series: ImageSeries, sampling: Sampling) -> None:
        self._series = series
        self._sampling = sampling
        ny, nx = body = series.images.shape[2:]
        lines, columns = (max(round(n * sampling.view), (n + 1) // 2) for n in body)
        self.grid = (lines, nx if sampling.is_cartesian else columns)
        self._wrapped = lines < ny and sampling.is_cartesian
        self.geometry = _cropped(series.geometry, (ny, nx), self.grid)
        if interval := series.geometry.frame_time:
            self.geometry = replace(self.geometry, frame_time=interval * sampling.subframes)
        y, x = _positions((ny, nx))
        smooth = np.exp(1j * (1.1 * x + 0.8 * y - 1.4 * x * x + x * y))
        self._phase = 1 if np.iscomplexobj(series.images) else smooth
        peak = sampling.off_resonance
        self.field_map = imperfections.field_map(peak, y, x) if peak else None
        self._fat = _fat(series) if sampling.fat_phase else None
        powers = [np.mean(abs(image).astype(float) ** 2) for row in series.images for image in row]
        if not (rms := np.mean(powers) ** 0.5) < _LARGEST_RMS:
            raise InputError(
                "its values are too large for single-precision k-space; scale them down"
            )
        self.noise_std = float(rms * 10 ** (-sampling.snr / 20))
        self._transient = (
            imperfections.Transient(series, sampling.flip_angle) if sampling.transient else None
        )
        self._loops = (
            LoopArray(series, sampling.coils, sampling.loop_gap) if sampling.loop_coils else None
        )
        self._at_rest = (
            self._loops.sensitivities() if self._loops else coil_maps(sampling.coils, (ny, nx))
        )
        self._phased_at_rest = (self._at_rest * self._phase).astype(np.complex64)

    def random(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self._sampling.seed, *keys])

    def noise(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """Draw complex receiver noise (coil, *shape)."""
        coils, correlation = self._sampling.coils, self._sampling.noise_correlation
        white = rng.standard_normal((coils, *shape, 2), np.float32).view(np.complex64)[..., 0]
        if correlation:
            white = np.tensordot(imperfections.noise_mixing(coils, correlation), white, 1)
        return np.asarray(white * (self.noise_std / 2**0.5))

    def maps(self, _slice_index: int) -> np.ndarray:
        """The coil maps at rest; with phase wrap, a second set is for what wraps into the FOV."""
        maps = self._at_rest
        if self._loops:
            maps = maps / np.linalg.norm(maps, axis=0).clip(min=np.finfo(np.float32).tiny)
        if self._wrapped:
            return imperfections.split_at_fov(maps, self.grid[0])
        return fourier.crop_centre(maps, self.grid)

    def frame(self, slice_index: int, time: int) -> Frame:
        """Measure one frame, with its noise. The same indices always give the same frame."""
        sampling = self._sampling
        rng = self.random(slice_index, time)
        if sampling.is_cartesian:
            # The sets and contrasts of one slice measure the same lines, each with its own noise.
            place = self.geometry.label(slice_index).slice
            mask_rng = rng if place == slice_index else self.random(place, time)
            mask = cartesian_mask(sampling, self.grid, time, mask_rng)
            frame = Frame(self._cartesian_kspace(slice_index, time, mask), mask)
        else:
            points = trajectory(sampling, self.grid, time)
            values = self._kspace_along(slice_index, time, imperfections.delayed(points, sampling))
            frame = Frame(values, trajectory=points)
        self._receive(frame, time, rng)
        return frame

    def _receive(self, frame: Frame, time: int, rng: np.random.Generator) -> None:
        """Give a noiseless frame its readouts' gains, noise, interference and spikes, in place.

        The noise is drawn first, so that a scan and its twin without a fault have the same.
        """
        sampling = self._sampling
        kspace = frame.kspace
        measured = np.ones(kspace.shape[1:], bool) if frame.mask is None else frame.mask
        noise = self.noise(rng, int(measured.sum()))
        noise[0] *= sampling.noisy_channel
        if sampling.eddy_phase or sampling.recovery:
            kspace *= imperfections.readout_gains(sampling, frame, rng)[:, None]
        kspace[:, measured] += noise
        if sampling.interference:
            tone = imperfections.tone(kspace.shape, rng)
            kspace += sampling.interference * self.noise_std * tone * measured
        if sizes := imperfections.spike_sizes(sampling, time, rng):
            imperfections.add_spikes(kspace, measured, sizes, rng)

    def truth(self) -> ImageSeries:
        """Make the images that :class:`SimulatedScan` describes as its truth."""
        slices, subframes = self._series.images.shape[:2]
        counts = slices, subframes // self._sampling.subframes
        images = np.empty((*counts, *self.grid), np.float32 if self._wrapped else np.complex64)
        make = self._coil_images if self._wrapped else self._true_image
        for index, time in np.ndindex(counts):
            mean = np.mean([make(index, each) for each in self._subframes(time)], axis=0)
            images[index, time] = np.linalg.norm(mean, axis=0) if self._wrapped else mean
        return ImageSeries(images, self.geometry)

    def _subframes(self, time: int) -> range:
        return range(time * self._sampling.subframes, (time + 1) * self._sampling.subframes)

    def _time_of(self, subframe: int) -> float:
        """A subframe's time in frames. The middle of frame n is at n."""
        return (subframe + 0.5) / self._sampling.subframes - 0.5

    def _subframe_of_readouts(self, time: int, readouts: int) -> np.ndarray:
        """The subframe that each of a frame's readouts sees, if they are evenly spread over it."""
        shares = (np.arange(readouts) + 0.5) / readouts
        return np.asarray(self._subframes(time))[(shares * self._sampling.subframes).astype(int)]

    def _cartesian_kspace(self, slice_index: int, time: int, mask: np.ndarray) -> np.ndarray:
        """Noiseless k-space (coil, y, x), whose lines are measured in the order of rising ky."""
        lines = np.flatnonzero(mask.any(axis=1))
        seen = self._subframe_of_readouts(time, len(lines))
        first, *later = np.unique(seen).tolist()
        kspace = fourier.to_kspace(self._coil_images(slice_index, first))
        for subframe in later:
            rows = lines[seen == subframe]
            kspace[:, rows] = fourier.to_kspace(self._coil_images(slice_index, subframe))[:, rows]
        return np.asarray(kspace.astype(np.complex64, copy=False) * mask)

    def _kspace_along(self, slice_index: int, time: int, points: np.ndarray) -> np.ndarray:
        """Noiseless samples (coil, readout, sample), whose readouts are measured in order."""
        seen = self._subframe_of_readouts(time, len(points))
        parts = [
            self._readouts(slice_index, subframe, points[seen == subframe])
            for subframe in np.unique(seen).tolist()
        ]
        return np.concatenate(parts, axis=1)

    def _image(self, slice_index: int, subframe: int) -> np.ndarray:
        """The (y, x) magnetisation of the whole body."""
        sampling = self._sampling
        image = self._series.images[slice_index, subframe]
        if self._transient:
            image = image * self._transient.factor(slice_index, subframe)
        phase = imperfections.wandering_phase(
            sampling, self._time_of(subframe), *_positions(image.shape)
        )
        if self._fat is not None:
            phase = phase + sampling.fat_phase * self._fat[slice_index, subframe]
        return np.asarray(image * np.exp(1j * phase).astype(np.complex64) if phase.any() else image)

    def _sensitivities(self, subframe: int) -> np.ndarray:
        """The coils' sensitivities (coil, y, x), with the phase that a real series is given."""
        if not (self._loops and self._sampling.coil_motion):
            return self._phased_at_rest
        breath = np.sin(np.pi * self._time_of(subframe) / self._sampling.breath_frames) ** 2
        lifted = self._loops.sensitivities(self._sampling.coil_motion * breath)
        return np.asarray(lifted * self._phase, np.complex64)

    def _true_image(self, slice_index: int, subframe: int) -> np.ndarray:
        image = self._image(slice_index, subframe) * self._phase
        if self._loops:
            image = image * np.linalg.norm(self._sensitivities(subframe), axis=0)
        return fourier.crop_centre(image, self.grid)

    def _coil_images(self, slice_index: int, subframe: int) -> np.ndarray:
        images = self._sensitivities(subframe) * self._image(slice_index, subframe)
        return np.asarray(
            imperfections.split_at_fov(images, self.grid[0]).sum(axis=0)
            if self._wrapped
            else images
        )

    def _readouts(self, slice_index: int, subframe: int, points: np.ndarray) -> np.ndarray:
        """Sample the whole body at ``points``, by another NUFFT than the reconstruction's."""
        import finufft

        image = self._image(slice_index, subframe)
        radians = np.ascontiguousarray(2 * np.pi * points.reshape(-1, 2).T[::-1], np.float32)
        options = {"nthreads": 1, "upsampfac": 1.25, "showwarn": 0}
        if self.field_map is None:
            plan = finufft.Plan(2, image.shape, 1, _SPOKE_TOLERANCE, -1, "complex64", **options)
            plan.setpts(*radians)
        else:  # Frequency is a third coordinate of each pixel, and time a third of each sample.
            plan = finufft.Plan(3, 3, 1, _SPOKE_TOLERANCE, -1, "complex64", **options)
            pixels = np.indices(image.shape).reshape(2, -1) - np.array(image.shape)[:, None] // 2
            times = _DWELL_TIME * np.tile(np.arange(points.shape[1]), len(points))
            places = (*pixels, self.field_map.ravel(), *radians, 2 * np.pi * times)
            plan.setpts(*(each.astype(np.float32) for each in places))
        scaled = (image * np.float32((self.grid[0] * self.grid[1]) ** -0.5)).astype(np.complex64)
        coils = np.ascontiguousarray(self._sensitivities(subframe) * scaled)
        values = [plan.execute(coil if self.field_map is None else coil.ravel()) for coil in coils]
        return np.reshape(values, (-1, *points.shape[:2]))


def _fat(series: ImageSeries) -> np.ndarray:
    """The mask (slice, time, y, x) of fat."""
    if isinstance(series, Phantom):
        return np.broadcast_to(series.region("fat"), series.images.shape)
    found = np.array([imperfections.fat_of(images) for images in series.images])
    return np.broadcast_to(found[:, None], series.images.shape)


def _cropped(geometry: Geometry, body: tuple[int, int], fov: tuple[int, int]) -> Geometry:
    """Move a geometry's origin to the corner of a centred FOV. Both sizes are (y, x) pixels."""
    shift = np.eye(4)
    shift[1, 3], shift[0, 3] = (window.start for window in map(fourier.centre_window, body, fov))
    affine, planes = (
        None if each is None else each @ shift for each in (geometry.affine, geometry.planes)
    )
    return replace(geometry, affine=affine, planes=planes)


def _positions(grid: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The pixels' positions y (y, 1) and x (1, x), from −1 to 1."""
    return np.linspace(-1, 1, grid[0])[:, None], np.linspace(-1, 1, grid[1])[None]
