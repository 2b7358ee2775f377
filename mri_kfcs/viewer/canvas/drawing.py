"""The ROIs on the panels. Each panel has a sheet of napari's shapes, and all show the same."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Shapes
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from qtpy.QtCore import QObject, QTimer, Signal

from mri_kfcs.viewer.canvas import cine, layout
from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.content.rois import Roi, colour_of
from mri_kfcs.viewer.content.stack import stack_of

# The tools, by their modes in napari.
PAN, SELECT = "pan_zoom", "select"
ELLIPSE, FREEHAND, LINE = "add_ellipse", "add_polygon_lasso", "add_line"
# A panel's width and an outline's, in a sheet's own units. napari simplifies a freehand outline
# to half a unit, which in millimetres would be too coarse for a mouse's heart.
_PANEL, _WIDTH = 1000, 4


def drawing_of(manager: LayerManager) -> RoiDrawing:
    """The ROIs of a manager's viewer. There is one such object, made on first use."""
    return manager.findChild(RoiDrawing) or RoiDrawing(manager)


@functools.cache
def prepare_shapes() -> None:
    """Let napari compile what its shapes need, which takes seconds once. Any thread may call it.

    Its compiled triangulation would take half a minute more, and a few outlines do not need it.
    """
    set_backend(TriangulationBackend.pure_python)
    Shapes([[(0, 0), (0, 2), (1, 1), (2, 0)]] * 3, shape_type=["ellipse", "polygon", "path"])


class RoiDrawing(QObject):
    """The user's ROIs and lines, and the tool in hand.

    The grid puts each two layers into one cell. So while there is anything to draw, every visible
    layer is followed by a sheet, even one that is not ours.
    """

    changed = Signal()

    def __init__(self, manager: LayerManager) -> None:
        super().__init__(manager)
        self._manager, self._viewer = manager, manager.viewer
        self.rois: list[Roi] = []
        self.tool = PAN
        self._drawn: dict[Any, Any] = {}
        self._edited: Any = None
        self._writing = False
        self.timer = QTimer(self, singleShot=True, interval=0)
        self.timer.timeout.connect(self._read)
        manager.changed.connect(self._show)
        manager.moved.connect(self._write)
        self._viewer.mouse_drag_callbacks.append(self._press)

    def set_rois(self, rois: Sequence[Roi]) -> None:
        """Show these. One whose name is taken gets a number."""
        named: dict[str, Roi] = {}
        for roi in rois:
            names = (f"{roi.name} ({n})" if n > 1 else roi.name for n in itertools.count(1))
            name = next(each for each in names if each not in named)
            named[name] = roi if name == roi.name else replace(roi, name=name)
        self.rois = list(named.values())
        self.pick(self.tool if rois or self.tool != SELECT else PAN)

    def pick(self, tool: str) -> None:
        """The next drag on any panel works with this tool."""
        self.tool = tool
        self._show()
        self._activate(self._manager.active())
        self.changed.emit()

    def _press(self, viewer: Any, _: Any) -> None:
        """Give the drag to the panel under the pointer, and in a montage to its tile."""
        layer, tile, _ = layout.pointed_at(viewer, self._manager.panels)
        if tile:
            cine.go_to(viewer, **tile._asdict())
        active = viewer.layers.selection.active
        if active in self._manager.sheets.values():
            self.tool = active.mode  # napari's own buttons and keys set it too.
        if layer and (active is None or stack_of(active) is not None or active in self._drawn):
            self._activate(layer)

    def _activate(self, layer: Any) -> None:
        """Select a panel, or its sheet if a tool is in hand."""
        if layer:
            chosen = layer if self.tool == PAN else self._manager.sheets.get(layer, layer)
            self._viewer.layers.selection.active = chosen
            if chosen is not layer and chosen.mode != self.tool:
                chosen.mode = self.tool

    def _show(self) -> None:
        """Give each visible layer its sheet, from the first tool or ROI on, and fill them."""
        layers, sheets = self._viewer.layers, self._manager.sheets
        wanted = (self.rois or self.tool != PAN or sheets) and self._manager.panels
        hosts = [
            x for x in layers if x in sheets or (wanted and x.visible and x not in self._drawn)
        ]
        order = [each for host in hosts for each in (host, sheets.get(host))]
        shown = all(sheet.visible == host.visible for host, sheet in sheets.items())
        if not (shown and order == list(layers)[: len(order)] and len(hosts) == len(sheets)):
            with self._manager.batch():
                self._pair(hosts)
        self._write()

    def _pair(self, hosts: list[Any]) -> None:
        layers, sheets = self._viewer.layers, self._manager.sheets
        selected = set(layers.selection)
        for host, sheet in list(sheets.items()):
            if host not in layers or sheet not in layers:
                del sheets[host], self._drawn[sheet]
                if sheet in layers:
                    layers.remove(sheet)
        for host in hosts:
            if host not in sheets:
                layers.append(self._new_sheet(host))
            if sheets[host].visible != host.visible:
                sheets[host].visible = host.visible
        for at, layer in enumerate(each for host in hosts for each in (host, sheets[host])):
            if layers[at] is not layer:
                layers.move(layers.index(layer), at)
        self._viewer.canvas.grid.stride = 2 if sheets else 1
        layers.selection = {each for each in selected if each in layers}

    def _new_sheet(self, host: Any) -> Shapes:
        prepare_shapes()
        sheet = self._manager.sheets[host] = Shapes(
            name="ROIs",
            features={"name": np.array([], object), "label": np.array([], object)},
            feature_defaults={"name": "", "label": ""},
            text={"string": "{label}", "size": 8, "anchor": "upper_left"},
            face_color="transparent",
            opacity=1,
            units=(self._manager.unit,) * 2,
            axis_labels=("y", "x"),
        )
        self._drawn[sheet] = None
        sheet.events.data.connect(self._note_edit)
        return sheet

    def _write(self) -> None:
        """Put the ROIs on each sheet that does not show them as they are."""
        now, self._writing = cine.position(self._viewer), True
        try:
            for host in filter(self._manager.sheets.__contains__, self._manager.panels):
                sheet, (corner, size) = self._manager.sheets[host], layout.box(host, now)
                if self._drawn[sheet] != (state := (*self.rois, *corner, *size)):
                    self._drawn[sheet] = state
                    self._fill(sheet, host.data, corner, size)
        finally:
            self._writing = False

    def _fill(self, sheet: Shapes, stack: Any, corner: Any, size: Any) -> None:
        own = {n: roi for n, roi in enumerate(self.rois) if roi.anatomical == stack.anatomical}
        sheet.selected_data, sheet.data = set(), []
        sheet.scale = (size.max() * max(stack.tiling) / _PANEL,) * 2
        sheet.current_edge_width = _WIDTH
        sheet.current_edge_color = colour_of(len(self.rois))
        if rois := list(own.values()):
            shapes = [((corner + each.points * size) / sheet.scale, each.shape) for each in rois]
            sheet.add(shapes, edge_color=list(map(colour_of, own)))
            sheet.features = {
                "name": [r.name for r in rois],
                "label": [r.label(stack) for r in rois],
            }
            sheet.text.color = list(map(colour_of, own))
            sheet.feature_defaults = {"name": "", "label": ""}

    def _note_edit(self, event: Any) -> None:
        if not self._writing and event.action in ("added", "changed", "removed"):
            self._edited = event.source
            self.timer.start()

    def _read(self) -> None:
        """Take the ROIs from the sheet that the user has changed."""
        sheet = self._edited
        hosts = [each for each in self._manager.panels if self._manager.sheets.get(each) is sheet]
        if not hosts:
            return
        stack, (corner, size) = hosts[0].data, layout.box(hosts[0], cine.position(self._viewer))
        known = {each.name: each for each in self.rois}
        rois = {name: each for name, each in known.items() if each.anatomical != stack.anatomical}
        selected, count = set(sheet.selected_data), len(known)
        labels = sheet.features["name"]  # napari keeps one too many if it drops a flat outline.
        for name, shape, points in zip(labels, sheet.shape_type, sheet.data, strict=False):
            if name not in known or name in rois:  # A new shape has the last one's features.
                names = (f"{'line' if shape == 'line' else 'ROI'} {n}" for n in itertools.count(1))
                name = next(each for each in names if each not in known | rois)
            rois[name] = Roi(name, shape, (points * sheet.scale - corner) / size, stack.anatomical)
        if len(rois) > count:
            self.tool, selected = SELECT, {len(sheet.data) - 1}
        self.set_rois([rois[name] for name in known | rois if name in rois])
        sheet.selected_data = selected & set(range(len(sheet.data)))
