"""What is known of the receiver before the first frame, and which frames calibration will use.

This loads no solver unless given maps must be checked, since ``info`` asks it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.calibration import coils
from mri_kfcs.calibration.constants import (
    AUTOMATIC_COILS,
    FLAGGED_ACS_LINES,
    SELF_CALIBRATING_LINES,
)
from mri_kfcs.data import Frame, Scan
from mri_kfcs.options.settings import Settings


@dataclass(frozen=True, eq=False)
class Receiver:
    """What is known of a slice's receiver before the first frame.

    Attributes:
        coils: The number of channels.
        grid: (y, x), the matrix that is reconstructed.
        maps: ([set,] coil, y, x), if they were given.
        noise: The noise scan (coil, sample), if there is one.
        noise_std: σ, if it was estimated for a whole 3-D scan.
        maps_creator: "mri-kfcs" or "nlinv", if the maps' file says that one of them wrote it.
        volume: Whether the slice is a plane of a 3-D scan. It may then lie in air, and the rows of
            a Cartesian one are no readouts.
    """

    coils: int
    grid: tuple[int, int]
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    noise_std: float | None = None
    maps_creator: str | None = None
    volume: bool = False

    @classmethod
    def of(cls, scan: Scan, slice_index: int, noise_std: float | None = None) -> Receiver:
        """Take these facts from a scan, for one of its slices."""
        maps = scan.load_maps(slice_index) if scan.load_maps else None
        creator = scan.details.get("maps_creator")
        return cls(
            scan.coils, scan.grid, maps, scan.noise, noise_std, creator, scan.geometry.volume
        )

    @property
    def needs_maps(self) -> bool:
        """Whether coil maps have to be estimated."""
        return self.maps is None and self.coils > 1


def may_change_maps(receiver: Receiver, settings: Settings) -> bool:
    """Say whether maps were given, and are only a first estimate."""
    is_wanted = settings.corrections and not settings.fixed_maps
    return is_wanted and receiver.maps is not None and receiver.coils > 1


def is_ready(receiver: Receiver, frames: Sequence[Frame], settings: Settings) -> bool:
    """Say whether these first frames of a series are all that calibration will use."""
    last = frames[-1]
    if not last.samples:
        return False
    is_free = may_change_maps(receiver, settings)
    if not (receiver.needs_maps or is_free) or is_block(last.calibration):
        return True
    dense = last.mask is not None and central_lines(last.mask) >= min(
        SELF_CALIBRATING_LINES, len(last.mask) - 1
    )
    measured = sum(frame.samples > 0 for frame in frames)
    if dense or measured >= settings.calibration_frames:
        return True
    return is_free and measured == 1 and not _given_maps_wait(receiver, last)


def _given_maps_wait(receiver: Receiver, first: Frame) -> bool:
    """Whether given maps wait for as many frames as estimated ones, having seen the ``first``.

    Those that we saved always do, so that they start as they did when they were estimated.
    """
    from mri_kfcs.calibration import acs, maps_check, noise, readouts

    assert receiver.maps is not None
    if receiver.maps_creator == "mri-kfcs":
        return True
    maps = receiver.maps.reshape(-1, *receiver.maps.shape[-3:])
    first = acs.without_spikes(readouts.without_interference(first, receiver.grid))
    whitening = None if receiver.noise is None else coils.whitener(receiver.noise)
    mix = whitening[0] if whitening else None
    mix = noise.weighed_down(noise.noisy_channels([first], mix), mix, receiver.coils)
    maps = maps if mix is None else coils.mix_sets(mix, maps)
    return maps_check.in_doubt(maps, coils.mix_frame(mix, first))


def first_frames(receiver: Receiver, frames: Iterable[Frame], settings: Settings) -> list[Frame]:
    """Take from a series' frames the first ones, which calibration will use."""
    first: list[Frame] = []
    for frame in frames:
        first += [frame] if first or frame.samples else []
        if first and is_ready(receiver, first, settings):
            break
    return first


def plan(scan: Scan, settings: Settings) -> dict[str, str]:
    """Say in words what calibration will do with the scan's first slice, for ``info``."""
    receiver = Receiver.of(scan, 0)
    first = first_frames(receiver, scan.frames_of(0), replace(settings, fixed_maps=True))
    whitened = scan.noise is not None and coils.whitener(scan.noise)
    count = coils_kept(receiver, settings)
    return {
        "coil maps": maps_source(receiver, first),
        "noise": "whitened, with the level of the noise scan"
        if whitened
        else "level estimated from k-space",
        "coils": f"compressed to {count}" if count < scan.coils else "all used",
    }


def central_lines(mask: np.ndarray) -> int:
    """Count the unbroken lines about the centre of a mask (y, x), as many to each side."""
    column = mask[:, mask.shape[1] // 2]
    middle = len(column) // 2
    sides = column[middle:], column[:middle][::-1]
    return 2 * min(int(np.argmin(np.append(side, False))) for side in sides)


def is_block(reference: Frame | None) -> bool:
    """Say whether a frame of ACS lines is enough for coil maps by itself."""
    if reference is None or reference.mask is None:
        return False
    return central_lines(reference.mask) >= min(FLAGGED_ACS_LINES, len(reference.mask) - 1)


def coils_kept(receiver: Receiver, settings: Settings) -> int:
    """Count the coils that are left after compression."""
    count = AUTOMATIC_COILS if settings.virtual_coils is None else settings.virtual_coils
    return min(count or receiver.coils, receiver.coils)


def maps_source(receiver: Receiver, frames: Sequence[Frame]) -> str:
    """Say in words where the maps come from, if these are the first frames."""
    if receiver.maps is not None:
        checked = f", and checked against the first {len(frames)} frames"
        return "given" + checked * (len(frames) > 1)
    if receiver.coils == 1:
        return "not needed for one coil"
    if any(is_block(frame.calibration) for frame in frames):
        return "from calibration lines"
    return "from the first frame" if len(frames) == 1 else f"from the first {len(frames)} frames"
