"""All that a caller has chosen for a reconstruction."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from mri_kfcs.data import Frame
from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.base import Extras
from mri_kfcs.filters.kfcs.composition import KFCS, departures
from mri_kfcs.operators.wavelet import filter_bank
from mri_kfcs.options.methods import DEFAULT_METHOD, TRAITS, not_frame_by_frame, refusal, supports
from mri_kfcs.options.settings import Settings

Wrapper = Callable[[Any, Frame], Any]


@dataclass(frozen=True, eq=False)
class RunConfig:
    """All that a caller has chosen. What is bound to fail is refused here, before any work.

    Attributes:
        settings: The options that every front end has.
        extras: The optional maps that each estimate is to have.
        parts: KF-CS's predictor, prior, change detector and constants.
        operator: ``operator(H, frame)`` gives the user's operator in place of H.
    """

    settings: Settings
    extras: Extras = field(default_factory=Extras)
    parts: KFCS = field(default_factory=KFCS)
    operator: Wrapper | None = None

    def __post_init__(self) -> None:
        method = self.settings.method
        filter_bank(self.settings.wavelet)
        if self.extras.uncertainty and not supports(method, "uncertainty"):
            raise SettingsError(refusal("--uncertainty", "uncertainty", method))
        if self.operator is not None and not supports(method, "operator"):
            raise SettingsError(refusal("operator", "operator", method))
        if self.operator is not None and not _is_function(self.operator):
            raise SettingsError(
                "operator must be a function of H and the frame; write lambda H, frame: H @ yours"
            )

    @classmethod
    def of(
        cls, settings: Settings, extras: Extras, method: str | KFCS | None, operator: Wrapper | None
    ) -> RunConfig:
        """Make one in which ``method``, a name or a KFCS, takes the place of the settings' own."""
        parts = method if isinstance(method, KFCS) else KFCS()
        return cls(replace(settings, **name_of(method)), extras, parts, operator)

    @property
    def joint(self) -> bool:
        """Whether the method takes all frames at once."""
        return TRAITS[self.settings.method].joint

    @property
    def is_portable(self) -> bool:
        """Whether it can go to worker processes.

        A user's parts and operator may be neither picklable nor made for a second thread, and
        estimates that carry their maps are too large to send.
        """
        return set(self.custom()) <= {"tuning"} and not self.extras.model

    def custom(self) -> dict[str, Any]:
        """Give, for the report, what the settings alone would not repeat."""
        name = getattr(self.operator, "__name__", type(self.operator).__name__)
        return departures(self.parts) | ({} if self.operator is None else {"operator": name})


def _never_cancelled() -> None:
    pass


@dataclass(frozen=True, eq=False)
class SeriesSetup:
    """What the reconstruction of one series is told, besides its frames and its calibration.

    Attributes:
        config: What the caller has chosen.
        index: The series' number, which its results and warnings carry as their slice.
        image_shape: (y, x), the central part of the grid that is kept, or None for all of it.
        gated: The frames are the phases of one heartbeat, so the last comes before the first.
        at_once: Every frame gets an image when it comes, also before there are coil maps.
        background: Runs calibrations while images go on coming. With None they are made inline,
            and the images do not depend on the machine's timing.
        check_cancelled: Called now and then during long work, which an exception from it ends.
    """

    config: RunConfig
    index: int = 0
    image_shape: tuple[int, int] | None = None
    gated: bool = False
    at_once: bool = False
    background: Executor | None = None
    check_cancelled: Callable[[], None] = _never_cancelled

    def __post_init__(self) -> None:
        if self.config.joint and (self.at_once or self.background):
            raise SettingsError(not_frame_by_frame(self.config.settings.method))


def name_of(method: str | KFCS | None) -> dict[str, Any]:
    """Give the change to the settings that a ``method`` argument makes."""
    if method is None:
        return {}
    return {"method": DEFAULT_METHOD if isinstance(method, KFCS) else method}


def _is_function(operator: Any) -> bool:
    """A PyLops operator can be called too."""
    return callable(operator) and not hasattr(operator, "rmatvec")
