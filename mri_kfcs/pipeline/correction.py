"""The filter's step on a frame from which the scanner's imperfections are first taken out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mri_kfcs.calibration.readouts import Readouts, is_among
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Measurement
from mri_kfcs.filters.kfcs.filter import Filter
from mri_kfcs.pipeline.model import MeasurementModel

# A frame is filtered again if gains would explain this share of its residual's power.
_WORTHWHILE = 0.015
# They are then refined in so many rounds with a stiff filter: time against what is left of them.
_ROUNDS = 3
# Factor on each round's step for lines, of whose gains the image has already taken up a part.
_OVERSHOOT = 1.7
# While no frame has gains, one in so many is tested: time against frames that go uncorrected.
_TEST_INTERVAL = 4


class Correction:
    """Fits the nuisance terms of ``calibration/readouts.py`` in turn with the image.

    Tones are fitted to the innovation, before the step. So are the gains of readouts that all pass
    through k = 0, where they must agree. But the innovation also holds all that is new in the body.
    So a spike must still stand out in the residual after the step, and other readouts' gains are
    fitted to that. The step is then made again.

    Args:
        model: The method's.
        make_stiff: Makes a filter that follows change reluctantly, and so leaves more of the gains
            in its residual. None if gains are not to be fitted to the residual.
        has_readouts: False if the frames' rows are no readouts, and so have no tones or gains.
    """

    def __init__(
        self, model: MeasurementModel, make_stiff: Callable[[], Filter] | None, has_readouts: bool
    ) -> None:
        self._has_readouts = has_readouts
        self._model = model
        self._make_stiff = make_stiff
        self._untested = _TEST_INTERVAL
        # The frequencies of the last frame's tones, and of those that the frame before had too.
        self._heard: tuple[float, ...] = ()
        self._known: list[float] = []

    def step(
        self, running: Filter, frame: Frame, measurement: Measurement, reliable: bool
    ) -> tuple[Frame, Estimate]:
        """Filter a frame, and give it as it was corrected, with its normalised estimate.

        Args:
            running: The filter, which is left with its state after the frame.
            frame: In the calibration's coils.
            measurement: That of the frame as it is.
            reliable: As for ``Filter.step``.
        """
        model, before = self._model, running.state

        def filtered(own: Readouts, by: Filter = running) -> Estimate:
            corrected = own.as_frame()
            by.state = before
            again = None if corrected is frame else model.measure(corrected)
            return by.step(again or measurement, reliable)

        def fitted(by: Filter = running) -> np.ndarray:
            assert by.state
            return model.expected(frame, by.state.image)

        readouts = Readouts.of(frame, model.grid, model.noise_std)
        expected = fitted() if before else np.zeros_like(readouts.values)
        readouts, suspects = readouts.without_tones(expected, self._known, self._has_readouts)
        self._known = [tone for tone in readouts.tones if is_among(tone, self._heard)]
        self._heard = readouts.tones
        central = self._has_readouts and readouts.pass_the_centre()
        if predicted := central and before is not None:
            readouts = readouts.divided_by(readouts.without(suspects, expected).gains(expected)[0])
        estimate = filtered(readouts)
        if suspects.any() and (spikes := suspects & readouts.outliers(fitted())).any():
            readouts = readouts.without(spikes, expected)
            estimate = filtered(readouts)

        self._untested += 1
        due = self._untested >= _TEST_INTERVAL and (estimate.abrupt or not predicted)
        if due and self._make_stiff:
            gains, explained = readouts.gains(fitted())
            if explained < _WORTHWHILE:
                self._untested = 0
            else:
                overshoot = 1 if central else _OVERSHOOT
                for _ in range(_ROUNDS):
                    readouts = readouts.divided_by(gains**overshoot)
                    filtered(readouts, self._stiff)
                    gains = readouts.gains(fitted(self._stiff))[0]
                readouts = readouts.divided_by(gains**overshoot)
                estimate = filtered(readouts)
        return readouts.as_frame(), replace(estimate, corrections=readouts.corrections())

    @cached_property
    def _stiff(self) -> Filter:
        assert self._make_stiff
        return self._make_stiff()
