"""What scanners and other programs' clients and servers do."""

import contextlib
import socket
import struct
import threading
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import HEAD, Readout, ismrmrd
from mri_kfcs.server.reconstructor import Pace
from tests.io.raw.scanner import (
    AXIAL,
    REFERENCE,
    described,
    grid,
    messages,
    opened,
    signal,
    spokes,
    two_spaces,
)
from tests.io.raw.test_time import BEATS, SIZE, cine
from tests.io.saving import lines, readout
from tests.server.peer import CLOSE, Peer, text
from tests.server.test_server import serving
from tests.support import distance, kspace_of

pytestmark = pytest.mark.usefixtures("here")
FLAT = text('{"parameters": {"method": "zero-filled"}}')


@pytest.fixture(scope="module")
def port():
    with serving() as port:
        yield port


def ask(port, *parts):
    with Peer(port) as peer:
        return peer.send(*parts).read()


def attributes(picture):
    found = ElementTree.fromstring(picture.attributes)
    return {each.findtext("name"): each.findtext("value") for each in found}


def recon(document, readouts, **settings):
    return abs(mri_kfcs.reconstruct(opened(document, readouts), **settings).images)


def test_a_siemens_image_is_turned_once_and_says_so(run, port):
    kspace = signal(-grid((20, 15), (200, 150)), {(30, -50): 1}, 6)[None, None]
    scan = described((20, 15), fov=(200, 150), vendor="SIEMENS"), lines(kspace, **AXIAL)
    (picture,) = ask(port, FLAT, messages(*scan)).pictures
    assert np.unravel_index(picture.pixels.argmax(), (15, 20)) == (7 - 5, 10 + 3)
    assert attributes(picture)["Keep_image_geometry"] == "1"
    wanted = recon(*scan, method="zero-filled")
    run("send", "a.mrd", "--port", port, "--method", "zero-filled", "-o", "a.npy").succeeded()
    assert np.array_equal(np.load("a.npy"), wanted)


def test_int16_pixels_have_one_scale_and_whole_windows(run):
    growth = np.array([1, 3, 100])[:, None, None, None]
    scan = (
        described((20, 15)),
        lines(1e-7 * growth * signal(grid((20, 15), (200, 200)), {(0, 9): 1}, 30)),
    )
    wanted = recon(*scan, method="zero-filled")
    with serving(whole_pixels=True) as port:
        peer = ask(port, FLAT, messages(*scan))
        run(
            "send",
            "a.mrd",
            "--frames",
            "0:2",
            "--port",
            port,
            "--method",
            "zero-filled",
            "-o",
            "a.npy",
        ).succeeded()
    found = [attributes(picture) for picture in peer.pictures]
    assert peer.images().dtype == np.int16 and peer.images().min() >= 0
    assert {(each["WindowCenter"], each["WindowWidth"]) for each in found} == {("512", "1024")}
    assert distance(peer.images()[:2] * float(found[2]["KfcsScale"]), wanted[0, :2]) < 0.005
    assert distance(np.load("a.npy"), wanted[:, :2]) < 0.005
    assert len(peer.texts) == 1 and "clipped" in peer.texts[0]


def test_a_config_alone_gets_no_text(port):
    assert ask(port, text("<gadgetronStreamConfiguration/>", 2), CLOSE).texts == []


def test_a_gated_slice_comes_sorted_while_the_next_is_measured(run, port):
    first = cine([*BEATS[:2], (150, 4), *BEATS[2:]])
    first[-1].set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    scan = described(SIZE, gated=6), first + cine(BEATS, slice=1)
    wanted = recon(*scan, method="zero-filled")
    with Peer(port) as peer:
        peer.send(FLAT, messages(*scan)[:-2]).read(6).send(CLOSE).read()
    assert np.array_equal(peer.images(), wanted.reshape(12, 16, 4))
    assert [picture.field("H", 102)[0] for picture in peer.pictures] == [*range(6)] * 2
    assert len(peer.texts) == 1 and "1 of 5 heartbeats" in peer.texts[0]
    run("send", "a.mrd", "--port", port, "--method", "zero-filled", "-o", "a.npy").succeeded()
    assert np.array_equal(np.load("a.npy"), wanted)


def test_one_reference_scan_unfolds_both_sets_of_the_second_space(port):
    truth = mri_kfcs.phantom((32, 28), 2)
    full = kspace_of(mri_kfcs.simulate(truth, acceleration=1, coils=4))
    readouts = lines(np.ones((1, 4, 8, 8)))
    readouts += [
        readout(full[0, :, 8 + y], y, [REFERENCE], encoding_space_ref=1) for y in range(16)
    ]
    for number in (0, 1):
        even = full * (np.arange(32) % 2 == 0)[:, None]
        readouts += lines(even, set=number, encoding_space_ref=1)
    scan = two_spaces(described((8, 8)), described((28, 32), mode="separate")), readouts
    pictures = sorted(ask(port, messages(*scan)).pictures, key=lambda each: each.field("H", 106))
    images = np.reshape([each.pixels for each in pictures], (2, 2, 32, 28))
    assert distance(images[0], recon(*scan, preset="fast")[0]) < 1e-5
    assert distance(images[1], abs(truth.images[0])) < 0.2


def test_spokes_under_a_cartesian_header_follow_their_trajectory(port):
    k = spokes(20, 24, 0.1)
    data, points = signal(k, {(20, 0): 1}, 4), (1000 * k).astype(np.float32)
    readouts = [readout(data[None, n], n, (), points[n]) for n in range(20)]
    scan = described((24, 20), (12, 12), (120, 60), (60, 60)), readouts
    peer = ask(port, FLAT, messages(*scan))
    assert distance(peer.images(), recon(*scan, method="zero-filled")[0]) < 1e-5


LINE = np.ones((1, 8))


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (b"yardl\1\0\0\0", "MRD version 2"),
        (messages(described((8, 8)), [readout(LINE, flags=[53])]), "compressed"),
        (
            messages(described((8, 8, 2)), [readout(LINE, kspace_encode_step_2=z) for z in (0, 1)]),
            "3-D",
        ),
    ],
    ids=["version 2", "compressed", "3-D"],
)
def test_what_is_not_served_is_refused_by_name(port, request_, cause):
    assert cause in ask(port, request_).texts[-1]


@pytest.mark.parametrize(("seconds", "warnings"), [(0.045, 0), (0.06, 1)])
@pytest.mark.parametrize("ticks", [20, 0], ids=["by stamps", "by repetition time"])
def test_a_server_that_falls_behind_says_so_once(seconds, warnings, ticks):
    said, head = [], np.zeros((), HEAD)
    pace = Pace(Protocol(encoded=(8, 8), repetition_time=0.005), said.append)
    for time in range(200):
        head["acquisition_time_stamp"] = (time + 1) * ticks
        pace.measured([Readout(head, LINE)] * 10)
        pace.spent(seconds + 0.3 * (time == 100))
    assert ["falls behind" in each for each in said] == [True] * warnings


@contextlib.contextmanager
def other_server(answer):
    """It reads a whole scan, and replies with the bytes that ``answer`` makes of the readouts."""

    def converse():
        with listener.accept()[0] as connection, connection.makefile("rb") as stream:
            found = ismrmrd.ProtocolDeserializer(stream)
            stream.read(1026), wire.read_message(stream.read)
            readouts = [each for each in found.deserialize() if hasattr(each, "idx")]
            connection.sendall(answer(readouts) + CLOSE)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        thread = threading.Thread(target=converse)
        thread.start()
        yield listener.getsockname()[1]
        thread.join()


def images_at(flag, readouts):
    parts = []
    for each in readouts:
        if each.is_flag_set(flag):
            parts.append(struct.pack("<H", 1022))
            image = ismrmrd.Image.from_array(np.ones((6, 8), np.float32), acquisition=each)
            image.serialize_into(lambda part: parts.append(bytes(part)))
    return b"".join(parts)


@pytest.mark.parametrize("options", [(), ("--frames", "0")], ids=["as stored", "written anew"])
def test_send_flags_each_slices_end_and_keeps_chatter_to_itself(run, options):
    kspace = np.ones((1, 1, 6, 8))
    opened(described((8, 6)), lines(kspace) + lines(kspace, slice=1))
    with other_server(lambda scan: text("INFO     hello") + images_at(8, scan)) as port:
        done = run("send", "a.mrd", "--port", port, *options).succeeded()
    assert "Received 2 of 2" in done.out and "hello" not in str(done)


@pytest.mark.parametrize(
    ("last", "cause"), [(text("[Stream] ERROR: no memory"), "no memory"), (b"", "2 of 3 images")]
)
def test_send_fails_when_the_server_does(run, last, cause):
    opened(described((8, 6)), lines(np.ones((3, 1, 6, 8))))
    with other_server(lambda scan: images_at(8, scan) + last) as port:
        run("send", "a.mrd", "--port", port, "-o", "a.npy").refused(cause)
    assert not Path("a.npy").exists()
