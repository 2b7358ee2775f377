"""A validation's page: one HTML file with its pictures inside, and no script."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from mri_kfcs.io.figures import METRIC_TITLES, curve_figure, save_figure
from mri_kfcs.io.pages import Html, data_address, document, file_address, table, tag
from mri_kfcs.io.panels import SliceView, comparison_figure, panel_grid, show
from mri_kfcs.validation import statements, tables
from mri_kfcs.validation.plan import SliceValidation, Validation

# Pictures are drawn at one density and shown at the other, so that they are sharp on fine screens.
_DRAWN_DPI, _SHOWN_DPI = 150, 110
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 920px; margin: 24px auto; padding: 0 16px;
  background: #fff; color: #1c2126; overflow-wrap: anywhere }
h2 { font-size: 19px; margin: 24px 0 6px; padding-top: 12px; border-top: 1px solid #ccd2d8 }
h3 { font-size: 16px; margin: 24px 0 4px }
h3::first-letter { text-transform: uppercase }
p, ul { margin: 6px 0 }
img { display: block; max-width: 100%; margin: 8px 0 }
th, td { padding: 3px 12px; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #e1e5e9 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.caution { padding: 6px 12px 6px 28px; background: #fff6df; border-left: 4px solid #e0a100 }
.note { color: #56616b; font-size: 14px }
"""


def page_of(validation: Validation, results_name: str) -> str:
    """Make the page, with a link to the file of that name. Each slice's findings come first."""
    results = validation.results
    scan = results["input"]
    nx, ny = scan["matrix"]
    title = f"Validation of {Path(scan['file']).name}"
    note = (
        f"Matrix: {nx} × {ny}. Frames: {scan['frames']}. Coils: {scan['coils']}. "
        f"mri-kfcs {results['mri_kfcs_version']} is research software, not for diagnosis. "
    )
    link = tag("a", results_name, href=file_address(Path(results_name)))
    body = [tag("h1", title), tag("p", note, "All figures: ", link, class_="note")]
    for part, tested in zip(results["slices"], validation.slices, strict=True):
        body += _slice(results, part, tested)
    return document(title, _STYLE, body)


def _slice(results: dict[str, Any], part: tables.Part, tested: SliceValidation) -> Iterator[Html]:
    options = results["options"]
    yield tag("h2", tables.heading(results, part))
    yield from _list(statements.findings(part), "findings")
    yield table(tables.summary(results, part))
    yield from _list(statements.cautions(results, part), "caution")
    yield _picture(images(tested), "each method's images")
    yield tag("p", statements.look_ahead(part), class_="note")
    if part["truth"]:
        yield tag("h3", "Against the fully sampled reference")
        yield table(tables.against_truth(part))
        if len(options["accelerations"]) > 1:
            yield _picture(against_acceleration(tested), "errors over the acceleration")
        yield from _about(*statements.about_truth(options))
    for test, title in tables.TITLES.items():
        yield tag("h3", title)
        if not part[test]:
            yield tag("p", f"Not tested: {part['skipped'][test]}.")
        elif test == "held_out":
            if tested.scan.frames > 1:
                yield _picture(held_out_errors(tested), "each frame's held-out error")
            yield from _about(*statements.about_held_out(part[test]))
        elif test == "response":
            yield _picture(spot_differences(tested), "the spots as each method shows them")
            yield _picture(spot_courses(tested), "the spots' peak in each frame")
            yield from _about(*statements.about_response(part[test], options))
        else:
            yield _picture(snr_maps(tested), "each method's SNR map")
            yield from _about(*statements.about_noise(part[test]))


def _about(shows: str, cannot: str) -> list[Html]:
    return [tag("p", shows), tag("p", tag("b", "It cannot show"), " ", cannot)]


def _list(sentences: Iterable[str], kind: str) -> list[Html]:
    items = [tag("li", each) for each in sentences]
    return [tag("ul", *items, class_=kind)] if items else []


def _picture(figure: Figure, description: str) -> Html:
    stream = io.BytesIO()
    save_figure(figure, stream, _DRAWN_DPI)
    width = round(figure.get_figwidth() * _SHOWN_DPI)
    return tag("img", alt=description, width=width, src=data_address(stream.getvalue(), "png"))


_PLOT_INCHES = 7.5, 2.3


def images(tested: SliceValidation) -> Figure:
    """Each method's image of a frame, beside the reference if there is one."""
    series = {label: each.magnitudes for label, each in tested.plain.items()}
    truth = tested.outcomes.get("truth")
    reference = truth.arrays["reference"] if truth else None
    powers = series[tested.guide].mean(axis=(1, 2), dtype=float)
    # The middle one of the bright frames, since a contrast agent's signal may soon be gone.
    bright = np.flatnonzero(powers >= powers.max() / 2)
    return comparison_figure(series, _view(tested), int(bright[len(bright) // 2]), reference)


def held_out_errors(tested: SliceValidation) -> Figure:
    """Each method's error on the held-out samples of each frame, and that of noise alone."""
    figures = tested.outcomes["held_out"].figures
    figure = _over_frames(figures, "error", "noise alone", figures["noise_alone_per_frame"])
    figure.axes[0].set_ylim(0, min(figure.axes[0].get_ylim()[1], 2))
    return figure


def spot_differences(tested: SliceValidation) -> Figure:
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


def spot_courses(tested: SliceValidation) -> Figure:
    """The spots' peak in each frame, as it was added and as each method shows it."""
    figures = tested.outcomes["response"].figures
    return _over_frames(figures, "share of the peak", "added", figures["added_per_frame"])


def snr_maps(tested: SliceValidation) -> Figure:
    """Each method's SNR map, on one scale."""
    arrays = tested.outcomes["noise"].arrays
    most = max(float(np.percentile(each[arrays["body"]], 95)) for each in arrays["maps"].values())
    columns = [(label, [each]) for label, each in arrays["maps"].items()]
    figure, drawn = _rows(columns, _view(tested), ["SNR"], vmin=0, vmax=most or 1)
    figure.colorbar(drawn, ax=figure.axes, shrink=0.8, pad=0.01).ax.tick_params(labelsize=8)
    return figure


def against_acceleration(tested: SliceValidation) -> Figure:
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


def _view(tested: SliceValidation) -> SliceView:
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
