"""One slice's calibration, from its noise scan, its maps and its first frames."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mri_kfcs.calibration import coils
from mri_kfcs.calibration.maps import central_lines, estimate_maps
from mri_kfcs.data import Frame, Scan
from mri_kfcs.options.settings import Settings

# A frame with this many unbroken central lines calibrates itself, and nothing looks ahead.
_ENOUGH_LINES = 24


@dataclass(frozen=True, eq=False)
class Receiver:
    """What is known before the first frame: see the fields of the same names in Scan."""

    coils: int
    grid: tuple[int, int]
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None

    @classmethod
    def of(cls, scan: Scan, slice_index: int) -> Receiver:
        maps = scan.load_maps(slice_index) if scan.load_maps else None
        return cls(scan.coils, scan.grid, maps, scan.noise)

    @property
    def needs_maps(self) -> bool:
        return self.maps is None and self.coils > 1


@dataclass(frozen=True, eq=False)
class Calibration:
    """``mix`` is (new coil, coil) or None; ``maps`` and ``noise_std`` hold after it is applied."""

    mix: np.ndarray | None
    maps: np.ndarray
    noise_std: float | None
    report: dict[str, Any] = field(default_factory=dict)

    def corrected(self, frame: Frame) -> Frame:
        """The frame as the maps see it. No filter gets a frame any other way."""
        return coils.mix_frame(self.mix, frame)


def is_ready(receiver: Receiver, frames: Sequence[Frame], settings: Settings) -> bool:
    """Whether these first frames are all that calibration will use."""
    last = frames[-1]
    if not last.samples:
        return False
    if not receiver.needs_maps or last.calibration is not None:
        return True
    dense = last.mask is not None and central_lines(last.mask) >= min(
        _ENOUGH_LINES, len(last.mask) - 1
    )
    return dense or sum(frame.samples > 0 for frame in frames) >= settings.calibration_frames


def first_frames(receiver: Receiver, frames: Iterable[Frame], settings: Settings) -> list[Frame]:
    """Those that calibration will use."""
    first: list[Frame] = []
    for frame in frames:
        first += [frame] if first or frame.samples else []
        if first and is_ready(receiver, first, settings):
            break
    return first


def plan(scan: Scan, settings: Settings) -> dict[str, str]:
    """In words, what calibration will do with the scan's first slice."""
    receiver = Receiver.of(scan, 0)
    first = first_frames(receiver, scan.frames_of(0), settings)
    whitened = scan.noise is not None and coils.whitener(scan.noise)
    count = _coils_kept(receiver, settings)
    return {
        "coil maps": _maps_source(receiver, first),
        "noise": "whitened, with the level of the noise scan"
        if whitened
        else "level estimated from k-space",
        "coils": f"compressed to {count}" if count < scan.coils else "all used",
    }


def calibrate(receiver: Receiver, frames: Sequence[Frame], settings: Settings) -> Calibration:
    """``frames`` are the first ones, of which at least one has samples."""
    used = [frame for frame in frames if frame.samples]
    used += [frame.calibration for frame in frames if frame.calibration is not None]
    whitening = None if receiver.noise is None else coils.whitener(receiver.noise)
    mix, noise_std = whitening or (None, None)
    count = _coils_kept(receiver, settings)
    report: dict[str, Any] = {
        "maps": _maps_source(receiver, frames),
        "look_ahead_frames": len(frames) - 1,
        "whitened": whitening is not None,
        "coils_used": count,
    }
    unmix = None if mix is None else np.linalg.pinv(mix)
    if count < receiver.coils:
        white = np.eye(receiver.coils) if mix is None else mix
        components, report["compression_energy_kept"] = coils.compressor(used, white, count)
        mix, unmix = components @ white, np.linalg.pinv(white) @ components.conj().T
    if receiver.maps is not None:
        maps = receiver.maps if mix is None else coils.mix_coils(mix, receiver.maps)
    elif receiver.coils == 1:
        maps = np.ones((1, *receiver.grid), np.complex64)
    else:
        maps = estimate_maps([coils.mix_frame(mix, frame) for frame in used], receiver.grid)
        if unmix is not None:  # Shade the image as the unmixed coils' root sum of squares would.
            maps /= np.maximum(np.linalg.norm(coils.mix_coils(unmix, maps), axis=0), 1e-6)
    return Calibration(mix, maps, noise_std and noise_std / used[0].averages ** 0.5, report)


def _coils_kept(receiver: Receiver, settings: Settings) -> int:
    count = coils.AUTOMATIC_COILS if settings.virtual_coils is None else settings.virtual_coils
    return min(count or receiver.coils, receiver.coils)


def _maps_source(receiver: Receiver, frames: Sequence[Frame]) -> str:
    if receiver.maps is not None:
        return "given"
    if receiver.coils == 1:
        return "not needed for one coil"
    if any(frame.calibration is not None for frame in frames):
        return "from calibration lines"
    return "from the first frame" if len(frames) == 1 else f"from the first {len(frames)} frames"
