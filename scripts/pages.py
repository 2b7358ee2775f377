"""Run the commands of a page of the manual, as its reader would.

A page is Markdown, in sections under ``## `` headings. Its ``sh`` and ``python`` blocks are run in
the working folder, and a ``text`` block after one of them shows all that it prints.
"""

from __future__ import annotations

import contextlib
import io
import logging
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mri_kfcs import cli

DOCS = Path(__file__).resolve().parent.parent / "docs"
# Processors round differently, and iterations amplify that. A measured figure may differ from the
# page's by this share, or by so many units of its last digit.
_SHARE, _LAST_DIGITS = 0.1, 2
_PARTS = re.compile(r"^## ([^\n]+)$|^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FIGURE = re.compile(r"(-?\d+\.\d+|-?\d+(?=%| ms))")
# What differs between machines: the time of a frame, and in a row of validate's table the response,
# blur and "later", since rounding can send its random spots to other places.
_UNSTEADY = re.compile(r"\d+ ms a frame|\d+% +<?[\d.]+, <?[\d.]+ mm +<?\d+ ms +-?\d+%")


class PageError(Exception):
    """A page has a command that fails, or that cannot be run."""


@dataclass
class Step:
    """A block of commands. ``shown`` is its output on the page, which stands at ``place``."""

    section: str
    language: str
    code: str
    shown: str = ""
    place: slice | None = None

    def run(self) -> str:
        """Run the block in this process, and return what it prints. No window is opened."""
        printed = io.StringIO()
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            _without_kernel_notices(),
        ):
            if self.language == "python":
                exec(self.code, {})
            else:
                for line in self.code.replace("\\\n", " ").splitlines():
                    if status := _run_command(shlex.split(line, comments=True)):
                        raise PageError(f"{line}: exit status {status}: {printed.getvalue()}")
        return printed.getvalue()


def steps_of(page: str) -> list[Step]:
    """The blocks of commands in a page's text, in order."""
    steps: list[Step] = []
    section = ""
    for part in _PARTS.finditer(page):
        heading, language, content = part.groups()
        if heading:
            section = heading
        elif language in ("sh", "python"):
            steps.append(Step(section, language, content))
        elif language == "text" and steps and not steps[-1].place:
            steps[-1].shown = content
            steps[-1].place = slice(*part.span(3))
        else:
            raise PageError(f"{section}: a block is not sh, python, or the text that one prints")
    return steps


def pictures_of(page: str) -> list[str]:
    """The names of the files in ``docs/images`` that a page's text shows."""
    return re.findall(r"!\[[^]]*\]\(images/([^)]+)\)", page)


def agrees(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words and counts, and nearly the same measured figures.

    Spacing, line breaks, times and the figures of validate's spots do not count.
    """
    ours, theirs = (_FIGURE.split(_UNSTEADY.sub("", text)) for text in (shown, printed))
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    return all(map(_is_near, ours[1::2], theirs[1::2]))


def states(page: str, phrase: str) -> bool:
    """Whether a page's text has a phrase, with nearly the same measured figures."""
    pattern = _FIGURE.pattern.join(map(re.escape, _FIGURE.split(phrase)[::2]))
    return any(agrees(found[0], phrase) for found in re.finditer(pattern, " ".join(page.split())))


def _is_near(shown: str, printed: str) -> bool:
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    limit = max(_SHARE * abs(float(shown)), _LAST_DIGITS * last_digit)
    return round(abs(float(printed) - float(shown)) - limit, 12) <= 0


def _run_command(words: list[str]) -> int:
    match words:
        case [] | ["mri-kfcs", "view", *_]:
            return 0
        case ["mri-kfcs", *arguments]:
            return cli.run(arguments)
        case ["python", "-c", program]:
            exec(program, {})
            return 0
    raise PageError(f"{shlex.join(words)}: only mri-kfcs and python -c can be run")


@contextlib.contextmanager
def _without_kernel_notices() -> Iterator[None]:
    """Hide the notices of compiling and caching, which depend on the machine."""
    log = logging.getLogger("mri_kfcs.kernels")
    disabled = log.disabled
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = disabled
