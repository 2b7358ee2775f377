"""One reconstruction from files to files, as ``recon`` and ``batch`` run it."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mri_kfcs.data import Scan
from mri_kfcs.errors import OutputError
from mri_kfcs.io import read
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.writing import IMAGE_WRITERS, extension_of
from mri_kfcs.options.fields import changed
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.api import reconstruct
from mri_kfcs.pipeline.scan import FrameResult, Reconstruction


@dataclass(frozen=True)
class Job:
    """``protected`` are further files that no output may replace."""

    input: str
    output: Path
    report: Path | None = None
    uncertainty: Path | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    settings: Settings = field(default_factory=Settings)
    protected: tuple[Path, ...] = ()

    def open(self) -> Scan:
        """Open the input, and refuse destinations that would fail or do harm."""
        images = [path for path in (self.output, self.uncertainty) if path]
        for path in images:
            extension_of(path)
        if self.uncertainty and extension_of(self.uncertainty) == ".gif":
            raise OutputError(
                f"{self.uncertainty}: a GIF keeps no scale; use .nii.gz, .npy or .cfl"
            )
        scan = read(self.input, self.options)
        check_destinations([*images, *filter(None, [self.report])], scan.files + self.protected)
        return scan

    def reconstruct(
        self, scan: Scan, on_frame: Callable[[FrameResult], None] | None = None
    ) -> Reconstruction:
        result = reconstruct(
            scan, self.settings, uncertainty=bool(self.uncertainty), on_frame=on_frame
        )
        result.report["read_options"] = changed(self.options)
        return result

    def save(self, result: Reconstruction) -> None:
        """All outputs appear together, the report last."""
        with staged() as stage:
            for path, series in ((self.output, result), (self.uncertainty, result.uncertainty)):
                if path and series:
                    IMAGE_WRITERS[extension_of(path)](series, stage(path))
            if self.report:
                stage(self.report).write_text(to_json(result.report), encoding="ascii")


def to_json(content: Any) -> str:
    return json.dumps(content, indent=2) + "\n"
