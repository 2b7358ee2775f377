"""A validation's page: one HTML file with its pictures inside, and no script."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mri_kfcs.io.figures import save_figure
from mri_kfcs.io.pages import Html, data_address, document, file_address, table, tag
from mri_kfcs.validation import pictures, statements, tables
from mri_kfcs.validation.plan import Validation
from mri_kfcs.validation.slice import Tested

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


def _slice(results: dict[str, Any], part: tables.Part, tested: Tested) -> Iterator[Html]:
    options = results["options"]
    yield tag("h2", tables.heading(results, part))
    yield from _list(statements.findings(part), "findings")
    yield table(tables.summary(results, part))
    yield from _list(statements.cautions(results, part), "caution")
    yield _picture(pictures.images(tested), "each method's images")
    yield tag("p", statements.look_ahead(part), class_="note")
    if part["truth"]:
        yield tag("h3", "Against the fully sampled reference")
        yield table(tables.against_truth(part))
        if len(options["accelerations"]) > 1:
            yield _picture(pictures.against_acceleration(tested), "errors over the acceleration")
        yield from _about(*statements.about_truth(options))
    for test, title in tables.TITLES.items():
        yield tag("h3", title)
        if not part[test]:
            yield tag("p", f"Not tested: {part['skipped'][test]}.")
        elif test == "held_out":
            if tested.scan.frames > 1:
                yield _picture(pictures.held_out_errors(tested), "each frame's held-out error")
            yield from _about(*statements.about_held_out(part[test]))
        elif test == "response":
            yield _picture(pictures.spot_differences(tested), "the spots as each method shows them")
            yield _picture(pictures.spot_courses(tested), "the spots' peak in each frame")
            yield from _about(*statements.about_response(part[test], options))
        else:
            yield _picture(pictures.snr_maps(tested), "each method's SNR map")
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
