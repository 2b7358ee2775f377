"""Flags that several commands share, those that derive from dataclasses, and their help."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from mri_kfcs.options import reading
from mri_kfcs.options.config import GROUPS, group_of
from mri_kfcs.options.fields import Option, options_of

Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
View = Annotated[bool, typer.Option("--view", help="Show the result in napari.")]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE.toml", help="Options from a file; flags win.")
]
Port = Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="The TCP port.")]
KSpaceFile = Annotated[
    str, typer.Argument(metavar="INPUT", help="K-space, in any supported format.")
]
Folder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
IMAGE_OPTIONS = reading.IMAGE_OPTIONS

# With no more options than this, the help is clearer as one list.
_FEW = 16
_PLACEHOLDERS = {int: "N", float: "X", Path: "FILE", str: "TEXT", bool: ""}


def with_options(
    *owners: Any, only: Collection[str] | None = None, defaults: Mapping[str, str] | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each option. Those used arrive in its ``given`` dictionary.

    ``only`` limits the last owner's options. ``defaults`` are shown in place of theirs.
    """
    options = [
        replace(o, default=(defaults or {}).get(o.name, o.default))
        for owner in owners
        for o in options_of(owner)
        if only is None or owner is not owners[-1] or o.name in only
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def run(**values: Any) -> None:
            flags = {each.name: values.pop(each.name) for each in options}
            command(
                given={name: value for name, value in flags.items() if value is not None}, **values
            )

        own = inspect.signature(command, eval_str=True).parameters
        parameters = [each for name, each in own.items() if name != "given"]
        parameters += map(_parameter, sorted(options, key=lambda each: each.advanced))
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def _parameter(option: Option) -> inspect.Parameter:
    choices = f" One of: {', '.join(option.choices)}." if option.choices else ""
    default = f" Default: {option.default}." if option.default not in (None, False) else ""
    flag = typer.Option(
        *(option.flags if option.alias else ()),
        help=option.help + choices + default,
        metavar=_PLACEHOLDERS[option.kind] or None,
        show_default=False,
    )
    annotation = Annotated[option.kind | None, flag]  # type: ignore[name-defined]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


class GroupedCommand(TyperCommand):
    """A command whose help groups the options by purpose, the few that most people need first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        if len(parameters) <= _FEW:
            super().format_options(ctx, formatter)
            return
        groups: dict[str, list[Any]] = {title: [] for title in ("Arguments", *GROUPS)}
        for parameter in parameters:
            is_argument = parameter.param_type_name == "argument"
            groups["Arguments" if is_argument else group_of(parameter.name)].append(parameter)
        for title, members in groups.items():
            order = GROUPS.get(title, "").split()
            members.sort(key=lambda each: order.index(each.name) if each.name in order else -1)
            if records := list(filter(None, (each.get_help_record(ctx) for each in members))):
                with formatter.section(title):
                    formatter.write_dl(records)
