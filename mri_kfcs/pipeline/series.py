"""The engine: from the frames of a scan, as they arrive, to their images.

Files, streams, live streams and ``FrameFilter`` all go through :class:`SeriesReconstructor`. A
series is the frames of one slice, set and contrast.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.calibration.calibrate import Calibration, SliceCalibration
from mri_kfcs.calibration.consistency import ConsistencyCheck, FrameFit
from mri_kfcs.calibration.constants import FIRST_TRY_FRAMES
from mri_kfcs.calibration.readouts import Readouts
from mri_kfcs.calibration.recalibration import Recalibration
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.cores import one_blas_thread
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, blank_estimate
from mri_kfcs.filters.gridding import merge_frames
from mri_kfcs.kernels.compiler import compile_seconds
from mri_kfcs.pipeline.arrival import MOST_MERGED, Arrival, Preview, corrected
from mri_kfcs.pipeline.config import SeriesSetup
from mri_kfcs.pipeline.methods import Method, start_method
from mri_kfcs.pipeline.results import Event, FrameResult, SliceEnd, SliceWarning
from mri_kfcs.pipeline.trial import RECENT_FRAMES, Candidate, Trial, warm_up

# So many planes in a row that are left before they have settled draw a warning.
_UNSETTLED_PLANES = 4


class ScanReconstructor(dict[int, "SeriesReconstructor"]):
    """The series of one scan that are under way, by their indices, and their calibrations."""

    def __init__(self) -> None:
        self._calibrations: dict[Hashable, SliceCalibration] = {}

    def start(self, setup: SeriesSetup, location: Hashable, receiver: Receiver) -> None:
        """Begin a series. Those at one ``location`` share a calibration, and so their phase."""
        own = SliceCalibration(receiver, setup.config.settings)
        self[setup.index] = SeriesReconstructor(setup, self._calibrations.setdefault(location, own))

    def finish(self) -> Iterator[Event]:
        """End the series that are under way, one after another. Their calibrations stay."""
        while self:
            yield from self.pop(next(iter(self))).finish()


@dataclass(frozen=True, eq=False)
class _Owed:
    """A step that has no result yet. ``fit`` is its causal estimate's; see also FrameResult."""

    fit: FrameFit
    samples: int
    frames: int
    provisional: bool
    hurried: bool


@dataclass(eq=False)
class _Plane:
    """All that a series knows of where its slice now lies. A live one may have to start again.

    Attributes:
        start: The number of its first frame.
        recalibration: Says when new maps are due.
        first_frames: For a live start, the frames so far, until they are enough for calibration.
        preview: Gives the images of a live start, until there is a ``method``.
        method: The one with the best maps so far.
        settled: The first calibration that was not rough. ``check`` is made with it.
        trials: The try of new maps that is running, and the next.
        recent: The frames that a trial may start on, with their fits.
        unchecked: The fits of provisional images by their time, which better maps may yet replace.
    """

    start: int
    recalibration: Recalibration
    first_frames: list[Frame] | None
    preview: Preview | None = None
    method: Method | None = None
    settled: Calibration | None = None
    check: ConsistencyCheck | None = None
    trials: list[Trial] = field(default_factory=list)
    recent: list[tuple[Arrival, FrameFit]] = field(default_factory=list)
    unchecked: dict[int, FrameFit] = field(default_factory=dict)


class SeriesReconstructor:
    """Calibrates, filters, recalibrates and checks one series.

    Each ``push`` is owed one :class:`FrameResult`. They come in order: at once, or from a later
    ``push`` or ``finish``. Both work only as their events are taken.

    Unless it is to show images ``at_once``, the series holds its first frames until they give coil
    maps, and warm-starts the method on them. Otherwise it shows a preview, and then images with
    rough maps. After a change that lasts, new maps are tried, inline or in the ``background``.

    Args:
        setup: Those choices, and what else the series is told.
        calibration: The one that it shares with the other series of its slice.
    """

    def __init__(self, setup: SeriesSetup, calibration: SliceCalibration) -> None:
        self._setup = setup
        self._calibration = calibration
        self._receiver = calibration.receiver
        self._plane = self._new_plane(0)
        self._unsettled_planes = 0
        self._recalibrations = 0
        self._waiting = deque[tuple[Sequence[Arrival], bool]]()
        self._owed = deque[_Owed]()
        self._frames = 0
        self._has_samples = False
        self._warnings: list[SliceWarning] = []
        self._unbilled_seconds = 0.0

    @property
    def mix(self) -> np.ndarray | None:
        """The mix of the coils in which the next frame will probably be wanted, for any thread."""
        method, preview = self._plane.method, self._plane.preview
        return method.calibration.mix if method else preview.mix if preview else None

    def push(self, arrivals: Sequence[Arrival], hurried: bool = False) -> Iterator[Event]:
        """Take the next frame; or several, which then share an image of the newest few.

        A ``hurried`` image gets less work.
        """
        self._waiting.append((arrivals, hurried))
        frames = self._held_for_calibration()
        if not frames or self._calibration.is_ready(frames, self._plane.start):
            while self._waiting:
                yield from self._timed(self._step)

    def finish(self) -> Iterator[Event]:
        """Give all that is still owed, and then the :class:`SliceEnd`."""
        while self._waiting:
            yield from self._timed(self._step)
        yield from self._timed(self._last_estimates)
        if self._plane.check:
            self._check_fits()
            self._plane.check.finish()
        elif self._has_samples and not self._plane.start:
            self._warn(
                "no frame shows signal above its noise, so the images are only zero-filled; check "
                "the axes, or give --maps or --no-corrections"
            )
        yield from self._warnings
        yield SliceEnd(self._setup.index, self.estimated())

    def warm_start(self, first: Sequence[Frame], later: Sequence[Frame]) -> None:
        """Start the method, and warm it up on the ``later`` frames, which will follow its first.

        The ``first`` frames calibrate it, unless the slice has its calibration already.
        """
        if self._plane.method is None:
            calibration = self._calibration.first(first, self._plane.start)
            self._use(start_method(calibration, self._setup))
        assert self._plane.method
        warm_up(self._plane.method, later)

    def estimated(self) -> dict[str, Any]:
        """Give the series' entry in the report: its calibration, and the method's levels."""
        method, settled = self._plane.method, self._plane.settled
        if not (method and settled):
            return {}
        found = settled.report | method.estimated() | {"recalibrations": self._recalibrations}
        if self._setup.config.settings.noise_std:
            found["noise_from"] = "given"
        return found | ({"look_ahead_frames": 0} if self._setup.at_once else {})

    def _step(self) -> list[Estimate]:
        """Filter the oldest frame that waits, and give the estimates that this makes final."""
        if first := self._held_for_calibration():
            self.warm_start(first, first[1:])
        arrivals, hurried = self._waiting.popleft()
        arrivals = self._in_newest_plane(arrivals)
        final = self._judge_trials(wait=False)
        plane, newest = self._plane, arrivals[-MOST_MERGED:]
        hurried = hurried and plane.method is not None and plane.method.can_hurry
        if plane.method:
            frame = merge_frames([corrected(each, plane.method.calibration) for each in newest])
            estimate = plane.method.step(frame, hurried)
        else:
            frame, estimate = self._preview(arrivals)
        unmended = estimate.abrupt and not estimate.corrections.spikes
        spiked = unmended and without_spikes(frame) is not frame
        fit = FrameFit.of(newest[-1].time, estimate, hurried or len(arrivals) > 1, spiked)
        self._ask_for_maps(arrivals, frame, estimate, fit)
        provisional = self._setup.at_once and (self._expects_maps or plane.recalibration.is_open)
        provisional |= plane.method is None and frame.samples > 0
        self._owed.append(
            _Owed(fit, frame.samples, fit.time + 1 - self._frames, provisional, hurried)
        )
        self._frames = fit.time + 1
        self._has_samples |= frame.samples > 0
        if self._setup.background is None:
            final += self._judge_trials(wait=True)
        elif plane.trials:
            plane.trials[0].begin(replaces=plane.method is not None)
        return final + (
            plane.method.flush(plane.recalibration.is_open) if plane.method else [estimate]
        )

    def _last_estimates(self) -> list[Estimate]:
        """Those that the method still holds. Frames after a late change get new maps first."""
        plane = self._plane
        if plane.first_frames:
            self._try_first_maps(rough=False)
        elif self._owed or plane.unchecked:
            self._try_new_maps(plane.recalibration.at_the_end())
        final = self._judge_trials(wait=True)
        loop = self._setup.gated and not self._recalibrations
        return final + (plane.method.finish(loop) if plane.method else [])

    def _held_for_calibration(self) -> list[Frame]:
        """The frames that wait for the first maps. Those before any signal do not."""
        if self._setup.at_once or self._plane.method:
            return []
        frames = [arrival.raw() for arrivals, _ in self._waiting for arrival in arrivals]
        return frames if len(frames) > 1 or self._can_calibrate(frames[0]) else []

    def _can_calibrate(self, frame: Frame) -> bool:
        """Whether a frame can be the first of a calibration: pure noise gives no maps or scale."""
        needs_signal = self._receiver.maps is None and not self._receiver.volume
        if not (needs_signal and self._setup.config.settings.corrections):
            return frame.samples > 0
        parts = (each for each in (frame, frame.calibration) if each and each.samples)
        return frame.samples > 0 and any(
            Readouts.of(each, self._receiver.grid).show_signal() for each in parts
        )

    def _new_plane(self, start: int) -> _Plane:
        recalibration = Recalibration(self._receiver, self._setup.config.settings)
        return _Plane(start, recalibration, [] if self._setup.at_once else None)

    def _in_newest_plane(self, arrivals: Sequence[Arrival]) -> Sequence[Arrival]:
        """The frames from the last move of the slice on, at which the series starts again."""
        moves = [at for at, arrival in enumerate(arrivals) if arrival.new_plane]
        if not moves:
            return arrivals
        self._unsettled_planes = 0 if self._plane.settled else self._unsettled_planes + 1
        if self._unsettled_planes == _UNSETTLED_PLANES:
            self._warn(
                "the slice moves too often for calibration to settle, so its images stay poor and "
                "unchecked; if planes take turns, give each a slice counter of its own"
            )
        for trial in self._plane.trials:
            trial.cancel()
        self._plane = self._new_plane(arrivals[moves[-1]].time)
        return arrivals[moves[-1] :]

    def _preview(self, arrivals: Sequence[Arrival]) -> tuple[Frame, Estimate]:
        """The newest frame, and an image that needs no maps. Frames of noise share no views."""
        plane, setup = self._plane, self._setup
        blank = blank_estimate(self._receiver.grid, setup.config.extras)
        if not (preview := plane.preview):
            frames = [arrival.raw() for arrival in arrivals]
            if not (first := next((frame for frame in frames if frame.samples), None)):
                return frames[-1], blank
            preview = Preview(self._receiver, first)
            plane.preview = preview if any(map(self._can_calibrate, frames)) else None
        frame, image = preview.step(arrivals)
        return frame, replace(blank, image=image)

    @property
    def _expects_maps(self) -> bool:
        return bool(self._plane.trials) or self._plane.first_frames is not None

    def _ask_for_maps(
        self, arrivals: Sequence[Arrival], frame: Frame, estimate: Estimate, fit: FrameFit
    ) -> None:
        """Hand a step's frames to the trials, and add a trial if new maps are due."""
        plane = self._plane
        followed = [(arrival, fit) for arrival in arrivals[-MOST_MERGED:]]
        for trial in plane.trials if frame.samples else ():
            trial.follow(followed)
        wanted = [
            fit.time + 1 - RECENT_FRAMES if plane.first_frames else None,
            plane.recalibration.since,
        ]
        oldest = min((time for time in wanted if time is not None), default=fit.time)
        plane.recent = [pair for pair in plane.recent if pair[0].time >= oldest] + followed
        for arrival in arrivals:
            if plane.first_frames is None or not (raw := arrival.raw()).samples:
                continue
            if plane.first_frames or self._can_calibrate(raw):
                plane.first_frames.append(raw)
                if self._calibration.is_ready(plane.first_frames, plane.start):
                    self._try_first_maps(rough=False)
        if len(plane.first_frames or ()) >= FIRST_TRY_FRAMES and not (plane.method or plane.trials):
            self._try_first_maps(rough=True)
        if plane.method:
            # A misfit calls for no new maps while some are on their way.
            fit = replace(fit, misfit=0.0) if self._expects_maps else fit
            self._try_new_maps(plane.recalibration.follow(frame, estimate.image, fit))

    def _try_first_maps(self, rough: bool) -> None:
        plane = self._plane
        frames = list(plane.first_frames or ())
        self._try(partial(self._calibration.first, frames, plane.start, rough), plane.recent)
        if not rough:
            plane.first_frames = None

    def _try_new_maps(self, since: int | None) -> None:
        """Try maps from the frames after this one. It is abrupt, and so may be corrupt."""
        if since is None:
            return
        recent = [pair for pair in self._plane.recent if pair[0].time >= since]
        frames = (arrival.raw() for arrival, _ in recent[1:] or recent)
        self._try(partial(self._calibration.again, frames, self._plane.start), recent)

    def _try(
        self, calibrate: Callable[[], Calibration], frames: Sequence[tuple[Arrival, FrameFit]]
    ) -> None:
        """Queue a trial behind the running one, in place of any that has not begun."""
        most_residual = self._plane.recalibration.most_residual
        self._plane.trials[1:] = [Trial(calibrate, frames, most_residual, self._setup)]

    def _judge_trials(self, wait: bool) -> list[Estimate]:
        """Adopt the maps of finished trials, and give the estimates that old methods leave behind.

        This is the one rule: new maps take over if the old ones are rough, or fit the newest frame
        worse.
        """
        plane, final = self._plane, []
        while plane.trials and (wait or plane.trials[0].is_done):
            candidate = plane.trials.pop(0).result()
            if candidate.is_better or not plane.settled:
                final += self._adopt(candidate)
            if self._setup.at_once:  # The next trial must not put the checks off for ever.
                self._check_fits()
        return final

    def _adopt(self, candidate: Candidate) -> list[Estimate]:
        plane, start = self._plane, candidate.fits[0].time
        redone = sum(owed.fit.time >= start for owed in self._owed)
        final = plane.method.finish(None, without=redone) if plane.method else []
        self._recalibrations += plane.settled is not None
        self._use(candidate.method)
        if self._setup.at_once:  # The old maps' misfits would raise false alarms.
            spiked = {time: fit for time, fit in plane.unchecked.items() if fit.spiked}
            plane.unchecked = {fit.time: fit for fit in candidate.fits} | spiked
        return final

    def _use(self, method: Method) -> None:
        plane = self._plane
        plane.method = method
        plane.preview = None
        if not (plane.settled or method.calibration.rough):
            plane.settled = method.calibration
            plane.check = ConsistencyCheck(self._receiver, method.calibration, self._warn)

    def _check_fits(self) -> None:
        plane = self._plane
        if plane.check:
            for time in sorted(plane.unchecked):
                plane.check.follow(plane.unchecked.pop(time))

    def _warn(self, message: str, frames: range | None = None) -> None:
        self._warnings.append(SliceWarning(self._setup.index, message, frames))

    def _timed(self, work: Callable[[], list[Estimate]]) -> list[Event]:
        """Do some work, and give its warnings and results. These share the time evenly."""
        start = perf_counter() - compile_seconds()
        # Overflow needs no warning: a result that is not finite is refused.
        with one_blas_thread(), np.errstate(all="ignore"):
            estimates = work()
        self._unbilled_seconds += max(perf_counter() - compile_seconds() - start, 0)
        results = [
            self._result(each, self._unbilled_seconds / len(estimates)) for each in estimates
        ]
        if results:
            self._unbilled_seconds = 0.0
        warnings, self._warnings = self._warnings, []
        return [*warnings, *results]

    def _result(self, estimate: Estimate, seconds: float) -> FrameResult:
        """Check the oldest step's final estimate against its data, and crop it to the FOV."""
        owed = self._owed.popleft()
        fit = owed.fit
        if fit.abrupt:  # A method that started at this frame cannot know.
            estimate = replace(estimate, abrupt=True, innovation=fit.innovation)
        if self._plane.method:
            self._plane.unchecked[fit.time] = FrameFit.of(fit.time, estimate, fit.hasty, fit.spiked)
        if not owed.provisional:
            self._check_fits()
        estimate = estimate.cropped(self._setup.image_shape or self._receiver.grid)
        marks = owed.samples, owed.frames, owed.provisional, owed.hurried
        return FrameResult(self._setup.index, fit.time, estimate, seconds, *marks)
