"""A study's page. It holds small stills, and loads each moving thumbnail as it comes into view."""

from __future__ import annotations

import io
import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from PIL import Image

from mri_kfcs.batch import state
from mri_kfcs.batch.names import natural_order, readable
from mri_kfcs.batch.state import record_of
from mri_kfcs.batch.study import SUMMARY, Row
from mri_kfcs.batch.tasks import FAILED, IGNORED, NOT_RUN
from mri_kfcs.io.pages import Html, data_address, document, file_address, joined, table, tag
from mri_kfcs.options.methods import DEFAULT_METHOD

_WARNED, _FINISHED = "finished with warnings", "finished"
_SECTIONS = (FAILED, _WARNED, NOT_RUN, _FINISHED, IGNORED)
_STILL_SIDE, _STILL_QUALITY = 80, 60  # About 2 kB a scan: a sharp still against a small page.
_MISFITS_LISTED = 5
_LINES = (
    "{size_x} × {size_y} × {slices}, frames {frames}",
    "coils {coils}, acceleration {acceleration:.1f}",
    "{seconds:.1f} s, {ms_per_frame:.0f} ms a frame",
    "misfit {misfit:.2f}, worst {worst_misfit:.2f} ({worst_misfit_at})",
    "SER {ser_db:.1f} dB, SSIM {ssim:.3f}",
    "held-out error {held_out:.1%}, noise alone {noise_alone:.1%}",
    "response to spots {response:.0%}",
    "SNR {snr:.1f}",
)
# A figure's title, the factor that it is shown with, and its format.
_FIGURES = {
    "held_out": ("held-out error, %", 100, ".1f"),
    "noise_alone": ("noise alone, %", 100, ".1f"),
    "response": ("response, %", 100, ".0f"),
    "snr": ("SNR", 1, ".1f"),
    "ser_db": ("SER, dB", 1, ".1f"),
    "ssim": ("SSIM", 1, ".3f"),
    "ms_per_frame": ("ms a frame", 1, ".0f"),
}
# A column with more different cells than this holds no groups.
_MOST_GROUPS = 12
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; margin: 24px; background: #14171a; color: #e4e7ea }
h2 { font-size: 17px; margin: 24px 0 8px }
h2::first-letter { text-transform: uppercase }
h3 { font-size: 14px; margin: 0 0 4px }
a { color: #7cc4ff }
section { display: grid; gap: 12px;
  grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)) }
article { display: flex; gap: 12px; align-items: start; padding: 10px; border-radius: 6px;
  background: #20252a; border-left: 4px solid #3fa66b; overflow-wrap: anywhere }
article:target { outline: 2px solid #7cc4ff }
article p, figure { margin: 0 }
figure { flex: none; position: relative; line-height: 0 }
figure img + img { position: absolute; top: 0; left: 0 }
.failed, .not-run, .ignored { grid-column: 1 / -1; border-color: #8a949e }
.failed { border-color: #ff5c5c; background: #352224 }
.finished-with-warnings { border-color: #ffc24d }
.warning { color: #ffc24d }
th, td { padding: 3px 20px 3px 0; text-align: left; border-bottom: 1px solid #343b42 }
.note { color: #a4aeb8 }
"""


def page_of(rows: Sequence[Row]) -> str:
    """Make the study's page. Scans that need attention come first, and then names decide."""
    ordered = sorted(rows, key=lambda row: natural_order(row.label))
    anchors = {row: f"scan-{number}" for number, row in enumerate(ordered, 1)}
    sections = {name: [row for row in ordered if _section_of(row) == name] for name in _SECTIONS}
    sections = {name: members for name, members in sections.items() if members}
    counts = (
        tag("a", f"{len(sections[name])} {name}", href=f"#{_slug(name)}") for name in sections
    )
    note = "mri-kfcs is research software, not for diagnosis. All figures: "
    body = [
        tag("h1", f"{len(rows)} scan{'s' * (len(rows) != 1)}: ", joined(", ", counts)),
        tag("p", note, tag("a", SUMMARY, href=SUMMARY), class_="note"),
    ]
    misfits = {row: row.outcome.figures.get("worst_misfit") or 0.0 for row in ordered}
    if worst := sorted(filter(misfits.get, misfits), key=lambda row: -misfits[row]):
        links = []
        for row in worst[:_MISFITS_LISTED]:
            link = tag("a", readable(row.label), href=f"#{anchors[row]}")
            links.append(joined(" ", [link, f"{misfits[row]:.2f}"]))
        lead = "The highest misfits of a frame, as the residual over the noise (about 1 is good): "
        body.append(tag("p", lead, joined(", ", links)))
    if tables := list(_group_tables(ordered)):
        body += [tag("h2", "Means ± standard deviations over the scans"), *tables]
    for name, members in sections.items():
        cards = (
            tag("article", *_card(row), class_=_slug(name), id=anchors[row]) for row in members
        )
        body += [tag("h2", name, id=_slug(name)), tag("section", *cards)]
    return document("mri-kfcs batch", _STYLE, body, local_images=True)


def _section_of(row: Row) -> str:
    if not row.outcome.figures:
        return row.outcome.status
    return _WARNED if row.outcome.warnings else _FINISHED


def _card(row: Row) -> Iterator[Html]:
    """One scan: its thumbnail, and beside that its text and the links to its outputs."""
    parts = [tag("p", readable(text), class_=kind) for text, kind in _paragraphs(row) if text]
    if row.outcome.figures:
        with suppress(OSError, EOFError):
            yield _thumbnail(record_of(row.folder, row.output_name).with_suffix(".gif"), row.folder)
        links = (
            tag("a", role, href=file_address(path.relative_to(row.folder)))
            for role, path in row.outputs.items()
            if role != "velocity" or path.exists()
        )
        parts.append(tag("p", joined(" ", links)))
    yield tag("div", tag("h3", readable(row.label)), *parts)


def _paragraphs(row: Row) -> Iterator[tuple[str, str]]:
    """What there is to say of a scan, each text with its CSS class. Some may be empty."""
    yield row.outcome.cause, "plain"
    notes = row.outcome.figures.get("notes", "")
    for warning in row.outcome.warnings:
        yield warning, "warning"
        notes = notes.replace(warning, "").strip("; ")
    for line in _LINES:
        with suppress(KeyError):
            yield line.format_map(row.outcome.figures), "plain"
    yield "; ".join(f"{title}: {text}" for title, text in row.columns.items() if text), "plain"
    yield (row.choices + " (redone apart from the study)" * row.redone).strip(), "note"
    yield notes, "note"


def _thumbnail(gif: Path, folder: Path) -> Html:
    """A moving thumbnail over a still, which shows wherever the page is sent without its folder."""
    with Image.open(gif) as cine:
        cine.seek(getattr(cine, "n_frames", 1) // 2)
        still = cine.convert("L")
    width, height = still.size
    stream = io.BytesIO()
    still.thumbnail((_STILL_SIDE, _STILL_SIDE))
    still.save(stream, "JPEG", quality=_STILL_QUALITY, optimize=True)
    address = data_address(stream.getvalue(), "jpeg")
    return tag(
        "figure",
        tag("img", alt="the middle slice", width=width, height=height, src=address),
        tag("img", alt="", loading="lazy", src=file_address(gif.relative_to(folder))),
    )


def _slug(section: str) -> str:
    return section.replace(" ", "-")


def _group_tables(rows: Sequence[Row]) -> Iterator[Html]:
    """Tabulate the means by method, and also by each of the user's columns whose cells repeat.

    There are none if no scan has a figure of its quality.
    """
    finished = {row: _method_of(row) for row in rows if row.outcome.figures}
    names = [name for name in _FIGURES if any(_values([row], name) for row in finished)]
    if set(names) <= {"ms_per_frame"}:
        return
    yield _table(["method"], {row: (method,) for row, method in finished.items()}, names)
    scans = len({row.source for row in finished})
    for title in dict.fromkeys(title for row in finished for title in row.columns):
        cells = {row: row.columns.get(title) or "(empty)" for row in finished}
        if 1 < len(set(cells.values())) <= min(_MOST_GROUPS, scans - 1):
            keys = {row: (cells[row], method) for row, method in finished.items()}
            yield _table([title, "method"], keys, names)


def _method_of(row: Row) -> str:
    """Name a scan's method, with its preset and the smoother, which change its results as much."""
    record = state.read_record(row.folder, row.output_name) or {}
    settings = record.get("recipe", {}).get("settings", {})
    words = settings.get("method", DEFAULT_METHOD), settings.get("preset")
    return " ".join(filter(None, [*words, settings.get("smooth") and "smooth"]))


def _table(titles: list[str], keys: Mapping[Row, tuple[str, ...]], names: list[str]) -> Html:
    """Tabulate the figures of these ``names``, with a line for the rows that share a key."""
    lines = [[*titles, "scans", *(_FIGURES[name][0] for name in names)]]
    for key in sorted(set(keys.values()), key=lambda key: list(map(natural_order, key))):
        members = [row for row in keys if keys[row] == key]
        lines.append([*key, str(len(members)), *(_spread(members, name) for name in names)])
    return table(lines)


def _values(rows: Sequence[Row], name: str) -> list[float]:
    values = (row.outcome.figures.get(name) for row in rows)
    return [value for value in values if value is not None and abs(value) < float("inf")]


def _spread(rows: Sequence[Row], name: str) -> str:
    """Mean ± standard deviation, with the count where some scans lack the figure."""
    _, factor, style = _FIGURES[name]
    if not (values := [factor * value for value in _values(rows, name)]):
        return "-"
    text = format(statistics.fmean(values), style)
    text += f" ± {statistics.stdev(values):{style}}" if len(values) > 1 else ""
    return text + f" (of {len(values)})" * (len(values) < len(rows))
