"""A table of scans, read as spreadsheets and people save it."""

from __future__ import annotations

import codecs
import csv
import io
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mri_kfcs.batch.columns import INPUT_TITLES, KNOWN, Columns, names_of
from mri_kfcs.batch.names import for_this_system
from mri_kfcs.batch.tasks import Entry
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.options.config import OPTIONS, parse_value, read_text_file, resolve, split_options
from mri_kfcs.options.fields import suggest

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")  # Workbooks are told to be CSV.
_DELIMITERS = ",;\t|"
_INVISIBLE = re.compile("[\ufeff\u200b]")
# What spreadsheets and people call the rows under a table, in the commoner Western languages.
_FOOTER = re.compile(
    r"((grand|sub) ?-?)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt\w*|ergebnis|count"
    r"|anzahl|average|mean|median|mittelwert|moyenne|sd|std|min|max)( général| general)?"
    r"\W*(n\W*)?(\d+( \w+)?\W*)?",
    re.IGNORECASE,
)
_FIGURE = re.compile(r"[\d.,]+( \w+)?")

Row = tuple[int, list[str]]
log = logging.getLogger("mri_kfcs")


def read_manifest(path: Path) -> list[Entry]:
    """Read a CSV manifest.

    One entry a row. Paths are relative to the file; an empty cell leaves its option alone.
    """
    (line, titles), *rows = _from_header_on(path, _INVISIBLE.sub("", _text_of(path)))
    rows = [row for row in rows if names_of(row[1]) != names_of(titles)]
    entries = []
    try:
        columns = Columns(titles)
        for warning in columns.warnings([cells for _, cells in rows]):
            log.warning("%s: %s", path, warning)
        for line, cells in rows:
            if _is_footer(cells, columns, path.parent):
                log.warning("%s: line %d is taken for a sum, so it is left out", path, line)
            elif not cells[0].startswith("# "):
                entries.append(_entry(*columns.split(cells), path.parent))
            elif 0 in columns.own and any(cells[1:]):
                log.warning("%s: line %d begins with '# ', so it is left out", path, line)
    except SettingsError as error:
        raise SettingsError(f"{path}: line {line}: {error}") from error
    if not entries:
        raise InputError(f"{path}: it lists no scan; add a row for each under the column titles")
    return entries


def _is_footer(cells: list[str], columns: Columns, folder: Path) -> bool:
    """Whether a row is a spreadsheet's total or mean: it begins so, and names no file."""
    if not _FOOTER.fullmatch(next(filter(None, cells))):
        return False
    scan = columns.split(cells)[0].get("input", "")
    if scan and any(os.path.exists(f"{resolve(scan, folder)}{end}") for end in ("", ".cfl")):  # noqa: PTH110
        return False
    return not scan or bool(_FOOTER.fullmatch(scan) or _FIGURE.fullmatch(scan))


def _text_of(path: Path) -> str:
    """Decode a manifest.

    What is not Unicode is taken for Windows-1252, in which Excel saves CSV in the West.
    """
    try:
        return read_text_file(path)
    except InputError as error:
        if not isinstance(error.__cause__, UnicodeError):
            raise
        raw = path.read_bytes()
        text = raw.decode("cp1252", "replace")
        if raw.startswith(codecs.BOM_UTF8) or "\0" in text or "\ufffd" in text:
            raise
    example = re.findall(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)[0]
    log.warning(
        "%s: it is not UTF-8, and is read as Windows-1252; if %r is wrong, save it as CSV UTF-8",
        path,
        example,
    )
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _from_header_on(path: Path, text: str) -> list[Row]:
    """The rows under the delimiter that makes the best header. Titles above it are left out."""
    if not text.strip():
        raise InputError(f"{path}: it is empty; save it again, with a row for each scan")
    best: tuple[tuple[bool, int, bool, int], str, int] | None = None
    lines = text.split("\n")
    for start, line in enumerate(lines[:50]):
        for delimiter in _DELIMITERS:
            names = names_of(cell.strip().strip('"') for cell in line.split(delimiter))
            known = sum(name in KNOWN for name in set(names))
            score = any(name in INPUT_TITLES for name in names), known, any(names[1:]), -start
            if known and (best is None or score > best[0]):
                best = score, delimiter, start
    if best is None:
        first = re.split(f"[{_DELIMITERS}]", text.strip().split("\n")[0])[0].strip('" ')[:40]
        raise InputError(
            f"{path}: no row has column titles, and {first!r} is none; "
            + suggest(first, ["input"]).replace("choose from input", "add the title 'input' on top")
        )
    _, delimiter, start = best
    return list(_rows(path, lines[start:], start, delimiter))


def _rows(path: Path, lines: list[str], skipped: int, delimiter: str) -> Iterator[Row]:
    # Spaces about quotes are not CSV, but are how people line up columns by hand.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    text = "\n".join(padding.sub("", line) for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("```"):
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}: line {skipped + reader.line_num} is not valid CSV ({error}); check its quotes"
        ) from error


def _entry(given: dict[str, str], own: dict[str, str], folder: Path) -> Entry:
    if "input" not in given:
        raise SettingsError("the row names no input; fill it in, or delete the row")
    scan, name = resolve(given.pop("input"), folder), given.pop("output", None)
    if name is not None:
        parts = PurePosixPath(name.replace("\\", "/"))
        if parts.is_absolute() or not parts.parts or any(p.startswith(".") for p in parts.parts):
            raise SettingsError(f"output cannot be {name!r}; give a name inside the output folder")
        name = for_this_system(str(parts))
    values = {
        key: resolve(text, folder)
        if key == "reference"
        else parse_value(OPTIONS[key], text, folder)
        for key, text in given.items()
    }
    split_options(values)  # Refuse a bad row while its line can be named.
    return Entry(label=str(scan), path=scan, root=folder, name=name, values=values, columns=own)
