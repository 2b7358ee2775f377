"""A table of scans, read as spreadsheets and people save it."""

from __future__ import annotations

import codecs
import csv
import difflib
import io
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from mri_kfcs.batch.companions import ROLES
from mri_kfcs.batch.names import for_this_system, scan_exists, unused
from mri_kfcs.batch.tasks import Entry
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.options.config import (
    OPTIONS,
    option_name,
    parse_value,
    read_text_file,
    resolve,
    split_options,
)
from mri_kfcs.options.fields import suggest

# The first of these that a manifest has holds the scans' paths. Any other is the user's own.
_INPUT_TITLES = ("input", "path", "file", "kspace", "scan")
_MEANINGFUL = ("input", "output", "reference", *OPTIONS)
_KNOWN_TITLES = {*_INPUT_TITLES, *_MEANINGFUL}
_WHOLE_BATCH = (
    "format",
    "uncertainty",
    "validate",
    "config",
    "jobs",
    "threads",
    "time_limit",
    "force",
)
# How like an option's name a title is, to be pointed out and to be refused. The second trades a
# typo that runs with the wrong settings against a column of the user's that must be renamed.
_SIMILAR = 0.7
_MISSPELT = 0.8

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

# A row's line number, and its cells.
_Line = tuple[int, list[str]]
log = logging.getLogger("mri_kfcs")


def read_manifest(path: Path) -> list[Entry]:
    """Read a CSV manifest, with an entry for each row.

    Paths are relative to the file; an empty cell leaves its option alone.
    """
    (line, titles), *rows = _from_header_on(path, _INVISIBLE.sub("", _text_of(path)))
    rows = [row for row in rows if _option_names(row[1]) != _option_names(titles)]
    entries = []
    try:
        columns = _Columns(titles)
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


def _option_names(titles: Iterable[str]) -> list[str]:
    return [option_name(title.lstrip("#")) for title in titles]


class _Columns:
    """What the columns of a manifest mean.

    ``own`` holds the titles of the user's columns by their index, made unique.
    """

    def __init__(self, titles: list[str]) -> None:
        names = _option_names(titles)
        paths = next((name for name in _INPUT_TITLES if name in names), None)
        self._options: dict[int, str] = {}
        self.own: dict[int, str] = {}
        for index, (title, name) in enumerate(zip(titles, names, strict=True)):
            if name == paths or name in _MEANINGFUL:
                if names.count(name) > 1:
                    raise SettingsError(f"there are two columns for {name}; keep one")
                self._options[index] = "input" if name == paths else name
            elif title:
                self.own[index] = unused(title, self.own.values())
        if paths is None:
            near = difflib.get_close_matches("input", names, 1)
            remedy = (
                f"for {near[0]!r}, did you mean 'input'?"
                if near
                else "add one with the scans' paths"
            )
            raise SettingsError(f"there is no column 'input'; {remedy}")

    def warnings(self, rows: list[list[str]]) -> Iterator[str]:
        """Warn of titles that may have been meant as options, and refuse one that surely was."""
        unset = [name for name in _MEANINGFUL if name not in self._options.values()]
        for index, title in self.own.items():
            [name] = _option_names([title])
            kept = f"the column {title!r} is only copied to the summary"
            close = difflib.get_close_matches(name, unset, 1, _MISSPELT)
            cells = [row[index] for row in rows if "".join(row[index : index + 1])]
            if close and cells and all(_suits(close[0], text) for text in cells):
                raise SettingsError(
                    f"there is no option {title!r}; did you mean {close[0]!r}? If the column is "
                    "your own, give it a title less like that"
                )
            near = difflib.get_close_matches(ROLES.get(name, name), unset, 2, _SIMILAR)
            if name in _WHOLE_BATCH:
                yield f"{kept}; --{name.replace('_', '-')} is for the whole batch"
            elif near:
                yield f"{kept}; did you mean {' or '.join(map(repr, near))}?"

    def split(self, cells: list[str]) -> tuple[dict[str, str], dict[str, str]]:
        """Split a row into its filled cells by option, and the user's own cells by title."""
        given = {}
        own = dict.fromkeys(self.own.values(), "")
        for index, text in enumerate(cells):
            if "\0" in text:
                raise SettingsError("a cell holds a zero byte; save the file as UTF-8")
            if index in self.own:
                own[self.own[index]] = text
            elif text and index in self._options:
                given[self._options[index]] = text
            elif text:
                raise SettingsError(
                    f"{text!r} is under no column title; add one, or quote a value that has a comma"
                )
        return given, own


def _suits(name: str, text: str) -> bool:
    """Whether a cell would be a valid value in the column of this name."""
    try:
        return name not in OPTIONS or parse_value(OPTIONS[name], text) is not None
    except SettingsError:
        return False


def _is_footer(cells: list[str], columns: _Columns, folder: Path) -> bool:
    """Whether a row is a spreadsheet's total or mean: it begins so, and names no file."""
    if not _FOOTER.fullmatch(next(filter(None, cells))):
        return False
    scan = columns.split(cells)[0].get("input", "")
    if scan and scan_exists(resolve(scan, folder)):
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


def _from_header_on(path: Path, text: str) -> list[_Line]:
    """Split the text into rows of cells, beginning with the column titles.

    The titles' line and the delimiter are those that give the most known titles.
    """
    if not text.strip():
        raise InputError(f"{path}: it is empty; save it again, with a row for each scan")
    best: tuple[tuple[bool, int, bool, int], str, int] | None = None
    lines = text.split("\n")
    for start, line in enumerate(lines[:50]):
        for delimiter in _DELIMITERS:
            names = _option_names(cell.strip().strip('"') for cell in line.split(delimiter))
            known = sum(name in _KNOWN_TITLES for name in set(names))
            score = any(name in _INPUT_TITLES for name in names), known, any(names[1:]), -start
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


def _rows(path: Path, lines: list[str], skipped: int, delimiter: str) -> Iterator[_Line]:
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
    scan = resolve(given.pop("input"), folder)
    name = given.pop("output", None)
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
