"""One slice's calibration, from its noise scan, its maps and its first frames."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration import arms, coils, consistency, given_maps, maps_check, spokes
from mri_kfcs.calibration.acs import covers_centre, echo_shift, with_echo_centred, without_spikes
from mri_kfcs.calibration.constants import FIRST_TRY_FRAMES, LEAST_DELAY, ROUGH_COILS
from mri_kfcs.calibration.deblurring import on_resonance
from mri_kfcs.calibration.extent import body_grid, widening
from mri_kfcs.calibration.nlinv import estimate_maps
from mri_kfcs.calibration.noise import noisy_channels, weighed_down
from mri_kfcs.calibration.readouts import without_interference
from mri_kfcs.calibration.receiver import Receiver, coils_kept, is_block, is_ready, maps_source
from mri_kfcs.data import Frame, separate_reference
from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.gridding import merge_frames
from mri_kfcs.options.settings import Settings


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns a receiver's frames into those that a method sees, and the maps that go with them.

    Attributes:
        maps: (set, coil, y, x) in the mixed coils. Non-Cartesian ones may reach beyond the FOV.
        noise_std: σ of one mixed sample, if a noise scan or a whole volume has told it.
        mix: (mixed coil, coil), which whitens and compresses; None if it would do neither.
        delays: The gradient delays (x, y, xy) of a trajectory, in samples.
        non_cartesian: Whether the frames have a trajectory.
        refinable: Whether the maps are an estimate, which a method may go on refining.
        rough: Whether it only bridges the time to the first full calibration of a live series.
        warning: Why the images may be wrong, if that shows before there are any.
        report: What the report says of it.
        has_readouts: False for a Cartesian plane of a 3-D scan, with one sample of each readout.
    """

    maps: np.ndarray
    noise_std: float | None = None
    mix: np.ndarray | None = None
    delays: spokes.Delays | None = None
    non_cartesian: bool = False
    refinable: bool = False
    rough: bool = False
    warning: str | None = None
    report: dict[str, Any] = field(default_factory=dict)
    has_readouts: bool = True

    def corrected(self, frame: Frame) -> Frame:
        """Whiten and compress a receiver's frame, and correct its trajectory, to suit the maps."""
        return self.on_true_trajectory(coils.mix_frame(self.mix, frame))

    def on_true_trajectory(self, frame: Frame) -> Frame:
        """Correct where a frame's samples lie, in whatever coils they are."""
        return spokes.delayed(frame, self.delays)

    def unmixed(self) -> np.ndarray:
        """Give the maps (set, coil, y, x) in the receiver's own coils."""
        return (
            self.maps if self.mix is None else coils.mix_sets(np.linalg.pinv(self.mix), self.maps)
        )


def calibrate(
    receiver: Receiver,
    frames: Sequence[Frame],
    settings: Settings,
    expected: spokes.Delays | None = None,
    rough: bool = False,
) -> Calibration:
    """Whiten, compress, find the gradient delays, and estimate the coil maps unless they are given.

    Args:
        receiver: What is known before the first frame.
        frames: In the receiver's own coils and in their order of time. At least one has samples.
        settings: They may give the number of virtual coils, the delays and σ.
        expected: The delays that were found before, if any. A spiral's estimate starts from them.
        rough: Whether it is a live start's first, which spares that slow estimate.
    """
    has_readouts = not (receiver.volume and any(frame.is_cartesian for frame in frames))
    if settings.corrections and has_readouts:
        frames = [without_interference(frame, receiver.grid) for frame in frames]
    measured = [frame for frame in frames if frame.samples]
    # A reference scan has a contrast of its own, so it is used alone if it can be.
    references = [each for frame in frames if (each := separate_reference(frame))]
    used = list(filter(is_block, references)) or list(map(without_spikes, measured)) + references
    whitening = None if receiver.noise is None else coils.whitener(receiver.noise)
    mix, noise_std = whitening or (None, None)
    count, non_cartesian = coils_kept(receiver, settings), used[0].mask is None
    report: dict[str, Any] = {
        "maps": maps_source(receiver, frames),
        "look_ahead_frames": len(frames) - 1,
        "whitened": whitening is not None,
        "coils_used": count,
        "noise_from": "noise scan" if whitening else "k-space",
    }
    if noisy := settings.corrections and noisy_channels(list(map(without_spikes, measured)), mix):
        mix = weighed_down(noisy, mix, receiver.coils)
        report["noisy_channels"] = [{"coil": coil, "noise": ratio} for coil, ratio in noisy.items()]
    unmix = None if mix is None else np.linalg.pinv(mix)
    if count < receiver.coils:
        white = np.eye(receiver.coils) if mix is None else mix
        components, report["compression_energy_kept"] = coils.compressor(used, white, count)
        mix, unmix = components @ white, np.linalg.pinv(white) @ components.conj().T
    used = [coils.mix_frame(mix, frame) for frame in used]
    used, field_map_warning = on_resonance(used, receiver.grid)
    maps = given_maps.starting_maps(receiver, mix, used, settings, calibrate, report)
    measured_delays = _spoke_delays(used, maps)
    if non_cartesian and measured_delays is None and not rough:
        measured_delays = _arm_delays(receiver, used, maps, settings, expected)
    delays = _given_delays(used[0], settings) or measured_delays or expected
    if maps is None:
        used = [spokes.delayed(frame, delays) for frame in used]
        if settings.corrections and not non_cartesian and (shift := echo_shift(used)):
            # The tilt of phase then stays out of the maps, and so in the image.
            used = [with_echo_centred(frame, shift) for frame in used]
            report["echo_shift"] = shift
        widens = settings.corrections or spokes.spoke_steps(used[0]) is not None
        grid = body_grid(used, receiver.grid) if widens else receiver.grid
        maps = _own_maps(receiver, used, grid, unmix)
    report["map_sets"], report["grid"] = len(maps), list(maps.shape[:1:-1])
    if non_cartesian:
        report["gradient_delays"] = delays and list(delays)
    noise_std = noise_std / measured[0].averages ** 0.5 if noise_std else receiver.noise_std
    warning = (
        (consistency.BLIND if receiver.needs_maps and not covers_centre(used) else None)
        or field_map_warning
        or consistency.of_delays(delays, measured_delays)
        or given_maps.warning(report)
        or consistency.of_noise(settings.noise_std, noise_std, mix, measured[0])
    )
    return Calibration(
        maps,
        noise_std,
        mix,
        delays,
        non_cartesian,
        given_maps.are_refinable(receiver, settings) and not rough,
        rough,
        warning,
        report,
        has_readouts,
    )


def _own_maps(
    receiver: Receiver, frames: list[Frame], grid: tuple[int, int], unmix: np.ndarray | None
) -> np.ndarray:
    if receiver.coils == 1:
        maps = np.ones((1, 1, *grid), np.complex64)
    else:
        maps = estimate_maps(frames, grid)
        if unmix is not None:  # Shade the image as the unmixed coils' root sum of squares would.
            strength = np.linalg.norm(coils.mix_sets(unmix, maps), axis=1, keepdims=True)
            maps /= np.maximum(strength, 1e-6)
    return maps * widening(grid, receiver.grid)


def _spoke_delays(frames: list[Frame], maps: np.ndarray | None) -> spokes.Delays | None:
    found = spokes.estimate_delays(frames)
    if found and any(found) and maps is not None:
        return found if spokes.suits_maps(frames[0], found, maps[0]) else (0.0, 0.0, 0.0)
    return found


def _arm_delays(
    receiver: Receiver,
    frames: list[Frame],
    maps: np.ndarray | None,
    settings: Settings,
    expected: spokes.Delays | None,
) -> spokes.Delays | None:
    if not settings.corrections:
        return None
    given = None if maps is None else maps[0]
    expected = _given_delays(frames[0], settings) or expected
    return arms.estimate_delays(frames, receiver.grid, given, expected)


def _given_delays(frame: Frame, settings: Settings) -> spokes.Delays | None:
    if settings.gradient_delays is None:
        return None
    delays = settings.given_delays()
    if any(delays) and frame.is_cartesian:
        raise SettingsError(
            "--gradient-delays is for straight radial spokes and spirals; leave it out"
        )
    return delays


class SliceCalibration:
    """The calibrations of one slice. Its sets and contrasts share the maps, and so their phase.

    Any thread may ask. A live slice can move, so each question names its ``plane``, by the number
    of the first frame that lay there.

    Args:
        receiver: What is known before the first frame.
        settings: The run's.
        given: A calibration to use as it is, in place of one from the first frames.
    """

    def __init__(
        self, receiver: Receiver, settings: Settings, given: Calibration | None = None
    ) -> None:
        self.receiver = receiver
        self._settings = settings
        # By the plane, and by whether they are rough.
        self._first = {(0, False): given} if given else {}

    def is_ready(self, frames: Sequence[Frame], plane: int) -> bool:
        """Whether a series' first frames are enough to start with. All series wait as long."""
        if first := self._first.get((plane, False)):
            return len(frames) > first.report["look_ahead_frames"]
        return is_ready(self.receiver, frames, self._settings)

    def first(self, frames: Sequence[Frame], plane: int, rough: bool = False) -> Calibration:
        """Give the calibration from the first frames of the first series that asks.

        A later series gets its own gradient delays, since those of a bipolar scan's echoes differ.
        A ``rough`` one is quick. It has few virtual coils, and comes from the first frames merged:
        so few lines tell the maps better as one still frame than with an image for each.
        """
        if found := self._first.get((plane, rough)):
            return self._with_own_delays(found, frames)
        made = self._rough(frames) if rough else self._calibrate(frames)
        for key in list(self._first):
            if key[0] < plane:
                self._first.pop(key, None)
        # Another thread may have been quicker.
        found = self._first.setdefault((plane, rough), made)
        return made if found is made else self._with_own_delays(found, frames)

    def again(self, frames: Iterable[Frame], plane: int) -> Calibration:
        """Calibrate anew from these frames.

        The maps get the first ones' phase, since they would take up that of their own series.
        """
        if not (first := self._first.get((plane, False))):
            return self._calibrate(list(frames))
        new = self._calibrate(list(frames), first.delays)
        grid = self.receiver.grid
        old, own = (fourier.crop_centre(each.unmixed()[0], grid) for each in (first, new))
        phasor = np.exp(1j * np.angle((own.conj() * old).sum(axis=0)))
        phasor = maps_check.continued(phasor, new.maps.shape[2:])
        return replace(new, maps=new.maps * phasor.astype(np.complex64))

    def _with_own_delays(self, shared: Calibration, frames: Sequence[Frame]) -> Calibration:
        settings = self._settings
        if not shared.non_cartesian or shared.rough or not settings.corrections:
            return shared
        used = [coils.mix_frame(shared.mix, without_spikes(f)) for f in frames if f.samples]
        used = on_resonance(used, self.receiver.grid)[0]
        maps = None if self.receiver.maps is None else shared.maps
        own = _spoke_delays(used, maps) or _arm_delays(
            self.receiver, used, maps, settings, shared.delays
        )
        if settings.gradient_delays is not None:
            warning = shared.warning or consistency.of_delays(shared.delays, own)
            return replace(shared, warning=warning)
        if own is None or abs(np.subtract(own, shared.delays or 0)).max() <= LEAST_DELAY:
            return shared
        return replace(shared, delays=own, report=shared.report | {"gradient_delays": list(own)})

    def _calibrate(
        self, frames: Sequence[Frame], expected: spokes.Delays | None = None
    ) -> Calibration:
        return calibrate(self.receiver, frames, self._settings, expected)

    def _rough(self, frames: Sequence[Frame]) -> Calibration:
        count = min(self._settings.virtual_coils or ROUGH_COILS, ROUGH_COILS)
        still = merge_frames([without_spikes(frame) for frame in frames[:FIRST_TRY_FRAMES]])
        settings = replace(self._settings, virtual_coils=count)
        return calibrate(self.receiver, [still], settings, rough=True)
