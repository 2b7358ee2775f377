"""How good the images are."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import peers
from benchmarks.common import (
    MODES,
    SETTLING,
    acquire,
    decibels,
    first,
    milliseconds,
    resized,
    row,
    titles,
)
from mri_kfcs import reconstruct
from mri_kfcs.filters.kfcs import tuning

PARTS = {
    "nothing": {},
    "separate variances in and out of phase": {"phase_width": 0},
    "motion compensation": {"motion_passes": 0},
    "motion's momentum": {"momentum": 0},
    "the second, shifted basis": {"shifts": ((0, 0),)},
    "spatial sparsity": {"spatial_slack": 1e9},
    "re-estimating variances within a frame": {"change_weight": 0, "learned_later": 4},
    "variances learned from earlier frames": {"deletion": 1e6},
    "CS on the residual": {"detection": 1e6},
}


def against_peers(series: dict, folder: Path) -> None:
    cases = [(truth, acquire(truth)) for truth in series.values()]
    titles("Method", *series)
    for method in ("view-sharing", "cs"):
        row(
            f"`--method {method}`",
            *(decibels(reconstruct(s, method=method).images, t) for t, s in cases),
        )
    if peers.HAS_BART:
        for name, prior in (("each frame", peers.EACH_FRAME), ("all frames", peers.ALL_FRAMES)):
            row(
                f"BART, {name}",
                *(decibels(peers.tuned_bart(s, prior, t, folder), t) for t, s in cases),
            )
    for name, options in MODES.items():
        row(name, *(decibels(reconstruct(s, **options).images, t) for t, s in cases))
    row(
        "default, maps estimated",
        *(decibels(reconstruct(replace(s, load_maps=None)).images, t) for t, s in cases),
    )


def conditions(series: dict, _: Path) -> None:
    truth = first(series)
    titles("Change", "`view-sharing`", "`cs`", "`--preset fast`", "default")
    for name, changes in {
        "SNR 10 dB": {"snr": 10},
        "SNR 20 dB": {"snr": 20},
        "SNR 50 dB": {"snr": 50},
        "1 coil, fourfold": {"coils": 1, "acceleration": 4},
        "32 coils": {"coils": 32},
        "twelvefold": {"acceleration": 12},
        "no denser first frame": {"first_acceleration": None},
        "scattered points": {"pattern": "points"},
    }.items():
        scan = acquire(truth, **changes)
        methods = {"method": "view-sharing"}, {"method": "cs"}, {"preset": "fast"}, {}
        row(name, *(decibels(reconstruct(scan, **each).images, truth) for each in methods))


def parts(series: dict, _: Path) -> None:
    cases = [(truth, acquire(truth)) for truth in series.values()]
    titles("Left out", *series)
    for name, changes in PARTS.items():
        with mock.patch.dict(tuning.PRESETS, best=tuning.Tuning(**changes)):
            row(name, *(decibels(reconstruct(scan).images, truth) for truth, scan in cases))


def uncertainty(series: dict, _: Path) -> None:
    titles("Mode", *series)
    for name, options in MODES.items():
        row(name, *(_coverage(truth, options) for truth in series.values()))


def _coverage(truth, options: dict) -> str:
    """The share of complex errors within two deviations, and the outer tenths' error ratio."""
    phase = np.exp(1.5j * np.linspace(-1, 1, truth.images.shape[-1]) ** 2).astype(np.complex64)
    truth = replace(truth, images=truth.images * phase)
    result, body = (
        reconstruct(acquire(truth), uncertainty=True, **options),
        abs(truth.images[0]).mean(axis=0) > 0.1,
    )
    error, deviation = (
        each[0, SETTLING:][:, body].ravel()
        for each in (abs(result.images - truth.images), result.uncertainty.images)
    )
    tenths = np.array_split(error[np.argsort(deviation)], 10)
    return f"{np.mean(error < 2 * deviation):.1%}, {tenths[-1].mean() / tenths[0].mean():.2f}"


def paper_methods(series: dict, _: Path) -> None:
    """Small enough for the paper's full covariance."""
    truth = resized(first(series), 56, 64)
    scan = acquire(truth, acceleration=3, coils=1, first_acceleration=1.5)
    titles("Method", "SER, dB", "ms a frame")
    for method in ("kfcs-paper", "lscs", "modcs", "cs", "view-sharing", "kfcs"):
        result = reconstruct(scan, method=method)
        row(f"`{method}`", decibels(result.images, truth), f"{milliseconds(result.report):.1f}")
