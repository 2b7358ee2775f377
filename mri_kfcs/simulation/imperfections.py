"""The imperfections that real scans add to an ideal acquisition.

They are phase wrap, the phase of fat and of a changing B0, correlated noise, gradient delays,
off-resonance, each readout's own gain and phase, spikes, interference, and the approach of balanced
SSFP to its steady state.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from mri_kfcs.data import Frame, ImageSeries
from mri_kfcs.errors import InputError
from mri_kfcs.fourier import centre_window
from mri_kfcs.simulation.chest import TISSUES
from mri_kfcs.simulation.heart import Phantom
from mri_kfcs.simulation.sampling import Sampling

# The rule for fat in a series that does not know its own: shares of the bright level, and of the
# body's greatest depth.
_BODY_LEVEL, _FAT_LEVEL, _FAT_DEPTH = 0.08, 0.4, 0.4
# T1 and T2 in seconds, as round values for 1.5 T. Any tissue that is not named is like muscle.
_BLOOD = (1.5, 0.25)
_MUSCLE = (1.0, 0.05)
_RELAXATION = {
    "fat": (0.3, 0.08),
    "liver": (0.6, 0.045),
    "lesion": (0.6, 0.045),
    **dict.fromkeys(("left_ventricle", "right_ventricle", "aorta", "lungs"), _BLOOD),
}
# Unnamed tissue above this share of the 99th percentile is blood, or a fluid that relaxes like it.
_BLOOD_LEVEL = 0.45
# The standard deviation, in pixels, of the blur that mixes tissues at their edges.
_PARTIAL_VOLUME = 0.8
_EDDY_DIRECTION = 2.2  # radians from kx: the readouts to which eddy currents give the most phase
_RECOVERY_TIMES = 1.5  # time constants of the recovery that pass in one frame
_TONE_FREQUENCY = 0.11  # cycles a sample: within the FOV even if the readout is oversampled
_LEAST_SPIKE = 0.05  # random spikes are spread evenly in dB, from this share of the largest


def split_at_fov(images: np.ndarray, lines: int) -> np.ndarray:
    """Split (..., y, x) into (2, ..., lines, x): what lies in the FOV, and what wraps into it."""
    inside = centre_window(images.shape[-2], lines)
    above, below = images[..., : inside.start, :], images[..., inside.stop :, :]
    wrapped = np.zeros_like(images[..., inside, :])
    wrapped[..., lines - above.shape[-2] :, :] += above
    wrapped[..., : below.shape[-2], :] += below
    return np.stack([images[..., inside, :], wrapped])


def fat_of(images: np.ndarray) -> np.ndarray:
    """Guess the (y, x) mask of fat: what is bright in all of (time, y, x), and near the skin."""
    darkest = abs(images).min(axis=0)
    level = np.percentile(darkest, 99)
    body = ndimage.binary_fill_holes(ndimage.gaussian_filter(darkest, 2) > _BODY_LEVEL * level)
    depth = ndimage.distance_transform_edt(np.pad(body, 1))[1:-1, 1:-1]
    return np.asarray((darkest > _FAT_LEVEL * level) & (depth < _FAT_DEPTH * depth.max()))


def wandering_phase(sampling: Sampling, time: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The (y, x) phase, in radians, that changes of B0 add to a frame.

    It is a drift, and a swing with each breath that is largest at the back. ``time`` is in frames.
    The positions ``y`` (y, 1) and ``x`` (1, x) run from −1 to 1.
    """
    breath = np.sin(2 * np.pi * time / sampling.breath_frames)
    reach = 1 + 0.6 * y - 0.3 * x + 0.4 * x * y
    return np.asarray(sampling.phase_drift * time + sampling.phase_swing * breath * reach)


def noise_mixing(coils: int, correlation: float) -> np.ndarray:
    """The Cholesky factor L of the coils' noise covariance L L′.

    The covariance has a diagonal of 1, and this correlation between neighbours.
    """
    ring = np.exp(2j * np.pi * np.arange(coils) / coils)
    apart = abs(ring[:, None] - ring) / (abs(ring[-1] - ring[0]) or 1)
    cables = np.exp(1j * np.arange(coils) ** 2)
    covariance = correlation**apart * np.outer(cables, cables.conj())
    return np.linalg.cholesky(covariance).astype(np.complex64)


def delayed(points: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Apply gradient delays S to a trajectory (readout, sample, 2).

    A spoke along n shifts by S n samples. Each axis of an arm runs so many samples ahead.
    """
    delays = [[sampling.delay_x, sampling.delay_xy], [sampling.delay_xy, sampling.delay_y]]
    if sampling.pattern == "radial":
        step = (points[:, -1:] - points[:, :1]) / (points.shape[1] - 1)
        return np.asarray(points + step @ delays, np.float32)
    moved = points.copy()
    for source, target in np.ndindex(2, 2):
        path = points[..., source]
        ahead = ndimage.shift(path, (0, -delays[source][target]), order=1, mode="nearest")
        moved[..., target] += ahead - path
    return moved


def field_map(peak: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Make a smooth (y, x) off-resonance, in Hz, whose ``peak`` lies beside the centre.

    The positions ``y`` (y, 1) and ``x`` (1, x) run from −1 to 1.
    """
    return np.asarray(peak * np.exp(-3 * (y - 0.1) ** 2 - 2 * (x - 0.2) ** 2), np.float32)


def readout_gains(sampling: Sampling, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    """Give each row of a frame's k-space its complex gain (row,), which all coils share.

    The size recovers from the first readout to the last, and has a mean of 1. The phase goes with
    a spoke's or an arm's direction, or with the step in ky before a line, in a random order.
    """
    gains = np.ones(frame.kspace.shape[1], np.complex64)
    if frame.trajectory is None:
        rows = np.flatnonzero(np.asarray(frame.mask).any(axis=1))
        order = rng.permutation(rows)
        steps = (order - np.roll(order, 1))[np.argsort(order)]
        eddy = steps / max(abs(steps).max(), 1)
    else:
        rows = np.arange(len(gains))
        kx, ky = frame.trajectory[:, -1].T
        eddy = np.cos(np.arctan2(ky, kx) - _EDDY_DIRECTION)
    lack = sampling.recovery * np.exp(-np.linspace(0, _RECOVERY_TIMES, len(rows)))
    size = (1 - lack) / (1 - lack).mean() if len(rows) > 1 else 1
    gains[rows] = size * np.exp(1j * sampling.eddy_phase * eddy)
    return gains


def tone(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Make interference (coil, readout, sample) of RMS 1, with a new phase in each readout.

    Each coil picks it up with its own size and phase, the same in every frame.
    """
    coils, readouts, samples = shape
    pickup = (1.5 + np.cos(2.4 * np.arange(coils))) * np.exp(0.7j * np.arange(coils) ** 2)
    cycles = _TONE_FREQUENCY * np.arange(samples) + rng.random((readouts, 1))
    pickup *= coils**0.5 / np.linalg.norm(pickup)
    return np.asarray(pickup[:, None, None] * np.exp(2j * np.pi * cycles), np.complex64)


def spike_sizes(sampling: Sampling, time: int, rng: np.random.Generator) -> list[float]:
    """Draw the sizes of the spikes of frame ``time``, over its strongest sample."""
    shares = _LEAST_SPIKE ** rng.random(rng.poisson(sampling.spike_rate))
    chosen = [1.0] if time == sampling.spike_frame else []
    return [sampling.spike_size * share for share in chosen + shares.tolist()]


def add_spikes(
    kspace: np.ndarray, measured: np.ndarray, sizes: list[float], rng: np.random.Generator
) -> None:
    """Add spikes to k-space (coil, row, column) in place, in all coils.

    Each hits one of the weaker samples within ``measured`` (row, column). Their ``sizes`` are
    multiples of the strongest sample.
    """
    strength = np.linalg.norm(kspace, axis=0)
    weak = np.argwhere(measured & (strength <= np.median(strength[measured])))
    for size in sizes:
        row, column = rng.choice(weak)
        pickup = np.exp(2j * np.pi * rng.random(len(kspace))) / len(kspace) ** 0.5
        kspace[:, row, column] += size * strength.max() * pickup


def excess_and_rate(t1: np.ndarray, t2: np.ndarray, flip: float) -> tuple[np.ndarray, np.ndarray]:
    """A and R of the signal over its steady state, 1 + A exp(−R t), for a flip angle in radians.

    With TR well below T2, the magnetisation stays at α/2 from B0 and shrinks along that direction
    at R = cos²(α/2) / T1 + sin²(α/2) / T2, from M0 to M0 cos(α/2) / (R T1).
    """
    rate = np.cos(flip / 2) ** 2 / t1 + np.sin(flip / 2) ** 2 / t2
    return rate * t1 / np.cos(flip / 2) - 1, rate


class Transient:
    """The approach of balanced SSFP to its steady state, on resonance after an α/2 pulse.

    The series is taken to show the steady state, and :meth:`factor` scales it.
    """

    def __init__(self, series: ImageSeries, flip_degrees: float) -> None:
        if not series.geometry.frame_time:
            raise InputError(
                "--transient needs a frame time, and none is stated; give --frame-time"
            )
        self._images = series.images
        self._interval = series.geometry.frame_time
        self._tissues = _tissues_of(series)
        t1, t2 = np.transpose([_RELAXATION.get(name, _MUSCLE) for name in TISSUES])
        self._excess, self._rate = excess_and_rate(t1, t2, np.radians(flip_degrees))

    def factor(self, slice_index: int, subframe: int) -> np.ndarray:
        """The (y, x) signal over its steady state, in the middle of one image of the series."""
        excess = self._excess * np.exp(-self._rate * (subframe + 0.5) * self._interval)
        # A pixel at an edge holds both tissues, and the brighter gives more of its signal.
        weights = abs(self._images[slice_index, subframe]).astype(float)
        mixed, total = (
            ndimage.gaussian_filter(each, _PARTIAL_VOLUME)
            for each in (weights * excess[self._tissues[slice_index, subframe]], weights)
        )
        return np.asarray(1 + mixed / np.where(total > 0, total, 1), np.float32)


def _tissues_of(series: ImageSeries) -> np.ndarray:
    """Indices (slice, time, y, x) into ``TISSUES``. Bright unnamed tissue counts as blood."""
    other = TISSUES.index("other")
    tissues = np.full(series.images.shape, other, np.uint8)
    for found, images in zip(tissues, series.images, strict=True):
        if isinstance(series, Phantom):
            found[:] = series.tissues
        else:
            found[:, fat_of(images)] = TISSUES.index("fat")
        magnitudes = abs(images)
        bright = magnitudes > _BLOOD_LEVEL * np.percentile(magnitudes, 99)
        found[bright & (found == other)] = TISSUES.index("left_ventricle")
    return tissues
