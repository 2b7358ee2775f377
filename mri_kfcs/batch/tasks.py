"""What travels between a batch and its workers: paths and numbers, never arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mri_kfcs.io.vendors.files import companions_of
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings

FAILED, NOT_RUN, DONE, SKIPPED, IGNORED = "failed", "not run", "done", "skipped", "ignored"
# In the order of how much they need a person's attention.
STATUSES = (FAILED, NOT_RUN, DONE, SKIPPED, IGNORED)
FURTHER = ("phase", "velocity")


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One scan that the user named, or that was found.

    Attributes:
        label: Its path as the user would write it.
        path: Its file, or a Bruker scan's folder.
        root: The folder whose structure the outputs mirror.
        name: The name that a manifest gives its outputs.
        values: Its own options, by name.
        companions: The maps, masks and the like that were found beside it, by role.
        columns: The user's own cells by title, if it is a row of a manifest.
        searched: Whether a search found it, so that it is no fault if it holds images.
        problem: Why it cannot be run, if that is known beforehand.
    """

    label: str
    path: Path
    root: Path
    name: str | None = None
    values: dict[str, Any] = field(default_factory=dict)
    companions: dict[str, Path] = field(default_factory=dict)
    columns: dict[str, str] | None = None
    searched: bool = False
    problem: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outputs:
    """Which files a scan gets in the output folder, and their names.

    Attributes:
        folder: The batch's output folder.
        stem: The path within it that all the names begin with. It is empty until one is chosen.
        extension: That of the images, with its dot.
        uncertainty: Whether each pixel's standard deviation is written too.
        validate: Whether the scan gets a validation's page and results.
        further: Which of ``FURTHER`` are written too.
    """

    folder: Path
    stem: str = ""
    extension: str = ""
    uncertainty: bool = False
    validate: bool = False
    further: Sequence[str] = ()

    @property
    def output_name(self) -> str:
        """The images' path within the folder."""
        return self.stem + self.extension

    @property
    def outputs(self) -> dict[str, Path]:
        """The path of each file, by its role."""
        ends = {"output": self.extension, "report": ".json"}
        is_movie = self.extension in (".gif", ".mp4")
        for role in (*["uncertainty"] * self.uncertainty, *self.further):
            ends[role] = f"_{role}" + (".nii.gz" if is_movie else self.extension)
        if self.validate:
            ends |= {"validation": "_validation.html", "results": "_validation.json"}
        return {role: self.folder / (self.stem + end) for role, end in ends.items() if self.stem}


@dataclass(frozen=True, kw_only=True)
class Task(Outputs):
    """An entry with its options and its outputs settled, ready for a worker.

    ``reference`` holds true images to compare with. ``redone`` says that the scan gets other
    options than the rest of its study has.
    """

    entry: Entry
    options: ReadOptions
    settings: Settings
    reference: Path | None
    redone: bool = False

    @property
    def inputs(self) -> list[Path]:
        """Every file that the outputs depend on, beginning with the scan."""
        named = (value for value in vars(self.options).values() if isinstance(value, Path))
        beside = companions_of(self.entry.path)
        return [self.entry.path, *named, *filter(None, [self.reference]), *beside]


@dataclass(frozen=True)
class Outcome:
    """How a scan ended.

    ``figures`` are columns of the summary, by name. Only a finished scan has any.
    """

    status: str
    cause: str = ""
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return list(self.figures.get("warnings", ()))
