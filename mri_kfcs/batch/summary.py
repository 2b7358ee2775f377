"""A batch's table and its page."""

from __future__ import annotations

import base64
import html
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from mri_kfcs.batch.plan import INDEX, SUMMARY
from mri_kfcs.batch.state import thumbnail_of
from mri_kfcs.batch.tasks import STATUSES, Outcome, Task
from mri_kfcs.io.atomic import staged
from mri_kfcs.io.figures import write_csv
from mri_kfcs.metrics import NAMES
from mri_kfcs.text import printable

_FIGURES = (
    *("size_x", "size_y", "slices", "frames", "coils", "acceleration", "seconds", "ms_per_frame"),
    *NAMES,
    "notes",
)
_LINES = (
    "{size_x} × {size_y} × {slices}, frames {frames}",
    "coils {coils}, acceleration {acceleration:.1f}",
    "{seconds:.1f} s, {ms_per_frame:.0f} ms a frame",
    "SER {ser_db:.1f} dB, SSIM {ssim:.3f}",
)
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>mri-kfcs batch</title>
<style>
body { font: 14px/1.45 system-ui, sans-serif; margin: 24px; background: #14171a; color: #e4e7ea }
h1 { font-size: 22px; margin: 0 }
h2 { font-size: 14px; margin: 0 0 4px }
a { color: #7cc4ff }
main { display: grid; gap: 12px; grid-template-columns: repeat(auto-fill, minmax(400px, 1fr)) }
article { display: flex; gap: 12px; align-items: start; padding: 10px; border-radius: 6px;
  background: #20252a; border-left: 4px solid #3fa66b; overflow-wrap: anywhere }
article p { margin: 0 }
article img { flex: none }
.failed, .not-run, .ignored { grid-column: 1 / -1; border-color: #8a949e }
.failed { border-color: #ff5c5c; background: #352224 }
.note { color: #a4aeb8 }
</style>
"""


def tally(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    return ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])


def write_summary(tasks: Sequence[Task], outcomes: Sequence[Outcome]) -> None:
    pairs, folder = list(zip(tasks, outcomes, strict=True)), tasks[0].folder
    with staged() as stage:
        titles = ["input", "status", "cause", "output", *_FIGURES]
        write_csv(stage(folder / SUMMARY), [titles, *(_row(*pair) for pair in pairs)])
        with stage(folder / INDEX).open("w", encoding="utf-8") as page:
            page.write(f"{_HEAD}<h1>{len(tasks)} scans: {tally(outcomes)}</h1>\n")
            page.write('<p class="note">mri-kfcs is research software, not for diagnosis. ')
            page.write(f'All figures: <a href="{SUMMARY}">{SUMMARY}</a></p>\n<main>\n')
            for pair in sorted(pairs, key=lambda pair: _rank(pair[1])):
                page.writelines(_card(*pair))
            page.write("</main>\n</html>\n")


def _rank(outcome: Outcome) -> int:
    """Failures first. Scans that are finished stay in their order, whichever run did them."""
    return 2 if outcome.figures else STATUSES.index(outcome.status)


def _row(task: Task, outcome: Outcome) -> list[Any]:
    values = (outcome.figures.get(name, "") for name in _FIGURES)
    figures = [float(f"{value:.6g}") if isinstance(value, float) else value for value in values]
    output = task.stem + task.extension if outcome.figures else ""
    return [task.entry.label, outcome.status, outcome.cause, output, *figures]


def _card(task: Task, outcome: Outcome) -> Iterator[str]:
    yield f'<article class="{outcome.status.replace(" ", "-")}">'
    if outcome.figures:
        with suppress(OSError):
            picture = base64.b64encode(thumbnail_of(task).read_bytes()).decode()
            yield f'<img alt="the middle slice" src="data:image/gif;base64,{picture}">'
    yield f"<div><h2>{_text(task.entry.label)}</h2>"
    if outcome.figures:
        for line in _LINES:
            with suppress(KeyError):
                yield f"<p>{_text(line.format_map(outcome.figures))}</p>"
        yield f'<p class="note">{_text(outcome.figures.get("notes", ""))}</p><p>'
        for role, path in task.outputs.items():
            address = quote(path.relative_to(task.folder).as_posix(), errors="surrogateescape")
            yield f'<a href="./{address}">{role}</a> '
        yield "</p>"
    else:
        yield f"<p>{_text(': '.join(filter(None, [outcome.status, outcome.cause])))}</p>"
    yield "</div></article>\n"


def _text(text: str) -> str:
    return html.escape(printable(text))
