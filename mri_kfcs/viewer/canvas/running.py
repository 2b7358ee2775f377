"""A run on its way from the first frame to the last, as layers on a manager."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mri_kfcs.io.reading import open_scan
from mri_kfcs.options.methods import supports
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.canvas.windows import share_window
from mri_kfcs.viewer.content.dataset import Dataset, Run
from mri_kfcs.viewer.content.kinds import IMAGE, layer_data, main_kind
from mri_kfcs.viewer.content.opening import scan_dataset


def reconstruction(
    source: str, options: ReadOptions, settings: Settings, uncertainty: bool, **fields: Any
) -> Callable[..., Any]:
    """Work for a Background. It emits an empty Run with these fields, and then the frames."""

    def work(emit: Callable[[Any], None], check_cancelled: Callable[[], None]) -> Any:
        from mri_kfcs.filters.base import Extras
        from mri_kfcs.pipeline.config import RunConfig
        from mri_kfcs.pipeline.scan import reconstruct_scan

        opened = scan_dataset(open_scan(source, options), options)
        emit(Run.of(opened, settings=settings, **fields))
        assert opened.scan is not None
        config = RunConfig(settings, Extras(support=True, uncertainty=uncertainty))
        return reconstruct_scan(opened.scan, config, emit, check_cancelled)

    return work


def label_of(manager: LayerManager, settings: Settings) -> str:
    """A number that no other run in the window has, and the method."""
    labels = (each.label for each in manager.datasets() if each.label[:1] == "#")
    number = 1 + max((int(label.split()[0][1:]) for label in labels), default=0)
    preset = [settings.preset] * supports(settings.method, "preset")
    return " ".join([f"#{number}", settings.method, *preset, *["smooth"] * settings.smooth])


def progress_of(run: Run) -> tuple[int, int, str]:
    """The images that are done, those in all, and both in the words that suit the scan."""
    milliseconds = run.figures[:, 2]
    (slices, frames), done = milliseconds.shape, int(np.isfinite(milliseconds).sum())
    split = run.scan is not None and run.scan.restack is not None
    if not run.is_partial:
        words = f"{frames} frames" + f" of {len(run.slices)} slices" * (len(run.slices) > 1)
    elif slices > 1:
        words = f"{done // frames} of {slices} {'planes' if split else 'slices'}"
    else:
        words = f"{done} of {frames} frames"
    rate = f", {1000 / np.nanmedian(milliseconds):.1f} frames a second" if done else ""
    return done, slices * frames, words + rate * (not split)


class Live:
    """Shows a run while its frames arrive.

    The layers come with the first frame that is not blank, so a run that fails at once leaves none.
    """

    def __init__(self, manager: LayerManager, run: Run) -> None:
        self._manager, self.run = manager, run
        self._begun = False

    def show(self, slice_index: int, time: int) -> None:
        """Go to this frame, which has just been put into the run."""
        viewer, run = self._manager.viewer, self.run
        assert run.images is not None
        if (run.scan and run.scan.restack) or not (self._begun or run.images[slice_index].any()):
            return
        self._begin()
        before = cine.position(viewer)
        cine.go_to(viewer, time=run.times[time], slice=run.slices[slice_index])
        if cine.position(viewer) == before:
            self._refresh()

    def end(self, result: Dataset) -> None:
        """Show the end of a run: the run itself, finished or not, or what ``finish`` made of it."""
        manager, run = self._manager, self.run
        if run.is_partial and not self._begun:
            return
        self._begin()
        for kind, values in ((IMAGE, run.images), ("uncertainty", run.uncertainty)):
            if layer := manager.layer(run, kind):
                share_window(layer, manager.layers(), run.window_maximum(values))
        self._refresh()
        if result is not run:
            for layer in manager.layers(run):
                manager.hide(layer)
            self._add(result)
        manager.arrange()
        if not run.is_partial and len(run.slices) > 2:
            cine.go_to(manager.viewer, slice=run.middle)

    def _begin(self) -> None:
        """The run takes the place of its scan's preview."""
        if not self._begun:
            self._begun = True
            cine.stop(self._manager.viewer)
            with self._manager.batch():
                for layer in self._manager.layers():
                    other, kind = layer.data.dataset, layer.data.kind
                    if other.is_scan and other.path == self.run.path and kind == main_kind(other):
                        layer.visible = False
                self._add(self.run)

    def _add(self, dataset: Dataset) -> None:
        kinds = [IMAGE, *["uncertainty"] * (dataset.uncertainty is not None)]
        self._manager.add(*(layer_data(dataset, kind) for kind in kinds))

    def _refresh(self) -> None:
        for layer in self._manager.layers(self.run):
            layer.refresh(extent=False)
