"""Keeps our layers in a viewer side by side, named, linked and on screen.

The layers are the only record of what is open: each one's data knows its dataset.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from napari.experimental import link_layers, unlink_layers
from napari.layers import Layer
from qtpy.QtCore import QObject, QTimer, Signal

from mri_kfcs.viewer.canvas import cine, layout
from mri_kfcs.viewer.canvas.captions import under_pointer
from mri_kfcs.viewer.content.dataset import ALIKE, Dataset, align_slices
from mri_kfcs.viewer.content.kinds import IMAGE, LayerData, main_kind
from mri_kfcs.viewer.content.stack import Stack, stack_of
from mri_kfcs.viewer.content.words import PARTIAL, give_names, inert, plain

_MANAGER = "_mri_kfcs_manager"
_POLL_MILLISECONDS = 100
# Windows that differ by more than this factor are in other units, and one would blank the other.
_SAME_UNITS = 10
_SHARED = "contrast_limits", "gamma", "colormap"


def manager_of(viewer: Any) -> LayerManager:
    """The viewer's layer manager, which lasts as long as its list of layers."""
    viewer = cine.unwrapped(viewer)
    if not hasattr(viewer.layers, _MANAGER):
        setattr(viewer.layers, _MANAGER, LayerManager(viewer))
    return getattr(viewer.layers, _MANAGER)


class LayerManager(QObject):
    """Adds, names and arranges our layers in one napari viewer.

    panels: those that are visible. sheets: for a layer, the shapes that lie over it in its cell.
    """

    arrived = Signal(object)  # a dataset, with its first layer
    changed = Signal()  # the layers, their names, their places or their data
    moved = Signal()  # the sliders
    selected = Signal()  # another layer
    redrawn = Signal()  # the camera has moved, or an awaited picture has come

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.panels: list[Any] = []
        self.sheets: dict[Any, Any] = {}
        self.montage: str | None = None
        self.unit = "pixel"
        self._arranging = self._batched = False
        self._datasets: list[Dataset] = []
        self._newcomers: list[Any] = []
        self._names: dict[Stack, str] = {}
        self._dressed: tuple[Any, ...] = ()
        self._fitted: tuple[Any, ...] = ()
        self._timer = QTimer(self, singleShot=True, interval=0)
        self._timer.timeout.connect(self.arrange)
        self._poll = QTimer(self, interval=_POLL_MILLISECONDS)
        self._poll.timeout.connect(self._refresh_pictures)
        self._poll.start()
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)
        viewer.layers.events.reordered.connect(self._soon)
        viewer.layers.selection.events.active.connect(self._selected)
        viewer.canvas.events.size.connect(self._resized)
        viewer.events.reset_view.connect(self.fit)
        viewer.events.status.connect(self._tell_pointer, position="last")
        viewer.dims.events.point.connect(self._sliders_moved)
        for events in (viewer.scene.camera.events, viewer.canvas.grid.events):
            events.connect(self._camera_moved)
        for layer in viewer.layers:
            self._adopt(layer)

    def datasets(self) -> list[Dataset]:
        """The open datasets, in the order in which they came."""
        present = {layer.data.dataset for layer in self.layers()}
        return [each for each in self._datasets if each in present]

    def layers(self, dataset: Dataset | None = None) -> list[Any]:
        """Our layers, visible or not: all of them, or those of one dataset."""
        ours = (layer for layer in self.viewer.layers if stack_of(layer) is not None)
        return [layer for layer in ours if dataset in (None, layer.data.dataset)]

    def layer(self, dataset: Dataset, kind: str) -> Any:
        """A dataset's layer of one kind, or None if it has not been made."""
        return next((each for each in self.layers(dataset) if each.data.kind == kind), None)

    def inputs(self) -> list[Path]:
        """The files of all that is open, which nothing may be saved over."""
        return [file for each in self.datasets() for file in each.inputs]

    def active(self, or_first: bool = True) -> Any:
        """The panel that is selected, or whose sheet is; or else the first."""
        chosen = self.viewer.layers.selection.active
        own = (each for each in self.panels if chosen in (each, self.sheets.get(each, each)))
        return next(own, self.panels[0] if self.panels and or_first else None)

    def awaited(self) -> list[Any]:
        """The panels whose pictures are still being made."""
        return [each for each in self.panels if each.data.cache and each.data.cache.awaited]

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Change several layers, and let napari build its grid only once, which takes a while."""
        if self._batched:
            yield
            return
        self._batched = True
        try:
            with self.viewer.layers.batched_update():
                yield
                if not self._arranging:
                    self.arrange()
        finally:
            self._batched = False

    def add(self, *layers: LayerData) -> None:
        """Add layers to the viewer, and arrange them with the others."""
        with self.batch():
            for data in layers:
                if data[0].ndim > self.viewer.dims.ndim:
                    cine.stop(self.viewer)
                self.viewer.add_layer(Layer.create(*self.prepared(data)))

    def prepared(self, data: LayerData) -> LayerData:
        """Give a layer's data the units of the others, or else napari warns as it is added.

        Until the sliders are set, it makes no picture that takes a while.
        """
        stack, options, kind = data
        stack.montage, spacing = self.montage, cine.slice_spacing(self.viewer)
        stack.on_screen = (lambda: None) if stack.cache else None
        own = {
            "units": (*["pixel"] * (stack.ndim - 3), *[self.unit] * 3),
            "scale": (1, 1, spacing, 1, 1)[-stack.ndim :],
            "translate": (0, stack.origin[0], stack.origin[1] * spacing, 0, 0)[-stack.ndim :],
        }
        return stack, options | own, kind

    def hide(self, layer: Any) -> None:
        """Hide a layer. One with a coil axis is removed, since it would keep the coil slider."""
        with self.batch():
            if layer.data.coils and layer.data.kind != main_kind(layer.data.dataset):
                cine.stop(self.viewer)
                self.viewer.layers.remove(layer)
            else:
                layer.visible = False

    def remove(self, dataset: Dataset) -> None:
        """Close a dataset, by removing all of its layers."""
        cine.stop(self.viewer)
        with self.batch():
            for layer in self.layers(dataset):
                self.viewer.layers.remove(layer)

    def set_montage(self, axis: str | None) -> None:
        """Show all along the "slice" or the "coil" axis side by side, or with None only one."""
        self.montage = axis
        for layer in self.layers():
            before, layer.data.montage = layer.data.shape, axis
            if layer.data.shape != before:
                layer.data = layer.data
        self.arrange()
        self.fit()

    def fit(self, *_: Any, whole: bool = True) -> None:
        """Show each panel whole; or else the part that the user has zoomed in on, if any."""
        viewer, camera = self.viewer, self.viewer.scene.camera
        if self.panels and layout.is_flat(viewer):
            cells = [x for x in viewer.layers if x.visible and x not in self.sheets.values()]
            (centre, zoom), fitted = (camera.center[-2:], camera.zoom), self._fitted
            self._fitted = layout.fit(viewer, self.panels, len(cells))
            if whole or not fitted or np.allclose(centre, fitted[0], atol=1e-3):
                camera.center, camera.zoom = self._fitted
            else:
                camera.center, camera.zoom = centre, zoom * self._fitted[1] / fitted[1]

    def arrange(self) -> None:
        """Bring all up to date. It happens by itself, soon after a change to the layers."""
        self._arranging = True
        try:
            arrivals = [each for each in self._newcomers if each in self.viewer.layers]
            self._newcomers = []
            self._place()
            for layer in arrivals:
                self._receive(layer)
            self._datasets = self.datasets()
            self._name()
            self._place()
        finally:
            self._arranging = False
            self._timer.stop()
        self.changed.emit()

    def _soon(self, *_: Any) -> None:
        self._timer.start()

    def _inserted(self, event: Any) -> None:
        self._adopt(event.value)

    def _removed(self, event: Any) -> None:
        if (stack := stack_of(event.value)) is not None and stack.cache:
            stack.cache.ask([])
        self._soon()

    def _adopt(self, layer: Any) -> None:
        layer.events.visible.connect(self._soon)
        self._soon()
        if stack_of(layer) is None:
            return
        low, high = layer.contrast_limits
        layer.contrast_limits_range = 2 * low - high if low else 0, 2 * high - low
        layer.colorbar.update({"size": layout.BAR_SIZE, "font_size": 7, "position": "middle_right"})
        layer.colorbar.visible = bool(layer.data.unit)
        layer.events.name.connect(self._renamed)
        self._newcomers.append(layer)

    def _renamed(self, event: Any) -> None:
        """Pass the name that the user gives to an image on to all its dataset's layers."""
        layer = event.source
        if not self._arranging and (stack := stack_of(layer)) is not None:
            if stack.kind == IMAGE:
                stack.dataset.given_name = plain(layer.name).removesuffix(PARTIAL)
                self._names.pop(stack, None)
            self._soon()

    def _resized(self, *_: Any) -> None:
        self.fit(whole=False)
        self.redrawn.emit()

    def _camera_moved(self, *_: Any) -> None:
        self.redrawn.emit()

    def _selected(self, *_: Any) -> None:
        self.selected.emit()

    def _sliders_moved(self, *_: Any) -> None:
        self.moved.emit()

    def _tell_pointer(self, event: Any) -> None:
        """napari's status tells of the selected layer, and not of the panel under the pointer."""
        viewer, active = self.viewer, self.viewer.layers.selection.active
        ours = active in (None, *self.layers(), *self.sheets.values())
        if self.layers() and ours and layout.is_flat(viewer):
            settled = viewer.mouse_over_canvas and not (self._timer.isActive() or self._batched)
            words = settled and under_pointer(viewer, self.panels)
            viewer.status = words or "Ready"

    def _refresh_pictures(self) -> None:
        """Show the pictures that have come, and widen k-space's samples to a screen's pixel."""
        for layer in self.panels if not self._timer.isActive() else ():
            stack, before = layer.data, layer.data.widening
            if not stack.anatomical:
                on_screen = np.array(layer.scale[-2:]) * self.viewer.scene.camera.zoom
                stack.widening = tuple(np.ceil(0.999 / on_screen).clip(1, 64).astype(int).tolist())
            done = [each for each in stack.cache.awaited if each.done()] if stack.cache else []
            if done or stack.widening != before:
                stack.cache.awaited = []
                layer.refresh(extent=False)
                self.redrawn.emit()

    def _receive(self, layer: Any) -> None:
        """Take in a new layer, and with its dataset's first one the dataset."""
        stack, viewer = layer.data, self.viewer
        if (dataset := stack.dataset) not in self._datasets:
            for other in self.datasets():
                if other.is_scan and other.path == dataset.path and not dataset.label:
                    self.remove(other)  # The file has been opened again.
                elif dataset.scan is None and not dataset.compared and align_slices(dataset, other):
                    layer.refresh()
            now, is_first = cine.position(viewer), not self.datasets()
            self._datasets.append(dataset)
            if is_first or dataset.index(now.time, now.slice) is None:
                place = dataset.middle if is_first or now.slice not in dataset.slices else now.slice
                cine.go_to(viewer, time=dataset.times[0], slice=place)
            viewer.layers.selection.active = layer
            self.arrived.emit(dataset)
        share_window(layer, [each for each in self.layers() if each.data.dataset in self._datasets])
        if stack.cache:
            stack.on_screen = lambda: cine.position(viewer)
            layer.refresh(extent=False)

    def _name(self) -> None:
        """Rename a layer if the name that is due has changed; otherwise the user's name stays."""
        give_names(self._datasets)
        before, self._names = self._names, {}
        for layer in self.layers():
            name = self._names[layer.data] = inert(layer.data.name)
            if before.get(layer.data) != name:
                layer.name = name

    def _place(self) -> None:
        """Set sizes, grid, scale bar and frame rate. The user's stay until the panels change."""
        viewer, before = self.viewer, self.panels
        self.panels = [each for each in self.layers() if each.visible]
        if not (stacks := [each.data for each in self.panels]):
            self._dressed = self._fitted = ()
            return
        sized = {each.is_sized for each in stacks if each.anatomical}
        geometries = [each.dataset.geometry for each in stacks]
        depths = (g.voxel_size[2] for g in geometries if g.voxel_size and sized == {True})
        seconds = next(filter(None, (each.frame_time for each in geometries)), None)
        now, self.unit = cine.position(viewer), "mm" if sized == {True} else "pixel"
        layout.place(self.layers(), next(filter(None, depths), 1.0))
        cine.go_to(viewer, **now._asdict())
        for layer in [*self.layers(), *self.sheets.values()]:
            if f"{layer.units[-1]}" != {"mm": "millimeter"}.get(self.unit, self.unit):
                layer.units = (*layer.units[:-3], *[self.unit] * 3)[-layer.ndim :]
        has_bar = len(sized) == 1 and all(max(each.tiling) == 1 for each in stacks)
        if self._dressed != (wanted := (has_bar, len(stacks) > 1, seconds, viewer.dims.ndim)):
            self._dressed = wanted
            viewer.canvas.overlays.scale_bar.update({"visible": has_bar, "font_size": 8})
            viewer.canvas.grid.update({"spacing": 3, "enabled": len(stacks) > 1})
            cine.set_frame_time(viewer, seconds)
        if set(before) != set(self.panels):
            self.fit(whole=False)


def share_window(layer: Any, layers: Sequence[Any], maximum: float | None = None) -> None:
    """Link a layer's window and colours with those of the others that show the same quantity.

    They keep their window, unless it would saturate this one. With a ``maximum``, the layer's own
    window is first set anew.
    """
    if maximum is not None:
        unlink_layers([layer])
        layer.contrast_limits_range, layer.contrast_limits = (0, 2 * maximum), (0, maximum)
    stack, own = layer.data, _width(layer)
    like = (x for x in layers if (x.data.kind, x.data.unit) == (stack.kind, stack.unit))
    others = [x for x in like if x is not layer and 1 / _SAME_UNITS < _width(x) / own < _SAME_UNITS]
    if not (others and stack.anatomical):
        return
    limits = layer.contrast_limits if own > ALIKE * _width(others[0]) else others[0].contrast_limits
    link_layers([*others, layer], _SHARED)
    layer.gamma, layer.colormap = others[0].gamma, others[0].colormap
    layer.contrast_limits = others[0].contrast_limits = limits


def _width(layer: Any) -> float:
    """The span of its slider, which follows its first window and not the user's changes."""
    low, high = layer.contrast_limits_range
    return float(high - low)
