"""A beating-heart phantom: a short-axis slice through the chest, as in bright-blood cine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries, Label
from mri_kfcs.errors import SettingsError
from mri_kfcs.exam import Exam
from mri_kfcs.options.fields import suggest
from mri_kfcs.simulation.chest import TISSUES, Chest
from mri_kfcs.simulation.dynamics import Dynamics, check

VENC = 150.0  # cm/s: the velocity that shifts the flow-encoded image's phase by π
_WIDTH_MM, _THICKNESS_MM, _BEAT_SECONDS = 300.0, 8.0, 0.96


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Phantom(ImageSeries):
    """The phantom's images, with their true anatomy and motion.

    Attributes:
        tissues: (time, y, x), each pixel's tissue as a number; :meth:`region` reads them.
        beats: (time,), the heartbeats since frame 0. The fraction is the cardiac phase.
        velocity: (time, y, x) through the slice in cm/s, or None without flow encoding.
    """

    tissues: np.ndarray
    beats: np.ndarray
    velocity: np.ndarray | None

    def region(self, name: str) -> np.ndarray:
        """A (time, y, x) mask of the pixels that are mostly one tissue.

        ``name`` is fat, lungs, liver, lesion, needle, myocardium, left_ventricle, right_ventricle
        or aorta; or body, for any tissue.
        """
        if name == "body":
            return np.asarray(self.tissues != TISSUES.index("air"))
        if name not in TISSUES:
            hint = suggest(name, ("body", *TISSUES))
            raise SettingsError(f"the phantom has no region {name!r}; {hint}")
        return np.asarray(self.tissues == TISSUES.index(name))


def phantom(
    shape: tuple[int, int] = (160, 192),
    frames: int = 24,
    *,
    breathing: bool = False,
    seed: int = 0,
    beat_frames: float = 24,
    beat_spread: float = 0.0,
    first_pass: bool = False,
    decay: float = 1.0,
    flow: float | None = None,
    ectopic: int | None = None,
    lesion: tuple[int, int] | None = None,
    needle: tuple[int, int] | None = None,
) -> Phantom:
    """Make a beating-heart phantom: a short-axis slice through the chest, 300 mm wide.

    The ventricles contract, the wall thickens and twists, and texture moves with the tissue. The
    phase has a smooth part, a part that is bound to fat, and a part that changes with blood flow.

    Args:
        shape: The matrix (y, x).
        frames: The number of images. Frame 0 is the end of diastole.
        breathing: Move the organs by about 10 mm, with a breath every 3.75 beats.
        seed: Seed of all that is random in it.
        beat_frames: Frames per heartbeat of 0.96 s. With 1 the scan is triggered, and the heart
            seems still.
        beat_spread: The share by which a beat may be longer or shorter, up to 0.5.
        first_pass: A bolus of contrast passes the right heart, lungs, left heart, muscle and liver.
        decay: The factor by which the signal falls from the first frame to the last.
        flow: The aorta's peak velocity in cm/s. Adds a second set, with a VENC of 150 cm/s.
        ectopic: The beat, counted from 0, that comes early and contracts weakly and askew.
        lesion: Frames (start, stop) in which a lesion in the liver enhances and fades.
        needle: Frames (start, stop) in which a needle goes to that lesion and is withdrawn.

    Returns:
        A :class:`~mri_kfcs.simulation.heart.Phantom`, whose complex images are (1, time, y, x), or
        (2, time, y, x) with ``flow``.
    """
    dynamics = Dynamics(
        frames=frames,
        breathing=breathing,
        beat_frames=beat_frames,
        beat_spread=beat_spread,
        first_pass=first_pass,
        decay=decay,
        ectopic=ectopic,
        lesion=lesion,
        needle=needle,
        seed=seed,
    )
    if flow is not None:
        check("flow", flow, float, -10 * VENC, 10 * VENC)
    (ny, nx), chest, moments = shape, Chest(shape, seed), dynamics.moments()
    images = np.empty((1 if flow is None else 2, frames, ny, nx), np.complex64)
    tissues = np.empty((frames, ny, nx), np.uint8)
    for time, moment in enumerate(moments):
        images[:, time], tissues[time] = chest.draw(moment)
    velocity = None
    if flow is not None:
        velocity = np.multiply.outer([flow * each.ejection for each in moments], chest.flow_profile)
        images[1] *= np.exp(1j * np.pi * velocity / VENC)
    geometry = Geometry(
        (_WIDTH_MM / nx, 0.83 * _WIDTH_MM / ny, _THICKNESS_MM),
        frame_time=_BEAT_SECONDS / beat_frames,
        labels=None if flow is None else (Label(0), Label(0, set=1)),
        exam=Exam(vencs=() if flow is None else (VENC,)),
    )
    beats = np.array([moment.beat for moment in moments])
    return Phantom(images, geometry, tissues=tissues, beats=beats, velocity=velocity)
