"""Plots of curves, the saving of any figure, and CSV tables.

Figures of images are in ``panels``. Matplotlib is slow to load, so it is imported only to draw.
"""

from __future__ import annotations

import csv
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from mri_kfcs.metrics import NAMES, Comparison
from mri_kfcs.text import cell, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METRIC_TITLES = {"nmse": "NMSE", "ser_db": "SER (dB)", "psnr_db": "PSNR (dB)", "ssim": "SSIM"}


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a table as UTF-8, with text that a spreadsheet will not run."""
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(map(cell, row) for row in rows)


def write_comparisons(path: Path, results: Mapping[str, Comparison]) -> None:
    """Write a CSV table of the errors, with a row for each file, slice and frame."""
    rows = (
        [name, *at, *(float(each.per_frame[figure][at]) for figure in NAMES)]
        for name, each in results.items()
        for at in np.ndindex(each.per_frame["nmse"].shape)
    )
    write_csv(path, [["file", "slice", "frame", *NAMES], *rows])


def plot_comparisons(path: Path, results: Mapping[str, Comparison]) -> None:
    """Plot each measure of error over the frames, as the mean of the slices."""
    plots = {
        METRIC_TITLES[name]: [each.per_frame[name].mean(axis=0) for each in results.values()]
        for name in NAMES
    }
    legend = {"loc": "outside upper center", "ncols": min(len(results), 3)}
    save_figure(curve_figure(plots, list(results), (10, 6.5), rows=2, legend=legend), path, 110)


def curve_figure(
    plots: Mapping[str, Sequence[Any]],
    labels: Sequence[str],
    inches: tuple[float, float],
    *,
    rows: int = 1,
    over: tuple[str, Sequence[float]] | None = None,
    dashed: int | None = None,
    legend: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw a grid of line plots that share their x axis and one legend.

    Args:
        plots: Each plot's curves, by the title of its y axis. A value of None is passed over.
        labels: The name of each plot's first curve, of its second, and so on.
        inches: The figure's width and height.
        rows: The rows of the grid.
        over: The title and the values of the x axis, if that does not count frames.
        dashed: The index of a curve that the others are held against, which is drawn in grey.
        legend: Matplotlib's keywords for a legend that is not to stand on the right.
    """
    from matplotlib.figure import Figure

    figure = Figure(inches, layout="constrained")
    grid = figure.subplots(rows, len(plots) // rows, sharex=True, squeeze=False)
    for axes, (title, curves) in zip(grid.flat, plots.items(), strict=True):
        for curve in curves:
            known = [index for index, value in enumerate(curve) if value is not None]
            x = np.take(over[1], known) if over else known
            axes.plot(x, [curve[index] for index in known], ".-", linewidth=1.2)
        if dashed is not None:
            axes.lines[dashed].set(color="0.45", linestyle="--", marker="")
        axes.set(xlabel=over[0] if over else "frame", ylabel=title)
        axes.xaxis.get_major_locator().set_params(integer=not over)
        axes.spines[["top", "right"]].set_visible(False)
    place = legend or {"loc": "outside right upper"}
    figure.legend(list(axes.lines), list(map(plain_label, labels)), frameon=False, **place)
    return figure


def plain_label(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not take it for mathematics."""
    return printable(text).replace("$", r"\$")


def save_figure(figure: Figure, path: Path | IO[bytes], dpi: int) -> None:
    """Save in the format of the path's extension, or to a stream as PNG.

    A PDF's fonts are TrueType, since journals refuse Matplotlib's usual Type 3.
    """
    from matplotlib import rc_context

    # A user's letter that the font lacks. Threads save figures, so catch_warnings is not safe.
    warnings.filterwarnings("ignore", "Glyph", module=__name__)
    with rc_context({"pdf.fonttype": 42, "savefig.format": "png"}):
        figure.savefig(path, dpi=dpi, bbox_inches="tight", pad_inches=0.05)
