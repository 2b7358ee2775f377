"""What people measure in these scans. Regions are the phantom's own, and one rule serves all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks import peers
from benchmarks.cases import Case, heart, phantom_case
from benchmarks.common import MODES, Bench, row, titles
from benchmarks.rival import Bart
from mri_kfcs import reconstruct
from mri_kfcs.simulation.heart import VENC

_FINER = 4  # Areas are counted on a grid so much finer than the image's.
_NEEDLE = 12, 15  # It goes in and out within these frames, after the calibration.


def quantities(bench: Bench) -> None:
    """Each method's bias: its value over that of the true images, less one."""
    measures: list[tuple[Case, Callable]] = [
        (Case.of("cine", heart(bench.size, frames=24), acceleration=6), areas),
        (phantom_case("first-pass", bench.size), first_pass),
        (Case.of("flow", heart(bench.size, frames=24, flow=100), acceleration=4), velocity),
    ]
    titles("Quantity", "Truth", *MODES, *["BART, all frames"] * peers.HAS_BART)
    for case, measure in measures:
        results = [reconstruct(case.scan, **options).images for options in MODES.values()]
        results += [Bart(case, bench).tuned()[0]] if peers.HAS_BART else []
        found = [measure(case, images) for images in results]
        for name, true in measure(case, case.truth).items():
            row(name, f"{true:.3g}", *(f"{each[name] / true - 1:+.1%}" for each in found))


def areas(case: Case, images: np.ndarray) -> dict[str, float]:
    """Blood is what, inside the left ventricle's wall, is nearer to blood's level than muscle's."""
    blood, muscle = (case.series.region(name) for name in ("left_ventricle", "myocardium"))
    dx, dy, _ = case.series.geometry.voxel_size
    magnitudes, found = case.magnitudes(images)[0], {}
    for name, time in (("end-diastole", 0), ("end-systole", blood.sum(axis=(1, 2)).argmin())):
        image, inside = magnitudes[time], _core(blood[time] | muscle[time])
        level = np.mean([np.median(image[_core(each[time])]) for each in (blood, muscle)])
        fine, within = (
            ndimage.zoom(each, _FINER, order=order, grid_mode=True, mode="nearest")
            for each, order in ((image, 3), (inside, 0))
        )
        area = np.sum(within & (fine > level)) * dx * dy / _FINER**2 / 100
        found[f"Blood pool's area at {name}, cm²"] = area
    return found


def first_pass(case: Case, images: np.ndarray) -> dict[str, float]:
    """Of a region's mean: its peak over the first three frames, and its steepest rise in two."""
    magnitudes, found = case.magnitudes(images)[0], {}
    for name, title in (("left_ventricle", "blood"), ("myocardium", "myocardium")):
        pairs = zip(magnitudes, case.series.region(name), strict=True)
        curve = np.array([image[_core(region)].mean() for image, region in pairs])
        found[f"First pass in the {title}: peak"] = curve.max() - curve[:3].mean()
        found[f"First pass in the {title}: upslope a frame"] = max(curve[2:] - curve[:-2]) / 2
    return found


def velocity(case: Case, images: np.ndarray) -> dict[str, float]:
    """The largest mean over the middle of the aorta, where blood has 90% of its top speed."""
    fastest = case.series.velocity.max(axis=0)
    turn = (images[1] * images[0].conj())[:, fastest >= 0.9 * fastest.max()]
    return {"Peak velocity in the aorta, cm/s": np.angle(turn).mean(axis=1).max() * VENC / np.pi}


def needle(bench: Bench) -> None:
    """SER within two pixels of a needle's path while it is in / in the three frames after.

    A bright needle is one that is filled with contrast, and is about as bright as blood.
    """
    start, stop = _NEEDLE
    dark = heart(bench.size, frames=stop + 3, needle=_NEEDLE)
    bright = replace(dark, images=dark.images + dark.region("needle"))
    cases = [Case.of("Dark", dark, acceleration=4), Case.of("Bright", bright, acceleration=4)]
    spans = slice(start, stop), slice(stop, None)
    solvers = {
        "`--solver bpdn`": {"solver": "bpdn"},
        "`--solver dantzig`": {"solver": "dantzig"},
        "none": {"cs_threshold": 1e6},
    }
    heads = (f"{case.name} needle" for case in cases)
    titles("Preset", "CS on the residual", *heads, "ms a frame with the bright one")
    for preset in ("best", "fast"):
        for title, options in solvers.items():
            results = [reconstruct(case.scan, preset=preset, **options) for case in cases]
            cells = (
                " / ".join(_near_needle(case, result.images, span) for span in spans)
                for case, result in zip(cases, results, strict=True)
            )
            seconds = np.median(results[-1].report["frame_seconds"][start:stop])
            row(preset, title, *cells, f"{1000 * seconds:.0f}")


def _near_needle(case: Case, images: np.ndarray, frames: slice) -> str:
    near = ndimage.binary_dilation(case.series.region("needle").any(axis=0), iterations=2)
    found, wanted = (
        each[0, frames][:, near] for each in (case.magnitudes(images), abs(case.truth))
    )
    return f"{20 * np.log10(np.linalg.norm(wanted) / np.linalg.norm(found - wanted)):.1f}"


def _core(region: np.ndarray) -> np.ndarray:
    """Without its edge, where tissues mix, unless nothing else is left."""
    inner = ndimage.binary_erosion(region)
    return inner if inner.any() else region
