"""What a file does not say about itself, and which part of it to read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mri_kfcs.errors import SettingsError
from mri_kfcs.options.fields import check_options, flag_of, option

# The options that apply to image series too.
IMAGE_OPTIONS = ("axes", "variable", "slice", "frames", "voxel_size", "frame_time")
# Those that only label the outputs, whatever the input is.
EXAM_OPTIONS = ("venc", "dicom_id", "dicom_series")


def _text(help: str, **details: Any) -> Any:
    return option(str, None, help, advanced=True, **details)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a scan. None leaves a matter to the file."""

    maps: Path | None = option(Path, None, "Coil sensitivity maps; estimated if not given.")
    mask: Path | None = option(Path, None, "Sampling mask; otherwise zeros are unmeasured.")
    trajectory: Path | None = option(Path, None, "Sample positions of non-Cartesian data.")
    sequence: Path | None = option(Path, None, "The Pulseq .seq file that the scan was run with.")
    field_map: Path | None = option(
        Path, None, "Off-resonance in Hz, to deblur spirals or spokes.", advanced=True
    )
    axes: str | None = option(str, None, "The array's axes: t,coil,y,x, or x,y,kz,t for 3-D.")
    variable: str | None = option(str, None, "The variable or HDF5 group that holds the data.")
    slice: str | None = option(str, None, "Slices to use, from 0: such as 2, or 0,3, or 1:4.")
    frames: str | None = option(str, None, "Frames to use, from 0: such as 0:20, which ends at 19.")
    spokes_per_frame: int | None = option(
        int, None, "Cut a continuous scan into frames of so many readouts.", limits=(1, math.inf)
    )
    training: Path | None = option(
        Path, None, "Fully sampled images that set kfcs-paper, lscs or modcs.", advanced=True
    )
    maps_variable: str | None = _text("The maps' variable, in --maps or else in the input.")
    mask_variable: str | None = _text("The mask's variable, in --mask or else in the input.")
    trajectory_variable: str | None = _text("Its variable, in --trajectory or else in the input.")
    maps_axes: str | None = _text("The maps' axes, if not in the k-space's order.")
    mask_axes: str | None = _text("The mask's axes, if not in the k-space's order.")
    trajectory_units: str | None = _text(
        "Edge of k-space: cycles ±0.5, radians ±π, grid ±N/2, unit ±1, or ±N/2 of a raw file's "
        "encoded matrix; or else a physical unit.",
        choices=("cycles", "radians", "grid", "unit", "encoded", "1/m", "1/mm"),
    )
    matrix: int | None = option(
        int, None, "Image size for non-Cartesian data.", limits=(2, 4096), advanced=True
    )
    dwell_time: float | None = option(
        float,
        None,
        "Seconds from sample to sample, for --field-map.",
        limits=(1e-8, 1e-3),
        advanced=True,
    )
    centre: str | None = _text("Where k = 0 is stored.", choices=("middle", "corner"))
    time_counter: str | None = _text(
        "The raw-data counter that is time.", choices=("phase", "repetition")
    )
    cardiac_phases: int | None = option(
        int,
        None,
        "Sort raw data by their ECG times into so many frames of one heartbeat.",
        limits=(2, 1024),
        advanced=True,
    )
    encoding_space: int | None = option(
        int, None, "The raw data's encoding space to use, from 0.", limits=(0, 65535), advanced=True
    )
    free_counters: str | None = _text(
        "What readouts are that only a user counter (Siemens' Ida to Ide) tells apart.",
        choices=("sets", "frames", "merged"),
    )
    voxel_size: str | None = _text("Millimetres along x, y and slice, such as 1.5,1.5,8.")
    frame_time: float | None = option(
        float, None, "Seconds from frame to frame.", limits=(1e-6, 1e6), advanced=True
    )
    venc: float | None = option(
        float, None, "For flow: the cm/s that give a phase of π.", limits=(1e-6, 1e6), advanced=True
    )
    keep_identity: bool = option(
        bool, False, "DICOM gets the header's patient and study, not pseudonyms.", advanced=True
    )
    # A study's sheet often has columns with the aliases' names, which must stay the user's own.
    dicom_id: str | None = _text("The patient ID to write to DICOM.", alias="patient_id")
    dicom_series: str | None = _text(
        "The series description to write to DICOM.", alias="series_description"
    )

    def __post_init__(self) -> None:
        check_options(self)
        for name in ("dicom_id", "dicom_series"):
            text = getattr(self, name) or ""
            if len(text.encode(errors="replace")) > 64 or "\\" in text or not text.isprintable():
                raise SettingsError(
                    f"{flag_of(name)} cannot be {text[:70]!r}; give up to 64 plain characters, "
                    "without a backslash"
                )
