"""Pictures that take a while are made in a thread, so that the window need not wait for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

_MOMENT = 0.06  # seconds that the window waits for a picture that it has just asked for
_KEPT = 320  # pictures: ten slices of a cine, so that its next loop plays at full speed


class Maker:
    """Makes and keeps the pictures of a function of (slice, time[, coil]), the wanted first."""

    def __init__(self, picture: Callable[..., np.ndarray]) -> None:
        self._picture, self._thread = picture, ThreadPoolExecutor(1, "mri-kfcs")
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
