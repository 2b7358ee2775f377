"""A viewer with our widget, and what a user does with them."""

import numpy as np
from qtpy.QtWidgets import QApplication

import mri_kfcs
from mri_kfcs.viewer import plugin
from mri_kfcs.viewer.canvas import cine, layout
from mri_kfcs.viewer.canvas.captions import caption_of
from mri_kfcs.viewer.content.dataset import Dataset
from mri_kfcs.viewer.content.kinds import layer_data
from tests.support import wait_until


class Bench:
    def __init__(self, viewer, widget):
        self.viewer, self.widget, self.manager = viewer, widget, widget.manager
        self.measure, self.drawing = widget.measure, widget.measure.drawing

    def settle(self):
        """Until nothing is at work."""
        widget = self.widget

        def quiet():
            QApplication.processEvents()
            busy = (
                each.background for each in (widget.jobs, self.measure.worker, widget.header.worker)
            )
            timers = self.manager._timer.isActive() or self.drawing.timer.isActive()
            return not (any(busy) or widget.shown.pending or timers or self.manager.awaited())

        wait_until(quiet)

    def open(self, file):
        """As napari does with a file that is dropped."""
        self.manager.add(*plugin.get_reader(str(file))(str(file)))
        self.settle()
        return self.manager.datasets()[-1]

    def show(self, name, images, geometry=None, **more):
        """Images that are in no file. Returns their layer."""
        series = mri_kfcs.ImageSeries(images, geometry or mri_kfcs.Geometry((2, 2, 8), None, 0.05))
        self.manager.add(layer_data(Dataset.of_images(name, series, **more)))
        self.settle()
        return self.manager.panels[-1]

    def set(self, **options):
        self.widget.form.set_values(options)

    def status(self):
        return self.widget.jobs.status.text()

    def run(self, **options):
        self.set(**options)
        self.widget.run_button.click()
        self.settle()
        assert self.status().startswith("Done"), self.status()
        return self.manager.datasets()[-1]

    def tick(self, kind):
        """Of the selected dataset. Returns the layer, if there is one now."""
        dataset, tick = self.widget.shown.dataset, self.widget.shown.ticks[kind]
        assert tick.isEnabled()
        tick.click()
        self.settle()
        return self.manager.layer(dataset, kind)

    def draw(self, *rois):
        self.drawing.set_rois(rois)
        self.settle()

    def go_to(self, time, slice_position=0):
        cine.go_to(self.viewer, time=time, slice=slice_position)
        self.settle()

    def panels(self):
        return [layer.name for layer in self.manager.panels]

    def captions(self):
        return [caption_of(each, cine.position(self.viewer)) for each in self.manager.panels]

    def lacks(self):
        return [each.lack for each in self.captions()]

    def seen(self, layer):
        """The picture that napari has taken from the layer for the sliders' position."""
        return np.asarray(layer._slice.image.raw)

    def box(self, layer):
        """Its two corners on the canvas."""
        corner, size = layout.box(layer)
        return layout.on_canvas(self.viewer, layer, np.array([corner, corner + size]))

    def is_in_view(self, layer):
        """All of it is in its own cell, clear of the colour bar, and it is not tiny."""
        (low, high), (corner, size) = self.box(layer), layout.cell_box(self.viewer, layer)
        room = size - (0, layout.BAR_ROOM * layer.colorbar.visible)
        cells = [layout.cell_of(self.viewer, each) for each in self.manager.panels]
        inside = (low >= corner).all() and (high <= corner + room).all()
        return layer.visible and inside and (high - low).min() > 60 and len({*cells}) == len(cells)
