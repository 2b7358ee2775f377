"""Names and messages for the window, where Qt takes anything that looks like HTML for HTML."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mri_kfcs.errors import KfcsError
from mri_kfcs.options.config import OPTIONS
from mri_kfcs.options.fields import changed
from mri_kfcs.text import printable
from mri_kfcs.viewer.content.dataset import Dataset, RunDataset

PARTIAL = " (partial)"
IN_FRONT = ("method", "preset", "smooth")  # the options that every run's label holds
_JOINER = "\u2060"  # It has no width.


def inert(text: str) -> str:
    """Escape text for napari's labels and tips: it reads the same, but Qt sees no HTML in it."""
    return re.sub("[<&]", lambda found: found.group() + _JOINER, printable(plain(text)))


def plain(text: str) -> str:
    """Undo the escaping of :func:`inert`."""
    return text.replace(_JOINER, "")


def in_words(error: BaseException) -> str:
    """An error as one line. One that is not ours is named by its type."""
    known = isinstance(error, KfcsError)
    return printable(str(error) if known else f"Unexpected {type(error).__name__}: {error}")


def short_name(path: Path, others: Iterable[Path]) -> str:
    """The file's name, with as many of its folders as it takes to tell it from the others."""
    rivals, count = [other.parts for other in others if other != path], 1
    while any(rival[-count:] == path.parts[-count:] for rival in rivals):
        count += 1
    return printable(Path(*path.parts[-count:]).as_posix())


def _departures(run: Dataset, datasets: Sequence[Dataset]) -> list[str]:
    """The options that a run was given, and that not all runs of its file share."""
    given: dict[Dataset, dict[str, Any]] = {
        each: changed(each.settings) | changed(each.options)
        for each in datasets
        if isinstance(each, RunDataset) and each.path == run.path
    }
    return [
        printable(f"{name}={Path(value).name if OPTIONS[name].kind is Path else value}")
        for name, value in given.get(run, {}).items()
        if name not in IN_FRONT and any(each.get(name) != value for each in given.values())
    ]


def give_names(datasets: Sequence[Dataset]) -> None:
    """Set each dataset's ``name``. No two get the same."""
    paths, taken = {each.path for each in datasets if each.path}, set()
    for dataset in datasets:
        if dataset.given_name:
            wanted = dataset.given_name
        elif dataset.compared:
            one, other = dataset.compared
            second = other.name
            if other.path and other.path == one.path and other.label:
                second = second[max(second.rfind(other.label), 0) :]
            wanted = f"{one.name} − {second}"
        else:
            file = short_name(dataset.path, paths) if dataset.path else printable(dataset.source)
            wanted = " ".join(filter(None, [file, dataset.label, *_departures(dataset, datasets)]))
        name, copy = wanted, 1
        while name in taken:
            copy += 1
            name = f"{wanted} ({copy})"
        taken.add(name)
        dataset.name = name + PARTIAL * dataset.is_partial
