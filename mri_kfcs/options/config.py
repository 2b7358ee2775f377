"""The options as text: config files, their groups in help and forms, and a ``recon`` command."""

from __future__ import annotations

import logging
import os
import re
import shlex
import subprocess
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.options.fields import Option, options_of, pick, suggest
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.text import decode_text

CONFIG_VERSION = 1
OPTIONS = {each.name: each for owner in (Settings, ReadOptions) for each in options_of(owner)}
# A config file takes every spelling of a flag. In a manifest these titles are the user's own.
_ALIASES = {each.alias: each.name for each in OPTIONS.values() if each.alias}
# Options whose value is a label, even if it looks like a number.
_LABELS = "dicom_id", "dicom_series"
_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0"), False),
}
_LARGEST_TEXT_FILE = 1 << 26


def split_options(values: Mapping[str, Any]) -> tuple[Settings, ReadOptions]:
    """Build and check both sets of options from values by name. Other names are passed over."""
    return pick(Settings, values), pick(ReadOptions, values)


def option_name(written: str) -> str:
    """Normalise a key or a column's title: any case, spaces, hyphens and leading dashes."""
    return re.sub(r"[\s_-]+", "_", written.strip().lstrip("-").lower())


def parse_value(option: Option, value: Any, folder: Path = Path()) -> Any:
    """The option's value from text or from a typed value. Paths are relative to ``folder``."""
    if option.kind is Path:
        if not isinstance(value, str) or "\0" in value or not value.strip():
            raise SettingsError(f"{option.name} cannot be {value!r}; give a file's path")
        return resolve(value, folder)
    if isinstance(value, str):
        value = _from_text(option, value.strip())
    value = option.typed(value)
    option.check(value)
    return value


def resolve(written: str, folder: Path) -> Path:
    """A path from a file in ``folder``, as people write it.

    It may have Windows' separators, macOS' accents, or a web page's no-break spaces.
    """
    text = written.strip()
    plain = text.replace("\\", "/")
    paths = []
    accented = (unicodedata.normalize(form, plain) for form in ("NFC", "NFD"))
    for spelling in (plain, text, *accented, plain.replace("\xa0", " ")):
        try:
            os.fsencode(spelling)
        except UnicodeError:  # The locale lacks these letters, but the file's name has them.
            spelling = os.fsdecode(spelling.encode(errors="replace"))
        paths.append(folder / (Path(spelling).expanduser() if spelling[:2] == "~/" else spelling))
    return next(filter(os.path.exists, paths), paths[0])


def _from_text(option: Option, text: str) -> Any:
    if option.kind is bool:
        return _TRUTH.get(text.lower(), text)
    if option.kind is str:
        return text.lower() if option.name == "wavelet" else text
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise SettingsError(
            f"{option.name} {text} may be a decimal or thousands; write it with a point"
        )
    # Beside a decimal mark of another kind, the mark between thousands is plain.
    grouped = re.fullmatch(r"(\d{1,3}([,.'\s])\d{3}(?:\2\d{3})*)((?!\2)[,.]\d+)", text)
    digits = grouped[1].replace(grouped[2], "") + grouped[3] if grouped else text
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return text


def read_text_file(path: Path) -> str:
    """The text of a file that a person saved, with plain line ends."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(_LARGEST_TEXT_FILE)
        if len(raw) == _LARGEST_TEXT_FILE or raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path}: it is not a text file; save it as CSV or TOML text")
        return re.sub(r"\r+\n?", "\n", decode_text(raw)).rstrip("\x1a")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    except UnicodeError as error:
        line = getattr(error, "object", raw)[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{path}: line {line} is in an unknown text encoding; save it as UTF-8"
        ) from error


def _check_backslashes(path: Path, text: str) -> None:
    """Refuse a path with backslashes in double quotes.

    In double quotes, TOML refuses a Windows path, or finds a tab in a folder such as temp.
    """
    for number, line in enumerate(text.split("\n"), 1):
        value = re.match(r'''[^#=]+=\s*"((?:[^"\\]|\\.)*\\?)"''', line)
        if value and "\\" in re.sub(r'\\(\\|"|u[0-9A-Fa-f]{4})', "", value[1]):
            raise InputError(
                f"{path}: line {number} has a backslash in double quotes, where it starts an "
                "escape; put the path in single quotes, or write it with forward slashes"
            )


def _key_name(key: str) -> str:
    """The name of the option that a config file's key stands for."""
    name = option_name(key)
    return _ALIASES.get(name, name)


def _with_numbers_quoted(text: str) -> str:
    """Put quotes about the bare numbers that TOML would refuse or alter.

    A decimal comma is no TOML, but it can mean only one thing. A label must stay as it is written,
    and TOML would read the ID 12_01 as 1201, and 1.10 as 1.1.
    """

    def quoted(line: re.Match[str]) -> str:
        key, number = line.groups()
        is_label = _key_name(key.strip(" \t\"'")) in _LABELS
        has_comma = re.fullmatch(r"\d+,\d+(?:[eE][-+]?\d+)?", number)
        return f'{key}= "{number}"' if is_label or has_comma else line[0]

    return re.sub(r"(?m)^([^#=\n]+)=[ \t]*([-+]?\d[\w.,+-]*)(?=[ \t]*(?:#|$))", quoted, text)


def read_config(path: Path | None) -> dict[str, Any]:
    """The options in a TOML file, by name. Paths are relative to the file."""
    if path is None:
        return {}
    text = read_text_file(path).replace("\xa0", " ")
    _check_backslashes(path, text)
    try:
        table = tomllib.loads(_with_numbers_quoted(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path}: it is not valid TOML ({error}); write lines such as preset = "fast"'
        ) from error
    if not table:
        logging.getLogger("mri_kfcs").warning("%s: it sets no option; was it saved?", path)
    values: dict[str, Any] = {}
    try:
        for key, value in table.items():
            name = _key_name(key)
            if name == "version":
                if str(value).strip() not in (f"{CONFIG_VERSION}", f"{CONFIG_VERSION}.0"):
                    raise SettingsError(
                        f"version {value!r} is not {CONFIG_VERSION}; upgrade mri-kfcs"
                    )
            elif name not in OPTIONS:
                raise SettingsError(f"there is no option {key!r}; {suggest(name, OPTIONS)}")
            elif name in values:
                raise SettingsError(f"{name} is given twice; keep one")
            else:
                values[name] = parse_value(OPTIONS[name], value, path.parent)
                split_options({name: values[name]})  # Refuse it while the file can be named.
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from error
    return values


# Each group's title and members, in the order in which they are shown.
GROUPS = {
    "Options": "preset smooth corrections config view quiet help",
    "The tests": "held_out spot_width spot_contrast spot_frames replicas",
    "Further outputs": "phase velocity uncertainty save_maps",
    "DICOM output": "keep_identity dicom_id dicom_series",
    "The figure": "figure labels crop at",
    "A part of the scan": "slice frames",
    "What the file does not say": "axes variable centre voxel_size frame_time venc",
    "Coils and sampling": "maps fixed_maps maps_variable maps_axes calibration_frames "
    "virtual_coils mask mask_variable mask_axes",
    "Non-Cartesian data": "trajectory sequence trajectory_variable trajectory_units matrix "
    "spokes_per_frame field_map dwell_time",
    "Raw data": "time_counter cardiac_phases encoding_space free_counters",
    "Other methods": "method training",
    "Tuning (estimated from the data unless given)": "",
}


def group_of(name: str) -> str:
    """The title of an option's group. A command's own options are under "Options"."""
    for title, names in GROUPS.items():
        if name in names.split():
            return title
    owners = {list(GROUPS)[-1]: Settings, "What the file does not say": ReadOptions}
    for title, owner in owners.items():
        if any(each.name == name for each in options_of(owner)):
            return title
    return "Options"


def recon_command(source: str, output: str, values: Mapping[str, Any], *more: str) -> str:
    """Build the command, quoted for this system's shell.

    ``values`` are options by name; defaults are left out.
    """
    source = f".{os.sep}{source}" if source.startswith("-") else source
    words = ["mri-kfcs", "recon", source, "-o", output]
    for name, value in values.items():
        option = OPTIONS[name]
        if value != option.default:
            words += [option.flag] if option.kind is bool else [option.flag, str(value)]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*words, *more])
