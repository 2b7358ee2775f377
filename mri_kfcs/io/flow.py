"""Phase-contrast flow: velocity from the phase between the sets of a slice."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries
from mri_kfcs.errors import InputError
from mri_kfcs.io.display import white_level

VELOCITY_UNIT = "cm/s"
# A NIfTI file's description begins so, by which it is known again.
VELOCITY_MARK = f"velocity in {VELOCITY_UNIT}"
NO_BACKGROUND = "no background phase was removed"
# A pixel under this share of the window maximum may be noise, whose phase means nothing.
_SIGNAL = 0.3
# So many pixels must wrap from one frame to the next, for it to be aliasing and no accident.
_FEWEST_WRAPPED = 4


class NoFlowError(InputError):
    """No slice has two sets."""


@dataclass(frozen=True, eq=False)
class Encodings:
    """Which slices hold velocities. Each of the ``encoded`` has one of the ``references``.

    ``vencs`` are their cm/s at a phase of π, and ``geometry`` that of the velocities.
    """

    references: list[int]
    encoded: list[int]
    vencs: list[float]
    geometry: Geometry
    reference_set: int

    @classmethod
    def of(cls, source: str, geometry: Geometry, sizes: tuple[int, ...]) -> Encodings:
        """Pair each further set of a slice with the first, which is taken as the reference."""
        stacks = geometry.stacks(sizes[0])
        first = min(key[2] for key in stacks)
        places = {
            (*key[:2], geometry.label(index).slice): index
            for key in stacks
            for index in stacks[key]
            if key[2] == first
        }
        pairs = [
            (places[place], index)
            for key in stacks
            for index in stacks[key]
            if key[2] != first and (place := (*key[:2], geometry.label(index).slice)) in places
        ]
        if not pairs:
            raise NoFlowError(
                f"{source}: velocity needs two sets of one slice, and it has none; give a flow "
                "scan, and with --slice take both sets"
            )
        if not (stated := geometry.exam.vencs):
            raise InputError(f"{source}: it states no VENC; give it in cm/s with --venc")
        references, encoded = (list(each) for each in zip(*pairs, strict=True))
        # Where the header has one VENC, it is that of all directions.
        vencs = [stated[min(geometry.label(index).set, len(stated)) - 1] for index in encoded]
        return cls(references, encoded, vencs, _of_slices(geometry, encoded, sizes), first)

    def velocity(self, images: np.ndarray) -> ImageSeries:
        """In cm/s, of complex (slice, time, y, x): VENC times the phase difference over π."""
        found = np.empty((len(self.encoded), *images.shape[1:]), np.float32)
        for at in range(len(found)):
            found[at] = self.of_pair(at, images)
        return ImageSeries(found, self.geometry)

    def of_pair(self, at: int, images: np.ndarray) -> np.ndarray:
        """The velocity of the one that is ``encoded[at]``, from complex (slice, ...)."""
        # The phases are taken apart, since the product of two faint values would underflow.
        lead = np.angle(images[self.encoded[at]]) - np.angle(images[self.references[at]])
        return np.asarray(self.vencs[at] * ((lead / np.pi + 1) % 2 - 1))

    def warnings(self, images: np.ndarray) -> list[str]:
        """Warnings of aliasing in complex (slice, time, y, x), and of doubtful reference sets."""
        found, wrapped = [], 0
        values = self.velocity(images).images
        for own, reference, venc in zip(values, self.references, self.vencs, strict=True):
            bright = abs(images[reference]) > _SIGNAL * white_level(images[reference])
            jumps = (abs(np.diff(own, axis=0)) > venc) & bright[1:] & bright[:-1]
            wrapped = max(wrapped, int(jumps.sum(axis=(1, 2)).max(initial=0)))
        if wrapped >= _FEWEST_WRAPPED:
            found.append(
                f"the velocity of {wrapped} pixels jumps by more than the VENC from one frame to "
                "the next; probably it passes the VENC there, and is aliased"
            )
        if self.reference_set:
            found.append(
                f"there is no set 0, so set {self.reference_set} is taken as the reference"
            )
        if len({label.set for label in self.geometry.labels or ()}) > 1:
            found.append(
                "each set's velocity is against the first; if the sequence encodes all directions "
                "in every set (balanced or Hadamard), these are not the components"
            )
        return found

    def facts(self) -> dict[str, Any]:
        """For the report."""
        return {
            "unit": VELOCITY_UNIT,
            "venc": self.vencs,
            "series": [label._asdict() for label in self.geometry.labels or ()],
            "background_phase_removed": False,
        }


def velocity_of(source: str, series: ImageSeries) -> ImageSeries:
    """The velocity in cm/s of a flow scan's complex images. Errors name ``source``."""
    if not np.iscomplexobj(series.images):
        raise InputError(f"{source}: these images are real, so have no phase to give a velocity")
    return Encodings.of(source, series.geometry, series.images.shape).velocity(series.images)


def _of_slices(geometry: Geometry, slices: list[int], sizes: tuple[int, ...]) -> Geometry:
    """The geometry of one set or more, each of which has the first's stack."""
    stamps = geometry.stamps_for(sizes)
    return replace(
        geometry,
        planes=None if geometry.planes is None else geometry.planes[slices],
        labels=tuple(map(geometry.label, slices)),
        stamps=stamps and stamps.part(slices, range(sizes[1])),
    )
