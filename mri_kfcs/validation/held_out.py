"""The error with which each method predicts readouts that it was not given: cross-validation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.calibration.coils import mix_coils
from mri_kfcs.calibration.constants import SELF_CALIBRATING_LINES
from mri_kfcs.calibration.receiver import central_lines
from mri_kfcs.data import Frame, Scan, separate_reference
from mri_kfcs.filters.base import Estimate
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.validation.pseudo_replicas import ReceiverNoise
from mri_kfcs.validation.runner import Evidence, Runner, UnsuitableError, part_of, values_of

# Two methods are told apart if their frames' errors differ by so many standard errors.
_CLEAR = 2.0
# A frame with fewer readouts keeps them all: to lose one would make it another problem.
_LEAST_READOUTS = 4
# The figure would be mere chance with fewer held-out readouts in all.
_LEAST_HELD = 4
# The lines so near the centre always stay, since a frame without them has no contrast.
_CORE = 1
# Of the lines, at most this share to each side of the centre counts as ACS lines.
_WIDEST_BAND = 1 / 8
# Lines fill this share of their span. The rest allows for samples that happen to be zero.
_WHOLE_LINE = 0.9


@dataclass(frozen=True, eq=False)
class HoldOutMask:
    """Which samples of a slice are held out, and what in its sampling limits the test.

    chosen: for each frame, a bool (y, x) if it is Cartesian, or else a bool (readout,).
    held, readouts: how many readouts are held out, and of how many in all.
    never_measured: the share of a Cartesian grid that no frame has.
    fixed: all frames have the same samples. shared: neighbouring frames have the very same values.
    """

    chosen: list[np.ndarray]
    held: int
    readouts: int
    never_measured: float | None
    fixed: bool
    shared: bool


def held_out_test(runner: Runner, noise: ReceiverNoise, share: float) -> Evidence:
    """Hide a ``share`` of the readouts from each method, and measure how well it predicts them.

    The error is ‖y − H z‖ / ‖y‖ over the held-out samples y, and is given beside what their own
    noise would leave.

    z is the method's image on its whole grid, and H has the maps that it had at that frame. So
    wrong maps count as errors. The norm is taken in the whitened and compressed coils, with
    density compensation.
    """
    scan = runner.scan
    estimates_maps = scan.load_maps is None and scan.coils > 1
    mask = hold_out(scan, share, runner.settings.calibration_frames * estimates_maps)

    def kept(time: int, frame: Frame) -> Frame:
        return part_of(frame, ~mask.chosen[time]) if frame.samples else frame

    def add_errors(sums: np.ndarray, time: int, estimate: Estimate) -> None:
        if mask.chosen[time].any() and isinstance(estimate, ModelledEstimate):
            sums[:, time] = _energies(scan.load_frame(0, time), mask.chosen[time], estimate, noise)

    tables = {label: np.zeros((3, scan.frames)) for label in runner.configs}
    for label, sums in tables.items():
        runner.run(label, kept, partial(add_errors, sums))
    if not all(sums[2].any() for sums in tables.values()):
        raise UnsuitableError("the readouts that can be spared are all zero")
    return Evidence(_figures(tables, mask, noise))


def _energies(
    frame: Frame, chosen: np.ndarray, model: ModelledEstimate, noise: ReceiverNoise
) -> list[float]:
    """Of the frame's held-out samples: the prediction's error, their noise, and themselves."""
    assert model.calibration
    held = part_of(frame, chosen)
    mix = model.calibration.mix
    values = values_of(held)
    factor = noise.of_frame(frame)
    if mix is not None:
        values = mix_coils(mix, values)
        factor = mix @ factor
    weights = np.ones(held.samples)
    if frame.trajectory is not None:
        density = NonCartesianEncoding(model.maps, frame.trajectory).sample_density()
        weights /= density.reshape(len(chosen), -1)[chosen].ravel()
    error, signal = (
        float((abs(each).astype(float) ** 2).sum(axis=0) @ weights)
        for each in (values - model.predicted(held), values)
    )
    return [error, float(np.linalg.norm(factor) ** 2 * weights.sum()), signal]


def _figures(
    tables: dict[str, np.ndarray], mask: HoldOutMask, noise: ReceiverNoise
) -> dict[str, Any]:
    errors = {label: _relative(sums[0].sum(), sums[2].sum()) for label, sums in tables.items()}
    best = min(errors, key=lambda label: errors[label] or 0)
    _, floor, signal = tables[best]
    methods = {
        label: {
            "error": errors[label],
            "per_frame": list(map(_relative, sums[0], sums[2])),
            "clearly_behind": _is_clear((sums[0] - tables[best][0])[signal > 0]),
        }
        for label, sums in tables.items()
    }
    return {
        "readouts": mask.readouts,
        "readouts_held_out": mask.held,
        "noise_alone": _relative(floor.sum(), signal.sum()),
        "noise_alone_per_frame": list(map(_relative, floor, signal)),
        "noise_from": noise.source,
        "never_measured": mask.never_measured,
        "fixed_sampling": mask.fixed,
        "frames_share_readouts": mask.shared,
        "best": best,
        "methods": methods,
    }


def _relative(energy: float, signal: float) -> float | None:
    return float((energy / signal) ** 0.5) if signal else None


def _is_clear(differences: np.ndarray) -> bool:
    """Whether the frames' paired differences are above zero by more than chance.

    It is Wilcoxon's signed-rank statistic, since a few strong readouts would swamp a mean.
    """
    count = len(differences)
    ranks = abs(differences).argsort().argsort() + 1
    spread = (count * (count + 1) * (2 * count + 1) / 6) ** 0.5
    return bool(np.sign(differences) @ ranks > _CLEAR * spread)


def hold_out(scan: Scan, share: float, calibration_frames: int) -> HoldOutMask:
    """Choose that share of a slice's readouts, evenly over time and at random over k-space.

    The centre of k-space and the ACS lines stay. In the first ``calibration_frames``, so do all the
    lines that coil maps are estimated from.
    """
    lots = np.random.default_rng(0)
    chosen = []
    measured = np.zeros(scan.grid, bool)
    due = 0.5
    held = 0
    total = 0
    fixed = True
    shared = False
    seen = 0
    last: Frame | None = None
    for frame in scan.frames_of(0):
        readouts, eligible = _readouts(frame, seen < calibration_frames)
        count = int(readouts.max(initial=-1)) + 1
        picked = []
        if count >= _LEAST_READOUTS and len(eligible):
            wanted, due = divmod(due + share * count, 1)
            strata = min(int(wanted), (len(eligible) + 1) // 2)
            picked = list(map(lots.choice, np.array_split(eligible, strata))) if strata else []
        chosen.append(np.isin(readouts, picked))
        held = held + len(picked)
        total = total + count
        if frame.samples:
            measured |= False if frame.mask is None else frame.mask
            fixed &= last is None or _same_sampling(frame, last)
            shared |= last is not None and _share_values(frame, last)
            last = frame
            seen = seen + 1
    if held < _LEAST_HELD or last is None:
        raise UnsuitableError(
            f"only {held} of its {total} readouts can be spared, which is too few; raise "
            f"--held-out, if frames have {_LEAST_READOUTS} readouts or more, and some of them lie "
            "away from the centre of k-space"
        )
    unseen = None if last.mask is None else 1 - float(measured.mean())
    return HoldOutMask(chosen, held, total, unseen, fixed and seen > 1, shared)


def _readouts(frame: Frame, calibrating: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's readout as a number from 0, or −1; and the numbers that may be held out.

    A mask is made of lines along x, or along y if it was stored transposed. Any other is a plane of
    a 3-D scan, in which each point is a readout.
    """
    if frame.mask is None:
        spokes = np.arange(frame.kspace.shape[1] if frame.samples else 0)
        return spokes, spokes
    mask = frame.mask
    ny, nx = mask.shape
    down, across = abs(np.indices(mask.shape) - np.array([ny // 2, nx // 2])[:, None, None])
    upright = mask
    if _is_of_rows(mask):
        numbers = np.cumsum(mask.any(axis=1))[:, None]
        distance = down
    elif _is_of_rows(mask.T):
        numbers = np.cumsum(mask.any(axis=0))[None]
        distance = across
        upright = mask.T
    else:
        numbers = np.cumsum(mask).reshape(ny, nx)
        distance = np.maximum(down, across)
    band = min(SELF_CALIBRATING_LINES // 2, int(_WIDEST_BAND * len(upright)))
    stay = distance <= max(_CORE, band if calibrating else min(central_lines(upright) // 2, band))
    if frame.calibration is not None and separate_reference(frame) is None:
        stay |= np.asarray(frame.calibration.mask)
    readouts = np.where(mask, numbers - 1, -1)
    return readouts, np.setdiff1d(readouts[mask], readouts[stay])


def _is_of_rows(mask: np.ndarray) -> bool:
    """Whether the rows that have samples all have nearly the same unbroken run of them."""
    columns = np.flatnonzero(mask.any(axis=0))
    span = int(np.ptp(columns)) + 1 if len(columns) else 0
    return bool(mask.sum() >= _WHOLE_LINE * span * mask.any(axis=1).sum())


def _same_sampling(frame: Frame, other: Frame) -> bool:
    if frame.mask is None:
        return np.array_equal(np.asarray(frame.trajectory), np.asarray(other.trajectory))
    return np.array_equal(frame.mask, np.asarray(other.mask))


def _share_values(frame: Frame, other: Frame) -> bool:
    """Whether a readout of one is also the other's, as after view sharing on the scanner."""
    own, theirs = ({row.tobytes() for row in f.kspace[0] if row.any()} for f in (frame, other))
    return not own.isdisjoint(theirs)
