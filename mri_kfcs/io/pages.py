"""HTML pages that run no script, and load nothing but the images beside them.

A page is built from :func:`tag`. That escapes all text which is not :class:`Html` already, so a
user's file names and columns stay text without anyone having to remember it.
"""

from __future__ import annotations

import base64
import html
import os
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from urllib.parse import quote

from mri_kfcs.text import printable

_STYLE = """
h1 { font-size: 22px; margin: 0 }
.table { overflow-x: auto }
table { border-collapse: collapse; margin: 12px 0; font-variant-numeric: tabular-nums }"""
_WITHOUT_END_TAG = ("img", "meta")
# These end a line of the file, for those who read or compare it as text.
_LINE_ENDING = ("meta", "style", "h1", "h2", "p", "ul", "tr", "article")


class Html(str):
    """Markup, which is put into a page as it is."""


def tag(element: str, /, *content: str, **attributes: object) -> Html:
    """Make an element. An attribute's name has ``_`` for ``-``, and ``class_`` for ``class``."""
    start = element
    for name, value in attributes.items():
        start += f' {name.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
    end = "" if element in _WITHOUT_END_TAG else f"</{element}>"
    end += "\n" if element in _LINE_ENDING else ""
    return Html(f"<{start}>{joined('', content)}{end}")


def joined(separator: str, parts: Iterable[str]) -> Html:
    """Join text and markup, as ``str.join`` does."""
    return Html(_escaped(separator).join(map(_escaped, parts)))


def table(rows: Sequence[Sequence[str]]) -> Html:
    """Make a table whose first row holds the titles. It scrolls if the window is too narrow."""
    titles = tag("tr", *(tag("th", text) for text in rows[0]))
    body = (tag("tr", *(tag("td", text) for text in row)) for row in rows[1:])
    return tag("div", tag("table", titles, *body), class_="table")


def file_address(relative: PurePath) -> str:
    """The address of a file, from its path relative to the page."""
    return "./" + quote(os.fsencode(relative.as_posix()))


def data_address(image: bytes, format: str) -> str:
    """An address that holds the image itself, so that the page needs no other file."""
    return f"data:image/{format};base64,{base64.b64encode(image).decode()}"


def document(title: str, style: str, body: Iterable[str], local_images: bool = False) -> str:
    """Make the text of a whole page, to be saved as UTF-8.

    ``style`` is its own CSS. Only with ``local_images`` may it show images from other files.
    """
    sources = "data: file: 'self'" if local_images else "data:"
    policy = f"default-src 'none'; img-src {sources}; style-src 'unsafe-inline'"
    return "<!doctype html>\n" + tag(
        "html",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("title", title),
        tag("style", Html(_STYLE + style)),
        *body,
        lang="en",
    )


def _escaped(text: str) -> str:
    return text if isinstance(text, Html) else html.escape(printable(text))
