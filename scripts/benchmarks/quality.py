"""How good the images are."""

from dataclasses import replace

import numpy as np

from benchmarks import peers
from benchmarks.cases import Case, real_scans
from benchmarks.common import (
    MODES,
    Bench,
    acquire,
    decibels,
    milliseconds,
    resized,
    row,
    titles,
)
from benchmarks.rival import Bart
from mri_kfcs import KFCS, reconstruct

PARTS = {
    "nothing": {},
    "separate variances in and out of phase": {"phase_width": 0},
    "steps of phase": {"phase_steps": 0},
    "phase that moves with the tissue": {"phase_motion_interval": 0},
    "the predicted gain": {"gain_steps": 0},
    "recall": {"recalled": 0},
    "motion compensation": {"motion_passes": 0, "non_cartesian_motion_passes": 0},
    "motion's momentum": {"momentum": 0},
    "shifted bases": {"shifts": (((0, 0),),)},
    "spatial sparsity": {"spatial_slack": 1e9},
    "re-estimating variances within a frame": {"change_weight": 0, "process_weight_later": 4},
    "variances learned from earlier frames": {"deletion": 1e6},
    "maps that keep learning": {"map_interval": 0},
    "least squares on the support": {"debias_iterations": 0},
    "CS on the residual": {"detection": 1e6},
}


def scanner(bench: Bench) -> None:
    titles("Case", "Size", *MODES, *["BART, all frames", "Its weight"] * peers.HAS_BART)
    for case in real_scans(bench):
        cells = [case.decibels(reconstruct(case.scan, **each).images) for each in MODES.values()]
        if peers.HAS_BART:
            images, weight = Bart(case, bench).tuned()
            cells += case.decibels(images), f"{weight:g}"
        row(case.name, " × ".join(map(str, case.truth.shape[:0:-1])), *cells)


def against_peers(bench: Bench) -> None:
    cases = [(truth, acquire(truth)) for truth in bench.series.values()]
    titles("Method", *bench.series)
    for method in ("view-sharing", "cs"):
        row(
            f"`--method {method}`",
            *(decibels(reconstruct(s, method=method).images, t) for t, s in cases),
        )
    if peers.HAS_BART:
        for name, prior in (("each frame", peers.EACH_FRAME), ("all frames", peers.ALL_FRAMES)):
            row(
                f"BART, {name}",
                *(decibels(peers.tuned_bart(s, prior, t, bench.folder), t) for t, s in cases),
            )
    for name, options in MODES.items():
        row(name, *(decibels(reconstruct(s, **options).images, t) for t, s in cases))
    row(
        "default, maps estimated",
        *(decibels(reconstruct(replace(s, load_maps=None)).images, t) for t, s in cases),
    )


def conditions(bench: Bench) -> None:
    truth = bench.first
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


def parts(bench: Bench) -> None:
    cases = real_scans(bench)
    titles("Left out", *(case.name for case in cases))
    for name, changes in PARTS.items():
        method = KFCS(tuning=changes)
        scores = [case.ser(reconstruct(case.scan, method=method).images) for case in cases]
        row(name, *("{:.1f} / {:.1f}".format(*each) for each in scores))


def uncertainty(bench: Bench) -> None:
    titles("Case", *MODES)
    for case in real_scans(bench):
        row(case.name, *(_coverage(case, options) for options in MODES.values()))


def _coverage(case: Case, options: dict) -> str:
    """In the body: the share of errors within two deviations, and the outer tenths' error ratio.

    The errors are those of magnitudes, since estimated maps leave the phase open.
    """
    result, wanted = reconstruct(case.scan, uncertainty=True, **options), abs(case.truth)
    body = wanted.mean(axis=(0, 1)) > 0.1 * np.percentile(wanted, 99)
    gain = case.shading(result.images)
    error, deviation = (
        each[..., body].ravel()
        for each in (abs(gain * abs(result.images) - wanted), gain * result.uncertainty.images)
    )
    tenths = np.array_split(error[np.argsort(deviation)], 10)
    return f"{np.mean(error < 2 * deviation):.1%}, {tenths[-1].mean() / tenths[0].mean():.2f}"


def paper_methods(bench: Bench) -> None:
    """Small enough for the paper's full covariance."""
    truth = resized(bench.first, 56, 64)
    scan = acquire(truth, acceleration=3, coils=1, first_acceleration=1.5)
    titles("Method", "SER, dB", "ms a frame")
    for method in ("kfcs-paper", "lscs", "modcs", "cs", "view-sharing", "kfcs"):
        result = reconstruct(scan, method=method)
        row(f"`{method}`", decibels(result.images, truth), f"{milliseconds(result.report):.1f}")
