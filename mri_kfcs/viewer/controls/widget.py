"""The Reconstruct dock widget. It only gathers options and shows what the pipeline makes."""

from __future__ import annotations

from functools import partial
from typing import Any

import napari
import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import QTimer

from mri_kfcs.errors import InputError, KfcsError
from mri_kfcs.options.config import recon_command, split_options
from mri_kfcs.options.methods import supports
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.text import printable
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.running import RunView
from mri_kfcs.viewer.content import runs
from mri_kfcs.viewer.content.dataset import Dataset, RunDataset
from mri_kfcs.viewer.content.kinds import IMAGE, layer_data
from mri_kfcs.viewer.content.opening import open_file
from mri_kfcs.viewer.controls.background import JobBar, waiting
from mri_kfcs.viewer.controls.docking import set_up
from mri_kfcs.viewer.controls.form import FileChooser, OptionForm
from mri_kfcs.viewer.controls.header import HeaderWidget
from mri_kfcs.viewer.controls.measuring import MeasureWidget
from mri_kfcs.viewer.controls.parts import (
    Plot,
    button,
    dismiss_pop_ups,
    fill,
    plain_label,
    scrolling,
)
from mri_kfcs.viewer.controls.shown import ShownWidget, WindowLevelBar

_TRACES = "support\n(coefficients)", "innovation\n(share)", "time\n(ms)", "misfit\n(× noise)"


class ReconstructWidget(QtWidgets.QWidget):
    """The list of files, Run and Validate, the warnings, and the four tabs below them.

    ``live`` shows the run that is at work, if there is one.
    """

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.manager = set_up(napari_viewer)
        self.manager.arrange()
        self.live: RunView | None = None
        self._traced: tuple[Any, ...] = ()
        self._build()
        self._connect()
        for dataset in self.manager.datasets():
            self.chooser.receive(dataset)
        self._show_command()
        self._show_selected()

    def _build(self) -> None:
        self.form, self.jobs = OptionForm(), JobBar()
        self.chooser, self.uncertainty = FileChooser(self.form), QtWidgets.QCheckBox("Uncertainty")
        self.uncertainty.setToolTip("Also estimate each pixel's standard deviation.")
        self.run_button = button("Run", self.run)
        tip = "Test this slice by held-out samples, added spots and added noise. It takes a while."
        self.validate_button = button("Validate", self.validate, tip)
        self.reload = button("Reload", self.open, "Read the file again, with the options below.")
        self.warnings = plain_label()
        self.warnings.setStyleSheet("color: black; background: #ffc857; padding: 4px")
        self._warning_box = scrolling(self.warnings)
        self._warning_box.setFixedHeight(72)
        self.traces, self.command = Plot(self.manager), QtWidgets.QPlainTextEdit(readOnly=True)
        self.command.setFixedHeight(62)
        self.window_level = WindowLevelBar(self.manager)
        self.shown = ShownWidget(self.manager, self.jobs)
        self.measure, self.header = MeasureWidget(self.manager.viewer), HeaderWidget(self.manager)
        options = (
            [self.form.front],
            [self.uncertainty],
            [self.chooser.kind, self.reload],
            [self.form],
            [self.command, button("Copy", self._copy_command, "The same run, for a script.")],
            [self.traces],
        )
        self.tabs = QtWidgets.QTabWidget()
        self._options = scrolling(fill(QtWidgets.QWidget(), *options, margin=4))
        self.tabs.addTab(self._options, "Options")
        self.tabs.addTab(scrolling(self.shown), "Show")
        self.tabs.addTab(scrolling(self.measure), "Measure")
        self.tabs.addTab(scrolling(self.header), "Header")
        rows = [self.chooser], [self.run_button, self.validate_button], [self.jobs]
        fill(self, *rows, [self._warning_box], [self.window_level], rest=self.tabs, margin=4)
        self.setMinimumWidth(370)

    def _connect(self) -> None:
        for changed in (self.form.changed, self.uncertainty.toggled, self.chooser.chosen):
            changed.connect(self._show_command)
        for each in (self.run_button, self.validate_button):
            self.jobs.busy.connect(each.setDisabled)
        self.jobs.failed.connect(self._lead_to_field)
        self.chooser.open_wanted.connect(self.open)
        self.manager.arrived.connect(self.chooser.receive)
        self.manager.moved.connect(self._show_traces)
        self.shown.selected.connect(self._show_selected)

    def open(self) -> None:
        """Show the chosen file, read with the present options, in place of its earlier look."""
        try:
            entry, (_, options) = self.chooser.current(), split_options(self.form.values())
            data = waiting(
                f"Reading {printable(entry.path.name)}",
                lambda: layer_data(open_file(entry.source, options, entry.kind)),
            )
        except KfcsError as error:
            self.jobs.fail(error)
            return
        earlier = [s for s in self.manager.datasets() if s.path == entry.path and not s.label]
        with self.manager.batch():
            self.manager.add(data)
            for dataset in earlier:
                self.manager.remove(dataset)
        dismiss_pop_ups()
        if not self.jobs.background:
            self.jobs.say("Ready")

    def run(self) -> None:
        """Reconstruct the chosen scan, and show its frames as they arrive."""
        if job := self._job():
            work = partial(
                runs.reconstruct,
                *job,
                uncertainty=self._wants_uncertainty(),
                label=runs.label_of(self.manager.datasets(), job[2]),
                command=self.command.toPlainText(),
            )
            words = "Starting; the very first run also compiles"
            self.jobs.start(words, work, self._end, self._receive)

    def validate(self) -> None:
        """Validate the slice of the chosen scan that the slider is at."""

        def advance(percentages: list[float]) -> None:
            self.jobs.advance(percentages[-1], 100, f"{percentages[-1]:.0f}% of the validation")

        if job := self._job():
            work = partial(runs.validate, *job, place=cine.position(self.manager.viewer).slice)
            self.jobs.start("Validating", work, self._show_validation, advance)

    def _job(self) -> tuple[str, ReadOptions, Settings] | None:
        """The chosen scan with its options and settings; or None, and a message that says why."""
        try:
            entry, (settings, options) = self.chooser.current(), split_options(self.form.values())
            if entry.holds_images:
                raise InputError(
                    f"{entry.source}: it is shown as images; choose a scan, or Read as k-space"
                )
        except KfcsError as error:
            self.jobs.fail(error)
            return None
        return entry.source, options, settings

    def _show_validation(self, datasets: list[Dataset] | None) -> str | None:
        """The chosen method's maps are shown. The baselines wait in the list."""
        if datasets is None:
            return None
        own, *others = datasets
        hidden = (layer_data(each, next(iter(each.evidence), IMAGE)) for each in others)
        self.manager.add(
            *((stack, options | {"visible": False}, kind) for stack, options, kind in hidden),
            *(layer_data(own, kind) for kind in own.evidence or [IMAGE]),
        )
        self.tabs.setCurrentIndex(1)
        return "\n".join(f"{d.settings.method}: {', '.join(d.notes.values())}" for d in datasets)

    def _receive(self, items: list[Any]) -> None:
        if isinstance(items[0], RunDataset):
            self.live = RunView(self.manager, items.pop(0))
        if items and self.live:
            for item in items:
                self.live.run.add(item)
            self.jobs.advance(*runs.progress_of(self.live.run))
            self.live.show(items[-1].slice, items[-1].time)

    def _end(self, outcome: Any) -> str | None:
        live, self.live = self.live, None
        if live:
            live.end(live.run.finish(outcome) if outcome else live.run)
        if live and outcome:
            return "; ".join(
                [f"Done: {runs.progress_of(live.run)[2]}", *outcome.report["look_ahead"]]
            )
        return None

    def _lead_to_field(self, message: str) -> None:
        if field := self.form.lead_to(message):
            self.tabs.setCurrentWidget(self._options)
            QTimer.singleShot(50, field, lambda: self._options.ensureWidgetVisible(field))

    def _wants_uncertainty(self) -> bool:
        return self.uncertainty.isEnabled() and self.uncertainty.isChecked()

    def _show_command(self) -> None:
        fields = self.form.fields
        for name in ("preset", "smooth", "uncertainty"):
            field = fields.get(name, self.uncertainty)
            field.setEnabled(supports(fields["method"].currentText(), name))
        more = ["--uncertainty", "uncertainty.nii.gz"] if self._wants_uncertainty() else []
        source = self.chooser.entry.source if self.chooser.entry else "SCAN"
        try:
            text = recon_command(source, "cine.nii.gz", self.form.values(), *more)
        except KfcsError as error:
            text = f"# {error}"
        self.command.setPlainText(text)

    def _copy_command(self) -> None:
        QtWidgets.QApplication.clipboard().setText(self.command.toPlainText())

    def _show_selected(self) -> None:
        """The warnings of the selected dataset, and of every other that is on the canvas."""
        datasets = [self.shown.dataset, *(each.data.dataset for each in self.manager.panels)]
        names: dict[str, dict[str, None]] = {}
        for dataset in filter(None, datasets):
            for warning in dataset.warnings:
                names.setdefault(warning, {})[dataset.name] = None
        lines = (printable(f"{', '.join(whose)}: {warning}") for warning, whose in names.items())
        self.warnings.setText("\n\n".join(lines))
        self._warning_box.setVisible(bool(names))
        self.header.select(self.shown.dataset)
        self._show_traces()

    def _show_traces(self) -> None:
        """Of the selected run's present slice, once it has ended: figures, then corrections."""
        run, place = self.shown.dataset, cine.position(self.manager.viewer).slice
        if not isinstance(run, RunDataset) or (self.live and self.live.run is run):
            run = None
        if self._traced == (wanted := (run, place) if run else ()):
            return
        self._traced, rows = wanted, {}
        if run and place in run.slices and len(run.figures) == len(run.slices):
            pairs = zip(_TRACES, run.figures[run.slices.index(place)], strict=True)
            rows = {label: values for label, values in pairs if np.isfinite(values).any()}
            rows |= run.corrections(run.slices.index(place))
        times, step = (run.times, run.step_time) if run else ([], None)
        made = self.traces.over_frames([*rows], times, step, 70)
        places = list(self.traces.places.values())
        for axes, (label, values) in zip(made, rows.items(), strict=True):
            if label in _TRACES:
                axes.plot(places, values, linewidth=1)
                # The first frame is a start from nothing, and would flatten all the others.
                axes.set_ylim(0, 1.15 * np.nanmax(np.r_[values[len(values) > 1 :], 0]) or 1)
            else:
                axes.bar(places, values, 0.8 * (step or 1), color="tab:green")
