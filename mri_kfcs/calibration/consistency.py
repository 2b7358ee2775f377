"""Data consistency: the checks of images against their samples, and what to say when they fail.

A wrong value that the user gives can leave images that look clean and fit their samples. So such
values are held against what the scan itself shows, before there is any image.
"""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mri_kfcs.calibration import coils, constants
from mri_kfcs.calibration.noise import estimate_noise_std
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.calibration.spokes import Delays
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Corrections, Estimate

if TYPE_CHECKING:
    from mri_kfcs.calibration.calibrate import Calibration


# For each of the Corrections, the size beyond which it shows a fault, and what is then said.
_LARGE_CORRECTIONS = {
    "spikes": (0, "has a spike, which was left out: look for loose metal, a cable or dry air"),
    "interference": (
        1.0,
        "has interference of {:.1f} times the noise, which was removed: look for a transmitter, a "
        "pilot tone or an open door",
    ),
    "readout_phase": (
        0.4,
        "has readouts whose phases differ by {:.1f} rad, which was corrected as far as they show "
        "it: look for eddy currents, or a FOV off the isocentre",
    ),
    "readout_gain": (
        0.4,
        "has readouts whose sizes differ by {:.0%}, which was evened out: if the contrast changes "
        "that fast, use fewer readouts a frame",
    ),
}


@dataclass(frozen=True)
class FrameFit:
    """How well an image explains its frame. It keeps the figures of an Estimate, and no image.

    Attributes:
        time: The frame's number in its series.
        residual, misfit, innovation, abrupt, corrections: As in :class:`Estimate`.
        hasty: The step was hurried, or of merged frames. The part of the residual and the misfit
            which that explains has been taken out.
        spiked: The frame was abrupt, and has a spike.
    """

    time: int
    residual: float
    misfit: float
    innovation: float
    abrupt: bool
    corrections: Corrections
    hasty: bool
    spiked: bool

    @classmethod
    def of(cls, time: int, estimate: Estimate, hasty: bool, spiked: bool = False) -> FrameFit:
        """Take the figures of an estimate."""
        share = 1.0
        if hasty and estimate.residual:
            share = max(1 - constants.HASTE_RESIDUAL / estimate.residual, 0.5)
        residual, misfit = share * estimate.residual, share * estimate.misfit
        return cls(
            time,
            residual,
            misfit,
            estimate.innovation,
            estimate.abrupt,
            estimate.corrections,
            hasty,
            spiked,
        )


class ConsistencyCheck:
    """Follows one series' fits, and warns at most once of a frame and once of the series.

    It checks the residual of each frame's own samples, and the innovation, which is the error on
    samples that the filter had not yet seen.

    Args:
        receiver: Tells whether the maps were given.
        calibration: The series' first. Its own warning is passed on at once.
        warn: Called with a message, and the frames that show the fault or None for all.
    """

    def __init__(
        self,
        receiver: Receiver,
        calibration: Calibration,
        warn: Callable[[str, range | None], None],
    ) -> None:
        self._receiver = receiver
        self._calibration = calibration
        self._warn = warn
        self._recent = deque[FrameFit](maxlen=constants.MISFIT_FRAMES)
        self._predicted = deque[FrameFit](maxlen=constants.PREDICTION_FRAMES)
        self._warned = self._warned_of_one = bool(calibration.warning)
        self._named: set[str] = set()
        self._time = -1
        if calibration.warning:
            warn(calibration.warning, None)
        for channel in calibration.report.get("noisy_channels", ()):
            warn(
                f"channel {channel['coil']} has {channel['noise']:.1f} times the noise of the "
                "others, and was weighed down; have its coil element and its cable checked",
                None,
            )

    def follow(self, fit: FrameFit) -> None:
        """Take the next frame's fit. One of a frame that was checked before is passed over."""
        if fit.time <= self._time:
            return
        self._time = fit.time
        self._check_corrections(fit)
        if fit.spiked:
            self._warn_of(fit.time)
        if fit.residual:
            self._recent.append(fit)
            if len(self._recent) > 1:
                self._check_alone(fit, self._recent[-2])
                self._predicted.append(fit)
            if len(self._recent) == 2:  # The first frame has only a later one to go by.
                self._check_alone(self._recent[0], fit)
        if len(self._recent) == self._recent.maxlen:
            self._check_residuals()
        if len(self._predicted) == self._predicted.maxlen:
            self._check_innovations()

    def finish(self) -> None:
        """Judge a short series by the frames that it has."""
        self._check_residuals()
        if len(self._predicted) >= constants.LEAST_PREDICTION_FRAMES:
            self._check_innovations()

    def _check_corrections(self, fit: FrameFit) -> None:
        """Name each kind of fault once, at the first frame in which it is large."""
        for name, (least, message) in _LARGE_CORRECTIONS.items():
            if (size := getattr(fit.corrections, name)) > least and name not in self._named:
                self._named.add(name)
                found = (
                    f"frame {fit.time} {message.format(size)}; the report's {name} has all frames"
                )
                self._warn(found, range(fit.time, fit.time + 1))

    def _check_residuals(self) -> None:
        radial = self._calibration.non_cartesian
        share = constants.NON_CARTESIAN_MISFIT_SHARE if radial else constants.MISFIT_SHARE
        misfits = [
            fit.misfit > constants.MISFIT_NOISES and fit.residual > share for fit in self._recent
        ]
        if misfits and all(misfits):
            last = self._recent[-1]
            self._warn_of_series(
                f"the images do not fit the data, and may be wrong: {last.residual:.0%} of the "
                f"signal is unexplained, {last.misfit:.1f} times the noise; {self._remedy()}",
                self._recent,
            )

    def _check_innovations(self) -> None:
        share = statistics.median(map(_unforeseen, self._predicted))
        if share > constants.POOR_PREDICTION:
            maps = "give --maps"
            if self._receiver.maps is not None:
                maps = "leave out --maps, which need two sets if there is phase wrap"
            self._warn_of_series(
                f"the images predict the next frames' samples badly, and may be wrong: {share:.0%} "
                "of their signal is unforeseen; probably the frames are no series in time, or the "
                f"coil maps are wrong: check the axes and the order of the frames, or {maps}",
                self._predicted,
            )

    def _check_alone(self, fit: FrameFit, beside: FrameFit) -> None:
        most = max(constants.MISFIT_NOISES, constants.SUDDEN_MISFIT * beside.misfit)
        if fit.abrupt:
            most = constants.ABRUPT_MISFIT * max(beside.misfit, 1)
        if fit.misfit > most and fit.residual > constants.MISFIT_SHARE:
            self._warn_of(fit.time)

    def _warn_of_series(self, message: str, fits: Sequence[FrameFit]) -> None:
        if not self._warned:
            self._warned = True
            self._warn(message, range(fits[0].time, fits[-1].time + 1))

    def _warn_of(self, time: int) -> None:
        if not (self._warned or self._warned_of_one):
            self._warned_of_one = True
            self._warn(
                f"frame {time} does not fit its data, and may be wrong: probably it has a "
                "spike, or the body jumped; leave it out, and see the report's misfit for others",
                range(time, time + 1),
            )

    def _remedy(self) -> str:
        radial = self._calibration.non_cartesian
        if self._receiver.maps is not None:
            also = ", or the trajectory is" if radial else ""
            return (
                f"probably the coil maps are wrong{also}: check their order of coils, "
                "orientation and conjugation, or leave out --maps"
            )
        if radial:
            return (
                "probably the trajectory is wrong: check its order, its units and --gradient-delays"
            )
        return (
            "probably the estimated coil maps are wrong: check the order of the lines and the "
            "axes, raise --calibration-frames, or give --maps"
        )


def _unforeseen(fit: FrameFit) -> float:
    """The innovation beyond what noise would leave, as a share of the samples."""
    noise = fit.residual / fit.misfit
    return float(max(fit.innovation**2 - noise**2, 0) ** 0.5)


BLIND = (
    "there is nothing to calibrate the coil maps from, so the images may be aliased: the first "
    "frames have no neighbouring lines near the centre of k-space; give --maps or a reference "
    "scan, or raise --calibration-frames"
)


def of_delays(used: Delays | None, measured: Delays | None) -> str | None:
    """Give a warning if the spokes show other gradient delays than those that are used.

    Both are (x, y, xy) in samples. Measured zeros say only that none were found.
    """
    if not (used and measured and any(measured)):
        return None
    if abs(np.subtract(used, measured)).max() <= constants.WRONG_DELAY:
        return None
    shown = ",".join(f"{round(each, 1) + 0:g}" for each in measured)
    return (
        f"the images may be blurred and shaded: the spokes show gradient delays of {shown}, which "
        "are not those given; leave out --gradient-delays"
    )


def of_noise(
    given: float | None, measured: float | None, mix: np.ndarray | None, frame: Frame
) -> str | None:
    """Give a warning if the ``given`` σ is far above the scan's own.

    That is the noise scan's ``measured`` one, or else that in the ``frame``'s k-space after the
    ``mix`` (mixed coil, coil). Both are on the samples' scale.
    """
    measured = given and (measured or estimate_noise_std(coils.mix_frame(mix, frame)))
    if not (given and measured and given > constants.WRONG_NOISE * measured):
        return None
    return (
        f"the images may be too smooth: --noise-std is {given / measured:.1f} times the noise that "
        "the scan shows; leave it out, or give it on the scale of this k-space"
    )
