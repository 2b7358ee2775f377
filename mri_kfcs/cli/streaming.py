"""The two ends of an MRD stream: ``mri-kfcs serve`` and ``mri-kfcs send``."""

import gc
import logging
import signal
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import progress, say
from mri_kfcs.cli.flags import Config, Port, Quiet, View, with_options
from mri_kfcs.errors import SettingsError
from mri_kfcs.options.config import read_config
from mri_kfcs.options.fields import options_of
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.server.limits import Limits
from mri_kfcs.server.parameters import ALLOWED, STREAM_OPTIONS, Delivery, split_parameters


@with_options(Delivery, Settings, ReadOptions, only=STREAM_OPTIONS, defaults={"preset": "fast"})
def serve(
    given: dict[str, Any],
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The address to listen on.")
    ] = "127.0.0.1",
    port: Port = 9002,
    save: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep each scan's raw data and images.")
    ] = None,
    pixels: Annotated[
        str,
        typer.Option(
            metavar="TYPE",
            help="float32 on the data's own scale, or int16 for programs that make DICOM.",
        ),
    ] = "float32",
    max_connections: Annotated[
        int, typer.Option(min=1, metavar="N", help="Clients at once.")
    ] = Limits.connections,
    max_memory: Annotated[
        float, typer.Option(min=0.001, max=1e6, metavar="GIB", help="Memory for one client.")
    ] = Limits.memory_bytes / 2**30,
    idle_timeout: Annotated[
        float,
        typer.Option(min=0.1, metavar="SECONDS", help="Drop a client that stalls for so long."),
    ] = Limits.idle_seconds,
    config: Config = None,
    quiet: Quiet = False,
) -> None:
    """Reconstruct scans as they are measured, as an MRD streaming server.

    \b
    Examples:
      mri-kfcs serve --live
      mri-kfcs serve --port 9010 --save scans --preset best
    """
    written = read_config(config)
    if unusable := sorted(set(written) - set(ALLOWED)):
        raise SettingsError(f"{config}: {unusable[0]} is about files, not streams; leave it out")
    if not (idle_timeout > 0 and max_memory > 0):
        raise SettingsError("--idle-timeout and --max-memory cannot be nan; give a number")
    if pixels not in ("float32", "int16"):
        raise SettingsError(f"--pixels cannot be {pixels!r}; choose from float32, int16")

    from mri_kfcs.server.listener import Server

    limits = Limits(max_connections, idle_timeout, round(max_memory * 2**30))
    server = Server(host, port, written | given, limits, save, pixels == "int16")
    say("Preparing the kernels; the first start also compiles them", quiet)
    server.listen()
    # The compiler leaves so many objects that looking through them would stall a stream.
    gc.collect()
    gc.freeze()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: server.stop())
    logging.getLogger("mri_kfcs").setLevel(logging.WARNING if quiet else logging.INFO)
    say(f"Listening on {server.host}:{server.port}", quiet)
    server.run()


# The protocol carries no coil maps, field map or training images.
_UNSENT = "maps", "field_map", "dwell_time", "training"
_READ_OPTIONS = [o.name for o in options_of(ReadOptions) if not o.name.startswith(_UNSENT)]


@with_options(
    Delivery, Settings, ReadOptions, only=_READ_OPTIONS, defaults={"preset": "the server's"}
)
def send(
    given: dict[str, Any],
    file: Annotated[str, typer.Argument(metavar="FILE", help="K-space, in any supported format.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Keep the images that return."),
    ] = None,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The server.")] = "127.0.0.1",
    port: Port = 9002,
    realtime: Annotated[bool, typer.Option("--realtime", help="Keep the scan's own pace.")] = False,
    server_config: Annotated[
        str, typer.Option(metavar="NAME", help="The config to ask another kind of server for.")
    ] = "default",
    config: Config = None,
    view: View = False,
    quiet: Quiet = False,
) -> None:
    """Play a scan to an MRD server, as a scanner would, and print the latency.

    \b
    Examples:
      mri-kfcs send scan.h5 -o cine.nii.gz
      mri-kfcs send scan.h5 --realtime --live --view
    """
    values = {**read_config(config), **given}
    settings, options, delivery = split_parameters(values)
    if options.field_map:
        raise SettingsError(
            f"{config}: a stream cannot carry field_map; leave it out, or use recon"
        )
    parameters = {n: values[n] for n in (*vars(settings), *vars(delivery)) if n in values}

    import numpy as np

    from mri_kfcs import viewer
    from mri_kfcs.io.atomic import check_destinations
    from mri_kfcs.io.faults import log
    from mri_kfcs.io.writing import extension_of, save_images
    from mri_kfcs.server.client import play
    from mri_kfcs.server.replay import open_replay

    if view:
        viewer.require()
    replay = open_replay(file, options, realtime)
    scan = replay.scan
    if output:
        extension_of(output)
        check_destinations([output], [*scan.files, *filter(None, [config])])
    shape = scan.slices, scan.frames, *(scan.image_shape or scan.grid)
    images = np.zeros(shape if output else 0, np.float32)

    def work(emit: Callable[[Any], None], check_cancelled: Callable[[], None]) -> list[str]:
        warnings = []

        def warn(message: str) -> None:
            warnings.append(message)
            log.warning(message)

        def on_image(index: int, time: int, pixels: np.ndarray) -> None:
            if output:
                images[index, time] = abs(pixels)
            emit((time, index, pixels))

        latencies = play(
            replay,
            (host, port),
            on_image,
            config=server_config,
            parameters=parameters,
            realtime=realtime,
            check_cancelled=check_cancelled,
            on_warning=warn,
        )
        if output:
            for index, time in np.ndindex(shape[:2]):
                if time and (index, time) not in latencies:  # As in recon, for an empty frame.
                    images[index, time] = images[index, time - 1]
            for message in save_images(scan.as_result(images), {"magnitude": output}):
                warn(f"{output}: {message}")
        middle, high, worst = 1000 * np.percentile(list(latencies.values()), (50, 99, 100))
        say(f"Received {len(latencies)} of {scan.slices * scan.frames} images", quiet)
        say(
            f"Latency from a frame's last readout to its image: median {middle:.1f} ms, "
            f"99th percentile {high:.1f} ms, most {worst:.1f} ms",
            quiet,
        )
        if not realtime:
            say("Note: without --realtime, that includes waiting behind earlier frames.", quiet)
        return warnings

    if view:
        from mri_kfcs.viewer.window import watch

        watch(scan, work)
    else:
        with progress(f"Sending {file}", scan.slices * scan.frames, quiet) as advance:
            work(advance, lambda: None)
