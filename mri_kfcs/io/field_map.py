"""A given field map: reading it, and handing it to each frame of a non-Cartesian scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame, OffResonance, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.arrays.stored import ArrayView, Container, open_container
from mri_kfcs.io.detect import PathName
from mri_kfcs.io.faults import check_array_size, note
from mri_kfcs.io.selection import chosen_indices
from mri_kfcs.options.reading import ReadOptions

_NAMES = "field_map", "fieldmap", "b0", "b0_map", "b0map"
# A sample that is at most so many cells of k-space further out than the innermost is at the echo.
_ECHO_CELLS = 0.1
# Axes whose directions have a smaller cosine are not the same: about 8 degrees.
_ALIGNED = 0.99


def with_field_map(scan: Scan, given: PathName | np.ndarray, options: ReadOptions) -> Scan:
    """Give each frame of a scan the off-resonance of its slice, before ``--slice`` takes a part.

    ``given`` is in Hz on the scan's grid. Time is counted from the echo, so the image keeps the
    phase that it has without the correction. The details tell the map's range and the dwell time.
    """
    from mri_kfcs.operators.off_resonance import segments

    container = open_container(given, "field map")
    first = next((frame for frame in scan.frames_of(0) if frame.samples), None)
    if first is None or first.trajectory is None:
        raise InputError(
            f"{scan.source}: a field map corrects only spokes and spirals, and it has none; leave "
            "out --field-map"
        )
    dwell_time = options.dwell_time or scan.details.get("dwell_time_s")
    if not dwell_time:
        raise InputError(
            f"{scan.source}: it does not state one dwell time, which the field map needs; give "
            "--dwell-time, in seconds"
        )
    hertz = _read(container, scan)
    radius = np.linalg.norm(first.trajectory, axis=-1).mean(axis=0) * max(scan.grid)
    echo = np.argmax(radius <= radius.min() + _ECHO_CELLS)
    times = dwell_time * (np.arange(len(radius)) - echo)
    planes = _planes(container.source, len(hertz), scan, options)
    by_slice = {index: OffResonance(hertz[at], times) for index, at in planes.items()}
    try:
        most = max(len(segments(hertz[at], times)[0]) for at in planes.values())
    except InputError as error:
        raise InputError(f"{container.source}: {error}") from error

    def load_frame(slice_index: int, time: int) -> Frame:
        return replace(scan.load_frame(slice_index, time), off_resonance=by_slice[slice_index])

    details = {
        "field_map": container.source,
        "field_map_range_hz": [float(hertz.min()), float(hertz.max())],
        "dwell_time_s": dwell_time,
        "time_segments": most,
    }
    files = tuple(dict.fromkeys(scan.files + container.files))
    return replace(scan, load_frame=load_frame, files=files, details={**scan.details, **details})


def _read(container: Container, scan: Scan) -> np.ndarray:
    """Read a field map as (slice, y, x). Axes without names are in their format's usual order."""
    candidates = container.named(_NAMES) or container.sizeable()
    if len(candidates) != 1:
        raise InputError(f"{container.source}: no single array is the field map; name it field_map")
    [array] = candidates
    check_array_size(array.source, array.shape)
    long = sum(size > 1 for size in array.shape)
    names = (name for name in container.order if name in ("y", "x", "slice")[:long])
    usual = tuple(next(names, "_") if size > 1 else "_" for size in array.shape)
    view = ArrayView(array, array.axes or usual) if long <= 3 else None
    if view is None or tuple(view.sizes.values())[1:] != (1, 1, *scan.grid):
        raise InputError(
            f"{array.source}: a field map of shape {array.shape} does not fit the scan (y "
            f"{scan.grid[0]}, x {scan.grid[1]}); resample it to that grid, one for each slice"
        )
    hertz = np.concatenate([view.take(index, 0) for index in range(view.sizes["slice"])])
    if hertz.imag.any():  # BART's format stores real values as complex ones.
        raise InputError(f"{array.source}: the field map is complex; give real values, in Hz")
    if not _is_aligned(container.geometry.affine, scan.geometry.affine):
        note(
            scan,
            f"the field map in {array.source} is used pixel for pixel, though its axes point "
            "elsewhere than the scan's; if they truly do, resample it to the reconstructed images",
        )
    return np.ascontiguousarray(hertz.real)


def _is_aligned(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    """Whether two affines' x and y point the same way, or one of them is not known."""
    if one is None or other is None:
        return True
    first, second = (each[:3, :2] / np.linalg.norm(each[:3, :2], axis=0) for each in (one, other))
    return bool(((first * second).sum(axis=0) > _ALIGNED).all())


def _planes(source: str, count: int, scan: Scan, options: ReadOptions) -> dict[int, int]:
    """Give each wanted slice its index among ``count`` planes of a field map.

    There is a plane for each slice of the scan, or for each place, which sets and contrasts share;
    or for each place that ``--slice`` keeps.
    """
    wanted = chosen_indices(scan.source, "--slice", options.slice, scan.slices)
    if count == scan.slices:
        return {index: index for index in wanted}
    places = [scan.geometry.label(index).slice for index in range(scan.slices)]
    for among in (places, [places[index] for index in wanted]):
        if len(distinct := list(dict.fromkeys(among))) == count:
            return {index: distinct.index(places[index]) for index in wanted}
    raise InputError(
        f"{source}: the field map's slices number {count}, and the scan's {len(set(places))}; give "
        "one for each, or choose its own with --slice"
    )
