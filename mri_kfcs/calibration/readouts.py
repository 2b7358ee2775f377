"""What is wrong with single readouts: spikes, interference, and each one's own gain and phase.

A readout is modelled as y = g · H z + a · tone + spikes + noise. These nuisance terms are fitted to
the innovation, which is what the filter's image leaves unexplained of the samples, and are then
taken out. The innovation's own local power says how far each sample is trusted. So where the image
predicts badly, as it does at the centre of k-space after a change, little or nothing is corrected.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from mri_kfcs.data import Frame, separate_reference
from mri_kfcs.filters.base import Corrections

# Samples to each side that give the local power along a readout, and the nearest that do not,
# since a spike may be so long.
_REACH = 8
_GUARD = 2
# A spike has so many times the local power, and this share of the expected value's: no model of a
# strong sample is exact.
_SPIKE = 25.0
_LEAST_SPIKE = 0.25
# Cells of the grid about k = 0 in which nothing is taken for a spike.
_ECHO_RADIUS = 3.0
# A tone has so many times the power of the frequencies about it, in three readouts of four.
_TONE = 8.0
# Unlike the body's signal, it is steady. In the median readout this share lies along one vector of
# the coils, and its amplitude's quartiles differ by at most this factor.
_TONE_PURITY = 0.8
_TONE_SPREAD = 1.5
# It is taken for a point of the body, such as a needle's tip, if random phases would be as coherent
# with less than this probability.
_CHANCE = 1e-3
_MOST_TONES = 3
# Neighbouring samples and coils share their errors, which raises a gain's variance by this factor.
_SHARED_ERRORS = 4.0
# A frame has signal if so many values nearest to k = 0, or one place along its readouts, have so
# many times the usual power. Noise does not reach that, given at least so many readouts of a coil.
_CENTRAL_SAMPLES = 32
_SIGNAL = 2.5
_LEAST_READOUTS = 16


@dataclass(frozen=True, eq=False)
class Readouts:
    """A frame's samples, readout by readout.

    Attributes:
        frame: The frame that they are of.
        values: Complex (coil, readout, sample), and zero where they are unmeasured.
        measured: (readout, sample) float32, which is 1 or 0.
        positions: (readout, sample, 2), each sample's (kx, ky) in cells of the grid from k = 0.
        noise_std: σ of one value, or 0. No sample is trusted more than that allows.
        divisors: (readout,), the complex gains that the values have been divided by, if any.
        spikes: How many samples have been replaced.
        interference: The root-mean-square amplitude of the tones that have been subtracted.
        tones: Their frequencies, in cycles per readout.
    """

    frame: Frame
    values: np.ndarray
    measured: np.ndarray
    positions: np.ndarray
    noise_std: float
    divisors: np.ndarray | None = None
    spikes: int = 0
    interference: float = 0.0
    tones: tuple[float, ...] = ()

    @classmethod
    def of(cls, frame: Frame, grid: tuple[int, int], noise_std: float = 0.0) -> Readouts:
        """Take a frame that has samples. A trajectory is in cycles per pixel of the ``grid``."""
        if frame.mask is None:
            positions = np.asarray(frame.trajectory) * np.array(grid[::-1], np.float32)
            measured = np.ones(positions.shape[:2], np.float32)
            return cls(frame, frame.kspace, measured, positions, noise_std)
        lines, (ny, nx) = np.flatnonzero(frame.mask.any(axis=1)), frame.mask.shape
        positions = np.empty((len(lines), nx, 2), np.float32)
        positions[..., 0] = np.arange(nx) - nx // 2
        positions[..., 1] = lines[:, None] - ny // 2
        measured = frame.mask[lines].astype(np.float32)
        return cls(frame, frame.kspace[:, lines], measured, positions, noise_std)

    def as_frame(self) -> Frame:
        """Give the frame with these values."""
        if self.divisors is None and not (self.spikes or self.interference):
            return self.frame
        if self.frame.mask is None:
            return replace(self.frame, kspace=self.values)
        kspace = np.zeros_like(self.frame.kspace)
        kspace[:, self.frame.mask.any(axis=1)] = self.values
        return replace(self.frame, kspace=kspace)

    def corrections(self) -> Corrections:
        """Sum up what has been taken out of the values."""
        gains = np.ones(1) if self.divisors is None else self.divisors
        return Corrections(
            readout_gain=float(np.sqrt(np.mean((abs(gains) - 1) ** 2))),
            readout_phase=float(np.sqrt(np.mean(np.angle(gains) ** 2))),
            spikes=self.spikes,
            interference=self.interference / (self.noise_std or 1),
        )

    def without_tones(
        self, expected: np.ndarray, known: Sequence[float] = (), search: bool = True
    ) -> tuple[Readouts, np.ndarray]:
        """Take interference out, given the ``expected`` values. They may be zeros.

        A tone at a ``known`` frequency need not prove again that it is no part of the body.
        Without a ``search`` for tones, only the spikes are found.

        Returns:
            The readouts without it, and (readout, sample) bool, where they may have spikes. Those
            stand out, are not small beside the expected value, and lie away from k = 0.
        """
        left, unit, level, spikes = self._innovation(expected)
        weights = self.measured * ~spikes / level
        tones, found = np.zeros_like(left), []
        for _ in range(_MOST_TONES if search else 0):
            if (strongest := self._tone(left, weights, known)) is None:
                break
            tone, cycles = strongest
            found.append(cycles)
            tones += tone * self.measured
            left = left - tone * self.measured
        quiet = self
        if tones.any():
            size = float(unit * np.sqrt(_power(tones).sum() / self.measured.sum() / len(tones)))
            values = self.values - unit * tones
            quiet = replace(self, values=values, interference=size, tones=tuple(found))
            spikes = quiet.outliers(expected)
        if spikes.any():
            spikes[spikes] = _power(left[:, spikes]) > _LEAST_SPIKE * _power(
                expected[:, spikes] / unit
            )
            spikes &= (radius := self._radius()) > radius.min() + _ECHO_RADIUS
        return quiet, spikes

    def outliers(self, expected: np.ndarray) -> np.ndarray:
        """Give (readout, sample) bool: where the innovation stands far above its neighbours."""
        return self._innovation(expected)[3]

    def without(self, spikes: np.ndarray, expected: np.ndarray) -> Readouts:
        """Give the ``spikes`` their expected values, so that they leave the image as predicted."""
        values = np.where(spikes, expected, self.values)
        return replace(self, values=values, spikes=int(spikes.sum()))

    def pass_the_centre(self) -> bool:
        """Say whether every readout comes within a cell of k = 0, as spokes and spiral arms do."""
        return bool((self._radius().min(axis=1) < 1).all())

    def show_signal(self) -> bool:
        """Say whether the samples are more than noise, which is even over k-space and the FOV.

        Too few samples to tell count as signal.
        """
        coils, count, length = self.values.shape
        if coils * count < _LEAST_READOUTS or length < 2 * _REACH:
            return True
        values = self.values / (abs(self.values).max() or 1)
        power, radius = _power(values)[self.measured > 0], self._radius()[self.measured > 0]
        central = power[np.argsort(radius, kind="stable")[: -(-_CENTRAL_SAMPLES // coils)]]
        if central.mean() > _SIGNAL * power.mean():
            return True
        profile = _power(fft.fft(values)).sum(axis=0)
        return bool(profile.max() > _SIGNAL * np.median(profile))

    def divided_by(self, gains: np.ndarray) -> Readouts:
        """Divide each readout by a complex gain (readout,)."""
        values = self.values / gains.astype(np.complex64)[:, None]
        total = gains if self.divisors is None else gains * self.divisors
        return replace(self, values=values, divisors=total)

    def gains(self, expected: np.ndarray) -> tuple[np.ndarray, float]:
        """Estimate each readout's complex gain on the ``expected`` values.

        Each starts as the least-squares factor. Its size and its phase then shrink towards those
        that all readouts share, by as much as its own error explains of their scatter: an empirical
        Bayes estimate. What all share is divided out, and so stays in the image.

        Returns:
            The gains (readout,), and the share of the residual's power that they explain.
        """
        unit = np.float32(abs(expected.view(np.float32)).max() or 1)
        values, expected = self.values / unit, expected * self.measured / unit
        strength = _power(expected)
        energy = strength.sum(axis=1).astype(float) + 1e-20
        plain = np.einsum("crs,crs->r", expected.conj(), values) / energy
        left = _power(values - plain.astype(np.complex64)[:, None] * expected)
        left += max(self._noise_power(unit) - left.sum() / self.measured.sum(), 0) * self.measured
        errors = (strength * left).sum(axis=1) / energy**2 / len(values)
        errors = _SHARED_ERRORS * errors / 2 / np.clip(abs(plain) ** 2, 1e-20, 1) + 1e-12
        common = np.sum(plain / errors) / np.sum(1 / errors)
        relative = plain / (common or 1)
        # The prior shrinks the image, and with it a readout by as much as that is unexplained.
        sizes, size = _shrunk(abs(relative), errors + (left.sum(axis=1) / energy) ** 2)
        phases, phase = _shrunk(np.angle(relative), errors)
        gains = np.maximum(sizes / (size or 1), 0.1) * np.exp(1j * (phases - phase))
        explained = float(np.sum(abs(gains - 1) ** 2 * energy) * abs(common) ** 2)
        return gains, explained / (explained + float(left.sum()) + 1e-30)

    def _noise_power(self, unit: Any) -> np.float32:
        """The noise's power in one sample of all coils, for values in this unit."""
        return np.float32(min(len(self.values) * (self.noise_std / float(unit)) ** 2, 1e30))

    def _radius(self) -> np.ndarray:
        """(readout, sample): the cells from k = 0, and infinity where there is no sample."""
        return np.where(self.measured > 0, np.hypot(*np.moveaxis(self.positions, -1, 0)), np.inf)

    def _innovation(self, expected: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
        """The innovation in a unit that suits float32, that unit, its local power, its outliers."""
        innovation = np.ascontiguousarray((self.values - expected) * self.measured, np.complex64)
        unit = np.float32(abs(innovation.view(np.float32)).max() or 1)
        innovation /= unit
        power = _power(innovation)
        level = np.maximum(_local_power(power, self.measured), self._noise_power(unit))
        return innovation, unit, level, power > _SPIKE * level

    def _tone(
        self, innovation: np.ndarray, weights: np.ndarray, known: Sequence[float]
    ) -> tuple[np.ndarray, float] | None:
        """The strongest tone, in the shape of the values, and its frequency. None if there is none.

        It has one frequency and one vector of the coils, and any amplitude in each readout.
        """
        _, count, length = innovation.shape
        if length < 4 * _REACH or count < 4:
            return None
        weighted = innovation * weights
        spectra = _power(fft.fft(weighted)) / (weights.sum(axis=1, keepdims=True) + 1e-30)
        spectrum = np.partition(spectra, count // 4, axis=0)[count // 4]
        heights = spectrum / _local_power(spectrum, np.ones_like(spectrum), "wrap")
        if not heights.max() > _TONE:
            return None
        cycles, step = float(np.argmax(spectrum * (heights > _TONE))), 1.0
        for _ in range(4):
            step /= 4
            tried = cycles + step * np.arange(-3, 4)
            waves = np.exp(2j * np.pi * np.outer(np.arange(length) / length, tried))
            amplitudes = weighted @ waves.conj() / (weights.sum(axis=1)[:, None] + 1e-30)
            best = int(np.argmax(weights.sum(axis=1) @ _power(amplitudes)))
            cycles = tried[best]
        amplitudes = amplitudes[..., best]
        pickup = np.linalg.svd(amplitudes * np.sqrt(weights.sum(axis=1)))[0][:, 0]
        own = pickup.conj() @ amplitudes
        low, high = np.quantile(abs(own), [0.25, 0.75])
        purity = np.median(abs(own) ** 2 / (_power(amplitudes) + 1e-30))
        is_steady = purity >= _TONE_PURITY and high <= _TONE_SPREAD * low
        if not is_among(cycles, known) and (not is_steady or self._is_like_a_point(own)):
            return None
        tone = np.einsum("c,r,s->crs", pickup, own, waves[:, best])
        return tone.astype(np.complex64), float(cycles)

    def _is_like_a_point(self, amplitudes: np.ndarray) -> bool:
        """A point gives Cartesian lines a phase that is linear in ky, and others one phase."""
        phasors = np.exp(1j * np.angle(amplitudes))
        places, coherent = 1, abs(phasors.sum())
        if self.frame.mask is not None:
            lines = np.zeros(places := len(self.frame.mask), complex)
            lines[self.frame.mask.any(axis=1)] = phasors
            coherent = abs(fft.fft(lines, 4 * places)).max()
        scattered = max(1 - (coherent / len(phasors)) ** 2, 0)
        return bool(places * scattered ** (len(phasors) - 1) < _CHANCE)


def without_interference(frame: Frame, grid: tuple[int, int]) -> Frame:
    """Give a frame and its ACS lines without the tones that show before there is any image.

    A trajectory is in cycles per pixel of the ``grid`` (y, x).
    """
    if not frame.samples:
        return frame
    readouts = Readouts.of(frame, grid)
    quiet = readouts.without_tones(np.zeros_like(readouts.values))[0].as_frame()
    if quiet is frame or frame.calibration is None:
        return quiet
    lines = separate_reference(frame)
    own = lines and without_interference(lines, grid)
    embedded = replace(frame.calibration, kspace=quiet.kspace * frame.calibration.mask)
    return replace(quiet, calibration=own or embedded)


def is_among(frequency: float, others: Sequence[float]) -> bool:
    """Say whether one of the ``others`` is the same tone, as far as a readout can resolve it."""
    return any(abs(frequency - other) < 1 / 2 for other in others)


def _power(values: np.ndarray) -> np.ndarray:
    """Complex (coil, ...) -> the squared sizes, summed over the coils."""
    return np.asarray((values.real**2 + values.imag**2).sum(axis=0))


def _local_power(power: np.ndarray, measured: np.ndarray, mode: str = "constant") -> np.ndarray:
    """The mean power of each sample's measured neighbours along the last axis, but the nearest."""
    ring = (abs(np.arange(-_REACH, _REACH + 1)) > _GUARD).astype(float)
    total, count = ndimage.correlate1d(np.array([power, measured]), ring, mode=mode)
    usual = np.float32(power.sum() / (measured.sum() or 1))
    return np.asarray(
        np.where(count > _GUARD, total / np.maximum(count, 1), usual) + 1e-8 * usual + 1e-30
    )


def _shrunk(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """Values with these variances of error, shrunk towards their common mean; and that mean.

    Their true scatter is found as in DerSimonian and Laird's random-effects model.
    """
    weights = 1 / errors
    mean = weights @ values / weights.sum()
    excess = weights @ (values - mean) ** 2 - (len(values) - 1)
    scatter = max(excess, 0) / (weights.sum() - weights @ weights / weights.sum() + 1e-30)
    mean = np.average(values, weights=1 / (errors + scatter))
    return mean + scatter / (scatter + errors) * (values - mean), float(mean)
