"""The kinds of layer that a dataset can offer, and their data for napari. None of it needs Qt."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.display import white_level
from mri_kfcs.io.flow import NO_BACKGROUND, VELOCITY_UNIT
from mri_kfcs.pipeline import previews
from mri_kfcs.viewer.content import pictures
from mri_kfcs.viewer.content.dataset import Dataset, magnitude
from mri_kfcs.viewer.content.stack import PictureCache, Stack
from mri_kfcs.viewer.content.words import inert

LayerData = tuple[Any, dict[str, Any], str]
IMAGE, AVERAGE, ZERO_FILLED, COILS = "", "time average", "zero-filled", "coil images"
RESPONSE, SNR = "response", "SNR"

_SIGNED = {"name": "difference", "colors": ["cyan", "#1d4ed8", "black", "#dc2626", "yellow"]}
_DIFFERENCE_GAIN = 5  # A difference's colours end at the images' window maximum over this.


@dataclass(frozen=True)
class LayerKind:
    """One way to show a dataset, such as its phase or its k-space.

    window: the values at the ends of its colour map, if they do not follow from the pictures.
    unit: the title of its colour bar. Without one it has none.
    raw: its pictures are made from the scan's frames, which takes a while.
    """

    title: str
    help: str
    suits: Callable[[Dataset], Any]
    draw: Callable[[Dataset], pictures.Picture]
    window: tuple[float, float] | None = None
    colormap: str | dict[str, Any] = "gray"
    unit: str = ""
    raw: bool = False
    coils: bool = False
    anatomical: bool = True


def _has(*names: str) -> Callable[[Dataset], bool]:
    return lambda dataset: any(getattr(dataset, name) is not None for name in names)


def _is_complex(name: str) -> Callable[[Dataset], bool]:
    return lambda dataset: np.iscomplexobj(getattr(dataset, name))


def _result(title: str, help: str, name: str, part: Any = np.asarray, **more: Any) -> LayerKind:
    suits = _is_complex(name) if part is np.angle else _has(name)
    return LayerKind(title, help, suits, partial(pictures.of_array, name, part), **more)


def _evidence(name: str, title: str, help: str, **more: Any) -> LayerKind:
    draw = partial(pictures.of_evidence, name)
    return LayerKind(title, f"After Validate: {help}", lambda d: name in d.evidence, draw, **more)


def _raw(title: str, help: str, draw: Any, suits: Any = None, **more: Any) -> LayerKind:
    return LayerKind(title, help, suits or _has("scan"), draw, raw=True, **more)


_CYCLIC: dict[str, Any] = {"window": (-np.pi, np.pi), "colormap": "twilight", "unit": "rad"}
_MISFIT: dict[str, Any] = {
    "suits": lambda dataset: dataset.scan and dataset.report,
    "window": (0, 4),
    "colormap": "inferno",
    "unit": "× noise",
}
RESULT_LAYER_KINDS = {
    IMAGE: _result("Image", "The magnitude.", "images", magnitude),
    "phase": _result("Phase", "In colours that meet at ±π.", "images", np.angle, **_CYCLIC),
    "velocity": LayerKind(
        "Velocity",
        f"For a scan with two sets or more and a VENC; {NO_BACKGROUND}.",
        pictures.encodings,
        pictures.velocity,
        colormap=_SIGNED,
        unit=VELOCITY_UNIT,
    ),
    "uncertainty": _result(
        "Uncertainty",
        "Each pixel's standard deviation. A run has it only if Uncertainty was ticked for it.",
        "uncertainty",
        colormap="viridis",
        unit="SD",
    ),
    "misfit": _raw(
        "Misfit",
        "Where in the body the result does not explain the samples. 1 or less is good.",
        partial(pictures.misfit, 0),
        **_MISFIT,
    ),
    "k-space misfit": _raw(
        "Misfit in k-space",
        "How far each sample lies from the result. 1 or less is good.",
        partial(pictures.misfit, 1),
        anatomical=False,
        **_MISFIT,
    ),
    "support": _result(
        "Support",
        "The share of the wavelet coefficients at each place that the filter follows.",
        "support",
        window=(0, 1),
        colormap="green",
        unit="share",
    ),
    "support change": LayerKind(
        "Support change",
        "Where the support differs from the frame before.",
        _has("support"),
        pictures.support_change,
        (0, 0.5),
        "magenta",
        "share",
    ),
    RESPONSE: _evidence(
        RESPONSE,
        "Response",
        "what the method shows of faint spots that were added to the samples. 1 is all.",
        window=(-1, 1),
        colormap=_SIGNED,
        unit="share",
    ),
    SNR: _evidence(
        SNR, SNR, "signal over noise, by pseudo-replicas.", colormap="viridis", unit=SNR
    ),
}
RAW_LAYER_KINDS = {
    AVERAGE: _raw("Time average", "The image of all frames' samples.", pictures.time_average),
    ZERO_FILLED: _raw(
        "Zero-filled",
        "The root sum of squares of the coils' images, with no reconstruction.",
        partial(pictures.of_frames, previews.zero_filled),
    ),
    "log k-space": _raw(
        "K-space",
        "Each sample's magnitude, for the coil on the slider, with ky downwards.",
        pictures.kspace,
        unit="log₁₀",
        coils=True,
        anatomical=False,
    ),
    "sampling": _raw(
        "Sampling",
        "This frame's mask or trajectory, with ky downwards.",
        partial(pictures.of_frames, previews.sampling),
        window=(0, 1.25),
        anatomical=False,
    ),
    "sampling over time": _raw(
        "Sampling over time",
        "The lines, downwards, of every frame, to the right; this frame's are brighter. "
        "A trajectory is shown with the three before it, fading.",
        pictures.sampling_over_time,
        anatomical=False,
    ),
    COILS: _raw(
        "Coil images",
        "The zero-filled image of the coil on the slider.",
        partial(pictures.coil_images, magnitude),
        _has("scan", "coil_images"),
        coils=True,
    ),
    "coil phases": _raw(
        "Coil phases",
        "The phase of the zero-filled image of the coil on the slider.",
        partial(pictures.coil_images, np.angle),
        lambda dataset: dataset.scan or _is_complex("coil_images")(dataset),
        coils=True,
        **_CYCLIC,
    ),
    "maps": _raw(
        "Coil maps",
        "The maps that a run starts with, given or estimated.",
        partial(pictures.coil_maps, abs, 0),
        coils=True,
    ),
    "map phases": _raw(
        "Map phases",
        "The phase of the coil maps.",
        partial(pictures.coil_maps, np.angle, 0),
        coils=True,
        **_CYCLIC,
    ),
    "second maps": _raw(
        "Second maps",
        "The second set of maps, for what wraps in. Black for a slice that needs none.",
        partial(pictures.coil_maps, abs, 1),
        coils=True,
    ),
}
LAYER_KINDS = RESULT_LAYER_KINDS | RAW_LAYER_KINDS


def main_kind(dataset: Dataset) -> str:
    """The kind of layer that the dataset opens with."""
    if dataset.is_scan:
        return AVERAGE if dataset.undersampled else ZERO_FILLED
    return IMAGE if dataset.coil_images is None else COILS


def layer_data(dataset: Dataset, kind: str | None = None, place: int | None = None) -> LayerData:
    """Make napari's data for one layer. For a scan that takes a while, so call it in a worker.

    The slice at ``place`` on the slider, or else the middle one, sets the window.
    """
    if kind is None and main_kind(dataset) == AVERAGE:
        with suppress(InputError):
            return layer_data(dataset, AVERAGE, place)
        dataset.undersampled = False  # One by one, the frame that cannot be read says so.
    kind = main_kind(dataset) if kind is None else kind
    style, scan = LAYER_KINDS[kind], dataset.scan
    picture, colormap, unit = style.draw(dataset), style.colormap, style.unit
    coils = style.coils and (scan.coils if scan else np.asarray(dataset.coil_images).shape[2])
    if style.raw and scan:
        picture = pictures.across_planes(picture, style.anatomical, scan)
        index = dataset.slices.index(place if place in dataset.slices else dataset.middle)
        some = [[coil] for coil in range(0, coils, coils // 4 + 1)] if coils else [[]]
        times = {0, len(dataset.times) // 2}
        typical = np.array([picture(index, time, *coil) for time in times for coil in some])
        plane, window = typical.shape[1:], style.window or _window(style, typical)
    else:
        plane, window = dataset.shape, style.window or _own_window(dataset, kind)
    if kind == IMAGE and window[0] < 0:
        colormap, unit = _SIGNED, dataset.unit or "value"
    stack = Stack(dataset, kind, picture, plane, coils, style.anatomical, unit)
    stack.cache = PictureCache(picture) if style.raw and scan else None
    options = {
        "name": inert(stack.name),
        "rgb": False,
        "multiscale": False,
        "axis_labels": ("coil", "time", "slice", "y", "x")[-stack.ndim :],
        "translate": (0, *stack.origin, 0, 0)[-stack.ndim :],
        "contrast_limits": window,
        "colormap": colormap,
    }
    return stack, options, "image"


def opening_layers(dataset: Dataset) -> list[LayerData]:
    """The layers that a dataset opens with: its main one, any uncertainty, and a hidden phase."""
    found = [layer_data(dataset)]
    for kind, visible in (("uncertainty", True), ("phase", False)):
        if LAYER_KINDS[kind].suits(dataset):
            found.append(layer_data(dataset, kind))
            found[-1][1]["visible"] = visible
    return found


def _window(style: LayerKind, typical: np.ndarray) -> tuple[float, float]:
    top = float(typical.max())
    if style.draw is pictures.kspace:
        return top - pictures.DECADES, top
    return 0, white_level(typical) if style.anatomical else top or 1


def _own_window(dataset: Dataset, kind: str) -> tuple[float, float]:
    """The window of what the dataset holds as an array. Signed values get one about zero."""
    if flow := kind == "velocity" and pictures.encodings(dataset):
        return -max(flow.vencs), max(flow.vencs)
    if dataset.compared:
        end = dataset.compared[1].window_maximum(dataset.compared[1].images) / _DIFFERENCE_GAIN
        return -end, end
    if kind == SNR:
        return 0, white_level(dataset.evidence[SNR])
    values = getattr(dataset, {IMAGE: "images", COILS: "coil_images"}.get(kind, kind))
    top = dataset.window_maximum(values)
    signed = kind == IMAGE and not np.iscomplexobj(values) and values.min() < -top / 2
    return -top if signed or (kind == IMAGE and dataset.unit) else 0, top
