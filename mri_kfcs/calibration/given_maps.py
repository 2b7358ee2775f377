"""Coil maps that the user gives, which are a first estimate.

If the first frame puts them in doubt, maps are estimated from the scan as well, and take their
place if they fit clearly better. Either way the image has the phase and the shading that the given
maps imply.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration import coils, maps_check
from mri_kfcs.calibration.acs import covers_centre
from mri_kfcs.calibration.constants import MISFIT_NOISES, MISFIT_SHARE
from mri_kfcs.calibration.extent import body_grid, widening
from mri_kfcs.calibration.receiver import Receiver, is_block, may_change_maps
from mri_kfcs.data import Frame
from mri_kfcs.options.settings import Settings

if TYPE_CHECKING:
    from mri_kfcs.calibration.calibrate import Calibration

# Estimated maps replace given ones if they leave less than this share of their residual. They were
# fitted to these very frames, and given ones may have more detail.
_CLEARLY_BETTER = 0.9
# FOVs by which maps that are not in doubt are continued past each edge, at most: a body at the edge
# against time, since the streaks of a single frame can pass for tissue.
_MOST_CONTINUED = 1 / 12


def starting_maps(
    receiver: Receiver,
    mix: np.ndarray | None,
    frames: Sequence[Frame],
    settings: Settings,
    calibrate: Callable[[Receiver, Sequence[Frame], Settings], Calibration],
    report: dict[str, Any],
) -> np.ndarray | None:
    """Give the maps to start with, or None if none were given.

    Args:
        receiver: It has the given maps.
        mix: (mixed coil, coil), which whitens and compresses.
        frames: Those that calibration uses, in the mixed coils.
        settings: They may ask for the maps as they are.
        calibrate: Estimates maps, for a receiver that has none.
        report: Is told if the given maps are replaced.

    Returns:
        (set, mixed coil, y, x). Non-Cartesian ones may reach beyond the FOV, as estimated ones do.
    """
    if receiver.maps is None:
        return None
    maps = receiver.maps.reshape(-1, *receiver.maps.shape[-3:])
    is_free = may_change_maps(receiver, settings)
    if is_free and receiver.maps_creator == "nlinv":
        maps = maps / np.maximum(np.linalg.norm(maps, axis=1).max(axis=0), np.finfo("f4").tiny)
    maps = maps if mix is None else coils.mix_sets(mix, maps)
    if not is_free or (len(maps) > 1 and not frames[0].is_cartesian):  # The model refuses those.
        return maps
    # Saved maps have waited for the frames of an estimate, which has what lies beyond their FOV.
    is_saved = receiver.maps_creator == "mri-kfcs"
    check = maps_check.misfit if is_saved else maps_check.in_doubt
    is_doubted = (len(frames) > 1 or is_block(frames[0])) and check(maps, frames[0])
    if (is_doubted or (is_saved and not frames[0].is_cartesian)) and covers_centre(frames):
        bare = Receiver(maps.shape[1], receiver.grid)
        own = calibrate(bare, frames, replace(settings, virtual_coils=0))
        return _best_of_both(maps, own, frames[-1] if is_doubted else None, report)
    most = (size + 2 * round(_MOST_CONTINUED * size) for size in receiver.grid)
    grid = tuple(map(min, body_grid(frames, receiver.grid), most))
    return maps_check.continued(maps, grid) * widening(grid, receiver.grid)


def are_refinable(receiver: Receiver, settings: Settings) -> bool:
    """Say whether a method may go on refining the first maps."""
    return receiver.needs_maps or may_change_maps(receiver, settings)


def warning(report: dict[str, Any]) -> str | None:
    """Give a warning if a calibration's ``report`` says that maps far off were replaced."""
    given, own = report.get("maps_residuals", (0, 0))
    if given <= max(MISFIT_SHARE, MISFIT_NOISES * own):
        return None
    return (
        f"the given coil maps leave {given:.0%} of the signal unexplained, so estimated ones with "
        "their phase and shading are used; check that they belong to this scan, or leave out --maps"
    )


def _best_of_both(
    given: np.ndarray, own: Calibration, frame: Frame | None, report: dict[str, Any]
) -> np.ndarray:
    """Use our ``own`` maps beyond the FOV, and within it too if they fit a ``frame`` better."""
    fov = given.shape[2], given.shape[3]
    grid = own.maps.shape[2:]
    phase = np.angle((fourier.crop_centre(own.maps[0], fov).conj() * given[0]).sum(axis=0))
    strength = np.linalg.norm(given.astype(np.complex128), axis=1).max(axis=0)
    factor = maps_check.continued(strength * np.exp(1j * phase), grid).astype(np.complex64)
    estimated = own.maps * factor
    kept = given
    if grid != fov:
        kept = estimated.copy()
        kept[:, :, *map(fourier.centre_window, grid, fov)] = given * widening(grid, fov)
    if frame is None:
        return kept
    frame = own.on_true_trajectory(frame)
    old, new = (maps_check.residual(each, frame) for each in (kept, estimated))
    if new >= _CLEARLY_BETTER * old:
        return kept
    report["maps"] += ", and replaced by an estimate that fits better"
    report["maps_residuals"] = [old, new]
    return np.asarray(estimated)
