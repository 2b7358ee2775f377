"""Turn a raw file's readouts into a Scan: its frames, their geometry, and their times."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame, Geometry, Interpolation, Label, Scan
from mri_kfcs.exam import DAY_SECONDS, Stamps
from mri_kfcs.io import faults
from mri_kfcs.io.detect import Source
from mri_kfcs.io.orientation import stack_order
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import relabel, timing
from mri_kfcs.io.raw.coverage import Coverage
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.readouts import StoredReadouts, Warn
from mri_kfcs.io.raw.schedule import Schedule, grouped, schedule
from mri_kfcs.io.selection import chosen_indices
from mri_kfcs.options.reading import ReadOptions

_NONE = np.zeros(0, int)


def scan_of_readouts(source: Source, stored: StoredReadouts, options: ReadOptions) -> Scan:
    """Sort and check a raw file's readouts. Frames are read from it only when they are loaded."""
    name = source.name
    notes = list[str]()
    warn = functools.partial(faults.warn, name, notes)
    for note in stored.notes:
        warn(note)
    stored, plan, framing = sort_readouts(name, stored, options, warn)
    heads = stored.heads
    protocol = stored.protocol
    kinds = sorting.kinds_of(heads, protocol)
    units = framing.spokes and framing.spokes.units

    keys, firsts = np.unique(plan.series, return_index=True)
    leaders = heads[plan.index[firsts]]
    order, geometry = stack_geometry(framing, leaders, keys, plan.frame_time)
    ordered = keys[order].tolist()
    labels = _labels(leaders[order], framing.z.kept)
    for message in _coverage(heads, plan, framing, ordered, options).warnings():
        warn(message)
    geometry = replace(
        geometry,
        labels=labels,
        gated=plan.gated,
        triggered=plan.triggered,
        stamps=_stamps(heads, plan, framing, ordered),
        exam=protocol.exam.concealed(options.keep_identity),
    )
    depth = framing.z.filled
    details = {
        "format": source.format,
        "fourier_sign": "siemens" if protocol.opposite_sign else "usual",
        **plan.details,
        "encoded_matrix": [framing.x.encoded, framing.y.encoded],
        "readouts": {sorting.KINDS[k]: n for k, n in enumerate(np.bincount(kinds).tolist()) if n},
        "series": [label._asdict() for label in labels],
        **({"encoding_space": protocol.space} if len(protocol.spaces) > 1 else {}),
        **({"partitions": depth, "partitions_kept": framing.z.kept} if depth > 1 else {}),
        **({"trajectory_units": units.name} if units else {}),
        **(_dwell_time(heads[plan.index]) if framing.spokes else {}),
        **({"table_position_mm": list(table)} if any(table := protocol.table_position) else {}),
        "warnings": notes,
    }
    noise = np.flatnonzero((kinds == sorting.NOISE) & (heads["active_channels"] == framing.coils))
    noise = noise[np.cumsum(heads["number_of_samples"][noise]) <= sorting.NOISE_SAMPLES_READ]
    return Scan(
        source=name,
        slices=len(keys) * depth,
        frames=len(plan.times),
        coils=framing.coils,
        grid=framing.grid,
        load_frame=_loader(stored, framing, plan, ordered, options),
        image_shape=None if framing.image_shape == framing.grid else framing.image_shape,
        noise=sorting.noise_samples(name, stored.load(noise), heads[stored.imaging()[0]], protocol),
        geometry=geometry,
        interpolation=_interpolation(plan, ordered, geometry) if plan.interpolation else None,
        details=details,
    )


def _dwell_time(heads: np.ndarray) -> dict[str, float]:
    """Give the detail ``dwell_time_s``, if these readouts all state the same."""
    first, *others = np.unique(heads["sample_time_us"]).tolist()
    return {"dwell_time_s": round(1e-6 * first, 12)} if 0 < first < np.inf and not others else {}


def _coverage(
    heads: np.ndarray, plan: Schedule, framing: Framing, keys: list[int], options: ReadOptions
) -> Coverage:
    """Set up the checks for the slices and frames that the options ask for."""
    name = framing.source
    slices = dict[int, list[int]]()
    for index in chosen_indices(name, "--slice", options.slice, len(keys) * framing.z.kept):
        slices.setdefault(keys[index // framing.z.kept], []).append(index)
    cut_anew = plan.interpolation or "spoke_time_s" in plan.details
    wanted = None if cut_anew else options.frames
    frames = chosen_indices(name, "--frames", wanted, len(plan.times))
    return Coverage(heads, plan, framing, slices, frames)


def _interpolation(plan: Schedule, keys: list[int], measured: Geometry) -> Interpolation:
    """Describe how the images of a real-time cine become the cardiac phases."""
    assert measured.labels and measured.stamps
    planes = len(measured.labels) // len(keys)
    beat = plan.details["gating"]["beat_s"]
    weights = tuple(plan.interpolation[key] for key in keys for _ in range(planes))
    count = weights[0].shape[0]
    geometry = replace(
        measured,
        frame_time=beat and beat / plan.phases,
        gated=count == plan.phases,
        volume=planes > 1,
        stamps=_phase_stamps(measured.stamps, plan, keys, count),
    )
    return Interpolation(weights, geometry)


def sort_readouts(
    source: str, stored: StoredReadouts, options: ReadOptions, warn: Warn
) -> tuple[StoredReadouts, Schedule, Framing]:
    """Correct a file's labels, assign its readouts to frames, and work out those frames' grid."""
    stored = relabel.relabelled(source, stored, options, warn)
    stored.protocol.check_supported(source)
    if options.trajectory:
        stored = replace(stored, protocol=replace(stored.protocol, trajectory="other"))
    else:
        stored = relabel.with_trajectory_kind(source, stored, warn)
    plan = schedule(source, stored.protocol, stored.heads, options, warn)
    if options.spokes_per_frame and options.trajectory:
        # A trajectory from another file has the shape of the stored frames, so those are cut later.
        spoke_time = plan.frame_time and plan.frame_time / options.spokes_per_frame
        ungated = replace(stored.protocol, gated_frames=0)
        uncut = replace(options, spokes_per_frame=None)
        plan = schedule(source, ungated, stored.heads, uncut, warn)
        plan.details["spoke_time_s"] = spoke_time
    first = stored.load(next(iter(plan.members.values()))[0])
    imaging = stored.heads[stored.imaging()]
    return stored, plan, Framing.fit(source, stored.protocol, imaging, first, options, warn)


def _loader(
    stored: StoredReadouts, framing: Framing, plan: Schedule, keys: list[int], options: ReadOptions
) -> Callable[[int, int], Frame]:
    """Make the function that loads a frame.

    A reference scan goes with its frame, and a slice's first one with each series' start.
    """
    members = plan.members
    depth = framing.z.filled
    starts = dict(reversed(members.keys()))
    index = np.flatnonzero(sorting.kinds_of(stored.heads, stored.protocol) == sorting.CALIBRATION)
    parts = grouped(*sorting.series_and_time(stored.heads[index], options.time_counter), index)
    own = {key: index[part] for key, part in parts.items()}
    shared = {sorting.slice_of(key[0]): own[key] for key in sorted(own, key=lambda k: -own[k][0])}

    @functools.lru_cache(1 if depth > 1 else 0)
    def partitions(key: int, time: int) -> Callable[[int], Frame]:
        indices, weights = members.get((key, time), (_NONE, _NONE))
        pairs = zip(stored.load(indices), weights.tolist(), strict=True)
        readouts = [each if weight == 1 else replace(each, weight=weight) for each, weight in pairs]
        fallback = shared.get(sorting.slice_of(key), _NONE) if time <= starts[key] else _NONE
        return framing.partitions(readouts, stored.load(own.get((key, time), fallback)))

    def load_frame(slice_index: int, frame_index: int) -> Frame:
        volume, z = divmod(slice_index, depth)
        with faults.reading(framing.source):
            return partitions(keys[volume], int(plan.times[frame_index]))(z)

    return load_frame


def _labels(heads: np.ndarray, planes: int) -> tuple[Label, ...]:
    """Label the slices. Each plane of a slab is a place of its own."""
    return tuple(
        Label(int(each["slice"]) * planes + plane, int(each["contrast"]), int(each["set"]))
        for each in heads["idx"]
        for plane in range(planes)
    )


def stack_geometry(
    framing: Framing, heads: np.ndarray, keys: np.ndarray, frame_time: float | None
) -> tuple[np.ndarray, Geometry]:
    """Order the series by set, contrast and position, and place them.

    Args:
        framing: The scan's grid.
        heads: (series,), the header of one readout of each series.
        keys: (series,), their numbers, as ``series_and_time`` gives them.
        frame_time: Seconds, if known.

    Returns:
        The indices that put the series in order, and their geometry in that order.
    """
    found = [framing.planes(head) for head in heads]
    if any(planes is None for planes in found):
        size = framing.pixel and (*framing.pixel, framing.z.pixel or 1.0)
        return np.arange(len(keys)), Geometry(size, None, frame_time)
    slabs = np.array(found)
    order = stack_order(slabs[:, 0])
    order = order[np.argsort(keys[order] >> sorting.SLICE_BITS, kind="stable")]
    kinds = keys[order] >> sorting.SLICE_BITS
    # Further sets and contrasts repeat the stack.
    stack = slabs[order[kinds == kinds[0]]].reshape(-1, 4, 4)
    return order, replace(
        Geometry.of_planes(stack, frame_time), planes=slabs[order].reshape(-1, 4, 4)
    )


def _stamps(heads: np.ndarray, plan: Schedule, framing: Framing, keys: Sequence[int]) -> Stamps:
    """The stamps of the series with these keys. Each plane of a slab gets the slab's times."""
    firsts, centres = np.full((2, len(keys), len(plan.times)), -1)
    distance = abs(sorting.lines_of(heads) - framing.y.centre) * (framing.spokes is None)
    distance = distance + abs(sorting.partitions_of(heads) - framing.z.centre)
    rows = {key: row for row, key in enumerate(keys)}
    for (key, time), (indices, _) in plan.members.items():
        nearest = indices[distance[indices] == distance[indices].min()]
        at = rows[key], plan.times.searchsorted(time)
        firsts[at] = indices[0]
        centres[at] = nearest[len(nearest) // 2]

    own = heads[plan.index]
    tick = _tick(heads, plan, framing)
    clock, trigger = np.full((2, *firsts.shape), np.nan)
    stamps = heads["acquisition_time_stamp"]
    since = heads["physiology_time_stamp"][:, 0]
    if own["acquisition_time_stamp"].any():
        clock = np.where(firsts < 0, np.nan, tick * stamps[firsts])
        if framing.protocol.opposite_sign:  # Siemens' clock begins again at midnight.
            clock += DAY_SECONDS * (clock < np.nanmax(clock) - DAY_SECONDS / 2)
    if 0 < tick * own["physiology_time_stamp"][:, 0].max() < timing.LONGEST_PAUSE_SECONDS:
        trigger = np.where(centres < 0, np.nan, tick * since[centres])
    times = (np.repeat(each, framing.z.kept, axis=0) for each in (clock, trigger))
    measured = Stamps(next(times), next(times), _planes(heads, centres, framing))
    if plan.phases and not plan.interpolation:
        return _phase_stamps(measured, plan, keys, len(plan.times))
    return measured


def _phase_stamps(measured: Stamps, plan: Schedule, keys: Sequence[int], count: int) -> Stamps:
    """The stamps of ``count`` frames that are ``plan.phases`` of each slice's own usual beat.

    They are of no one moment, so all have the time and the place of their slice's start.
    """
    planes = len(measured.clock) // len(keys)
    beats = np.repeat([plan.beats[sorting.slice_of(key)] for key in keys], planes)
    trigger = np.outer(beats, np.arange(count) % plan.phases / plan.phases)
    start = np.fmin.reduce(measured.clock, axis=1, keepdims=True)
    return Stamps(np.repeat(start, count, axis=1), trigger)


def _tick(heads: np.ndarray, plan: Schedule, framing: Framing) -> float:
    """The time stamps' unit in seconds, as the frame time has it. NaN if it is not known."""
    frames = plan.times.searchsorted(plan.time)
    order = np.argsort(plan.index, kind="stable")
    own = heads[plan.index[order]]
    series = plan.series[order]
    step = timing.frame_step(own, series, frames[order])
    return timing.tick_of(framing.protocol, own, series, step) or np.nan


def _planes(heads: np.ndarray, chosen: np.ndarray, framing: Framing) -> np.ndarray | None:
    """(slice, time, 4, 4) from the readouts ``chosen`` (series, time), if any slice moved."""
    known = chosen >= 0
    latest = np.maximum.accumulate(np.where(known, np.arange(known.shape[1]), 0), axis=1)
    latest = np.maximum(latest, known.argmax(axis=1)[:, None])
    own = heads[np.take_along_axis(chosen, latest, axis=1)]
    if not framing.in_other_plane(own, own[:, :1]).any():
        return None
    found = [[framing.planes(head) for head in series] for series in own]
    if any(planes is None for series in found for planes in series):
        return None
    return np.array(found).swapaxes(1, 2).reshape(-1, own.shape[1], 4, 4)
