"""A study's table, written together with its page and its list of scans."""

from __future__ import annotations

import re
from collections import Counter, UserString
from collections.abc import Sequence
from typing import Any

from mri_kfcs.batch.names import readable, unused
from mri_kfcs.batch.page import page_of
from mri_kfcs.batch.study import INDEX, SUMMARY, Row, study_file
from mri_kfcs.batch.tasks import SKIPPED, STATUSES, Outcome
from mri_kfcs.io.atomic import staged
from mri_kfcs.io.figures import write_csv
from mri_kfcs.metrics import NAMES

_FIGURES = (
    *("size_x", "size_y", "slices", "frames", "coils", "acceleration", "seconds", "ms_per_frame"),
    *NAMES,
    *("notes", "warnings", "misfit", "worst_misfit"),
    *("held_out", "noise_alone", "response", "snr"),
)
_NUMBER = re.compile(r"[-+][0-9]+([.,][0-9]+)?")


def tally(outcomes: Sequence[Outcome]) -> str:
    """Count the outcomes in words, such as "1 failed, 5 done, 2 with warnings"."""
    counts = Counter(outcome.status for outcome in outcomes)
    words = {SKIPPED: "skipped (finished earlier)"}
    parts = [f"{counts[each]} {words.get(each, each)}" for each in STATUSES if counts[each]]
    warned = sum(bool(outcome.warnings) for outcome in outcomes)
    return ", ".join(parts + [f"{warned} with warnings"] * bool(warned))


def write_summary(rows: Sequence[Row]) -> None:
    """Write the list of scans, ``summary.csv`` and ``index.html``, all of them or none."""
    titles = ["input", "status", "cause", "output", *_FIGURES, "options"]
    own = list(dict.fromkeys(title for row in rows for title in row.columns))
    for title in own:
        titles.append(unused(title, titles))
    # Excel takes a file for UTF-8 only by this mark, but scripts that expect none trip over it.
    if not all(text.isascii() for row in rows for pair in row.columns.items() for text in pair):
        titles[0] = "\ufeff" + titles[0]
    folder = rows[0].folder
    path, text = study_file(rows)
    with staged() as stage:
        stage(path).write_text(text)
        write_csv(stage(folder / SUMMARY), [titles, *(_cells(row, own) for row in rows)])
        stage(folder / INDEX).write_text(page_of(rows), encoding="utf-8")


def _cells(row: Row, own: list[str]) -> list[Any]:
    outcome = row.outcome
    known = {**outcome.figures, "warnings": "; ".join(outcome.warnings)}
    values = (known.get(name, "") for name in _FIGURES)
    figures = [float(f"{value:.6g}") if isinstance(value, float) else value for value in values]
    output = row.output_name if outcome.figures else ""
    texts = (row.columns.get(title, "") for title in own)
    return [
        *map(readable, (row.label, outcome.status, outcome.cause, output)),
        *figures,
        readable(row.choices),
        # A number with a sign is no formula, so it is spared the apostrophe that text would get.
        *(UserString(text) if _NUMBER.fullmatch(text) else text for text in texts),
    ]
