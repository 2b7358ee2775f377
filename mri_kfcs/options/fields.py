"""Options as dataclass fields, from which every door derives its flags, columns and widgets."""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from mri_kfcs.errors import SettingsError

Owner = TypeVar("Owner")


@dataclasses.dataclass(frozen=True)
class Option:
    """One option. ``kind`` is bool, int, float, str or Path; a default of None means automatic.

    ``alias`` is a second name, which works as a flag and as a keyword of :func:`updated`.
    """

    name: str
    kind: type
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    advanced: bool = False
    alias: str | None = None

    @property
    def flag(self) -> str:
        return flag_of(self.name)

    @property
    def flags(self) -> list[str]:
        """All spellings of the flag."""
        return [flag_of(name) for name in (self.alias, self.name) if name]

    def plain(self, value: Any) -> Any:
        """The value as JSON can hold it."""
        return None if value is None else str(value) if self.kind is Path else self.kind(value)

    def typed(self, value: Any) -> Any:
        """The value in the option's own type, from the ways in which people write it in Python."""
        if hasattr(value, "tolist"):
            value = value.tolist()
        if self.kind is Path and isinstance(value, str | os.PathLike):
            return Path(value)
        if self.choices and isinstance(value, str) and value not in self.choices:
            return re.sub(r"[\s_]+", "-", value.strip().lower())
        if self.kind is str and not self.choices:
            return _as_text(value)
        if self.kind in (int, float) and isinstance(value, str):
            with contextlib.suppress(ValueError):
                value = float(value)
        whole = self.kind is int and isinstance(value, float) and value.is_integer()
        return int(value) if whole else value

    def check(self, value: Any) -> None:
        """Refuse a value of the wrong type, or outside the choices or the limits."""
        if value is None and self.default is None:
            return
        flag = " or ".join(self.flags)
        if self.choices and value not in self.choices:
            hint = suggest(str(value), self.choices)
            raise SettingsError(f"{flag} cannot be {value!r}; {hint}")
        wanted = {bool: "true or false", str: "text", Path: "a file's path"}.get(self.kind)
        if wanted and not isinstance(value, self.kind):
            raise SettingsError(f"{flag} cannot be {reprlib.repr(value)[:60]}; give {wanted}")
        if self.kind in (int, float):
            family = numbers.Integral if self.kind is int else numbers.Real
            low, high = self.limits or (-math.inf, math.inf)
            number: Any = value
            typed = isinstance(value, family) and not isinstance(value, bool)
            if not (typed and low <= number <= high and math.isfinite(number)):
                noun = "a whole number" if self.kind is int else "a number"
                span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
                raise SettingsError(f"{flag} cannot be {value!r}; give {noun} {span}")


def flag_of(name: str) -> str:
    """The command line's flag for an option's name."""
    return "--" + name.replace("_", "-")


def _as_text(value: Any) -> Any:
    """Numbers, ranges and sequences as a command line has them."""
    if isinstance(value, range | slice):
        ends = value.start, value.stop, *([] if value.step in (None, 1) else [value.step])
        return ":".join("" if end is None else str(end) for end in ends)
    if isinstance(value, list | tuple):
        return ",".join(str(_as_text(each)) for each in value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return str(value) if is_number else value


def option(kind: type, default: Any, help: str, **details: Any) -> Any:
    """A dataclass field that carries an :class:`Option`'s details."""
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help, **details})


def options_of(owner: Any) -> list[Option]:
    """The options of a dataclass, or of an instance of one."""
    fields = dataclasses.fields(owner)
    return [Option(field.name, default=field.default, **field.metadata) for field in fields]


def check_options(instance: Any) -> None:
    """Give each option of a frozen dataclass that is being built its own type, and check it."""
    for each in options_of(instance):
        value = each.typed(getattr(instance, each.name))
        each.check(value)
        object.__setattr__(instance, each.name, value)


def updated(instance: Owner, changes: Mapping[str, Any]) -> Owner:
    """A copy of a dataclass of options with some changed. An unknown name is refused."""
    return split_changes(instance, changes)[0]


def split_changes(
    instance: Owner, changes: Mapping[str, Any], *others: type
) -> tuple[Owner, dict[str, Any]]:
    """Apply to a dataclass of options those changes that are its own, and return the rest too.

    The rest must be options of the ``others``, which are further such dataclasses.
    """
    if not dataclasses.is_dataclass(instance):
        raise SettingsError(f"{reprlib.repr(instance)} is no set of options; give them as keywords")
    own = [each.name for each in options_of(instance)]
    names = own + [each.name for owner in others for each in options_of(owner)]
    rest = dict(changes)
    for each in options_of(instance):
        if each.alias and each.alias in rest:
            if each.name in rest:
                raise SettingsError(f"{each.alias} and {each.name} are one option; keep one")
            rest[each.name] = rest.pop(each.alias)
    for name in rest:
        if name not in names:
            raise SettingsError(f"there is no option {name!r}; {suggest(name, names)}")
    taken = {name: rest.pop(name) for name in own if name in rest}
    return dataclasses.replace(instance, **taken), rest  # type: ignore[type-var]


def pick(owner: type[Owner], values: Mapping[str, Any]) -> Owner:
    """A dataclass of options, from those of the ``values`` that are its own."""
    return owner(
        **{each.name: values[each.name] for each in options_of(owner) if each.name in values}
    )


def changed(instance: Any) -> dict[str, Any]:
    """The options that differ from their defaults, as plain JSON values."""
    values = ((each, getattr(instance, each.name)) for each in options_of(instance))
    return {each.name: each.plain(value) for each, value in values if value != each.default}


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else all of them."""
    names = list(known)
    near = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}"
