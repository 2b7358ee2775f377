"""Sphinx's settings. ``make docs`` builds the site, with the checkout's root as its source.

The README is the home page, so its links and those of docs/ work alike on a forge and in the site.
"""

import dataclasses
import re
import shutil
from pathlib import Path

import mri_kfcs
from mri_kfcs.options.fields import Option, options_of

project = "mri-kfcs"
author = "The mri-kfcs developers"
release = mri_kfcs.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "data/README.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]
nitpicky = True
highlight_language = "none"
smartquotes = False
myst_heading_anchors = 4

autodoc_member_order = "bysource"
# The docstrings give shapes and units, which say more than the annotations do.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False


def add_contents(app, name: str, source: list[str]) -> None:
    """Make the site's contents from the README's tables of pages, so that there is one list."""
    if name != root_doc:
        return
    tables = source[0].partition("\n## Documentation\n")[2]
    for caption, rows in re.findall(r"(?m)^\| ([^|]+) \|.*\n\|-.*\n((?:\|.*\n)+)", tables):
        pages = re.findall(r"(?m)^\| \[(.+?)\]\((.+?)\)", rows)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def options_in(item: object) -> list[Option]:
    """The options of Settings and its like. Anything else has none."""
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return options_of(item) if fields and all("help" in each.metadata for each in fields) else []


def shorten_signature(app, what, name, item, options, signature, returns):
    return ("(**options)", None) if options_in(item) else None


def list_options(app, what, name, item, options, lines: list[str]) -> None:
    """Describe each option by the text that the command line's help has."""
    for option in options_in(item):
        words = [option.help]
        if option.choices:
            words.append("One of " + ", ".join(f"``{each}``" for each in option.choices) + ".")
        if option.default is not None:
            words.append(f"The default is ``{option.default}``.")
        if option.alias:
            words.append(f"As a keyword of a function it is also called ``{option.alias}``.")
        lines += ["", f":param {option.name}: {' '.join(words)}"]


def add_index(app, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", shorten_signature)
    app.connect("autodoc-process-docstring", list_options)
    app.connect("build-finished", add_index)
