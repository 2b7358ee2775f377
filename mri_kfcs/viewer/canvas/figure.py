"""What the panels show, as a figure or a movie: their zoom, windows, colours, words and ROIs."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from PIL import Image

from mri_kfcs.errors import OutputError
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.figures import plain_label, save_figure
from mri_kfcs.io.images.movies import encode_gif, encode_mp4, require_av
from mri_kfcs.viewer.canvas import cine, layout
from mri_kfcs.viewer.canvas.captions import EDGES, caption_of, lack_of
from mri_kfcs.viewer.canvas.layers import LayerManager
from mri_kfcs.viewer.content.rois import COLOURS, Roi, colour_of

FIGURES, MOVIES = (".png", ".pdf", ".svg"), (".gif", ".mp4")
_PANEL_INCHES, _FIGURE_DPI, _MOVIE_DPI = 3.2, 200, 110


class Snapshot:
    """Takes the panels' state from the window when it is made. Any thread may then ``save`` it."""

    def __init__(self, manager: LayerManager, rois: Sequence[Roi], path: Path) -> None:
        viewer = manager.viewer
        panels = manager.panels
        self._path = path
        self._now = cine.position(viewer)
        datasets = [each.data.dataset for each in panels]
        self.times = sorted({t for d in datasets for t in d.times if d.index(t, self._now.slice)})
        if not (self.times and layout.is_flat(viewer)):
            raise OutputError(f"{path}: no (y, x) image is shown in this slice; show one")
        check_destinations([path], manager.inputs())
        if path.suffix.lower() == ".mp4":
            require_av(path)
        self._seconds = next(filter(None, (each.geometry.frame_time for each in datasets)), None)
        camera, whole = viewer.scene.camera, np.max([layout.box(x)[1] for x in panels], axis=0)
        half = layout.cell_box(viewer, panels[0])[1] / 2 / camera.zoom
        view = np.clip(
            [camera.center[-2:] - half, camera.center[-2:] + half], -whole / 2, whole / 2
        )
        view = view if np.ptp(view, axis=0).all() else np.array([-whole, whole]) / 2
        columns = viewer.canvas.grid.actual_shape(viewer.layers)[1]
        rows, (height, width) = -(-len(panels) // columns), np.ptp(view, axis=0)
        inches = (
            columns * _PANEL_INCHES,
            rows * (0.85 * _PANEL_INCHES * min(height / width, 2) + 0.5),
        )
        self._figure = Figure(inches, _MOVIE_DPI, layout="constrained")
        grid = (self._figure.add_subplot(rows, columns, at + 1) for at in range(len(panels)))
        self._drawn = [(x.data, self._panel(next(grid), x, view, rois)) for x in panels]

    def _panel(self, axes: Any, layer: Any, view: np.ndarray, rois: Sequence[Roi]) -> Any:
        """Draw a layer's colour bar, words and ROIs, and return its image, which is still empty.

        ``view`` holds the (y, x) of two corners of the zoomed view, in world coordinates.
        """
        stack, caption, (corner, size) = layer.data, caption_of(layer, self._now), layout.box(layer)
        colours = ListedColormap(layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma))
        (top, left), (bottom, right) = corner, corner + size
        drawn = axes.imshow([[0]], colours, extent=(left, right, bottom, top), interpolation="none")
        drawn.set_clim(*layer.contrast_limits)
        if not stack.anatomical:  # Shrinking by the nearest pixel would drop lines.
            drawn.set_interpolation("auto")
        axes.set(xlim=view[:, 1], ylim=view[::-1, 0], xticks=[], yticks=[], facecolor="black")
        axes.set_title(plain_label(caption.name) + f"\n{caption.notes}".rstrip(), fontsize=8)
        if layer.colorbar.visible:
            bar = self._figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0.15, 0.04, 0.7)))
            bar.set_label(stack.unit, fontsize=8)
            bar.ax.tick_params(labelsize=7)
        words = {"fontsize": 7, "color": "yellow", "clip_on": True, "va": "center", "ha": "center"}
        for text, (y, x) in zip(caption.letters, 0.04 + 0.92 * EDGES, strict=False):
            axes.text(x, 1 - y, text, transform=axes.transAxes, **words)
        for tile, text in caption.tiles.items():
            start, extent = layout.box(layer, tile)
            axes.text(*(start + 0.1 * extent)[::-1], text, **words)
        corner, size = layout.box(layer, self._now)
        for number, roi in enumerate(rois):
            if roi.anatomical == stack.anatomical:
                y, x = (corner + roi.outline * size).T
                axes.plot(x, y, color=colour_of(number), linewidth=0.9)
                own = {"color": colour_of(number), "va": "bottom"}
                axes.text(x.mean(), y.min(), plain_label(roi.label(stack)), **words | own)
        return drawn

    def save(self, tell: Callable[[int], None], check_cancelled: Callable[[], None]) -> None:
        """Write the file. For each frame of a movie, ``tell`` gets how many are done."""
        frames = self._frames(tell, check_cancelled)
        with staged() as stage:
            if (ending := self._path.suffix.lower()) == ".mp4":
                encode_mp4(stage(self._path), frames, self._seconds)
            elif ending == ".gif":
                table = self._palette()
                reduced = (x.quantize(palette=table, dither=Image.Dither.NONE) for x in frames)
                encode_gif(stage(self._path), reduced, self._seconds)
            else:
                self._go_to(self._now.time)
                save_figure(self._figure, stage(self._path), _FIGURE_DPI)

    def _go_to(self, time: int) -> None:
        """Fill the panels with a frame, and say under a blank one why it is blank."""
        for stack, drawn in self._drawn:
            drawn.set_data(stack.mosaic(position := self._now._replace(time=time)))
            lack = textwrap.fill(plain_label(lack_of(stack, position)), 45)
            drawn.axes.set_xlabel(lack or " ", fontsize=7, color="red")

    def _frames(
        self, tell: Callable[[int], None], check_cancelled: Callable[[], None]
    ) -> Iterator[Image.Image]:
        canvas: Any = FigureCanvasAgg(self._figure)
        for done, time in enumerate(self.times):
            check_cancelled()
            tell(done)
            self._go_to(time)
            canvas.draw()
            self._figure.set_layout_engine("none")
            yield Image.fromarray(np.array(canvas.buffer_rgba())[..., :3])

    def _palette(self) -> Image.Image:
        """A GIF's 256 colours, shared evenly among the colour maps, whatever area they cover."""
        marks = ListedColormap([*COLOURS, "yellow"])(np.arange(len(COLOURS) + 1))
        maps = {each.cmap.colors.tobytes(): each.cmap for _, each in self._drawn}.values()
        steps = np.linspace(0, 1, (256 - 16 - len(marks)) // len(maps))
        greys = np.linspace(np.zeros(4), np.ones(4), 16)
        colours = np.concatenate([greys, marks, *(each(steps) for each in maps)])[:, :3]
        table = Image.new("P", (1, 1))
        table.putpalette(np.rint(255 * colours).astype(np.uint8).tobytes())
        return table
