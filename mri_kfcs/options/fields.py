"""Options as dataclass fields, from which every door derives its flags, columns and widgets."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from mri_kfcs.errors import SettingsError

Owner = TypeVar("Owner")


@dataclasses.dataclass(frozen=True)
class Option:
    """One option. ``kind`` is bool, int, float, str or Path; a default of None means automatic."""

    name: str
    kind: type
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    advanced: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def plain(self, value: Any) -> Any:
        """The value as JSON can hold it."""
        return None if value is None else str(value) if self.kind is Path else self.kind(value)

    def check(self, value: Any) -> None:
        """Refuse a value of the wrong type, or outside the choices or the limits."""
        if value is None and self.default is None:
            return
        if self.choices and value not in self.choices:
            hint = suggest(str(value), self.choices)
            raise SettingsError(f"{self.flag} cannot be {value!r}; {hint}")
        if self.kind in (bool, str) and not isinstance(value, self.kind):
            wanted = "true or false" if self.kind is bool else "text"
            raise SettingsError(f"{self.flag} cannot be {value!r}; give {wanted}")
        if self.kind in (int, float):
            family = numbers.Integral if self.kind is int else numbers.Real
            low, high = self.limits or (-math.inf, math.inf)
            number: Any = value
            typed = isinstance(value, family) and not isinstance(value, bool)
            if not (typed and low <= number <= high and math.isfinite(number)):
                noun = "a whole number" if self.kind is int else "a number"
                span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
                raise SettingsError(f"{self.flag} cannot be {value!r}; give {noun} {span}")


def option(kind: type, default: Any, help: str, **details: Any) -> Any:
    """A dataclass field that carries an :class:`Option`'s details."""
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help, **details})


def options_of(owner: Any) -> list[Option]:
    """The options of a dataclass, or of an instance of one."""
    fields = dataclasses.fields(owner)
    return [Option(field.name, default=field.default, **field.metadata) for field in fields]


def check_options(instance: Any) -> None:
    for each in options_of(instance):
        each.check(getattr(instance, each.name))


def updated(instance: Owner, changes: Mapping[str, Any]) -> Owner:
    """A copy of a dataclass of options with some changed. An unknown name is refused."""
    names = [each.name for each in options_of(instance)]
    for name in changes:
        if name not in names:
            raise SettingsError(f"there is no option {name!r}; {suggest(name, names)}")
    return dataclasses.replace(instance, **changes)  # type: ignore[type-var]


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
