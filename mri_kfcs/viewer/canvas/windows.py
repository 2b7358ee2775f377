"""Panels that show one quantity share their window and colours, as napari's linked layers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from napari.experimental import link_layers, unlink_layers

from mri_kfcs.viewer.content.dataset import ALIKE

# Windows that differ by more than this factor are in other units, and one would blank the other.
_SAME_UNITS = 10
_SHARED = "contrast_limits", "gamma", "colormap"


def share_window(layer: Any, layers: Sequence[Any], maximum: float | None = None) -> None:
    """Link a layer with its like. They keep their window, unless it would saturate this one.

    With a ``maximum``, the layer's own window is first set anew.
    """
    if maximum is not None:
        unlink_layers([layer])
        layer.contrast_limits_range, layer.contrast_limits = (0, 2 * maximum), (0, maximum)
    stack, own = layer.data, _width(layer)
    like = (x for x in layers if (x.data.kind, x.data.unit) == (stack.kind, stack.unit))
    others = [x for x in like if x is not layer and 1 / _SAME_UNITS < _width(x) / own < _SAME_UNITS]
    if not (others and stack.anatomical):
        return
    limits = layer.contrast_limits if own > ALIKE * _width(others[0]) else others[0].contrast_limits
    link_layers([*others, layer], _SHARED)
    layer.gamma, layer.colormap = others[0].gamma, others[0].colormap
    layer.contrast_limits = others[0].contrast_limits = limits


def _width(layer: Any) -> float:
    """The span of its slider, which follows its first window and not the user's changes."""
    low, high = layer.contrast_limits_range
    return float(high - low)
