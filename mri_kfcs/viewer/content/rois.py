"""ROIs and lines, and the file that holds them."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mri_kfcs.errors import InputError
from mri_kfcs.io.atomic import write_text
from mri_kfcs.options.config import read_text_file
from mri_kfcs.text import printable
from mri_kfcs.viewer.content.stack import Stack

FORMAT, VERSION = "mri-kfcs ROIs", 1
COLOURS = "#00a6d6", "#f72585", "#2fb344", "#f59f00", "#9d6bff", "#ff5722"
# napari's shapes, with the fewest and the most points of each. The last two enclose nothing.
_SHAPES = {
    "ellipse": (4, 4),
    "rectangle": (4, 4),
    "polygon": (3, None),
    "line": (2, 2),
    "path": (2, None),
}
_ROUND = np.linspace(0, 2 * np.pi, 96, endpoint=False)


@dataclass(frozen=True, eq=False)
class Roi:
    """An area or a line. It lies on every picture of the body, or on every one of k-space.

    ``points`` are (y, x) in parts of the upright picture. An ellipse has its box's four corners.
    """

    name: str
    shape: str
    points: np.ndarray
    anatomical: bool = True

    @property
    def is_line(self) -> bool:
        return self.shape in ("line", "path")

    @property
    def outline(self) -> np.ndarray:
        """The points of a line that follows it. An area's ends where it began."""
        points = self.points
        if self.shape == "ellipse":
            axes = (points[[1, 3]] - points[0]) / 2
            points = points.mean(axis=0) + np.c_[np.cos(_ROUND), np.sin(_ROUND)] @ axes
        return points if self.is_line else np.r_[points, points[:1]]

    def mask(self, shape: Sequence[int]) -> np.ndarray:
        """The pixels whose centres lie inside; or for a tiny area the one under it, if any."""
        fine = 5  # Odd, so that one fine pixel lies on each centre.
        picture = Image.new("1", (fine * shape[1], fine * shape[0]))
        corners = (self.outline * shape * fine - 0.5)[:, ::-1]
        ImageDraw.Draw(picture).polygon(corners.ravel().tolist(), 1)
        mask, centre = np.array(picture)[fine // 2 :: fine, fine // 2 :: fine], self.points.mean(0)
        if not mask.any() and ((centre >= 0) & (centre < 1)).all():
            mask[tuple((centre * shape).astype(int))] = True
        return mask

    def steps(self, stack: Stack) -> np.ndarray:
        """The lengths of a line's parts on a stack: in millimetres if known, or else in pixels."""
        size = stack.fov if stack.is_sized else stack.tile_shape
        return np.linalg.norm(np.diff(self.points, axis=0) * size, axis=1)

    def label(self, stack: Stack) -> str:
        """Its name, with its length if it is a line: the caliper."""
        length = f"{self.steps(stack).sum():.1f} {'mm' if stack.is_sized else 'pixels'}"
        return f"{self.name}: {length}" if self.is_line else self.name


def colour_of(number: int) -> str:
    """The colour of the ROI with this place in the list, on the panels and in the plots."""
    return COLOURS[number % len(COLOURS)]


def write_rois(path: Path, rois: Sequence[Roi]) -> None:
    """Save ROIs and lines as JSON, atomically."""
    entries = [
        {"name": r.name, "shape": r.shape, "anatomical": r.anatomical, "yx": r.points.tolist()}
        for r in rois
    ]
    write_text(path, json.dumps({"format": FORMAT, "version": VERSION, "rois": entries}) + "\n")


def read_rois(path: Path) -> list[Roi]:
    """Load what :func:`write_rois` saved. Any other file is refused with an InputError."""
    try:
        stored = json.loads(read_text_file(path))
        if stored["format"] != FORMAT:
            raise ValueError
        if stored["version"] > VERSION:
            raise InputError(f"{path}: a later mri-kfcs saved these ROIs; upgrade to load them")
        return list(map(_checked, stored["rois"]))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path}: it holds no ROIs of ours, or is damaged; give a file that Save ROIs wrote"
        ) from error


def _checked(entry: dict) -> Roi:
    points, (least, most) = np.array(entry["yx"], float), _SHAPES[entry["shape"]]
    counted = points.shape[1:] == (2,) and least <= len(points) <= (most or len(points))
    if not (counted and (abs(points) < 100).all() and isinstance(entry["anatomical"], bool)):
        raise ValueError
    return Roi(printable(str(entry["name"])), entry["shape"], points, entry["anatomical"])
