"""Every constant of the default filter and its smoother, with its unit and what it trades.

σ is the noise's standard deviation. Images are normalised to a root-mean-square value near 1, which
is the unit "level". None of the constants depends on the data's scale.
"""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from mri_kfcs.errors import SettingsError
from mri_kfcs.options.fields import suggest
from mri_kfcs.options.settings import Settings

Shifts = tuple[tuple[int, int], ...]
Part = TypeVar("Part")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The constants, with the values of the preset best."""

    # THE UPDATE
    # Iterations of conjugate gradients in each pass. Each pass re-estimates the variances.
    passes: tuple[int, ...] = (7, 5, 5)
    # The same for non-Cartesian frames, where an iteration costs twice as much.
    non_cartesian_passes: tuple[int, ...] = (7, 6, 6)
    # The same for a frame without a past: a longer first frame against a better one.
    start_passes: tuple[int, ...] = (7,) * 9
    # A pass goes on, up to so many times its iterations, while each lowers the objective by more
    # than this share of the noise's energy: time against badly conditioned frames.
    overtime: float = 4.0
    start_overtime: float = 5.0
    least_decrease: float = 2e-3
    # Passes that begin by re-linearising the prediction: time against following motion.
    motion_passes: int = 1
    non_cartesian_motion_passes: int = 2
    # Pixels. The shifts of the wavelet basis that share a pass cost time and remove blockiness. The
    # passes take these groups in turn, which costs nothing.
    shifts: tuple[Shifts, ...] = (((0, 0), (63, 63)), ((21, 42), (42, 21)))
    # Share of full sampling that is added to each band's, so that no band is stepped without bound.
    least_coverage: float = 0.07
    # The same in the posterior variance, since coil maps tell something of unsampled lines.
    least_information: float = 0.021
    # Share of the maps' energy that geometric coil compression gives up: time against unfolding.
    coil_loss: float = 3e-4

    # THE NOISE
    # σ is at least this many times the last frame's residual: robustness against fine detail.
    residual_weight: float = 1.05
    # σ is at least this many levels, times the share of k-space that is missing.
    aliasing: float = 0.014

    # THE PROCESS NOISE
    # Share of a coefficient's energy given to each neighbour: steady variances against sharp ones.
    neighbour_share: float = 0.095
    # Share of the process noise variance kept each frame: steadiness against following new motion.
    process_memory: float = 0.4
    # Factors on that variance in the first and in later passes, and on this frame's change so far.
    process_weight_first: float = 1.5
    process_weight_later: float = 0.3
    change_weight: float = 0.55
    # σ². The least variance about the prediction: averaging noise against following faint change.
    floor: float = 0.5
    # Factor on that for each coarser level of the wavelet, where noise matters less.
    floor_growth: float = 2.0
    # σ². No variance is larger, or errors of the model would pass into badly measured directions.
    variance_ceiling: float = 800.0
    # Share of the other coefficients' variance that aliases into each, despite the coils.
    alias_weight: float = 0.25
    # The first process noise variance, as a share of a coefficient's energy.
    first_change: float = 0.005
    # σ. The paper's α_del: a small support against following faint change.
    deletion: float = 1.0

    # THE SPATIAL PRIOR
    # A coefficient's variance about zero, in its own energy. Less is sparser and smoother.
    spatial_slack: float = 4.0
    # The same in a frame without a past, and its least variance there in σ².
    start_slack: float = 0.6
    start_floor: float = 0.3
    # Levels. The σ from which such a frame's passes come down.
    start_noise: float = 0.3
    # Its last passes, which take a reference phase out.
    start_phased_passes: int = 4
    # Pixels over which the phase is taken to be smooth: noise in it against detail. 0: unused.
    phase_width: float = 1.2
    # σ by which a pixel must point against that phase to be taken for a step of π. 0: no steps.
    phase_steps: float = 3.0
    # And how many times the size of what lately changed sign there: moving against still steps.
    reversal_weight: float = 10.0
    # Pixels over which changes of sign are averaged, and the share of them kept each frame.
    reversal_width: float = 1.5
    reversal_memory: float = 0.8
    # σ under which the plain smooth phase counts more than the one that allows for steps.
    plain_phase_below: float = 5.0

    # CS ON THE RESIDUAL
    # λ in standard deviations of the residual's correlations: false detections against missed ones.
    detection: float = 8.0
    # Solver iterations: time in frames with a surprise against its full recovery.
    cs_iterations: int = 12

    # THE LEAST-SQUARES STEP ON THE SUPPORT
    # Iterations: time against the full size of a small change. 0: no such step.
    debias_iterations: int = 2
    # A coefficient's variance in it, as a factor on the energy of its change above the threshold.
    debias_weight: float = 16.0
    # The step's most length, as a share of the image's: the size of small changes against noise.
    most_debiasing: float = 0.01

    # THE COIL MAPS
    # The fewest frames from one refinement of estimated coil maps to the next. 0: they stay.
    map_interval: int = 4

    # OPTICAL FLOW, whose pixels are those of the half-size image
    # Share of the last frame's motion that is expected to go on.
    momentum: float = 0.5
    # Pixels over which the flow is taken to be constant: steadiness against detail.
    flow_window: float = 2.5
    # Squared contrast a pixel, in the image's mean square, under which a place counts as still.
    flow_stiffness: float = 4e-3
    # Share of its earlier flow that a place without contrast keeps.
    flow_cohesion: float = 0.8
    # Pixels a frame that nothing exceeds.
    fastest_flow: float = 10.0
    # Frames from one test of whether phase moves with the tissue to the next. 0: it stays in place.
    phase_motion_interval: int = 3
    # Share of the earlier tests that is kept at each.
    phase_motion_memory: float = 0.7
    # The flow is found on an image whose phase stood still, which hides this factor of its motion.
    phase_motion_factor: float = 2.5

    # THE SMOOTH COMPLEX GAIN ON THE PREDICTION
    # Iterations of conjugate gradients: time against following fast swings. 0: no gain.
    gain_steps: int = 2
    # Degree of the polynomial: room for a breath's field against fitting real change.
    gain_degree: int = 2
    # A change of size under this share is left out. Shrinkage alone leaves as much, and undoing it
    # in every frame would blow up what is never measured.
    steady_gain: float = 0.03
    # Share of the image's energy that keeps the gain near 1 where the samples tell little of it.
    gain_ridge: float = 1e-3

    # RECALL OF EARLIER FRAMES
    # Frames that are remembered: memory, at 8 bytes a pixel each, against the states that it holds.
    history_frames: int = 96
    # Frames that a prediction draws on: time against what the past can give.
    recalled: int = 2
    # They may be this many times as far from this frame as the last ones are, in squared distance.
    recall_reach: float = 1.3
    # Frames nearer in time than this share their errors, so only one of them is of use.
    recall_apart: int = 4
    # Pixels a side of the blocks that share one phase, as a recalled image is given this frame's.
    recall_phase_block: int = 4
    # Pixels over which a recalled image's agreement with this frame is judged.
    agreement_width: float = 3.0
    # It counts in full where its squared error is at most this many times the prediction's.
    recall_tolerance: float = 2.0
    # Pixels. Coarser detail is recalled only as far as this frame's own estimate bears it out about
    # there: what happened only once against what the past can give. 0: all is recalled.
    spot_width: float = 0.6
    # Pixels over which that is judged, and the share that the estimate must show for all to count.
    spot_window: float = 4.0
    spot_share: float = 0.5
    # σ². Only agreement beyond this counts, so coarse detail is recalled after large motion.
    spot_noise: float = 10.0
    # The most weight of a recalled image, in its even share.
    most_recall_weight: float = 1.5

    # THE CHANGE DETECTOR
    # An innovation this many times the recent peak is abrupt: false alarms against slow recovery.
    jump: float = 2.5
    # No smaller share of the image is abrupt, however still the past was. Heartbeats stay under it.
    least_jump: float = 0.15
    # A larger share is abrupt in any case: such a past is worse than none.
    most_jump: float = 0.35
    # Share of the peak that is left a frame later. It should outlast the pause between two beats.
    peak_memory: float = 0.95
    # Factor on the limit after a jump, so that lasting change becomes the normal.
    limit_growth: float = 1.2
    # Frames after which a line that was not measured is expected to surprise.
    line_memory: int = 24
    # σ. A frame that leaves more unexplained may be corrupt.
    suspect_residual: float = 1.5

    # THE ERROR BARS
    # Factor on them. With few iterations, less of the error shows in the update.
    error_factor: float = 1.0
    # Factors on the variance of the change that is not sampled, where it happens and round about.
    error_of_change: float = 0.3
    error_near_change: float = 0.8
    # Factor on the filter's own posterior variance.
    error_of_posterior: float = 1.0
    # Factor on the finest detail's energy: edges are what wrong maps and missing k-space blur.
    error_of_detail: float = 0.02
    # Share of the coefficients' energy that is in doubt in a frame without a past.
    error_without_past: float = 0.05
    # Pixels over which a coefficient's error spreads, and over which that of a change does.
    error_width: float = 1.0
    error_near_width: float = 4.0
    # Share of the filters' variance that the smoother leaves, and the factor on its own step's.
    smoothed_error: float = 0.42
    error_of_smoothing_step: float = 12.0

    # THE SMOOTHER
    # Frames given out at a time, and later ones that are seen first: memory against repeated work.
    window: int = 32
    overlap: int = 8
    # Factor on the spatial prior's variance, since each further run shrinks the same images again.
    smoothing_slack: float = 2.0
    # Pixels over which the two filters' variances are averaged before they weigh them.
    blend_width: float = 3.0
    # The correlation of the two filters' errors, which share the frame's own data.
    blend_correlation: float = 0.9
    # A scan is a loop if its ends are at most this many times as far apart as most neighbours are,
    # and at most this share of the way that it has gone: contrast that stays is no return.
    loop_gap: float = 1.5
    loop_return: float = 0.5
    # Frames.
    shortest_loop: int = 6
    # The share of the sweep's step that is taken. The neighbours already hold this frame's noise,
    # so a whole step would count it twice.
    sweep_step: float = 0.7
    # Factor on the filter's posterior variance, which stands for the neighbours' errors.
    sweep_carried: float = 0.5
    # In the sweep, these take the place of the filter's constants of the same names.
    sweep_iterations: int = 10
    sweep_shifts: Shifts = ((0, 0), (63, 63), (21, 42), (42, 21))
    sweep_change_weight: float = 0.6
    sweep_recalled: int = 3
    sweep_floor: float = 0.2


# Names of earlier releases that are still taken, and have no effect.
_RETIRED = {
    "trial_interval": 0,
    "least_new_share": 0.0,
    "held_out_folds": 0,
    "trial_rate": 0.0,
    "trial_rounds": 0.0,
    "least_trial_effect": 0.0,
    "ceiling_lift": 0.0,
}

PRESETS = {
    "best": Tuning(),
    "fast": Tuning(
        passes=(7, 4, 3),
        non_cartesian_passes=(5, 3, 3),
        non_cartesian_motion_passes=1,
        start_passes=(7,) * 6,
        start_phased_passes=2,
        shifts=(((0, 0),), ((63, 63),), ((21, 42),)),
        recalled=1,
        recall_reach=0.8,
        phase_motion_interval=0,
        floor=0.3,
        overtime=1.0,
        start_overtime=4.0,
        debias_iterations=0,
        map_interval=8,
        process_weight_first=3.0,
        change_weight=0.4,
        aliasing=0.022,  # A few steps do not converge under a smaller σ.
        spatial_slack=3.0,
        detection=16.0,
        cs_iterations=4,
        coil_loss=3e-3,
        error_factor=1.05,
    ),
}
# Changes to either preset for a live series, where no frame may take much longer than another.
LIVE = {
    "start_passes": (4, 4, 4),
    "start_phased_passes": 1,
    "start_overtime": 1.0,
}
# And further for a live frame that would be late: one pass, so neither optical flow nor recall.
HURRIED = {
    "passes": (5,),
    "non_cartesian_passes": (5,),
    "start_passes": (3, 3),
    "overtime": 1.0,
    "cs_iterations": 2,
    "debias_iterations": 0,
}
# For the rounds that fit the readouts' gains: quick passes, which take little of them for change.
STIFF = {
    "passes": (4, 4),
    "overtime": 1.0,
    "change_weight": 0.1,
    "process_weight_later": 0.1,
    "variance_ceiling": 60.0,
    "debias_iterations": 0,
}


class Tuned:
    """A built-in part of the filter, which is handed the constants when a run starts."""

    _tuning = PRESETS["best"]


def with_tuning(part: Part, tuning: Tuning) -> Part:
    """Give a built-in part as a copy that has these constants, and any other part as it is."""
    if isinstance(part, Tuned):
        part = copy.copy(part)
        part._tuning = tuning
    return part


def tuning_for(settings: Settings, changes: Mapping[str, Any]) -> Tuning:
    """Give the preset's constants, with the settings' iterations and then these ``changes``."""
    tuning = PRESETS[settings.preset]
    if count := settings.iterations:
        tuning = replace(
            tuning,
            passes=(count,) * len(tuning.passes),
            non_cartesian_passes=(count,) * len(tuning.non_cartesian_passes),
            start_passes=(count,) * len(tuning.start_passes),
            sweep_iterations=count,
            overtime=1.0,
        )
    return replace(tuning, **{name: v for name, v in changes.items() if name not in _RETIRED})


def checked(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Give a user's changes in the constants' own types. Refuse an unknown name or unfit value."""
    defaults = {each.name: each.default for each in fields(Tuning)} | _RETIRED
    typed = {}
    for name, value in changes.items():
        if name not in defaults:
            raise SettingsError(f"there is no constant {name!r}; {suggest(str(name), defaults)}")
        try:
            typed[name] = _like(defaults[name], value)
        except (TypeError, ValueError):
            raise SettingsError(
                f"{name} cannot be {value!r:.60}; give nothing negative, "
                f"in the form of its default {defaults[name]}"
            ) from None
    return typed


def _like(default: Any, value: Any) -> Any:
    if isinstance(default, tuple):
        if not len(value):
            raise ValueError
        return tuple(_like(default[0], each) for each in value)
    family = numbers.Integral if isinstance(default, int) else numbers.Real
    number: Any = value
    if not (isinstance(value, family) and 0 <= number < math.inf):
        raise ValueError
    return type(default)(value)
