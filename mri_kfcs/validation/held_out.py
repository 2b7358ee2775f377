"""The error with which each method predicts readouts that it was not given: cross-validation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.calibration.coils import mix_coils
from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.validation.holding import Holding, hold_out
from mri_kfcs.validation.noise import Noise
from mri_kfcs.validation.runner import Outcome, Runner, UnsuitableError
from mri_kfcs.validation.samples import part_of, values_of

# Two methods are told apart if their frames' errors differ by so many standard errors.
_CLEAR = 2.0


def held_out_test(runner: Runner, noise: Noise, share: float) -> Outcome:
    """‖y − H z‖ / ‖y‖ over the held-out samples y, beside what their own noise would leave.

    z is the method's image on its whole grid, and H has the maps that it had at that frame. So
    wrong maps count as errors. The norm is taken in the whitened and compressed coils, with
    density compensation.
    """
    scan, settings = runner.scan, next(iter(runner.configs.values())).settings
    estimates_maps = scan.load_maps is None and scan.coils > 1
    holding = hold_out(scan, share, settings.calibration_frames * estimates_maps)

    def kept(time: int, frame: Frame) -> Frame:
        return part_of(frame, ~holding.chosen[time]) if frame.samples else frame

    def note(sums: np.ndarray, time: int, estimate: Estimate) -> None:
        if holding.chosen[time].any() and isinstance(estimate, ModelledEstimate):
            sums[:, time] = _energies(
                scan.load_frame(0, time), holding.chosen[time], estimate, noise
            )

    tables = {label: np.zeros((3, scan.frames)) for label in runner.configs}
    for label, sums in tables.items():
        runner.run(label, kept, partial(note, sums))
    if not all(sums[2].any() for sums in tables.values()):
        raise UnsuitableError("the readouts that can be spared are all zero")
    return Outcome(_figures(tables, holding, noise))


def _energies(
    frame: Frame, chosen: np.ndarray, model: ModelledEstimate, noise: Noise
) -> list[float]:
    """Of the frame's held-out samples: the prediction's error, their noise, and themselves."""
    assert model.calibration
    held, mix = part_of(frame, chosen), model.calibration.mix
    values, factor = values_of(held), noise.of_frame(frame)
    if mix is not None:
        values, factor = mix_coils(mix, values), mix @ factor
    weights = np.ones(held.samples)
    if frame.trajectory is not None:
        density = NonCartesianEncoding(model.maps, frame.trajectory).sample_density()
        weights /= density.reshape(len(chosen), -1)[chosen].ravel()
    error, signal = (
        float((abs(each).astype(float) ** 2).sum(axis=0) @ weights)
        for each in (values - model.predicted(held), values)
    )
    return [error, float(np.linalg.norm(factor) ** 2 * weights.sum()), signal]


def _figures(tables: dict[str, np.ndarray], holding: Holding, noise: Noise) -> dict[str, Any]:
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
        "readouts": holding.readouts,
        "readouts_held_out": holding.held,
        "noise_alone": _relative(floor.sum(), signal.sum()),
        "noise_alone_per_frame": list(map(_relative, floor, signal)),
        "noise_from": noise.source,
        "never_measured": holding.never_measured,
        "fixed_sampling": holding.fixed,
        "frames_share_readouts": holding.shared,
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
