"""The checks of the images against the data, and what to tell the user when they fail."""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mri_kfcs.calibration import coils, constants
from mri_kfcs.calibration.noise import estimate_noise_std
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.calibration.spokes import Delays
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate

if TYPE_CHECKING:
    from mri_kfcs.calibration.calibrate import Calibration


class Agreement:
    """Follows one series' estimates, and warns at most once of a frame and once of the series.

    It checks the residual of each frame's own samples, and the innovation, which is the error on
    samples that the filter had not yet seen.
    """

    def __init__(
        self, receiver: Receiver, calibration: Calibration, warn: Callable[[str], None]
    ) -> None:
        self._receiver = receiver
        self._calibration = calibration
        self._warn = warn
        self._recent = deque[tuple[int, Estimate]](maxlen=constants.MISFIT_FRAMES)
        self._unforeseen = deque[float](maxlen=constants.PREDICTION_FRAMES)
        self._warned = self._warned_of_one = bool(calibration.doubt)
        self._frames = 0
        if calibration.doubt:
            warn(calibration.doubt)

    def follow(self, estimate: Estimate, spiked: bool = False) -> None:
        """Take the next estimate. ``spiked``: its frame was abrupt, and has a spike."""
        if spiked:
            self._warn_of(self._frames)
        if estimate.residual:
            self._recent.append((self._frames, estimate))
            if len(self._recent) > 1:
                self._check_alone(self._recent[-1], self._recent[-2][1])
                self._unforeseen.append(_unforeseen(estimate))
            if len(self._recent) == 2:  # The first frame has only a later one to go by.
                self._check_alone(self._recent[0], estimate)
        self._frames += 1
        if len(self._recent) == self._recent.maxlen:
            self._check_residuals()
        if len(self._unforeseen) == self._unforeseen.maxlen:
            self._check_innovations()

    def finish(self) -> None:
        """A short scan is judged by the frames that it has."""
        self._check_residuals()
        if len(self._unforeseen) >= constants.LEAST_PREDICTION_FRAMES:
            self._check_innovations()

    def _check_residuals(self) -> None:
        radial = self._calibration.non_cartesian
        share = constants.NON_CARTESIAN_MISFIT_SHARE if radial else constants.MISFIT_SHARE
        recent = [each for _, each in self._recent]
        misfits = [
            each.misfit > constants.MISFIT_NOISES and each.residual > share for each in recent
        ]
        if misfits and all(misfits) and not self._warned:
            self._warned, last = True, recent[-1]
            self._warn(
                f"the images do not fit the data, and may be wrong: {last.residual:.0%} of the "
                f"signal is unexplained, {last.misfit:.1f} times the noise; {self._remedy()}"
            )

    def _check_innovations(self) -> None:
        share = statistics.median(self._unforeseen)
        if share > constants.POOR_PREDICTION and not self._warned:
            self._warned = True
            maps = "give --maps"
            if self._receiver.maps is not None:
                maps = "leave out --maps, which need two sets if there is phase wrap"
            self._warn(
                f"the images predict the next frames' samples badly, and may be wrong: {share:.0%} "
                "of their signal is unforeseen; probably the frames are no series in time, or the "
                f"coil maps are wrong: check the axes and the order of the frames, or {maps}"
            )

    def _check_alone(self, frame: tuple[int, Estimate], beside: Estimate) -> None:
        time, estimate = frame
        most = max(constants.MISFIT_NOISES, constants.SUDDEN_MISFIT * beside.misfit)
        if estimate.abrupt:
            most = constants.ABRUPT_MISFIT * max(beside.misfit, 1)
        if estimate.misfit > most and estimate.residual > constants.MISFIT_SHARE:
            self._warn_of(time)

    def _warn_of(self, time: int) -> None:
        if not (self._warned or self._warned_of_one):
            self._warned_of_one = True
            self._warn(
                f"frame {time} does not fit its data, and may be wrong: probably it has a "
                "spike, or the body jumped; leave it out, and see the report's misfit for others"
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


def _unforeseen(estimate: Estimate) -> float:
    """The innovation beyond what noise would leave, as a share of the samples."""
    noise = estimate.residual / estimate.misfit
    return float(max(estimate.innovation**2 - noise**2, 0) ** 0.5)


BLIND = (
    "there is nothing to calibrate the coil maps from, so the images may be aliased: the first "
    "frames have no neighbouring lines near the centre of k-space; give --maps or a reference "
    "scan, or raise --calibration-frames"
)


def of_delays(used: Delays | None, measured: Delays | None) -> str | None:
    """A warning if the spokes show other gradient delays. Zeros say only that none were found."""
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
    """A warning if the given σ is far above a noise scan's, or else that in the frame's k-space."""
    measured = given and (measured or estimate_noise_std(coils.mix_frame(mix, frame)))
    if not (given and measured and given > constants.WRONG_NOISE * measured):
        return None
    return (
        f"the images may be too smooth: --noise-std is {given / measured:.1f} times the noise that "
        "the scan shows; leave it out, or give it on the scale of this k-space"
    )
