"""A run on its way from the first frame to the last, as layers on a manager."""

from __future__ import annotations

from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.layers import LayerManager, share_window
from mri_kfcs.viewer.content.dataset import Dataset, RunDataset
from mri_kfcs.viewer.content.kinds import IMAGE, layer_data, main_kind


class RunView:
    """Shows a run while its frames arrive.

    The layers come with the first frame that is not blank, so a run that fails at once leaves none.
    """

    def __init__(self, manager: LayerManager, run: RunDataset) -> None:
        self._manager = manager
        self.run = run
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
