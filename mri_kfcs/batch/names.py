"""File names as people order them, and as file systems and locales spell them."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Collection
from itertools import count
from pathlib import Path


def natural_order(name: str | Path) -> tuple[list[str | int], str]:
    """A key that sorts p2 before p10, whatever the case."""
    parts = re.split(r"([0-9]{1,30})", casefolded(str(name)))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(name)


def casefolded(name: str) -> str:
    """Normalise a name, so that those which some file systems take for the same are equal."""
    return unicodedata.normalize("NFC", name).casefold()


def unused(title: str, taken: Collection[str]) -> str:
    """The title, with a number after it if it is taken."""
    titles = (title if number == 1 else f"{title} ({number})" for number in count(1))
    return next(each for each in titles if each not in taken)


def canonical_path(path: Path) -> str:
    """The absolute path that identifies a scan.

    Two links to one file are two scans, but two spellings of one path are not.
    """
    return str(path.parent.resolve() / path.name)


def scan_exists(path: str | Path) -> bool:
    """Whether a scan is there. BART's may be named without an extension."""
    return any(map(os.path.exists, (f"{path}", f"{path}.cfl")))


def for_this_system(name: str) -> str:
    """Spell a name so that this file system takes it.

    Where the locale lacks a name's letters, the file system still takes their UTF-8.
    """
    try:
        os.fsencode(name)
    except UnicodeError:
        return os.fsdecode(name.encode(errors="surrogateescape"))
    return name


def readable(name: str) -> str:
    """Undo :func:`for_this_system`, to show a name or to store it."""
    return name.encode(errors="surrogateescape").decode(errors="surrogateescape")
