"""The default filter's constants. All are ratios: none depends on the data's scale or size."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mri_kfcs.options.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Tuning:
    # Conjugate-gradient steps in each pass. Each pass re-estimates the variances.
    passes: tuple[int, ...] = (9, 9, 9)
    # The same off the grid, where a step costs twice as much.
    off_grid_passes: tuple[int, ...] = (9, 9, 9)
    # How many of the later passes begin by estimating the motion, on the grid and off it.
    motion_passes: int = 1
    off_grid_motion_passes: int = 2
    # The passes of a start without a past: a longer first frame against a better one.
    start_passes: tuple[int, ...] = (7,) * 9
    # Shifted bases that share the update. Each costs time and removes blockiness. The passes take
    # these groups in turn, which costs nothing.
    shifts: tuple[tuple[tuple[int, int], ...], ...] = (((0, 0), (63, 63)), ((21, 42), (42, 21)))
    # Pixels over which the phase is taken to be smooth: noise in it against detail. 0: unused.
    phase_width: float = 1.35
    # How many σ a pixel must point against that phase to be taken for a step of π. 0: no steps.
    phase_steps: float = 3.0
    # And how many times the size of what lately turned round there: moving against still steps.
    restless: float = 10.0
    # Under this many σ, the plain smooth phase counts more than the one that allows for steps.
    lean: float = 5.0
    # Conjugate-gradient steps for the prediction's gain: time against following fast swings.
    gain_steps: int = 2
    # Earlier frames that a prediction draws on, and how much less alike than the last ones they may
    # be, in squared distance: time against what the past can give.
    recalled: int = 2
    recall_reach: float = 1.3
    # Whether to learn if phase moves with the tissue, or to take it as staying in place.
    moving_phase: bool = True
    # Share of a coefficient's energy given to each neighbour: steady variances against sharp ones.
    neighbour_share: float = 0.095
    # Share of the learned change variance kept each frame: steadiness against following new motion.
    memory: float = 0.4
    # Weight of the learned variance in the first and in later passes, and of this frame's change.
    learned_first: float = 2.0
    learned_later: float = 0.5
    change_weight: float = 0.55
    # The least change variance, in σ²: averaging away noise against following faint change.
    floor: float = 1.8
    # And more for samples that the last frame lacked, where the prediction is least sure.
    novel_floor: float = 1.7
    # σ is at least this many times the last frame's residual: robustness against fine detail.
    residual_weight: float = 1.05
    # σ is at least this share of the image's level, times the share of k-space that is missing.
    aliasing: float = 0.014
    # The first change variance, as a share of a coefficient's energy.
    first_change: float = 0.005
    # A coefficient's variance about zero, in its own energy. Less is sparser and smoother.
    spatial_slack: float = 4.0
    # Share of the last frame's motion that is expected to go on.
    momentum: float = 0.5
    # λ in deviations of the residual's correlations: false detections against missed ones.
    detection: float = 8.0
    # α_del in σ: a small support against following faint change.
    deletion: float = 1.0
    # Solver steps of CS on the residual: time in frames with a surprise against its full recovery.
    cs_iterations: int = 12
    # Share of the coils' energy given up for fewer of them in each column: time against unfolding.
    coil_loss: float = 3e-4
    # Factor on the error bars. With few iterations, less of the error shows in the update.
    doubt: float = 1.0

    def floor_at(self, novelty: float) -> float:
        return self.floor + self.novel_floor * novelty


PRESETS = {
    "best": Tuning(),
    "fast": Tuning(
        passes=(7, 4, 3),
        off_grid_passes=(5, 3, 3),
        off_grid_motion_passes=1,
        start_passes=(7,) * 5,
        shifts=(((0, 0),), ((63, 63),), ((21, 42),)),
        recalled=1,
        recall_reach=0.8,
        moving_phase=False,
        novel_floor=0.3,
        learned_first=3.0,
        change_weight=0.4,
        aliasing=0.022,  # A few steps do not converge under a smaller σ.
        spatial_slack=3.0,
        detection=16.0,
        cs_iterations=4,
        coil_loss=3e-3,
        doubt=1.05,
    ),
}


def tuning_for(settings: Settings) -> Tuning:
    tuning = PRESETS[settings.preset]
    if settings.iterations is None:
        return tuning
    passes, start = (
        (settings.iterations,) * len(each) for each in (tuning.passes, tuning.start_passes)
    )
    return replace(tuning, passes=passes, off_grid_passes=passes, start_passes=start)
