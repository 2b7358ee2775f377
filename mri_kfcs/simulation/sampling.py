"""The options of a simulated acquisition."""

from __future__ import annotations

from dataclasses import dataclass

from mri_kfcs.errors import SettingsError
from mri_kfcs.options.fields import check_options, option

PATTERNS = ("variable-density", "golden", "interleaved", "points", "radial", "spiral", "tgrappa")
# The options that choose samples, which are all that can apply to measured k-space.
PATTERN_OPTIONS = ("pattern", "centre_lines", "seed")
MASK_OPTIONS = (*PATTERN_OPTIONS, "acceleration", "first_acceleration")
_SAMPLES = (-10, 10)


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The options of a simulated acquisition: sampling pattern, coils, noise and imperfections."""

    pattern: str = option(str, PATTERNS[0], "Which samples each frame gets.", choices=PATTERNS)
    acceleration: float = option(float, 6.0, "Lines in all over lines a frame.", limits=(1, 4096))
    first_acceleration: float | None = option(
        float, None, "The first frame's acceleration, if it differs.", limits=(1, 4096)
    )
    centre_lines: int | None = option(
        int,
        None,
        "Central lines in every frame; 6 if they fit, and none for tgrappa.",
        limits=(0, 4096),
    )
    coils: int = option(int, 8, "Receiver coils.", limits=(1, 128))
    snr: float = option(
        float,
        30.0,
        "The images' RMS over the noise's standard deviation, in dB.",
        limits=(-20, 300),
    )
    seed: int = option(int, 0, "Seed of the sampling and the noise.", limits=(0, 2**31 - 1))
    view: float = option(
        float,
        1.0,
        "The FOV's share of the series. The rest wraps in along y, or lies outside a radial image.",
        limits=(0.5, 1),
        alias="fov",
    )
    true_maps: bool | None = option(
        bool, None, "Give the true coil maps, as is done where --fov is 1 and the coils are still."
    )
    fat_phase: float = option(float, 0.0, "Radians added to the phase of fat.", limits=(-7, 7))
    phase_swing: float = option(
        float, 0.0, "Radians by which the phase swings with each breath.", limits=(0, 7)
    )
    breath_frames: float = option(
        float, 90.0, "Frames a breath, for that swing and for --coil-motion.", limits=(2, 1e6)
    )
    phase_drift: float = option(
        float, 0.0, "Radians a frame by which the phase drifts.", limits=(-4, 4)
    )
    noise_correlation: float = option(
        float, 0.0, "Correlation of the noise of neighbouring coils.", limits=(0, 0.95)
    )
    delay_x: float = option(
        float, 0.0, "Spokes and arms: gradient delay in x, in samples.", limits=_SAMPLES
    )
    delay_y: float = option(float, 0.0, "The gradient delay in y.", limits=_SAMPLES)
    delay_xy: float = option(float, 0.0, "The delays' cross term.", limits=_SAMPLES)
    off_resonance: float = option(
        float, 0.0, "Spokes and arms: Hz at the peak of a smooth field map.", limits=(-2000, 2000)
    )
    eddy_phase: float = option(
        float, 0.0, "Radians, at most, that eddy currents add to a readout.", limits=(0, 7)
    )
    recovery: float = option(
        float, 0.0, "Share of the signal that a frame's first readout still lacks.", limits=(0, 1)
    )
    interference: float = option(
        float, 0.0, "A tone's amplitude, over the noise's standard deviation.", limits=(0, 1e6)
    )
    noisy_channel: float = option(
        float, 1.0, "Factor on the first coil's noise, after the noise scan.", limits=(1, 1e6)
    )
    spike_rate: float = option(float, 0.0, "Spikes a frame, at random.", limits=(0, 1000))
    spike_frame: int | None = option(
        int, None, "The frame, counted from 0, in which one sample has a spike.", limits=(0, 2**31)
    )
    spike_size: float = option(
        float, 1.0, "The largest spike, over the frame's strongest sample.", limits=(0, 1e6)
    )
    subframes: int = option(
        int,
        1,
        "Images of the series that make one frame. Its readouts see one after another.",
        limits=(1, 4096),
    )
    loop_coils: bool = option(bool, False, "Make the coils wire loops close to the body.")
    loop_gap: float = option(
        float, 15.0, "Millimetres from the body to those loops.", limits=(0.1, 1000)
    )
    coil_motion: float = option(
        float,
        0.0,
        "Millimetres by which the anterior loops rise with each breath.",
        limits=(0, 1000),
    )
    transient: bool = option(
        bool, False, "Start balanced SSFP from equilibrium, so that it approaches steady state."
    )
    flip_angle: float = option(float, 50.0, "Degrees, for that transient.", limits=(1, 120))

    @property
    def is_cartesian(self) -> bool:
        """Whether the pattern is one of lines or points, and not of spokes or spiral arms."""
        return self.pattern not in ("radial", "spiral")

    def __post_init__(self) -> None:
        check_options(self)
        if self.is_cartesian and (
            self.delay_x or self.delay_y or self.delay_xy or self.off_resonance
        ):
            raise SettingsError(
                "gradient delays and off-resonance are simulated for spokes and arms; add "
                "--pattern radial or --pattern spiral"
            )
        if not self.loop_coils and (self.coil_motion or self.loop_gap != Sampling.loop_gap):
            raise SettingsError("--coil-motion and --loop-gap are for wire loops; add --loop-coils")
        if not self.transient and self.flip_angle != Sampling.flip_angle:
            raise SettingsError("--flip-angle shapes the approach to steady state; add --transient")
        if self.pattern == "tgrappa" and (
            self.acceleration % 1 or (self.first_acceleration or 0) % 1
        ):
            raise SettingsError("tgrappa measures every so many lines; give a whole acceleration")
