"""The settings of a reconstruction. None of them is a path, and none needs to be given."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from mri_kfcs.errors import SettingsError
from mri_kfcs.options.fields import check_options, option
from mri_kfcs.options.methods import DEFAULT_METHOD, TRAITS, methods_with, refusal, supports

PAPER_METHODS = methods_with("training")
METHODS = tuple(TRAITS)
# The settings that are on the data's own scale.
THRESHOLDS = "process_std", "cs_threshold", "addition_threshold", "deletion_threshold"
LEVELS = "noise_std", *THRESHOLDS, "tv_weight"


def _level(help: str, least: float = 0.0) -> Any:
    """A quantity on the data's own scale that is estimated unless it is given."""
    return option(float, None, help, limits=(least, math.inf), advanced=True)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to reconstruct. A value of None is estimated from the data."""

    method: str = option(str, DEFAULT_METHOD, "Reconstruction method.", choices=METHODS)
    preset: str = option(
        str, "best", "For kfcs: best quality, or fast for real time.", choices=("best", "fast")
    )
    smooth: bool = option(bool, False, "For kfcs: use later frames too. Better, but not causal.")
    solver: str = option(
        str, "bpdn", "Solver of the CS step.", choices=("bpdn", "dantzig"), advanced=True
    )
    wavelet: str = option(str, "db2", "An orthogonal PyWavelets wavelet.", advanced=True)
    levels: int = option(int, 3, "Levels of the wavelet transform.", limits=(1, 6), advanced=True)
    iterations: int | None = option(
        int, None, "Solver iterations in each pass over a frame.", limits=(1, 10_000), advanced=True
    )
    noise_std: float | None = _level(
        "Standard deviation σ of one complex k-space sample's noise.", 1e-30
    )
    signal_scale: float | None = _level("Root-mean-square pixel value of the images.", 1e-30)
    process_std: float | None = _level("Standard deviation σ_sys of the process noise.")
    cs_threshold: float | None = _level("Threshold λ of the CS step.")
    addition_threshold: float | None = _level("Size α at which a coefficient joins the support.")
    deletion_threshold: float | None = _level("Size α_del under which it leaves the support.")
    tv_weight: float | None = _level("For temporal-tv: weight λ of the total variation.", 1e-30)
    max_additions: int | None = option(
        int, None, "Most additions to the support in a frame.", limits=(0, math.inf), advanced=True
    )
    calibration_frames: int = option(
        int,
        8,
        "First frames that coil maps are estimated from, if there are no ACS lines.",
        limits=(1, 256),
        advanced=True,
    )
    virtual_coils: int | None = option(
        int, None, "Coils left after compression; 0 keeps all.", limits=(0, 256), advanced=True
    )
    corrections: bool = option(
        bool, True, "Learn the scanner's imperfections from the scan, and take them out."
    )
    fixed_maps: bool = option(bool, False, "Use --maps exactly as given, and do not refine them.")
    gradient_delays: str | None = option(
        str,
        None,
        "Of spokes or spirals, in samples: x,y,xy such as 0.8,1.2,0, or off. Else estimated.",
        advanced=True,
    )

    def given_delays(self) -> tuple[float, float, float]:
        """``gradient_delays`` as numbers. All three are needed, since 0,8 may be one number."""
        text = (self.gradient_delays or "off").strip().lower()
        try:
            values = [0.0] * 3 if text == "off" else [float(word) for word in text.split(",")]
        except ValueError:
            values = []
        if not (len(values) == 3 and all(abs(value) <= 20 for value in values)):
            raise SettingsError(
                f"--gradient-delays cannot be {self.gradient_delays!r}; give samples along x, y "
                "and xy, such as 0.8,1.2,0, or off"
            )
        return values[0], values[1], values[2]

    def __post_init__(self) -> None:
        check_options(self)
        self.given_delays()
        if self.smooth and not supports(self.method, "smooth"):
            raise SettingsError(refusal("--smooth", "smooth", self.method))
