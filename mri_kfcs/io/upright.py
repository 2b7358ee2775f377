"""Which way up an image is shown: as a radiologist reads it, whatever its order in the file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_kfcs.data import Geometry
from mri_kfcs.io.orientation import RAS_TO_LPS

# For a sagittal, a coronal and an axial plane, the LPS axes that run down and to the right.
_DOWN_AND_RIGHT = (2, 1), (2, 0), (1, 0)
_TOWARDS = np.array([1, 1, -1])  # The screen runs towards the left, the back and the feet.
_LETTERS = "RL", "AP", "IS"
# A direction gets a further letter for each component over this, which is about 15 degrees.
_OBLIQUE = 0.25
# Planes at exactly 45 degrees must fall the same way, however a file rounded them.
_TIE_BREAK = np.array([1.0, 1.001, 1.002])
# How a DICOM file says that it was turned.
_OPENING = "Turned upright by mri-kfcs: "
_STEPS = "transposed", "rows reversed", "columns reversed"


@dataclass(frozen=True, eq=False)
class Orientation:
    """The flips and the transposition that show images as radiologists read them.

    ``steps`` is (slice, 2): 1, or -1 to reverse the rows or the columns after any transposing.
    ``letters`` holds for each slice those at its top, bottom, left and right, if they are known.
    """

    transposed: bool
    steps: np.ndarray
    letters: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, geometry: Geometry, slices: int) -> Orientation:
        """Find it for so many slices. Images with no place in the scanner stay as stored."""
        if not is_placed(geometry):
            return cls(False, np.ones((slices, 2), int))
        planes = np.array([(RAS_TO_LPS @ geometry.plane(index))[:3] for index in range(slices)])
        axes = planes[:, :, 1::-1].swapaxes(1, 2)  # (slice, y or x, LPS)
        axes = axes / np.linalg.norm(axes, axis=2, keepdims=True)
        wanted = np.array([_DOWN_AND_RIGHT[_main(np.cross(*pair))] for pair in axes])
        # One array holds all slices, so the first decides for them all.
        along_y, along_x = (_downwardness(axis, *wanted[0]) for axis in axes[0])
        transposed = along_x > along_y
        axes = axes[:, ::-1] if transposed else axes
        along = np.take_along_axis(axes * _TOWARDS, wanted[..., None], 2)[..., 0]
        steps = np.where(along < -1e-6, -1, 1)
        letters = tuple(
            tuple(_letters(sign * axis) for axis in pair for sign in (-1, 1))
            for pair in axes * steps[..., None]
        )
        return cls(transposed, steps, letters)

    def upright(self, image: np.ndarray, slice_index: int) -> np.ndarray:
        """A slice's (..., y, x) as it is shown."""
        rows, columns = self.steps[slice_index]
        return (image.swapaxes(-1, -2) if self.transposed else image)[..., ::rows, ::columns]

    def aspect(self, geometry: Geometry) -> float:
        """A shown pixel's height over its width, within what a picture can bear."""
        dx, dy, _ = geometry.voxel_size or (1, 1, 1)
        return min(max(dx / dy if self.transposed else dy / dx, 0.1), 10)

    def stored(self, image: np.ndarray, slice_index: int) -> np.ndarray:
        """The inverse of ``upright``."""
        rows, columns = self.steps[slice_index]
        return image[::rows, ::columns].T if self.transposed else image[::rows, ::columns]


def is_placed(geometry: Geometry) -> bool:
    """Whether the affine is a scanner's. Writers that know none store the bare voxel size."""
    affine = geometry.affine
    if affine is None:
        return False
    return not np.allclose(affine[:2], np.eye(4)[:2] * abs(np.diag(affine)), atol=1e-6)


def pixel_size(geometry: Geometry) -> tuple[float, float] | None:
    """Millimetres along (y, x). Exactly 1 each way and no place is what writers store for none."""
    size = geometry.voxel_size
    if size is None or (np.allclose(size, 1) and not is_placed(geometry)):
        return None
    return size[1], size[0]


def _downwardness(direction: np.ndarray, down: int, right: int) -> float:
    """The same for its opposite. The small terms settle ties, as for a plane at 45 degrees."""
    first, second, third = direction[[down, right, 3 - down - right]]
    return float(abs(first) - abs(second) + 0.003 * abs(third) + 0.001 * first * second)


def _main(direction: np.ndarray) -> int:
    return int(np.argmax(abs(direction) * _TIE_BREAK))


def _letters(direction: np.ndarray) -> str:
    order = np.argsort(-abs(direction) * _TIE_BREAK)
    return "".join(
        _LETTERS[i][int(direction[i] > 0)] for i in order if abs(direction[i]) > _OBLIQUE
    )


@dataclass(frozen=True)
class Turn:
    """How one DICOM image is turned upright: transposed, then its rows and columns reversed.

    Many viewers show DICOM as it is stored. The file says in words how it was turned, so that our
    own reader can give back the array that was written, with y along the phase encoding.
    """

    transposed: bool = False
    rows: bool = False
    columns: bool = False

    @classmethod
    def upright(cls, plane: np.ndarray) -> Turn:
        """The turn that an image with this affine needs."""
        way = Orientation.of(Geometry(affine=plane), 1)
        return cls(bool(way.transposed), *(way.steps[0] < 0).tolist())

    @classmethod
    def described(cls, description: str) -> Turn:
        """The turn that a file's DerivationDescription tells of; none, if that is not ours."""
        ours = description.startswith(_OPENING)
        return cls(*(ours and step in description for step in _STEPS))

    @property
    def description(self) -> str:
        """The turn in words, for DerivationDescription. It is empty if nothing was turned."""
        taken = self.transposed, self.rows, self.columns
        steps = [step for step, is_taken in zip(_STEPS, taken, strict=True) if is_taken]
        return _OPENING + ", ".join(steps) if steps else ""

    @property
    def inverse(self) -> Turn:
        """The turn that undoes this one."""
        return Turn(True, self.columns, self.rows) if self.transposed else self

    def __call__(self, image: np.ndarray, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The turned (y, x) image, and the affine that leaves each pixel where it was."""
        plane = plane[:, [1, 0, 2, 3]] if self.transposed else plane.copy()
        image = image.T if self.transposed else image
        for axis, reverse in enumerate((self.rows, self.columns)):
            if reverse:
                image = np.flip(image, axis)
                plane[:, 3] += (image.shape[axis] - 1) * plane[:, 1 - axis]
                plane[:, 1 - axis] *= -1
        return image, plane
