"""One reconstruction from files to files, as ``recon`` and ``batch`` run it."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mri_kfcs.data import Scan
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.faults import note
from mri_kfcs.io.flow import Encodings
from mri_kfcs.io.reading import open_scan
from mri_kfcs.io.writing import (
    MAPS_EXTENSIONS,
    caveats,
    check_formats,
    extension_of,
    stage_images,
    write_maps,
)
from mri_kfcs.options.fields import changed
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.api import coil_maps
from mri_kfcs.pipeline.scan import FrameResult, Reconstruction, reconstruct_scan


@dataclass(frozen=True)
class Job:
    """An input, how to read and reconstruct it, and the files to write.

    ``protected`` are further files that no output may replace. A job logs nothing. ``check``
    adds its warnings to the scan's, and the result's report has all of them.
    """

    input: str
    output: Path
    report: Path | None = None
    uncertainty: Path | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    settings: Settings = field(default_factory=Settings)
    protected: tuple[Path, ...] = ()
    phase: Path | None = None
    save_maps: Path | None = None
    velocity: Path | None = None

    @property
    def _images(self) -> dict[str, Path]:
        paths = {
            "magnitude": self.output,
            "phase": self.phase,
            "uncertainty": self.uncertainty,
            "velocity": self.velocity,
        }
        return {content: path for content, path in paths.items() if path}

    def open(self) -> Scan:
        """Open the input, and refuse destinations that would fail or do harm."""
        check_formats(self._images)
        if self.save_maps:
            extension_of(self.save_maps, MAPS_EXTENSIONS)
        scan = open_scan(self.input, self.options)
        self.check(scan)
        return scan

    def check(self, scan: Scan) -> None:
        """Refuse outputs that the scan cannot give, and warn of what their formats misstate."""
        check_formats(self._images, scan.shape)
        outputs = *self._images.values(), *filter(None, (self.save_maps, self.report))
        check_destinations(outputs, scan.files + self.protected)
        for message in caveats(self._images, scan.image_geometry, scan.shape, scan.source):
            note(scan, message)

    def reconstruct(
        self, scan: Scan, on_frame: Callable[[FrameResult], None] | None = None
    ) -> Reconstruction:
        """Reconstruct the scan. The report also tells how it was read, and of any velocity."""
        from mri_kfcs.filters.base import Extras
        from mri_kfcs.pipeline.config import RunConfig

        config = RunConfig(self.settings, Extras(uncertainty=bool(self.uncertainty)))
        result = reconstruct_scan(scan, config, on_frame, lambda: None)
        result.report["read_options"] = changed(self.options)
        if self.velocity:
            flow = Encodings.of(scan.source, result.geometry, result.images.shape)
            result.report["velocity"] = flow.facts()
            result.report["warnings"] += flow.warnings(result.images)
        return result

    def save(self, result: Reconstruction, scan: Scan | None = None) -> None:
        """All outputs appear together, the report last. The maps need the scan."""
        with staged() as stage:
            stage_images(stage, result, self._images)
            if self.save_maps:
                assert scan
                write_maps(stage(self.save_maps), coil_maps(scan, self.settings), scan)
            if self.report:
                stage(self.report).write_text(to_json(result.report), encoding="ascii")


def to_json(content: Any) -> str:
    """A report as the text of its file."""
    return json.dumps(content, indent=2) + "\n"
