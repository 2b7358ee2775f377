"""Every view that a subject can offer, and its layer data for napari. None of it needs Qt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mri_kfcs.viewer.content import pictures, previews
from mri_kfcs.viewer.content.pictures import Drawn, Pulse
from mri_kfcs.viewer.content.stack import Stack
from mri_kfcs.viewer.content.subject import Subject
from mri_kfcs.viewer.content.words import inert

LayerData = tuple[Any, dict[str, Any], str]
IMAGE, ZERO_FILLED, COILS = "", "zero-filled", "coil images"

_DIFFERENCE = {"name": "difference", "colors": ["cyan", "#1d4ed8", "black", "#dc2626", "yellow"]}
_MISFIT = (
    "in deviations of the noise, so 1 or less is good. It is worked out anew from the result and "
    "the first coil maps. So it is too high where the body is folded or lies outside the view, and "
    "where the run corrected the trajectory or changed its maps."
)


@dataclass(frozen=True)
class View:
    """``over``: it lies on its subject's image. ``bar``: it gets a colour bar."""

    title: str
    help: str
    suits: Callable[[Subject], bool]
    draw: Callable[[Subject, Pulse], Drawn]
    colormap: str = "gray"
    coils: bool = False
    anatomical: bool = True
    over: bool = False
    bar: bool = False


def _has(*names: str) -> Callable[[Subject], bool]:
    return lambda subject: any(getattr(subject, name) is not None for name in names)


def _is_finished_run(subject: Subject) -> bool:
    return subject.scan is not None and bool(subject.report)


_CYCLIC: dict[str, Any] = {"colormap": "twilight", "bar": True}
_HOT: dict[str, Any] = {"colormap": "inferno", "bar": True}
RESULT_VIEWS = {
    IMAGE: View("Image", "The magnitude.", _has("images"), pictures.image),
    "phase": View(
        "Phase",
        "From −π to π, in colours that meet at the ends.",
        lambda subject: np.iscomplexobj(subject.images),  # type: ignore[arg-type]
        pictures.phase,
        **_CYCLIC,
    ),
    "support": View(
        "Support",
        "Green where the filter follows wavelet coefficients.",
        _has("support"),
        pictures.support,
        "green",
        over=True,
    ),
    "support change": View(
        "Support change",
        "Magenta where the support differs from the frame before.",
        _has("support"),
        pictures.support_change,
        "magenta",
        over=True,
    ),
    "misfit": View(
        "Misfit",
        f"Where in the body the result does not explain the samples, {_MISFIT}",
        _is_finished_run,
        partial(pictures.misfit, previews.misfit_in_image),
        **_HOT,
    ),
    "k-space misfit": View(
        "Misfit in k-space",
        f"How far each sample lies from the result, {_MISFIT}",
        _is_finished_run,
        partial(pictures.misfit, previews.misfit_in_kspace),
        anatomical=False,
        **_HOT,
    ),
    "uncertainty": View(
        "Uncertainty",
        "Each pixel's standard deviation. A run has it only if Uncertainty was ticked for it.",
        _has("deviations"),
        pictures.uncertainty,
        "viridis",
        bar=True,
    ),
}
RAW_VIEWS = {
    ZERO_FILLED: View(
        "Zero-filled",
        "The root sum of squares of the coils' images, with no reconstruction.",
        _has("scan"),
        pictures.zero_filled,
    ),
    "log k-space": View(
        "K-space",
        "log₁₀ of each sample's magnitude, for the coil on the slider, with ky downwards.",
        _has("scan"),
        pictures.kspace,
        coils=True,
        anatomical=False,
    ),
    "sampling": View(
        "Sampling",
        "This frame's mask or trajectory, with ky downwards.",
        _has("scan"),
        pictures.sampling,
        anatomical=False,
    ),
    "sampling over time": View(
        "Sampling over time",
        "The lines, downwards, of every frame, to the right; this frame's are brighter. "
        "A trajectory is shown with the three before it, fading.",
        _has("scan"),
        pictures.sampling_over_time,
        anatomical=False,
    ),
    COILS: View(
        "Coil images",
        "The zero-filled image of the coil on the slider.",
        _has("scan", "coil_images"),
        pictures.coil_magnitudes,
        coils=True,
    ),
    "coil phases": View(
        "Coil phases",
        "The phase of the zero-filled image of the coil on the slider.",
        lambda subject: subject.scan is not None or np.iscomplexobj(subject.coil_images),  # type: ignore[arg-type]
        pictures.coil_phases,
        coils=True,
        **_CYCLIC,
    ),
    "maps": View(
        "Coil maps",
        "The maps that a run starts with, given or estimated. "
        "A second set follows the first on the coil slider.",
        _has("scan"),
        partial(pictures.coil_maps, abs),
        coils=True,
    ),
    "map phases": View(
        "Map phases",
        "The phase of the coil maps.",
        _has("scan"),
        partial(pictures.coil_maps, np.angle),
        coils=True,
        **_CYCLIC,
    ),
}
VIEWS = RESULT_VIEWS | RAW_VIEWS


def main_kind(subject: Subject) -> str:
    """The view that the subject opens with."""
    return ZERO_FILLED if subject.is_scan else IMAGE if subject.coil_images is None else COILS


def layer_data(subject: Subject, kind: str | None = None, pulse: Pulse = lambda: None) -> LayerData:
    """Views of a scan read and compute for a while, so they belong in a worker."""
    kind = main_kind(subject) if kind is None else kind
    view = VIEWS[kind]
    picture, limits = view.draw(subject, pulse)
    plane = subject.shape if view.anatomical else picture(0, 0, *[0] * view.coils).shape
    stack = Stack(
        subject, kind, picture, plane, view.coils and _coils(subject, kind), view.anatomical
    )
    options = {
        "name": inert(f"{subject.name or subject.file_name} {kind}".strip()),
        "rgb": False,
        "multiscale": False,
        "axis_labels": ("coil", "time", "slice", "y", "x")[-stack.ndim :],
        "translate": (0, *stack.origin, 0, 0)[-stack.ndim :],
        "contrast_limits": limits,
        "colormap": _DIFFERENCE if subject.compared else view.colormap,
        **({"blending": "additive", "opacity": 0.55} if view.over else {}),
    }
    return stack, options, "image"


def opening_layers(subject: Subject) -> list[LayerData]:
    """Its main view, with its uncertainty if it has one, and its phase ready but hidden."""
    found = [layer_data(subject)]
    for kind, visible in (("uncertainty", True), ("phase", False)):
        if VIEWS[kind].suits(subject):
            found.append(layer_data(subject, kind))
            found[-1][1]["visible"] = visible
    return found


def has_bar(stack: Stack) -> bool:
    return VIEWS[stack.kind].bar or bool(stack.subject.compared)


def _coils(subject: Subject, kind: str) -> int:
    if subject.coil_images is not None:
        return subject.coil_images.shape[2]
    assert subject.scan is not None
    sets = subject.maps.shape[1] if subject.maps is not None and "map" in kind else 1
    return sets * subject.scan.coils
