"""The public functions, which take what people have at hand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mri_kfcs.data import Scan
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline import scan as planes
from mri_kfcs.pipeline.scan import FrameResult, Reconstruction


def reconstruct(
    scan: Scan,
    settings: Settings | None = None,
    *,
    uncertainty: bool = False,
    support: bool = False,
    on_frame: Callable[[FrameResult], None] | None = None,
    pulse: Callable[[], None] = lambda: None,
    **changes: Any,
) -> Reconstruction:
    """Reconstruct every slice. Further keywords are fields of :class:`Settings`.

    ``on_frame`` gets each frame as it is finished, with its support map if ``support`` is set.
    ``pulse`` is called at least once a frame's work. An exception from either ends the run.

    >>> cine = reconstruct(scan, preset="fast")
    """
    result = planes.reconstruct(
        scan, settings, uncertainty=uncertainty, support=support, on_frame=on_frame, pulse=pulse,
        **changes,
    )  # fmt: skip
    if scan.restack is None:
        return result
    volume, spread = scan.restack(result.images), result.uncertainty
    return replace(
        result,
        images=volume.images,
        geometry=volume.geometry,
        uncertainty=spread and scan.restack(spread.images),
    )
