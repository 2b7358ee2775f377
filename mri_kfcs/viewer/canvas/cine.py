"""A napari viewer's sliders, as those of a cine. Its last axes are (time, slice, y, x)."""

from __future__ import annotations

from typing import Any

from mri_kfcs.viewer.content.stack import Position, stack_of


def unwrapped(viewer: Any) -> Any:
    """The object behind napari's proxy.

    Plugins get a proxy, which compares unequal to the layers that it stands for.
    """
    return getattr(viewer, "__wrapped__", viewer)


def qt_viewer(viewer: Any) -> Any:
    """napari's private canvas and sliders, or None for a viewer without a window."""
    return getattr(getattr(viewer, "window", None), "_qt_viewer", None)


def slice_spacing(viewer: Any) -> float:
    """The distance from slice to slice, which all our layers share."""
    return next((float(x.scale[-3]) for x in viewer.layers if stack_of(x) is not None), 1.0)


def position(viewer: Any) -> Position:
    """The coil, the frame and the slice that the sliders are at."""
    coil, time, depth = (0, 0, 0, *viewer.dims.point[:-2])[-3:]
    return Position(round(coil), round(time), round(depth / slice_spacing(viewer)))


def go_to(viewer: Any, **changes: int) -> None:
    """Move those of the sliders that are named."""
    if (count := min(viewer.dims.ndim - 2, 3)) >= 2:
        coil, time, place = position(viewer)._replace(**changes)
        point = coil, time, place * slice_spacing(viewer)
        viewer.dims.set_point(range(viewer.dims.ndim - 2)[-count:], point[-count:])


def set_frame_time(viewer: Any, seconds: float | None) -> None:
    """Set the rate at which the cine plays.

    napari's only public way to set the frame rate also saves it in the user's settings.
    """
    if (axis := viewer.dims.ndim - 4) >= 0:
        viewer.dims.last_used = axis
        if seconds and (qt := qt_viewer(viewer)):
            qt.dims.slider_widgets[axis].fps = 1 / seconds


def play(viewer: Any) -> None:
    """Play the cine, if there is more than one frame."""
    if (axis := viewer.dims.ndim - 4) >= 0 and viewer.dims.nsteps[axis] > 1:
        qt_viewer(viewer).dims.play(axis)


def stop(viewer: Any) -> None:
    """Stop playing the cine."""
    if qt := qt_viewer(viewer):
        qt.dims.stop()
