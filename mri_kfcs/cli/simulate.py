"""``mri-kfcs simulate``."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import progress, say
from mri_kfcs.cli.flags import IMAGE_OPTIONS, Quiet, with_options
from mri_kfcs.errors import InputError
from mri_kfcs.options.fields import pick
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.simulation.sampling import Sampling


@with_options(Sampling, ReadOptions, only=IMAGE_OPTIONS)
def simulate(
    given: dict[str, Any],
    images: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="Fully sampled images (NIfTI, DICOM, an array), or k-space."
        ),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="K-space: .h5 (ISMRMRD), .npz, .cfl, .npy or .nii.gz.",
        ),
    ],
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the true images, on the scan's own grid."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Undersample a fully sampled series, through simulated coils and noise. K-space keeps its own.

    \b
    Examples:
      mri-kfcs simulate cine.nii.gz -o scan.h5 --acceleration 8 --first-acceleration 2
      mri-kfcs simulate dicom_folder -o scan.npz --pattern radial --coils 4 --snr 20
      mri-kfcs simulate cine.nii.gz -o scan.h5 --pattern tgrappa --fov 0.75 --truth true.nii.gz
      mri-kfcs simulate cine.nii.gz -o scan.h5 --loop-coils --coil-motion 10 --transient
      mri-kfcs simulate fully_sampled.h5 -o scan.h5 --acceleration 8 --truth reference.nii.gz
    """
    import numpy as np

    from mri_kfcs.data import Scan
    from mri_kfcs.io.arrays.export import grid_geometry
    from mri_kfcs.io.atomic import check_destinations, staged
    from mri_kfcs.io.detect import identify
    from mri_kfcs.io.faults import log_warnings
    from mri_kfcs.io.reading import read_images_or_scan
    from mri_kfcs.io.writing import (
        caveats,
        check_formats,
        companion_paths,
        stage_images,
        stage_scan,
    )
    from mri_kfcs.simulation import acquire
    from mri_kfcs.simulation.undersample import undersample

    sampling, options = pick(Sampling, given), pick(ReadOptions, given)
    full, original = read_images_or_scan(images, options), None
    raw = output.suffix.lower() in (".h5", ".mrd")
    if isinstance(full, Scan):
        if not raw:  # An array cannot say that its images are to be cropped, so nor is the truth.
            full = replace(full, image_shape=None, geometry=grid_geometry(full))
        scan = undersample(full, sampling)
        if raw and sampling.pattern != "points":
            from mri_kfcs.io.raw.subset import Original

            original = Original.of(full, options)
    else:
        try:
            scan = acquire.simulate(full, sampling)
        except InputError as error:
            raise InputError(f"{images}: {error}") from error
    truths = {"magnitude": truth} if truth else {}
    check_formats(truths, scan.shape)
    beside = companion_paths(output, bool(scan.load_maps), not sampling.is_cartesian)
    named = dict(beside)
    if scan.field_map is not None:
        stem = Path(output.name.removesuffix(".gz")).stem
        named["field-map"] = output.with_name(f"{stem}_field_map.npy")
    check_destinations([output, *named.values(), *truths.values()], identify(images).files)
    with (
        progress(f"Simulating {images}", scan.slices * scan.frames, quiet) as advance,
        staged() as stage,
    ):

        def load_frame(slice_index: int, time: int) -> Any:
            advance()
            return scan.load_frame(slice_index, time)

        counted = replace(scan, source=images, load_frame=load_frame)
        if original:
            original.write(stage(output), counted)
        else:
            stage_scan(stage, counted, output, beside)
        if scan.field_map is not None:
            np.save(stage(named["field-map"]), scan.field_map)
        if truth:
            stage_images(stage, scan.load_truth(), truths)
            log_warnings(truth, caveats(truths, scan.image_geometry, scan.shape))
    words = ["mri-kfcs", "recon", str(output), "-o", "cine.nii.gz"]
    words += ["--axes", "slice,t,coil,y,x"] if output.suffix.lower() == ".npy" else []
    words += [word for role, path in named.items() for word in (f"--{role}", str(path))]
    if scan.field_map is not None and not raw:
        words += ["--dwell-time", str(scan.details["dwell_time_s"])]
    files = " and ".join(map(str, filter(None, [output, *named.values(), truth])))
    say(
        f"Wrote {files}: acceleration {scan.details['achieved_acceleration']:.2f} over all frames",
        quiet,
    )
    if isinstance(full, Scan) and "readouts" in full.details and not original:
        say("Note: the input's header is not copied; docs/simulation.md says when it is.", quiet)
    say(f"Reconstruct it with: {shlex.join(words)}", quiet)
