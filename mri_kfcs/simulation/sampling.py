"""The options of a simulated acquisition."""

from __future__ import annotations

from dataclasses import dataclass

from mri_kfcs.options.fields import check_options, option

PATTERNS = ("variable-density", "golden", "interleaved", "points", "radial")


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How to acquire a fully sampled series."""

    pattern: str = option(str, PATTERNS[0], "Which samples each frame gets.", choices=PATTERNS)
    acceleration: float = option(float, 6.0, "Lines in all over lines a frame.", limits=(1, 4096))
    first_acceleration: float | None = option(
        float, None, "The first frame's acceleration, if it differs.", limits=(1, 4096)
    )
    centre_lines: int | None = option(
        int, None, "Central lines in every frame; 6 if they fit.", limits=(0, 4096)
    )
    coils: int = option(int, 8, "Receiver coils.", limits=(1, 128))
    snr: float = option(float, 30.0, "Image level over noise level, in dB.", limits=(-20, 300))
    seed: int = option(int, 0, "Seed of the sampling and the noise.", limits=(0, 2**31 - 1))

    def __post_init__(self) -> None:
        check_options(self)
