"""The Measure tab: the tools, the list of ROIs, and their curves on every panel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QFileDialog, QListWidget, QListWidgetItem, QWidget

from mri_kfcs.errors import KfcsError
from mri_kfcs.io.atomic import check_destinations, write_text
from mri_kfcs.io.figures import plain_label as figure_label
from mri_kfcs.io.flow import NO_BACKGROUND
from mri_kfcs.text import printable
from mri_kfcs.viewer.canvas import cine, drawing
from mri_kfcs.viewer.content import curves
from mri_kfcs.viewer.content.rois import Roi, colour_of, read_rois, write_rois
from mri_kfcs.viewer.controls import saving
from mri_kfcs.viewer.controls.background import Latest, waiting
from mri_kfcs.viewer.controls.docking import set_up
from mri_kfcs.viewer.controls.parts import Plot, button, fill, plain_label, show_error

_TOOLS = {
    drawing.PAN: ("Pan", "Drag to pan, and click a panel to select it."),
    drawing.SELECT: ("Edit", "Drag an ROI or its handles. Backspace deletes it."),
    drawing.ELLIPSE: ("Ellipse", "Drag from corner to corner on any panel."),
    drawing.FREEHAND: ("Freehand", "Drag around an area on any panel."),
    drawing.LINE: ("Line", "Drag on any panel, for a length and for M-mode."),
}
_BAND = (
    "A band is twice the mean of the pixels' uncertainties. It does not cover wrong coil maps or "
    "trajectories, anatomy that moves through the ROI, or where you drew it."
)
_FLOW = f"Flow takes the velocity to be through the plane; {NO_BACKGROUND}."
_DASHES = "-", "--", ":", "-.", (0, (8, 2, 1, 2, 1, 2))


class MeasureWidget(QWidget):
    """It measures in a worker, since a scan's frames must be read for it."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._manager = manager = set_up(napari_viewer)
        self.drawing, self.worker = drawing.drawing_of(manager), Latest(self)
        self.curves: list[curves.Curve] = []
        self.profiles: dict[Any, np.ndarray] = {}
        self._measured: tuple[Any, ...] = ()
        self.tools = {
            t: button(text, partial(self._pick, t), tip) for t, (text, tip) in _TOOLS.items()
        }
        for each in self.tools.values():
            each.setCheckable(True)
        self.list, self.plot, self.note = QListWidget(), Plot(manager), plain_label()
        self.list.setFixedHeight(66)
        self.note.setStyleSheet("font-size: 8pt")
        self.list.setToolTip("Double-click to rename. The selected line gives the M-mode.")
        self.delete = button("Delete", self._delete)
        self.load, self.save = button("Load…", self._load), button("Save ROIs…", self._save)
        self.export = button("Save CSV…", self._export, "The curves of this slice.")
        files = [self.delete, self.load, self.save, self.export]
        fill(self, [*self.tools.values()], [self.list], files, [self.note], [self.plot], margin=4)
        self.list.itemChanged.connect(self._rename)
        for signal in (manager.moved, manager.changed, self.list.itemSelectionChanged):
            signal.connect(self._measure)
        self.drawing.changed.connect(self._list)
        self._list()

    def _pick(self, tool: str) -> None:
        waiting("Preparing the tools", drawing.prepare_shapes)
        self.drawing.pick(tool)

    def _list(self) -> None:
        for tool, each in self.tools.items():
            each.setChecked(tool == self.drawing.tool)
        rois, row = self.drawing.rois, self.list.currentRow()
        row = row if len(rois) == self.list.count() else len(rois) - 1
        self.list.blockSignals(True)
        while self.list.count() < len(rois):
            self.list.addItem(QListWidgetItem())
        while self.list.count() > len(rois):
            self.list.takeItem(0)
        for number, roi in enumerate(rois):
            item = self.list.item(number)
            item.setText(roi.name)
            item.setData(Qt.ItemDataRole.DecorationRole, QColor(colour_of(number)))
            item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
        self.list.setCurrentRow(row)
        self.list.blockSignals(False)
        for each in (self.delete, self.save):
            each.setEnabled(bool(rois))
        self._measure()

    def _rename(self, item: QListWidgetItem) -> None:
        rois, row = list(self.drawing.rois), self.list.row(item)
        rois[row] = replace(rois[row], name=printable(item.text().strip()) or rois[row].name)
        self.drawing.set_rois(rois)

    def _delete(self) -> None:
        row = self.list.currentRow()
        self.drawing.set_rois([roi for at, roi in enumerate(self.drawing.rois) if at != row])

    def _load(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Load ROIs", "", "ROIs (*.json)")[0]:
            try:
                rois = read_rois(Path(name))
            except KfcsError as error:
                show_error(error)
                return
            waiting("Preparing the tools", drawing.prepare_shapes)
            self.drawing.set_rois([*self.drawing.rois, *rois])

    def _save(self) -> None:
        self._ask("ROIs", ".json", lambda path: write_rois(path, self.drawing.rois))

    def _export(self) -> None:
        """With a byte-order mark, without which Excel garbles accents."""
        self._ask("curves", ".csv", lambda p: write_text(p, "\ufeff" + curves.as_csv(self.curves)))

    def _ask(self, name: str, ending: str, write: Callable[[Path], None]) -> None:
        def save(path: Path) -> None:
            check_destinations([path], self._manager.inputs())
            write(path)

        saving.ask(self, f"Save the {name}", name, [ending], save)

    def _measure(self) -> None:
        rois, panels = self.drawing.rois, self._manager.panels
        now = cine.position(self._manager.viewer)._replace(time=0)
        selected = rois[self.list.currentRow() :][:1]
        lines = [each for each in [*rois, *selected] if each.is_line][-1:]  # or else the last one
        states = [(each, each.name, np.count_nonzero(each.data.dataset.done)) for each in panels]
        if self._measured == (wanted := (*rois, *lines, now, *states) if rois else (None,)):
            return
        self._measured = wanted
        known = [time for each in panels for time in each.data.dataset.times] or [0]
        times = range(min(known), max(known) + 1)
        self.export.setEnabled(False)

        def work(check_cancelled: Callable[[], None]) -> Any:
            found = [
                c for x in panels for c in curves.roi_curves(x.data, rois, now, check_cancelled)
            ]
            crossed = [
                (x, line) for line in lines for x in panels if x.data.anatomical == line.anatomical
            ]
            return found, {
                x: curves.line_profile(x.data, y, now, times, check_cancelled) for x, y in crossed
            }

        self.worker.start(work, lambda found: self._show(found, lines, times))

    def _show(self, measured: Any, lines: list[Roi], times: range) -> None:
        found, profiles = self.curves, self.profiles = measured or ([], {})
        stacks = list(dict.fromkeys([*(c.stack for c in found), *(x.data for x in profiles)]))
        steps = {each.dataset.step_time for each in stacks}
        step = steps.pop() if len(steps) == 1 else None
        groups: dict[str, list[Any]] = {}
        for curve in found:
            if not np.isnan(curve.flow).all():
                groups.setdefault("flow (ml/s)", []).append((curve, curve.flow))
            unit = f" ({curve.stack.unit})" if curve.stack.unit else " magnitude"
            groups.setdefault(f"mean{unit}", []).append((curve, curve.mean))
        groups = dict(sorted(groups.items(), key=lambda each: "flow" not in each[0]))
        labels = [*groups, *("mm" if each.data.is_sized else "pixels" for each in profiles)]
        rows = self.plot.over_frames(labels, times, step)
        for axes, members in zip(rows, groups.values(), strict=False):
            _draw_curves(axes, members, step or 1)
        ends = (times.start - 0.5) * (step or 1), (times.stop - 0.5) * (step or 1)
        for axes, (layer, values) in zip(rows[len(groups) :], profiles.items(), strict=True):
            colours = layer.colormap.map(np.interp(values, layer.contrast_limits, (0, 1)).ravel())
            extent = *ends, lines[0].steps(layer.data).sum() or 1, 0
            axes.imshow(colours.reshape(*values.shape, 4), aspect="auto", extent=extent)
            axes.set_title(figure_label(f"{layer.data.name}, {lines[0].label(layer.data)}"), size=7)
        notes = [f"{c.stack.name}, {c.roi.name}: {c.volume()}" for c in found if c.volume()]
        notes += [_FLOW] * ("flow (ml/s)" in groups) + [_BAND] * any(c.band[0] >= 0 for c in found)
        self.note.setText("\n".join(notes))
        self.export.setEnabled(bool(found))


def _draw_curves(
    axes: Any, members: Sequence[tuple[curves.Curve, np.ndarray]], step: float
) -> None:
    """In their ROIs' colours, with a kind of dash for each panel."""
    stacks = list(dict.fromkeys(curve.stack for curve, _ in members))
    dashes = {stack: _DASHES[at % len(_DASHES)] for at, stack in enumerate(stacks)}
    for curve, values in members:
        x, colour = curve.times * step, colour_of(curve.number)
        axes.plot(x, values, color=colour, linestyle=dashes[curve.stack], marker="." * (len(x) < 2))
        if curve.band[0] >= 0:
            axes.fill_between(x, values - curve.band, values + curve.band, color=colour, alpha=0.2)
    keys = [axes.plot([], [], color="black", linestyle=dash)[0] for dash in dashes.values()]
    axes.legend(keys, [figure_label(each.name) for each in stacks], fontsize=6.5, framealpha=0.6)
