"""A run on its way from the first frame to the last, as layers on a board."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mri_kfcs.io import read
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.board import Board
from mri_kfcs.viewer.content.opening import logged_warnings, scan_subject
from mri_kfcs.viewer.content.subject import ALIKE, Run, Subject
from mri_kfcs.viewer.content.views import IMAGE, ZERO_FILLED, layer_data


def reconstruction(
    source: str, options: ReadOptions, settings: Settings, uncertainty: bool, **fields: Any
) -> Callable[..., Any]:
    """Work for a Background. It emits an empty Run with these fields, and then the frames."""

    def work(emit: Callable[[Any], None], pulse: Callable[[], None]) -> Any:
        from mri_kfcs.pipeline.api import reconstruct

        with logged_warnings() as logged:
            opened = scan_subject(read(source, options), options, logged)
            emit(Run.of(opened, settings=settings, **fields))
            assert opened.scan is not None
            return reconstruct(
                opened.scan,
                settings,
                uncertainty=uncertainty,
                support=True,
                on_frame=emit,
                pulse=pulse,
            )

    return work


def label_of(board: Board, settings: Settings) -> str:
    """A number that no other run in the window has, and the method."""
    labels = (each.label for each in board.subjects() if each.label)
    number = 1 + max((int(label.split()[0][1:]) for label in labels), default=0)
    preset = [settings.preset] * (settings.method == "kfcs")
    return " ".join([f"#{number}", settings.method, *preset, *["smooth"] * settings.smooth])


class Live:
    """The layers come with the first frame, so a run that fails at once leaves none."""

    def __init__(self, board: Board, run: Run) -> None:
        self._board, self.run = board, run
        self._begun = self._lit = False

    def show(self, slice_index: int, time: int) -> None:
        """Go to this frame, which has just been put into the run."""
        board, run = self._board, self.run
        if not self._begun:
            self._begun = True
            cine.stop(board.viewer)
            for other in board.subjects():
                if other.is_scan and other.path == run.path:
                    self._hide(other, ZERO_FILLED)
            self._add(run)
        if not self._lit and run.images is not None and run.images[slice_index, time].any():
            self._lit = True
            self._set_contrast(run)
        before = cine.position(board.viewer)
        cine.go_to(board.viewer, run.times[time], run.slices[slice_index])
        if cine.position(board.viewer) == before:
            self._refresh()

    def end(self, result: Subject) -> None:
        """``result`` is the run, finished or not, or what ``Run.finish`` made of it."""
        if result is not self.run:
            for layer in self._board.layers(self.run):
                self._board.hide(layer)
            self._add(result)
        self._set_contrast(result)
        self._refresh()
        self._board.arrange()

    def _add(self, subject: Subject) -> None:
        self._board.add(layer_data(subject))
        if subject.deviations is not None:
            self._board.add(layer_data(subject, "uncertainty"))
        self._board.arrange()

    def _hide(self, subject: Subject, kind: str) -> None:
        if layer := self._board.layer(subject, kind):
            layer.visible = False

    def _refresh(self) -> None:
        for layer in self._board.layers(self.run):
            layer.refresh()

    def _set_contrast(self, subject: Subject) -> None:
        """Runs of one file share a grey scale, so that they can be compared."""
        for kind, values in ((IMAGE, subject.images), ("uncertainty", subject.deviations)):
            if (layer := self._board.layer(subject, kind)) is None:
                continue
            limits = 0, subject.white(values)
            for other in self._board.panels:
                akin = other.data.kind == kind and other.data.subject.path == subject.path
                if (
                    akin
                    and other is not layer
                    and 1 / ALIKE < other.contrast_limits[1] / limits[1] < ALIKE
                ):
                    limits = other.contrast_limits
                    break
            layer.contrast_limits_range = min(limits[0], 0), 2 * limits[1]
            layer.contrast_limits = limits
