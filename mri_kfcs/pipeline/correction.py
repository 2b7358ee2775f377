"""The filter's step on a frame from which the scanner's imperfections are first taken out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs.calibration.readouts import Readouts
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Measurement
from mri_kfcs.filters.kfcs.filter import Filter
from mri_kfcs.pipeline.model import MeasurementModel

# A frame is filtered again while new gains explain this share of its residual's power, but at most
# so many times: time against what is left of them.
_WORTHWHILE = 0.01
_MOST_ROUNDS = 3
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
    """

    def __init__(self, model: MeasurementModel) -> None:
        self._model = model
        self._untested = _TEST_INTERVAL

    def step(
        self, running: Filter, frame: Frame, measurement: Measurement, reliable: bool, repeat: bool
    ) -> tuple[Frame, Estimate]:
        """Filter a frame, and give it as it was corrected, with its normalised estimate.

        Args:
            running: The filter, which is left with its state after the frame.
            frame: In the calibration's coils.
            measurement: That of the frame as it is.
            reliable: As for ``Filter.step``.
            repeat: Whether there is time to filter it more than once.
        """
        model, before = self._model, running.state
        readouts = Readouts.of(frame, model.grid, model.noise_std)
        expected = model.expected(frame, before.image) if before else np.zeros_like(readouts.values)
        quiet, suspects = readouts.without_tones(expected)
        central = quiet.pass_the_centre()
        predictable = central and before is not None

        def filtered(gains: np.ndarray | None) -> tuple[Readouts, Estimate]:
            own = quiet if gains is None else quiet.with_gains(gains)
            corrected = own.as_frame()
            running.state = before
            again = None if corrected is frame else model.measure(corrected)
            return own, running.step(again or measurement, reliable)

        def fitted() -> np.ndarray:
            assert running.state
            return model.expected(frame, running.state.image)

        gains = quiet.without(suspects, expected).gains(expected)[0] if predictable else None
        readouts, estimate = filtered(gains)
        if suspects.any() and (spikes := suspects & readouts.outliers(fitted())).any():
            quiet = quiet.without(spikes, expected)
            readouts, estimate = filtered(gains)
        self._untested += 1
        if repeat and self._untested >= _TEST_INTERVAL and (estimate.abrupt or not predictable):
            for _ in range(_MOST_ROUNDS):
                step, explained = readouts.gains(fitted())
                if explained < _WORTHWHILE:
                    break
                gains = step ** (1 if central else _OVERSHOOT) * (1 if gains is None else gains)
                readouts, estimate = filtered(gains)
            if gains is None:
                self._untested = 0
        tones = readouts.corrections.interference / model.noise_std
        found = replace(readouts.corrections, interference=tones)
        return readouts.as_frame(), replace(estimate, corrections=found)
