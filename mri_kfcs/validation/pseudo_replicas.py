"""The receiver's noise, and the SNR map by pseudo-replicas.

A pseudo-replica is the scan with synthetic noise of the receiver's covariance added. The spread of
the replicas' images shows how much noise a method passes. A nonlinear method would treat a scan
with twice the noise power differently, so less noise is added here, and the spread is scaled up.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from mri_kfcs.calibration.noise import estimate_noise_std
from mri_kfcs.data import Frame, Scan
from mri_kfcs.validation.response import body_of
from mri_kfcs.validation.runner import Evidence, MethodImages, Runner, UnsuitableError, with_added

# The added noise over the scan's own. More changes the problem, and less is lost among the
# differences that a method's own decisions make.
_ADDED = 0.5
# Pixels: the Gaussian over which variances are pooled, for want of many replicas.
_POOLING = 1.5
_FRAMES_FOR_LEVEL = 9


@dataclass(frozen=True, eq=False)
class ReceiverNoise:
    """The covariance of the coils' noise, as its square root.

    ``factor`` (coil, coil) times white noise of variance 1 is the noise of one sample.
    ``source`` says where that is known from. A noise scan's is that of one readout, before any
    averaging.
    """

    factor: np.ndarray
    source: str

    @classmethod
    def of(cls, scan: Scan, given: float | None) -> ReceiverNoise:
        """Take the ``given`` standard deviation, or else the noise scan, or else an estimate."""
        samples = scan.noise
        white = np.eye(scan.coils)
        if given:
            return cls(given * white, "given")
        if samples is not None and samples.shape[1] >= 4 * scan.coils and samples.any():
            double = samples.astype(complex)
            values, vectors = np.linalg.eigh(double @ double.conj().T / samples.shape[1])
            return cls(vectors * np.sqrt(values.clip(0)), "noise scan")
        times = np.unique(np.linspace(0, scan.frames - 1, _FRAMES_FOR_LEVEL).astype(int))
        frames = (scan.load_frame(0, time) for time in times.tolist())
        levels = [estimate_noise_std(frame) for frame in frames if frame.samples]
        return cls(float(np.median(levels or [0])) * white, "k-space")

    def of_frame(self, frame: Frame) -> np.ndarray:
        """The factor for this frame's samples."""
        return self.factor / (frame.averages**0.5 if self.source == "noise scan" else 1)

    def added(self, replica: int, time: int, frame: Frame) -> Frame:
        """The frame of a pseudo-replica."""
        shape = len(frame.kspace), frame.samples, 2
        white = np.random.default_rng([replica, time]).standard_normal(shape).view(complex)[..., 0]
        return with_added(frame, _ADDED / 2**0.5 * self.of_frame(frame) @ white)


def snr_test(
    runner: Runner,
    plain: Mapping[str, MethodImages],
    guide: str,
    noise: ReceiverNoise,
    replicas: int,
) -> Evidence:
    """Each method's SNR map (y, x): its mean magnitude over the noise of one frame's magnitude.

    The figures are taken within the body, as the ``guide`` shows it.
    """
    if not noise.factor.any():
        raise UnsuitableError("the scan shows no noise to imitate; give --noise-std")
    maps = {}
    methods = {}
    body = body_of(plain[guide].magnitudes)
    for label, base in plain.items():
        total, squares = np.zeros((2, *base.magnitudes.shape))
        for replica in range(replicas):
            noisy = runner.run(label, partial(noise.added, replica), like=base)
            change = noisy.magnitudes.astype(float) - base.magnitudes
            total += change
            squares += change**2
        variance = (squares - total**2 / replicas).mean(axis=0).clip(0) / (replicas - 1)
        spread = np.sqrt(ndimage.gaussian_filter(variance, _POOLING)) / _ADDED
        signal = base.magnitudes.mean(axis=0, dtype=float)
        maps[label] = np.divide(signal, spread, out=np.zeros_like(signal), where=spread > 0)
        low, median, high = np.percentile(maps[label][body], [10, 50, 90]).tolist()
        methods[label] = {"snr": median, "snr_10th_percentile": low, "snr_90th_percentile": high}
    figures = {"replicas": replicas, "noise_from": noise.source, "methods": methods}
    return Evidence(figures, {"maps": maps, "body": body})
