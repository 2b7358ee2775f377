"""One live series: an image for every update at once, from the best calibration so far."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.constants import STALE_RESIDUAL
from mri_kfcs.calibration.recalibration import Recalibration
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate
from mri_kfcs.pipeline.live.arrival import MOST_MERGED, Arrival, corrected, merged
from mri_kfcs.pipeline.live.checks import Checks
from mri_kfcs.pipeline.live.growth import Candidate, Growth, LiveSetup, Step
from mri_kfcs.pipeline.live.preview import Preview
from mri_kfcs.pipeline.model import blank_estimate

# So many planes in a row that are left before they have settled draw a warning.
_UNSETTLED_PLANES = 4


@dataclass(frozen=True, eq=False)
class Update:
    """An estimate, and how it was made.

    provisional: before calibration had settled. hurried: with less work than usual.
    """

    estimate: Estimate
    provisional: bool
    hurried: bool = False


class LiveSeries:
    """Filters one series without ever waiting for calibration, or seeing a later frame.

    Its first images are a :class:`Preview`'s. The candidates of a :class:`Growth` then take over,
    and with the final one it has settled. A new plane starts all that again. A lasting change that
    only the samples show starts another growth, whose candidates take over if they fit better.
    ``warn`` is told if the images are in doubt.
    """

    def __init__(self, setup: LiveSetup, warn: Callable[[str], None]) -> None:
        self._setup = setup
        self._warn = warn
        self._checks = Checks(setup.receiver, warn)
        self._recalibration = Recalibration(setup.receiver)
        self._unsettled_planes = 0
        self._preview: Preview | None = None
        self._adopted: Candidate | None = None
        self._growth: Growth | None = Growth(setup)
        # Whether the samples have shown a lasting change, for which no growth has begun.
        self._changed = False

    @property
    def mix(self) -> np.ndarray | None:
        """The mix of the coils in which the next frame will probably be wanted, for any thread."""
        if adopted := self._adopted:
            return adopted.calibration.mix
        return preview.mix if (preview := self._preview) else None

    def push(self, arrivals: Sequence[Arrival], hurried: bool = False) -> Update:
        """One update for the next frames, with the samples of the newest few."""
        if moved := [at for at, arrival in enumerate(arrivals) if arrival.new_plane]:
            arrivals = arrivals[moved[-1] :]
            self._start_again()
        self._grow(arrivals)
        if self._adopted is None:
            return Update(self._previewed(arrivals), True)
        calibration = self._adopted.calibration
        run = self._adopted.run
        frame = merged([corrected(each, calibration) for each in arrivals[-MOST_MERGED:]])
        hurried = hurried and self._setup.config.composed
        estimate = run.hurried_step(frame) if hurried else run.step(frame)
        self._follow(frame, Step(arrivals[-1].time, estimate, hurried or len(arrivals) > 1))
        unsettled = self._growth or self._changed or self._recalibration.is_open
        return Update(estimate, bool(unsettled), hurried)

    def finish(self) -> None:
        """Complete the checks. For a series that has not settled, that takes its calibration."""
        if self._growth and (candidate := self._growth.finish()):
            self._consider(candidate)
        self._checks.finish()

    def _start_again(self) -> None:
        """Forget all about the old plane."""
        settled = self._adopted and self._adopted.final
        self._unsettled_planes = 0 if settled else self._unsettled_planes + 1
        if self._unsettled_planes == _UNSETTLED_PLANES:
            self._warn(
                "the slice moves too often for calibration to settle, so its images stay poor and "
                "unchecked; if planes take turns, give each a slice counter of its own"
            )
        if self._growth:
            self._growth.cancel()
        self._growth = Growth(self._setup)
        self._changed = False
        self._adopted = self._preview = None
        self._recalibration = Recalibration(self._setup.receiver)

    def _grow(self, arrivals: Sequence[Arrival]) -> None:
        """Take over what the background has finished, and give it these frames."""
        if self._growth and (candidate := self._growth.take()):
            self._consider(candidate)
        if self._changed and not self._growth:
            self._growth = Growth(self._setup)
            self._changed = False
        if self._growth:
            for arrival in arrivals:
                self._growth.add(arrival)
            self._growth.advance(replacing=self._adopted is not None)

    def _consider(self, candidate: Candidate) -> None:
        """Adopt a candidate, unless it would replace final maps and fits no better than those."""
        share = self._recalibration.most_residual if candidate.final else STALE_RESIDUAL
        if not (self._adopted and self._adopted.final) or self._checks.is_better(candidate, share):
            self._adopted = candidate
            self._preview = None
            if candidate.final:
                self._checks.replace(candidate)
            else:  # The old maps will have made frames seem abrupt.
                self._changed = False
        if candidate.final:
            self._growth = None
            # The next growth may begin at once, and must not put the checks off for ever.
            self._checks.release()

    def _previewed(self, arrivals: Sequence[Arrival]) -> Estimate:
        assert self._growth is not None
        if self._preview is None and (first := self._growth.first):
            self._preview = Preview(self._setup.receiver, first)
        if self._preview is None:
            return blank_estimate(self._setup.receiver.grid, self._setup.config.extras)
        return self._preview.step(arrivals)

    def _follow(self, frame: Frame, step: Step) -> None:
        """Look for a lasting change, and check the step against its data."""
        # A misfit calls for no new maps while some are on their way.
        estimate = replace(step.estimate, misfit=0.0) if self._growth else step.excused()
        self._recalibration.follow(frame, estimate)
        self._changed |= self._recalibration.take_lasting()
        self._checks.hold(step, estimate.abrupt and without_spikes(frame) is not frame)
        if not (self._growth or self._changed):
            self._checks.release()
