"""The trajectory that readouts carry: whether it is Cartesian, flat or stacked, and its scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.errors import InputError
from mri_kfcs.io.faults import check_finite
from mri_kfcs.io.raw import stages
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout, Warn
from mri_kfcs.io.trajectory import Extent, Units, find_units

# A coordinate that varies by less than this share of the trajectory's reach is constant.
_CONSTANT = 1e-3
# A measured Cartesian readout strays sideways by less than this share of its length.
_BENT = 0.02


def _no_trajectory(source: str) -> InputError:
    """Make the error for a non-Cartesian scan whose samples have no known positions."""
    return InputError(
        f"{source}: it is not Cartesian and stores no trajectory; give --trajectory, or for a "
        "Pulseq scan --sequence"
    )


def _stored_points(readouts: Sequence[Readout]) -> list[np.ndarray]:
    """Return the (sample, dimension) trajectories of those readouts that have kx and ky."""
    found = (each.trajectory for each in readouts)
    return [each for each in found if each is not None and len(each) and each.shape[1] > 1]


def _kept_points(readouts: Sequence[Readout], protocol: Protocol) -> list[np.ndarray]:
    """Return the stored trajectories without their discarded samples.

    A spoiler may take those far beyond the others.
    """
    spoilt = protocol.spoilt_samples
    return _stored_points(
        [
            replace(each, trajectory=each.trajectory[stages.kept_samples(each.head, spoilt)])
            for each in readouts
            if each.trajectory is not None
        ]
    )


def with_stored_trajectory(protocol: Protocol, readouts: Sequence[Readout], warn: Warn) -> Protocol:
    """Decide from the stored trajectories whether the scan is Cartesian.

    Readouts are Cartesian only if they are straight lines along one and the same axis.
    """
    if protocol.trajectory != "cartesian" or not (points := _kept_points(readouts, protocol)):
        return protocol
    spans = np.max([np.ptp(each[:, :2], axis=0) for each in points], axis=0)
    if not spans.min() > _BENT * spans.max():
        return protocol
    warn("the header says Cartesian, but the stored trajectory is not; using the trajectory")
    return replace(protocol, trajectory="other")


def is_stack(source: str, readouts: Sequence[Readout], protocol: Protocol) -> bool:
    """Tell whether the trajectories of a non-Cartesian scan lie in several planes of kz."""
    cartesian = protocol.trajectory == "cartesian"
    return not cartesian and _stacked_kz(source, _kept_points(readouts, protocol)) is not None


def _stacked_kz(source: str, points: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return each readout's kz if they are a stack of planes, and otherwise None.

    A third column may also be a density weight. A truly 3-D trajectory is refused.
    """
    if not points or any(each.shape[1] < 3 for each in points):
        return None
    low, high = (np.array([pick(each[:, 2]) for each in points]) for pick in (np.min, np.max))
    if (high - low).max() <= _CONSTANT * np.ptp(low):
        return low if np.ptp(low) and low.min() <= 0 else None
    if low.min() < -_CONSTANT * high.max():
        raise InputError(
            f"{source}: its readouts leave their plane, so no axis is fully sampled; use a 3-D "
            "reconstruction such as BART's pics"
        )
    return None


def numbered_kz(source: str, kz: np.ndarray) -> tuple[np.ndarray, int]:
    """Number evenly spaced values of kz from 0, and give the number that kz = 0 has."""
    gaps = np.diff(np.unique(kz))
    gaps = gaps[gaps > _CONSTANT * np.ptp(kz)]
    steps = kz / (np.ptp(kz) / round(np.ptp(kz) / gaps.min()) if len(gaps) else np.nan)
    numbers = steps - steps.min()
    if not abs(numbers - numbers.round()).max() < 0.05:
        raise InputError(
            f"{source}: its values of kz are not evenly spaced, so it cannot be split into "
            "planes; use a 3-D reconstruction such as BART's pics"
        )
    return numbers.round().astype(int), int(0.55 - steps.min())


@dataclass(frozen=True, eq=False)
class Spokes:
    """How non-Cartesian readouts become a frame. ``units`` is None if they store no trajectory."""

    source: str
    protocol: Protocol
    coils: int
    extent: Extent
    units: Units | None

    @classmethod
    def fit(
        cls,
        source: str,
        protocol: Protocol,
        readouts: Sequence[Readout],
        extent: Extent,
        units: str | None,
        warn: Warn,
    ) -> Spokes:
        """Work out from one frame's ``readouts`` the trajectory's scale on the image's ``extent``.

        ``units`` names the trajectory's unit. Without it, that is told from its reach.
        """
        if not (points := _stored_points(readouts)):
            raise _no_trajectory(source)
        assert extent.grid
        encoded = protocol.encoded[0]
        stated = protocol.recon[0] or encoded
        across = _encoded_across_fov(protocol, stated, len(points[0]), warn)
        extent = Extent(
            extent.grid, extent.pixel, across / extent.grid[1], encoded, across / stated
        )
        flat = np.concatenate([each[:, :2] for each in _kept_points(readouts, protocol) or points])
        found = find_units(source, flat, units, extent, warn)
        return cls(source, protocol, len(readouts[0].data), extent, found)

    def frame(self, readouts: Sequence[Readout]) -> Frame:
        """Make a frame of readouts, in order. Without stored positions it has no trajectory."""
        if not readouts:
            empty = np.zeros((self.coils, 0, 0), np.complex64)
            return Frame(empty, trajectory=np.zeros((0, 0, 2), np.float32))
        kept = [stages.kept_samples(each.head, self.protocol.spoilt_samples) for each in readouts]
        parts = [each.data[:, part] for each, part in zip(readouts, kept, strict=True)]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{self.source}: its readouts differ in length; split the scan")
        kspace = check_finite(self.source, np.stack(parts, axis=1), "a readout")
        points = _stored_points(readouts)
        if self.units is None:
            return Frame(kspace)
        if len(points) < len(readouts):
            raise _no_trajectory(self.source)
        flat = np.stack([each[part, :2] for each, part in zip(points, kept, strict=True)])
        return self.units.frame(self.source, kspace, flat, self.extent)


def _encoded_across_fov(protocol: Protocol, stated: int, samples: int, warn: Warn) -> float:
    """How many pixels of the encoded size span the image, of which the header wants ``stated``."""
    encoded = protocol.encoded[0]
    fov = protocol.encoded_fov[0]
    recon_fov = protocol.recon_fov[0]
    if not (fov and recon_fov and protocol.recon[0]):
        return stated
    across = encoded * recon_fov / fov
    # Converters often count the readout's oversampling in the matrix but not the FOV, or reverse.
    careless = samples == 2 * stated and (encoded, round(fov / recon_fov, 2)) in (
        (2 * stated, 1),
        (stated, 2),
    )
    if careless or not stated / 4 <= across <= 2 * stated:
        warn(
            f"the header's encoded matrix of {encoded} over {fov:g} mm does not suit its image; "
            "the trajectory is taken to end at the edge of the image's k-space"
        )
        return stated
    return across
