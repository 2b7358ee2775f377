"""H for non-Cartesian samples of a body that is off resonance, by time segmentation.

A sample at the time t sees the image times exp(−2πi f t), where f is the field map. That factor is
computed at a few times t_l, and interpolated between them by least squares over the map's range:

    exp(−2πi f t) ≈ Σ_l w_l(t) exp(−2πi f t_l).

Each segment of each coil is then one more coil of the plain NUFFT. The method is that of Sutton,
Noll and Fessler (IEEE Trans Med Imaging 22:178, 2003).
"""

from __future__ import annotations

import weakref
from dataclasses import replace
from functools import lru_cache
from itertools import count

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.data import Frame
from mri_kfcs.errors import InputError
from mri_kfcs.kernels import planes
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.operators.noncartesian import NonCartesianEncoding

# The interpolation's root-mean-square error at the worst time: accuracy against segments.
_TOLERANCE = 3e-3
# The most cycles by which the map's extremes may part during a readout: time and memory.
_MOST_CYCLES = 24
# The interpolation is fitted at so many frequencies, which is four for each of those cycles.
_FREQUENCIES = 4 * _MOST_CYCLES

# The segments' maps, which all frames with the same maps, field map and times share.
_SEGMENT_MAPS = weakref.WeakKeyDictionary[CoilMaps, dict[bytes, CoilMaps]]()


class OffResonantEncoding(NonCartesianEncoding):
    """The non-Cartesian H with a field map, which it meets to within 3·10⁻³ of its norm.

    Args:
        maps: Coil sensitivities (coil, y, x). Where they reach beyond the field map, its edge is
            continued.
        frame: Gives the trajectory (readout, sample, 2) and the ``off_resonance``.
        kept: Which of the frame's flat samples H gives.
    """

    def __init__(
        self, maps: np.ndarray | CoilMaps, frame: Frame, kept: np.ndarray | slice = np.s_[:]
    ) -> None:
        assert frame.trajectory is not None and frame.off_resonance is not None
        times = frame.off_resonance.times
        if frame.trajectory.shape[-2] % len(times):  # Merged readouts may be joined into one.
            raise InputError(
                f"readouts of {frame.trajectory.shape[-2]} samples do not have the {len(times)} "
                "that the field map is timed for; split the scan, or leave out --field-map"
            )
        self._frame = frame
        self._kept = np.arange(frame.trajectory.size // 2)[kept]
        super().__init__(maps, frame.trajectory.reshape(-1, 2)[self._kept])
        field_map = _widened(frame.off_resonance.field_map, self.grid)
        knots, weights = segments(field_map, times)
        self._weights = weights[:, None, self._kept % len(times)]
        self._segment_maps = _segment_maps(self.maps, field_map, knots)

    def part(self, chosen: np.ndarray) -> NonCartesianEncoding:
        return OffResonantEncoding(self.maps, self._frame, self._kept[chosen])

    def as_frame(self, values: np.ndarray) -> Frame:
        return replace(self._frame, kspace=values.reshape(-1, *self._frame.kspace.shape[1:]))

    def back_project(self, values: np.ndarray) -> np.ndarray:
        spread = self._weights.conj() * values.reshape(self.dimsd)
        return self._project(self._segment_maps, spread.reshape(-1, len(self.points)))

    def _normal(self, image: np.ndarray, out: np.ndarray) -> None:
        out[...] = self.back_project(self._samples_of(image))

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._samples_of(planes.to_planes(x.reshape(self.grid))).ravel()

    def _samples_of(self, image: np.ndarray) -> np.ndarray:
        """Apply H to planes (2, y, x), giving (coil, sample)."""
        parts = self._measure(self._segment_maps, image).reshape(-1, *self.dimsd)
        parts *= self._weights
        return np.asarray(parts.sum(axis=0))


def conjugate_phase(frame: Frame, grid: tuple[int, int]) -> np.ndarray:
    """Grid each coil of a frame to an image (coil, y, x), with its off-resonance turned back."""
    operator = OffResonantEncoding(np.ones((1, *grid)), frame)
    weighted = frame.kspace.reshape(len(frame.kspace), -1) / operator.sample_density()
    return np.array([operator.rmatvec(coil).reshape(grid) for coil in weighted])


def segments(field_map: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide a readout into as few segments as the field map's range allows.

    Args:
        field_map: In Hz.
        times: (sample,), rising, in seconds.

    Returns:
        The segments' times t_l (segment,), and their weights w_l (segment, sample).
    """
    cycles = float(np.ptp(field_map) * np.ptp(times))
    if not cycles <= _MOST_CYCLES:
        raise InputError(
            f"the field map spans {np.ptp(field_map):.4g} Hz, which is {cycles:.3g} cycles in a "
            f"readout of {1000 * np.ptp(times):.3g} ms, over the limit of {_MOST_CYCLES}; give "
            "it in Hz, smooth or zero outside the body, and check --dwell-time"
        )
    knots = np.linspace(times[0], times[-1], _segment_count(cycles))
    frequencies = np.linspace(field_map.min(), field_map.max(), _FREQUENCIES, dtype=float)
    return knots, _interpolation(frequencies, knots, times)[0].astype(np.complex64)


@lru_cache(maxsize=32)
def _segment_count(cycles: float) -> int:
    """Count the segments that meet the tolerance, for frequencies that part by so many cycles."""
    frequencies = np.linspace(0, cycles, _FREQUENCIES)
    times = np.linspace(0, 1, 2 * _FREQUENCIES)
    return next(
        segments
        for segments in count(int(cycles) + 1)
        if _interpolation(frequencies, np.linspace(0, 1, segments), times)[1] < _TOLERANCE
    )


def _interpolation(
    frequencies: np.ndarray, knots: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit weights (knot, time) by least squares, and give their RMS error at the worst time."""
    known = np.exp(-2j * np.pi * np.outer(frequencies, knots))
    wanted = np.exp(-2j * np.pi * np.outer(frequencies, times))
    weights = np.linalg.pinv(known) @ wanted
    return weights, float(np.mean(abs(known @ weights - wanted) ** 2, axis=0).max() ** 0.5)


def _widened(field_map: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """Continue a field map's edges to the maps' ``grid`` (y, x), whose pixels are as large."""
    if field_map.ndim != 2 or np.greater(field_map.shape, grid).any():
        raise InputError(
            f"a field map of shape {field_map.shape} does not fit maps on a grid of {grid}; give "
            "it as (y, x)"
        )
    windows = map(fourier.centre_window, grid, field_map.shape)
    margins = [(each.start, size - each.stop) for each, size in zip(windows, grid, strict=True)]
    return np.pad(field_map, margins, "edge")


def _segment_maps(maps: CoilMaps, field_map: np.ndarray, knots: np.ndarray) -> CoilMaps:
    """Give the maps times each segment's phase, as (segment x coil, y, x)."""
    made = _SEGMENT_MAPS.setdefault(maps, {})
    key = field_map.tobytes() + knots.tobytes()
    if (found := made.get(key)) is None:
        phases = np.exp(-2j * np.pi * knots[:, None, None, None] * field_map).astype(np.complex64)
        found = CoilMaps((phases * maps.values).reshape(-1, *field_map.shape))
        made.clear()
        made[key] = found
    return found
