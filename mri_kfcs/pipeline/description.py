"""A scan or an image series in words, as ``info`` and the viewer show it."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

from nibabel import aff2axcodes

from mri_kfcs.data import Geometry, ImageSeries, Scan
from mri_kfcs.options.settings import Settings

# Frames are read until they hold so many values, but at least so many: precision against time.
_MOST_VALUES = 2**23
_LEAST_FRAMES = 8


def description_of(content: Scan | ImageSeries, settings: Settings) -> dict[str, str]:
    """Its sizes, geometry and sequence by name, and what ``recon`` would assume of a scan."""
    rows: dict[str, str] = {}
    if isinstance(content, Scan):
        # The first frames are asked for twice.
        content = replace(content, load_frame=lru_cache(_LEAST_FRAMES)(content.load_frame))
        rows |= _about_scan(content)
    else:
        slices, frames, ny, nx = content.images.shape
        rows["content"] = (
            f"{'complex' if content.images.dtype.kind == 'c' else 'real'} images, not k-space"
        )
        rows |= {"matrix (x, y)": f"{nx} x {ny}", "slices": str(slices), "frames": str(frames)}
    geometry = content.image_geometry if isinstance(content, Scan) else content.geometry
    shape = content.shape if isinstance(content, Scan) else content.images.shape
    rows |= _about_geometry(geometry, shape) | _about_sequence(geometry)
    if isinstance(content, Scan):
        from mri_kfcs.calibration.receiver import plan

        rows |= {f"recon: {name}": text for name, text in plan(content, settings).items()}
    return rows


def _about_scan(scan: Scan) -> dict[str, str]:
    details, (slices, frames, ny, nx) = scan.details, scan.shape
    sampling = (
        f"non-Cartesian, in {details['trajectory_units']} units"
        if "trajectory_units" in details
        else "Cartesian"
    )
    rows = {name: details[name] for name in ("layout", "variable") if name in details}
    rows |= {
        "content": f"k-space, {sampling}",
        "axes": details.get("axes")
        or f"readouts, with time in {details['time_counter'] or 'no counter'}",
        "matrix (x, y)": f"{nx} x {ny}",
        "coils": str(scan.coils),
        "slices": str(slices),
        "frames": str(frames),
        "acceleration": _acceleration(scan),
    }
    if scan.interpolation:
        rows["frames"] += f", interpolated from {scan.frames} real-time ones"
    if (acs := scan.load_frame(0, 0).calibration) and acs.mask is not None:
        rows["ACS lines"] = str(int(acs.mask.any(axis=1).sum()))
    if "encoding_space" in details:
        rows["encoding space"] = str(details["encoding_space"])
    if "decoupled_along" in details:
        rows["3-D"] = f"split into {scan.slices} planes along {details['decoupled_along']}"
    if "trajectory_variable" in details:
        rows["trajectory"] = details["trajectory_variable"]
    if "readouts" in details:
        rows["readouts"] = ", ".join(
            f"{count} {kind}" for kind, count in details["readouts"].items()
        )
    return rows


def _acceleration(scan: Scan) -> str:
    """That of the first slice. The first frame is often denser; those read stand for the rest."""
    pixels = scan.grid[0] * scan.grid[1]
    count = min(max(_MOST_VALUES // (scan.coils * pixels), _LEAST_FRAMES), 64, scan.frames)
    first, *later = (scan.load_frame(0, time).samples for time in range(count))
    total = first + (scan.frames - 1) * sum(later) / max(len(later), 1)
    return f"{scan.frames * pixels / total:.2f}" if total else "no samples"


def _about_geometry(geometry: Geometry, shape: tuple[int, ...]) -> dict[str, str]:
    rows = dict.fromkeys(("voxel size", "frame time", "orientation"), "not stated")
    if geometry.voxel_size:
        rows["voxel size"] = " x ".join(f"{size:.4g}" for size in geometry.voxel_size) + " mm"
        dx, dy, _ = geometry.voxel_size
        rows["FOV (x, y)"] = f"{dx * shape[3]:.4g} x {dy * shape[2]:.4g} mm"
    if geometry.frame_time:
        rows["frame time"] = f"{1000 * geometry.frame_time:.4g} ms"
    if geometry.affine is not None:
        corner = ", ".join(f"{value:.1f}" for value in geometry.affine[:3, 3])
        towards = ", ".join(map(str, aff2axcodes(geometry.affine)))
        rows["orientation"] = f"x, y, slice towards {towards}; first voxel at RAS ({corner}) mm"
    return rows


def _about_sequence(geometry: Geometry) -> dict[str, str]:
    """The sets and the contrasts, and those of the sequence's parameters that are stated."""
    exam, labels = geometry.exam, geometry.labels or ()

    def numbers(values: Any, unit: str, factor: float = 1) -> str:
        words = ", ".join(f"{factor * value:.4g}" for value in values if value)
        return words and f"{words} {unit}"

    rows = {
        "sets": str(len({label.set for label in labels})) * bool(labels),
        "contrasts": str(len({label.contrast for label in labels})) * bool(labels),
        "protocol": exam.protocol_name,
        "field strength": numbers([exam.field_strength], "T"),
        "TR": numbers([exam.repetition_time], "ms", 1000),
        "TE": numbers(exam.echo_times, "ms", 1000),
        "flip angle": numbers([exam.flip_angle], "degrees"),
        "VENC": numbers(exam.vencs, "cm/s"),
        "patient position": exam.patient_position,
    }
    return {name: text for name, text in rows.items() if text}
