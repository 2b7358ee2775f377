"""A layer's values as a file: in the source's own order and geometry, and never half black."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mri_kfcs.data import Geometry, ImageSeries
from mri_kfcs.errors import OutputError
from mri_kfcs.io.atomic import check_destinations, staged
from mri_kfcs.io.selection import select
from mri_kfcs.io.writing import loses_signs, output_path, save_images
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.viewer.content.kinds import IMAGE
from mri_kfcs.viewer.content.stack import Stack


def write_stack(stack: Stack, path: Path) -> list[str]:
    """Save a layer's images to a file.

    An image keeps its complex values. Returns warnings: of frames that are missing, and of what the
    format misstates.
    """
    dataset = stack.dataset
    if stack.coils:
        raise OutputError(f"{path}: a cine has no coil axis; save this layer with Save movie")
    check_destinations([path], dataset.inputs)
    counts = len(dataset.slices), len(dataset.times)
    done = np.ones(counts, bool) if dataset.done is None else dataset.done.copy()
    # Of a partial run, the slices that got furthest are saved, as far as they got.
    slices = np.flatnonzero(done.sum(axis=1) == done.sum(axis=1).max())
    times = np.flatnonzero(done[slices].all(axis=0))
    geometry = dataset.geometry
    if not done.all():
        part = ReadOptions(slice=",".join(map(str, slices)), frames=",".join(map(str, times)))
        geometry = select(dataset.source, [], counts, geometry, part).geometry
    is_tiff = path.suffix.lower() in (".tif", ".tiff")
    derived = stack.kind in ("phase", "velocity") and not is_tiff
    if (stack.kind == IMAGE or derived) and dataset.images is not None:
        values = dataset.images[np.ix_(slices, times)]
    else:
        values = np.array([[stack.picture(i, t) for t in times] for i in slices], np.float32)
    caveats = []
    if derived:
        caveats = save_images(ImageSeries(values, geometry), {stack.kind: path})
    elif is_tiff:
        import tifffile

        with staged() as stage:
            grey = abs(values) if np.iscomplexobj(values) else values
            tifffile.imwrite(stage(path), grey, photometric="minisblack")
    elif loses_signs(path, values):
        raise OutputError(f"{path}: this format would lose the values' signs; use .nii.gz or .npy")
    else:
        timed = Geometry(frame_time=geometry.frame_time)
        series = ImageSeries(values, geometry if stack.anatomical else timed)
        caveats = save_images(series, {"magnitude": output_path(path)})
    warnings = [f"{path.name}: {message}" for message in caveats]
    if not done.all():
        warnings.append(
            f"{path.name} holds only {len(times)} of {counts[1]} frames and {len(slices)} of "
            f"{counts[0]} slices, since {dataset.name} has no more"
        )
    return warnings
