"""The public functions, which take what people have at hand: our containers, paths or arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_kfcs import metrics
from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import SettingsError
from mri_kfcs.io.faults import log, log_warnings
from mri_kfcs.io.flow import velocity_of
from mri_kfcs.io.reading import Images, KSpace, read, read_images, read_images_or_scan
from mri_kfcs.options.fields import split_changes
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings

if TYPE_CHECKING:  # These load the compiler, which compare has no use for.
    from mri_kfcs.filters.kfcs.composition import KFCS
    from mri_kfcs.pipeline.config import Wrapper
    from mri_kfcs.pipeline.scan import FrameResult, Reconstruction
    from mri_kfcs.simulation.sampling import Sampling


def reconstruct(
    scan: KSpace,
    settings: Settings | None = None,
    *,
    method: str | KFCS | None = None,
    operator: Wrapper | None = None,
    uncertainty: bool = False,
    support: bool = False,
    on_frame: Callable[[FrameResult], None] | None = None,
    pulse: Callable[[], None] = lambda: None,
    **changes: Any,
) -> Reconstruction:
    """Reconstruct every slice and frame of a scan.

    Args:
        scan: A :class:`Scan`, or a path or an array that :func:`read` takes.
        settings: :class:`Settings`.
        method: A method's name, or a :class:`KFCS` with parts of your own.
        operator: ``operator(H, frame)`` returns the PyLops operator to use in place of H. It is
            called for each frame, perhaps more than once.
        uncertainty: Also estimate each pixel's standard deviation.
        support: Add the support map to the estimates that ``on_frame`` gets.
        on_frame: Called with each :class:`FrameResult`, in order and in the caller's thread.
        pulse: Called at least once per frame's work. An exception from either ends the run.
        **changes: Single fields of :class:`Settings` and :class:`ReadOptions`.

    Returns:
        A :class:`Reconstruction`, whose ``images`` are complex (slice, time, y, x).

    >>> cine = reconstruct("scan.h5", preset="fast", frames=range(20))
    """
    from mri_kfcs.filters.base import Extras
    from mri_kfcs.pipeline.config import RunConfig, name_of
    from mri_kfcs.pipeline.scan import reconstruct_scan

    scan, settings = _opened(scan, settings, changes | name_of(method))
    config = RunConfig.of(settings, Extras(support, uncertainty), method, operator)
    shown = scan.warnings
    result = reconstruct_scan(scan, config, on_frame, pulse)
    log_warnings(scan.source, result.report["warnings"], shown)
    return result


def coil_maps(scan: KSpace, settings: Settings | None = None, **changes: Any) -> np.ndarray:
    """A scan's coil maps (slice, set, coil, y, x), as a reconstruction would start with them.

    They are on the scan's grid and in its own coils, and are estimated unless given ones fit its
    first frames. There is one set, or two where there is phase wrap. The arguments are those of
    :func:`reconstruct`.
    """
    from mri_kfcs.pipeline import maps

    scan, settings = _opened(scan, settings, changes)
    found = maps.coil_maps(scan, settings)
    return scan.restack.maps(found) if scan.restack else found


def velocity(series: ImageSeries, venc: float | None = None) -> ImageSeries:
    """A reconstructed flow scan's velocity in cm/s: a slice for each set after a slice's first.

    It is VENC times the phase by which that set leads the first, over π. ``venc`` overrules the
    header's. No background phase is removed.

    >>> speed = velocity(reconstruct("flow.h5"))
    """
    return velocity_of("images", read_images(series, venc=venc))


def simulate(series: Images | Scan, sampling: Sampling | None = None, **changes: Any) -> Scan:
    """Simulate an undersampled multi-coil scan of a fully sampled series.

    Args:
        series: Whatever :func:`read_images` takes; real images get a smooth phase. Or fully sampled
            k-space, which keeps its own coils and noise, and only loses samples.
        sampling: :class:`Sampling`.
        **changes: Single fields of :class:`Sampling` and :class:`ReadOptions`.

    Returns:
        A :class:`~mri_kfcs.simulation.acquire.SimulatedScan`; ``load_truth()`` gives its reference.

    >>> scan = simulate("cine.nii.gz", acceleration=6)
    """
    from mri_kfcs.simulation import acquire
    from mri_kfcs.simulation.sampling import Sampling
    from mri_kfcs.simulation.undersample import undersample

    sampling, reading = split_changes(sampling or Sampling(), changes, ReadOptions)
    given = read_images_or_scan(series, ReadOptions(**reading))
    if isinstance(given, Scan):
        return undersample(given, sampling)
    return acquire.simulate(given, sampling)


def compare(
    series: Images,
    reference: Images,
    *,
    skip: int = 0,
    fit_scale: bool = False,
    mask: Images | None = None,
) -> metrics.Comparison:
    """Measure NMSE, SER, PSNR and SSIM of a series' magnitudes against a reference.

    Args:
        series: Whatever :func:`read_images` takes. It is flipped or transposed to match, if the
            affines say so.
        reference: Likewise, and of the same size. PSNR's peak is its maximum.
        skip: The first frames to leave out of the overall figures.
        fit_scale: Scale the series to fit the reference first.
        mask: Only pixels count where this image, of one frame or of all, is not zero.

    Returns:
        A :class:`~mri_kfcs.metrics.Comparison`.
    """
    pair = read_images(series), read_images(reference)
    region = None if mask is None else read_images(mask)
    comparison = metrics.compare(*pair, skip=skip, fit_scale=fit_scale, mask=region)
    for warning in comparison.warnings:
        log.warning(warning)
    return comparison


def _opened(
    scan: KSpace, settings: Settings | None, changes: dict[str, Any]
) -> tuple[Scan, Settings]:
    if isinstance(settings, ReadOptions):
        raise SettingsError("ReadOptions are no Settings; give them to read, or as keywords")
    settings, reading = split_changes(settings or Settings(), changes, ReadOptions)
    return read(scan, **reading), settings
