"""The data of a layer: one kind of picture of a dataset, made when it is looked at."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mri_kfcs.errors import KfcsError
from mri_kfcs.io.upright import pixel_size
from mri_kfcs.text import printable
from mri_kfcs.viewer.content.dataset import Dataset

_MOMENT = 0.06  # seconds that the window waits for a picture that it has just asked for
_KEPT = 320  # pictures: ten slices of a cine, so that its next loop plays at full speed


class PictureCache:
    """Makes slow pictures in a thread and keeps them, so that the window need not wait.

    ``picture`` is a function of (slice, time[, coil]). ``awaited`` are those of the pictures last
    asked for that were not ready.
    """

    def __init__(self, picture: Callable[..., np.ndarray]) -> None:
        self._picture = picture
        self._thread = ThreadPoolExecutor(1, "mri-kfcs")
        self._made: dict[tuple[int, ...], Future[np.ndarray]] = {}
        self.awaited: list[Future[np.ndarray]] = []

    def ask(self, wanted: Sequence[tuple[int, ...]]) -> None:
        """Begin these, give up all others that have not begun, and wait for a moment."""
        old = {at: each for at, each in self._made.items() if at in wanted or not each.cancel()}
        new = {at: self._thread.submit(self._picture, *at) for at in wanted if at not in old}
        own = {at: new[at] if at in new else old.pop(at) for at in wanted}
        self._made = dict(list(old.items())[-_KEPT:]) | own
        wait(new.values(), _MOMENT)
        self.awaited = [each for each in own.values() if not each.done()]

    def picture(self, at: tuple[int, ...]) -> np.ndarray | None:
        """The picture if it is made, or else the latest one of its slice and coil, or None."""
        if at in self._made and self._made[at].done():
            return self._made[at].result()
        alike = (x for key, x in reversed(self._made.items()) if key[::2] == at[::2])
        return next((x.result() for x in alike if x.done() and not x.exception()), None)


class Position(NamedTuple):
    """Where the sliders stand."""

    coil: int
    time: int
    slice: int


@dataclass(eq=False, repr=False)
class Stack:
    """An array ([coil,] time, slice, y, x), upright, over the span that the dataset covers.

    napari aligns layers by their last axes, so the coils come first.

    picture: (slice, time[, coil]) in the dataset's arrays -> (y, x) as stored, of shape ``plane``.
    coils: the length of the coil axis, or 0 for none.
    anatomical: whether it is a picture of the body, rather than of k-space.
    unit: of its values, if they are not a magnitude.
    cache: makes the pictures for the screen, if they take a while.
    montage: "slice" or "coil", to show all along that axis side by side in every (y, x).
    widening: a sample is drawn so many pixels wide, since a shrunken panel would drop thin lines.
    on_screen: gives the position that a window shows; None from it, if the layer is not there yet.
    faults: for a position, why its picture could not be made and is blank.
    """

    dataset: Dataset
    kind: str
    picture: Callable[..., np.ndarray]
    plane: tuple[int, ...]
    coils: int = 0
    anatomical: bool = True
    unit: str = ""
    cache: PictureCache | None = None
    montage: str | None = None
    widening: tuple[int, ...] = (1, 1)
    on_screen: Callable[[], Position | None] | None = None
    faults: dict[Position, str] = field(default_factory=dict)
    dtype = np.dtype(np.float32)

    @property
    def name(self) -> str:
        return f"{self.dataset.name or self.dataset.file_name} {self.kind}".strip()

    @property
    def origin(self) -> tuple[int, int]:
        """The (time, slice) position of the first element."""
        return min(self.dataset.times), min(self.dataset.slices)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """(y, x) of one upright picture."""
        return self._turned(self.plane)

    @property
    def fov(self) -> np.ndarray:
        """Its (y, x) size, in millimetres if they are known. K-space is as large as its image."""
        size = np.multiply(self.dataset.shape, pixel_size(self.dataset.geometry) or 1.0)
        return np.array(self._turned(tuple(size)))

    @property
    def is_sized(self) -> bool:
        """Whether distances on it are known in millimetres."""
        return self.anatomical and pixel_size(self.dataset.geometry) is not None

    @property
    def tiling(self) -> tuple[int, int]:
        """The rows and columns of its montage."""
        count = len(self.tiles(Position(0, 0, 0)))
        columns = math.ceil(count**0.5)
        return -(-count // columns), columns

    @property
    def shape(self) -> tuple[int, ...]:
        spans = (max(each) - min(each) + 1 for each in (self.dataset.times, self.dataset.slices))
        coils = (self.coils,) if self.coils else ()
        return (*coils, *spans, *np.multiply(self.tiling, self.tile_shape).tolist())

    @property
    def ndim(self) -> int:
        return 5 if self.coils else 4

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __deepcopy__(self, _: Any) -> Stack:
        """A duplicated layer shows the same dataset."""
        return self

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        key, shape = list(key) if isinstance(key, tuple) else [key], self.shape
        gap = next((at for at, each in enumerate(key) if each is ...), len(key))
        del key[gap : gap + 1]
        key[gap:gap] = [slice(None)] * (self.ndim - len(key))
        picks = [np.arange(size)[each] for size, each in zip(shape[:-2], key[:-2], strict=True)]
        found = np.zeros((*(pick.size for pick in picks), *shape[-2:]), self.dtype)
        shown = self.on_screen() if self.on_screen else None
        for at in np.ndindex(found.shape[:-2]) if shown or not self.on_screen else ():
            own = (0, *(int(pick.flat[i]) for pick, i in zip(picks, at, strict=True)))[-3:]
            position = Position(own[0], own[1] + self.origin[0], own[2] + self.origin[1])
            alone = found.size == found[at].size
            found[at] = self.mosaic(position, alone and self.index(position) == self.index(shown))
        found = found.reshape(*(pick.size for pick in picks if pick.ndim), *shape[-2:])
        return found[(..., *key[-2:])]

    def index(self, position: Position | None) -> tuple[int, ...] | None:
        """The arguments of ``picture`` for a position, if there is one to show."""
        if position is None or 0 < self.coils <= position.coil:
            return None
        at = self.dataset.index(position.time, position.slice)
        return at and (*at, *[position.coil] * bool(self.coils))

    def tiles(self, position: Position) -> list[Position]:
        """The positions that are shown at this one, row by row."""
        if self.montage == "slice":
            return [position._replace(slice=each) for each in sorted(self.dataset.slices)]
        if self.montage == "coil" and self.coils:
            return [position._replace(coil=each) for each in range(self.coils)]
        return [position]

    def mosaic(self, position: Position, for_screen: bool = False) -> np.ndarray:
        """(y, x): all that is shown at a position. The screen takes what is ready, at once."""
        tiles, (height, width) = self.tiles(position), self.tile_shape
        if for_screen and self.cache:
            self.cache.ask(list(filter(None, map(self.index, dict.fromkeys([position, *tiles])))))
        found = np.zeros(self.shape[-2:], self.dtype)
        for tile, (row, column) in zip(tiles, np.ndindex(self.tiling), strict=False):
            if (picture := self.tile(tile, for_screen)) is not None:
                found[row * height :, column * width :][:height, :width] = picture
        widened = for_screen and max(self.widening) > 1
        return ndimage.maximum_filter(found, self.widening) if widened else found

    def tile(self, position: Position, for_screen: bool = False) -> np.ndarray | None:
        """One upright picture, if there is one."""
        if not (at := self.index(position)):
            return None
        try:
            picture = self.cache.picture(at) if for_screen and self.cache else self.picture(*at)
        except KfcsError as error:
            self.faults[position] = printable(str(error))
            return None
        return None if picture is None else self.upright(picture, at[0])

    def upright(self, picture: np.ndarray, slice_index: int) -> np.ndarray:
        """Turn a stored (..., y, x) picture as it is shown. K-space is not turned."""
        return (
            self.dataset.orientation.upright(picture, slice_index) if self.anatomical else picture
        )

    def _turned(self, pair: tuple[Any, ...]) -> tuple[Any, ...]:
        return pair[::-1] if self.anatomical and self.dataset.orientation.transposed else pair


def stack_of(layer: Any) -> Stack | None:
    """A layer's stack, or None for a layer that is not ours."""
    return layer.data if isinstance(layer.data, Stack) else None
