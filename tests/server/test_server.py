import contextlib
import io
import json
import re
import signal
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import Scan, reconstruct
from mri_kfcs.io.raw import wire
from mri_kfcs.io.writing import write_scan
from mri_kfcs.server import link
from mri_kfcs.server.limits import Limits
from mri_kfcs.server.listener import Server, exposure
from tests.io.saving import FORMATS, header
from tests.io.test_damage import ROUNDS, damaged
from tests.server.peer import CLOSE, Peer, acquisition, config, frame, text, waveform
from tests.support import COMMAND, distance, kspace_of, needs_program, wait_until

HEADER = header((28, 24), fov=(56, 72))
OPENING = config() + text(HEADER, 3)


@contextlib.contextmanager
def serving(save=None, whole_pixels=False, values=(), **limits):
    server = Server("127.0.0.1", 0, dict(values), Limits(**limits), save, whole_pixels)
    server.listen()
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield server.port
    finally:
        server.stop()
        thread.join()


@pytest.fixture(scope="module")
def port():
    with serving(connections=32) as port:
        yield port


@pytest.fixture(scope="module")
def kspace():
    return kspace_of(mri_kfcs.simulate(mri_kfcs.phantom((24, 28), 11), acceleration=2, coils=3))


def recon(kspace, **options):
    return abs(reconstruct(Scan.from_arrays(kspace), **{"preset": "fast", **options}).images[0])


def frames(kspace, **options):
    return [frame(each, time, **options) for time, each in enumerate(kspace)]


def parameters(**values):
    return text(json.dumps({"parameters": values}))


def assert_it_still_serves(port, kspace):
    with Peer(port) as peer:
        assert len(peer.send(OPENING, *frames(kspace[:2]), CLOSE).read().pictures) == 2


@pytest.mark.parametrize("nul", [False, True])
@pytest.mark.parametrize(
    "last", [(), (12,), (8,)], ids=["no flag", "last in phase", "last in slice"]
)
def test_images_equal_recons_and_come_while_the_scan_goes_on(port, kspace, nul, last):
    messages = frames(kspace, last=last)
    with Peer(port) as peer:
        peer.send(
            text("<config/>", 2, nul), text(HEADER, 3, nul), text("hello", nul=nul), *messages[:9]
        )
        peer.read(8 + bool(last)).send(messages[9]).read(9 + bool(last))
        peer.send(waveform([1, 2]), messages[10], CLOSE).read()
    assert peer.texts == [] and np.array_equal(peer.images(), recon(kspace))


def test_images_carry_geometry_counters_and_a_window(port, kspace):
    with Peer(port) as peer:
        picture = peer.send(OPENING, *frames(kspace[:3], index=2), CLOSE).read().pictures[2]
    assert picture.field("3f", 22) == (56, 72, 5)
    assert picture.field("12f", 36) == (1, 2, 13, 0, 1, 0, -1, 0, 0, 0, 0, 1)
    assert picture.field("3H", 98) == (2, 0, 2) and picture.field("3H", 124) == (1, 3, 1)
    meta = {
        each.findtext("name"): each.findtext("value")
        for each in ElementTree.fromstring(picture.attributes)
    }
    assert (
        0.5 < float(meta["WindowWidth"]) / picture.pixels.max() < 2 and meta["DataRole"] == "Image"
    )


def test_parameters_set_options_and_unknown_ones_get_a_hint(port, kspace):
    given = parameters(preset="best", calibration_frames="2", config="x", levles=3)
    with Peer(port) as peer:
        peer.send(OPENING, given, *frames(kspace), CLOSE).read()
    assert np.array_equal(peer.images(), recon(kspace, preset="best", calibration_frames=2))
    assert len(peer.texts) == 1 and "did you mean 'levels'" in peer.texts[0]


def test_each_slice_and_each_client_has_its_own_filter(port, kspace):
    with Peer(port) as first, Peer(port) as second:
        first.send(OPENING), second.send(OPENING)
        for time in range(11):
            first.send(frame(kspace[time], time, 0), frame(kspace[-1 - time], time, 1))
            second.send(frame(3 * kspace[time], time))
        assert np.array_equal(second.send(CLOSE).read().images(), recon(3 * kspace))
        first.send(CLOSE).read()
    slices = np.array([picture.field("H", 98)[0] for picture in first.pictures])
    assert np.array_equal(first.images()[slices == 0], recon(kspace))
    assert np.array_equal(first.images()[slices == 1], recon(kspace[::-1]))


def test_a_finished_slice_does_not_wait_for_the_scans_end(port, kspace):
    with Peer(port) as peer:
        peer.send(OPENING, *frames(kspace), *frames(kspace[:7], index=1)).read(11)
    assert np.array_equal(peer.images(), recon(kspace))


def test_a_segmented_scan_comes_whole_at_its_end(port, kspace):
    beats = [frames(kspace * (np.arange(24) // 12 == beat)[:, None]) for beat in (0, 1)]
    with Peer(port) as peer:
        peer.send(OPENING, *beats[0], *beats[1], CLOSE).read()
    assert "returns to finished frames" in peer.texts[0]
    assert np.array_equal(peer.images()[-11:], recon(kspace))


LINE = acquisition(np.ones((3, 28)), 12)
FAULTS = {
    "unknown id": (b"GET / HTTP/1.1\r\n\r\n", "message id"),
    "vast text": (struct.pack("<HI", 3, 2**32 - 1), "limit"),
    "vast readout": (LINE[:36] + b"\xff" * 6 + LINE[42:342], "limit"),
    "vast image": (struct.pack("<H198xQ", 1022, 2**63), "limit"),
    "vast array": (struct.pack("<4H2Q", 1030, 5, 1, 2, 0, 2**63), "limit"),
    "vast matrix": (text(header((28, 24), (9000, 9000)), 3) + LINE + CLOSE, "limit"),
    "vast filter": (text(header((28, 24), (4000, 4000)), 3) + LINE + CLOSE, "memory limit"),
    "no header": (config() + LINE, "before the header"),
    "bad header": (text("<a", 3), "header cannot be read"),
    "two headers": (OPENING + OPENING, "second header"),
    "EPI": (text(header((28, 24), kind="epi"), 3) + LINE, "EPI"),
    "NaN": (OPENING + acquisition(np.full((3, 28), np.nan)) + CLOSE, "NaN"),
    "coils change": (OPENING + LINE + acquisition(np.ones((2, 28))) + CLOSE, "number of coils"),
    "a path": (OPENING + parameters(maps="maps.npy"), "may not set maps"),
    "a wrong value": (OPENING + parameters(method="magic"), "choose from"),
    "late parameters": (OPENING + LINE + parameters(levels=1), "before it"),
    "cut off": (OPENING + LINE[:-5], "without a close"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_ends_its_own_connection_with_the_reason(port, kspace, fault):
    message, cause = FAULTS[fault]
    with Peer(port) as other, Peer(port) as peer:
        other.send(OPENING, frame(kspace[0], 0))
        peer.send(message).socket.shutdown(socket.SHUT_WR)
        assert peer.read().texts[-1].startswith("ERROR") and cause in peer.texts[-1]
        assert np.array_equal(other.send(CLOSE).read().images(), recon(kspace[:1]))


class Clock:
    """The links' time. It stands still unless it is running, and then moves a step each time that a
    thread reads it, so only a link that keeps polling in vain reaches its limit."""

    def __init__(self):
        self._own = threading.local()
        self._step = 0

    def monotonic(self):
        self._own.now = getattr(self._own, "now", 0) + self._step
        return self._own.now

    @contextlib.contextmanager
    def running(self):
        self._step = 0.125
        try:
            yield
        finally:
            self._step = 0


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(link, "time", Clock())
    return link.time


def test_a_client_that_stalls_is_dropped(kspace, clock):
    with serving(idle_seconds=1) as port:
        with Peer(port) as peer:
            peer.send(OPENING, LINE[:50])
            with clock.running():
                assert "no whole message" in peer.read().texts[0]
        assert_it_still_serves(port, kspace)


def test_a_client_that_vanishes_harms_nobody(port, kspace):
    with Peer(port) as peer:
        peer.send(OPENING, *frames(kspace))
        peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert_it_still_serves(port, kspace)


def flood(peer, count):
    """Small frames that make large images."""
    peer.send(text(header((28, 24), (256, 256)), 3), parameters(method="zero-filled"))
    peer.send(*(acquisition(np.ones((1, 28)), 12, time) for time in range(count)), CLOSE)


def test_a_client_that_does_not_read_is_dropped_before_images_pile_up(
    kspace, caplog, monkeypatch, clock
):
    monkeypatch.setattr(link, "MAX_UNSENT_BYTES", 1 << 20)
    caplog.set_level("INFO", "mri_kfcs")
    with serving(idle_seconds=1) as port, Peer(port) as peer:
        flood(peer, 600)
        with clock.running():
            made = wait_until(lambda: re.search(r"client 1: (\d+) images", caplog.text))
        assert "nothing was read" in caplog.text and int(made[1]) < 200
        assert_it_still_serves(port, kspace)


def test_frames_that_come_too_fast_wait_and_none_is_dropped(monkeypatch):
    monkeypatch.setattr(link, "MAX_UNSENT_BYTES", 1 << 20)
    with serving() as port, Peer(port) as peer:
        flood(peer, 300)
        assert [picture.field("H", 102)[0] for picture in peer.read().pictures] == list(range(300))


def test_a_frame_that_never_ends_meets_the_memory_limit():
    with serving(memory_bytes=1 << 20) as port, Peer(port) as peer:
        assert "memory limit" in peer.send(OPENING, LINE * 1000).read().texts[0]


def test_one_client_too_many_is_told_so(kspace):
    with serving(connections=1) as port, Peer(port) as first, Peer(port) as second:
        assert "limit of 1 connections" in second.send(OPENING).read().texts[0]
        assert len(first.send(OPENING, frame(kspace[0], 0), CLOSE).read().pictures) == 1


def test_the_parser_survives_noise(kspace):
    valid = (
        OPENING
        + waveform([1])
        + frame(kspace[0, :1, 10:13, :4], 0)
        + struct.pack("<4HQf", 1030, 5, 1, 1, 1, 0)
        + CLOSE
    )
    ends = set()
    for seed in range(100 * ROUNDS):
        stream = io.BytesIO(damaged(valid[1026 * (seed % 2) :], np.random.default_rng(seed)))

        def read(count, stream=stream):
            assert count <= 64 << 20
            if len(part := stream.read(count)) < count:
                raise wire.StreamError("ended")
            return part

        try:
            while wire.read_message(read)[0] != wire.CLOSE:
                pass
            ends.add("closed")
        except wire.StreamError as error:
            ends.add(str(error).split()[0])
    assert {"closed", "ended", "message", "a"} <= ends


def test_whole_sessions_survive_noise(port, kspace):
    valid = b"".join(frames(kspace[:3, :2, 9:15, 10:18]))
    for seed in range(2 * ROUNDS):
        rng = np.random.default_rng(seed)
        with Peer(port) as peer:
            peer.send(
                OPENING + damaged(valid, rng) if seed % 3 else damaged(OPENING[1026:] + valid, rng),
                CLOSE,
            )
            peer.socket.shutdown(socket.SHUT_WR)
            assert peer.read().pictures or peer.texts
            assert "unexpected" not in str(peer.texts), seed


def test_any_address_but_loopback_earns_a_warning():
    assert exposure("127.0.0.1") is None and exposure("::1") is None
    assert "no authentication" in exposure("0.0.0.0")


@pytest.mark.parametrize("end", [CLOSE, LINE[:9]], ids=["closed", "broken"])
def test_saving_keeps_raw_data_and_images(here, kspace, end):
    with serving(here / "kept") as port:
        with Peer(port) as peer:
            peer.send(OPENING, waveform([7, 8]), *frames(kspace), *frames(2 * kspace, index=1), end)
            peer.socket.shutdown(socket.SHUT_WR)
            peer.read()
        raw, report, images = sorted((here / "kept").iterdir())
    wanted, kept = reconstruct(mri_kfcs.read(raw), preset="fast"), mri_kfcs.read_images(images)
    assert np.array_equal(kspace_of(mri_kfcs.read(raw)), kspace)
    assert np.array_equal(
        kept.images, abs(wanted.images)
    ) and kept.geometry.frame_time == pytest.approx(0.04)
    assert distance(kept.geometry.affine, wanted.geometry.affine) < 1e-6
    report = json.loads(report.read_text())
    assert set(wanted.report) == set(report) and report["input"]["slices"] == 2
    for key in ("estimated", "misfit", "innovation", "look_ahead", "settings"):
        assert report[key] == wanted.report[key]
    with h5py.File(raw) as file:
        assert file["dataset/waveforms"][0]["data"].tolist() == [7, 8]


def test_sigterm_tells_the_client_saves_and_exits_cleanly(here, kspace):
    command = [*COMMAND, "serve", "--port", "0", "--save", "kept"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            line = next(
                line for line in server.stdout if line.startswith("Listening on 127.0.0.1:")
            )
            with Peer(int(line.split(":")[1])) as peer:
                peer.send(OPENING, *frames(kspace, last=[12])).read(11)
                server.send_signal(signal.SIGTERM)
                assert "shutting down" in peer.read().texts[0]
            assert server.wait(120) == 0 and "Traceback" not in server.stderr.read()
        finally:
            server.kill()
    assert mri_kfcs.read_images(next(Path("kept").glob("*.nii.gz"))).images.shape == (1, 11, 24, 28)


@pytest.mark.parametrize("name", ["scan.h5", "scan.dat", "scan.cfl", "radial.h5", "generated.h5"])
def test_send_gives_what_recon_gives(run, here, port, kspace, truth, name):
    if name == "radial.h5":
        write_scan(mri_kfcs.simulate(truth, pattern="radial", coils=2), name)
    elif name == "generated.h5":
        needs_program(generator := "ismrmrd_generate_cartesian_shepp_logan")
        subprocess.run(
            f"{generator} -m 32 -c 2 -a 2 -w 8 -r 2 -C -o {name}".split(),
            check=True,
            capture_output=True,
        )
    else:
        FORMATS[name][0](here / name, kspace)
    assert (
        "median"
        in run("send", name, "--port", port, "-o", "a.npy", "--preset", "best").succeeded().out
    )
    assert np.array_equal(np.load("a.npy"), abs(reconstruct(mri_kfcs.read(name)).images))


def test_send_in_real_time_and_its_refusals(run, here, port, raw, kspace):
    assert "Received 6 of 6" in run("send", raw, "--port", port, "--realtime").succeeded().out
    FORMATS["scan.cfl"][0](here / "k.cfl", kspace)
    run("send", "k.cfl", "--port", port, "--realtime").refused("k.cfl", "--frame-time")
    run("send", raw, "--port", port, "--wavelet", "bior4.4", "-o", "a.npy").refused(
        "server says", "orthogonal"
    )
    assert not Path("a.npy").exists()
    run("serve", "--port", port).refused("cannot listen")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        run("send", raw, "--port", closed.getsockname()[1]).refused("no server answers")


def test_nothing_is_compiled_once_it_listens(raw):
    program = """
import threading
from numba.core import dispatcher
import mri_kfcs
from mri_kfcs.server import client, limits, listener, replay
server = listener.Server("127.0.0.1", 0, {"live": True}, limits.Limits())
server.listen()
dispatcher.Dispatcher.compile = None
threading.Thread(target=server.run, daemon=True).start()
scan = replay.open_replay("scan.h5", mri_kfcs.ReadOptions(), False)
client.play(scan, (server.host, server.port), lambda *image: None)
server.stop()
for options in ({"smooth": True}, {"preset": "fast"}, {"method": "cs"}):
    mri_kfcs.reconstruct(mri_kfcs.read("scan.h5"), **options)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
