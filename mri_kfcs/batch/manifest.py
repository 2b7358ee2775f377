"""A table of scans, read as spreadsheets and people save it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from mri_kfcs.batch.tasks import Entry
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.options.config import OPTIONS, option_name, parse_value, read_text_file, resolve
from mri_kfcs.options.fields import suggest

SUFFIXES = (".csv", ".tsv", ".txt")
_INPUT_TITLES = ("input", "scan", "file", "path", "kspace")
_COLUMNS = (*_INPUT_TITLES, "output", "reference", *OPTIONS)
_DELIMITERS = ",;\t|"
_INVISIBLE = re.compile("[\ufeff\u200b]")

Row = tuple[int, list[str]]


def read_manifest(path: Path) -> list[Entry]:
    """One entry a row. Paths are relative to the file; an empty cell leaves its option alone."""
    rows = _from_header_on(path, _INVISIBLE.sub("", read_text_file(path)))
    line, entries = rows[0][0], []
    try:
        columns = _columns(rows[0][1])
        for line, cells in rows[1:]:  # noqa: B007  (The line is for the message below.)
            if _names(cells) != _names(rows[0][1]):
                entries.append(_entry(columns, cells, path.parent))
    except SettingsError as error:
        raise SettingsError(f"{path}: line {line}: {error}") from error
    if not entries:
        raise InputError(f"{path}: it lists no scan; add a row for each under the column titles")
    return entries


def _from_header_on(path: Path, text: str) -> list[Row]:
    """The rows under the delimiter that makes the best header. Titles above it are left out."""
    best: tuple[tuple[int, int], str, int] | None = None
    lines = text.split("\n")
    for start, line in enumerate(lines[:50]):
        for delimiter in _DELIMITERS:
            names = _names(cell.strip().strip('"') for cell in line.split(delimiter))
            score = sum(name in _COLUMNS for name in names), -start
            if score[0] and (best is None or score > best[0]):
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
            if any(cells) and not cells[0].startswith("# "):
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}: line {skipped + reader.line_num} is not valid CSV ({error}); check its quotes"
        ) from error


def _names(titles: Any) -> list[str]:
    return [option_name(title.lstrip("#")) for title in titles]


def _columns(titles: list[str]) -> list[str]:
    columns = ["input" if name in _INPUT_TITLES else name for name in _names(titles)]
    for title, name in zip(titles, columns, strict=True):
        if name and name not in _COLUMNS:
            raise SettingsError(f"there is no column {title!r}; {suggest(name, _COLUMNS)}")
        if name and columns.count(name) > 1:
            raise SettingsError(f"there are two columns for {name}; keep one")
    if "input" not in columns:
        raise SettingsError("there is no column 'input'; add one with the scans' paths")
    return columns


def _entry(columns: list[str], cells: list[str], folder: Path) -> Entry:
    given = {}
    for index, text in enumerate(cells):
        if text and not "".join(columns[index : index + 1]):
            raise SettingsError(
                f"{text!r} is under no column title; add one, or quote a value that has a comma"
            )
        if "\0" in text:
            raise SettingsError("a cell holds a zero byte; save the file as UTF-8")
        if text:
            given[columns[index]] = text
    if "input" not in given:
        raise SettingsError("the row names no input; fill it in, or delete the row")
    scan, name = resolve(given.pop("input"), folder), given.pop("output", None)
    if name is not None:
        parts = PurePosixPath(name.replace("\\", "/"))
        if parts.is_absolute() or not parts.parts or any(p.startswith(".") for p in parts.parts):
            raise SettingsError(f"output cannot be {name!r}; give a name inside the output folder")
        name = str(parts)
    values = {
        key: resolve(text, folder)
        if key == "reference"
        else parse_value(OPTIONS[key], text, folder)
        for key, text in given.items()
    }
    return Entry(label=str(scan), path=scan, root=folder, name=name, values=values)
