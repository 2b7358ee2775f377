"""What is left of the stream's own checks, which the collector now makes."""

from __future__ import annotations

from mri_kfcs.io.raw.readouts import Readout


class LabelWatch:
    """Passes readouts on unchanged."""

    def __init__(self, *_: object) -> None:
        pass

    def take(self, readout: Readout) -> Readout:
        return readout

    def finish(self, _: object) -> None:
        pass
