"""The pictures of a validation's page."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from mri_kfcs.io.figures import METRIC_TITLES, curve_figure
from mri_kfcs.io.panels import SliceView, comparison_figure, panel_grid, show
from mri_kfcs.validation.slice import Tested

_PLOT_INCHES = 7.5, 2.3


def images(tested: Tested) -> Figure:
    """Each method's image of a frame, beside the reference if there is one."""
    series = {label: each.magnitudes for label, each in tested.plain.items()}
    truth = tested.outcomes.get("truth")
    reference = truth.arrays["reference"] if truth else None
    powers = series[tested.guide].mean(axis=(1, 2), dtype=float)
    # The middle one of the bright frames, since a contrast agent's signal may soon be gone.
    bright = np.flatnonzero(powers >= powers.max() / 2)
    return comparison_figure(series, _view(tested), int(bright[len(bright) // 2]), reference)


def held_out_errors(tested: Tested) -> Figure:
    """Each method's error on the held-out samples of each frame, and that of noise alone."""
    figures = tested.outcomes["held_out"].figures
    figure = _over_frames(figures, "error", "noise alone", figures["noise_alone_per_frame"])
    figure.axes[0].set_ylim(0, min(figure.axes[0].get_ylim()[1], 2))
    return figure


def spot_differences(tested: Tested) -> Figure:
    """What was added, and what each method shows of it, on one scale."""
    arrays = tested.outcomes["response"].arrays
    view = _view(tested)
    columns = [("added", arrays["added"]), *arrays["differences"].items()]
    colours = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    figure, drawn = _rows(columns, view, ["difference", "mean spot"], **colours)
    tissue = view(tested.plain[tested.guide].magnitudes.mean(axis=0))
    show(figure.axes[0], tissue, view.aspect, cmap="gray_r", alpha=0.3)
    bar = figure.colorbar(drawn, ax=figure.axes, shrink=0.6, pad=0.01, format=PercentFormatter(1))
    bar.ax.tick_params(labelsize=8)
    return figure


def spot_courses(tested: Tested) -> Figure:
    """The spots' peak in each frame, as it was added and as each method shows it."""
    figures = tested.outcomes["response"].figures
    return _over_frames(figures, "share of the peak", "added", figures["added_per_frame"])


def snr_maps(tested: Tested) -> Figure:
    """Each method's SNR map, on one scale."""
    arrays = tested.outcomes["noise"].arrays
    most = max(float(np.percentile(each[arrays["body"]], 95)) for each in arrays["maps"].values())
    columns = [(label, [each]) for label, each in arrays["maps"].items()]
    figure, drawn = _rows(columns, _view(tested), ["SNR"], vmin=0, vmax=most or 1)
    figure.colorbar(drawn, ax=figure.axes, shrink=0.8, pad=0.01).ax.tick_params(labelsize=8)
    return figure


def against_acceleration(tested: Tested) -> Figure:
    """Each method's errors against the fully sampled reference, over the acceleration."""
    rows = tested.outcomes["truth"].figures["accelerations"]
    rows = sorted(rows, key=lambda row: row["achieved_acceleration"])
    methods = list(tested.plain)
    plots = {
        METRIC_TITLES[name]: [[row["methods"][each][name] for row in rows] for each in methods]
        for name in ("nmse", "psnr_db", "ssim")
    }
    factors = [row["achieved_acceleration"] for row in rows]
    return curve_figure(plots, methods, _PLOT_INCHES, over=("acceleration", factors))


def _view(tested: Tested) -> SliceView:
    return SliceView(tested.scan.geometry, 1, 0)


def _rows(
    columns: Iterable[tuple[str, Sequence[np.ndarray]]],
    view: SliceView,
    labels: list[str],
    **colours: Any,
) -> tuple[Figure, Any]:
    """Each column's images (y, x) under its title, and the last one drawn, for a colour bar."""
    titles, images = zip(*columns, strict=True)
    shapes = [view(each).shape for each in images[0]]
    heights = {label: view.aspect * ny / nx for label, (ny, nx) in zip(labels, shapes, strict=True)}
    figure, grid = panel_grid(heights, list(titles))
    for axes, image in zip(grid.T.flat, chain(*images), strict=True):
        drawn = show(axes, view(image), view.aspect, **colours)
    return figure, drawn


def _over_frames(figures: Mapping[str, Any], title: str, label: str, given: list[Any]) -> Figure:
    """Plot a test's share for each method, and the ``given`` one to hold them against."""
    curves = [each["per_frame"] for each in figures["methods"].values()]
    labels = [*figures["methods"], label]
    figure = curve_figure({title: [*curves, given]}, labels, _PLOT_INCHES, dashed=-1)
    figure.axes[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure
