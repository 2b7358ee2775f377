"""`serve --live`. Its clock stands still, and a client that reads each image draws no merging."""

import contextlib
import io
import json
import socket
import struct
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.calibration import calibrate
from mri_kfcs.errors import InputError
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.protocol import parse_header
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.pipeline.series import SeriesReconstructor
from mri_kfcs.server import live
from mri_kfcs.server.intake import Intake
from mri_kfcs.server.link import Outbox
from tests.io.raw.scanner import AXIAL, REFERENCE, REVERSED, described, messages
from tests.io.saving import FORMATS, readout
from tests.io.test_damage import ROUNDS, damaged
from tests.server.peer import CLOSE, Peer, frame
from tests.server.test_scanners import attributes
from tests.server.test_server import OPENING, frames, parameters, recon, serving
from tests.support import distance, kspace_of, noise, ser, wait_until

LIVE = OPENING + parameters(live=True, calibration_frames=4)
LAST = (12,)


@pytest.fixture(autouse=True)
def still_clock(monkeypatch):
    monkeypatch.setattr(live, "perf_counter", lambda: 0.0)
    monkeypatch.setattr(live, "_DECODING_SECONDS", 0)


@pytest.fixture
def prompt(monkeypatch):
    """Calibration that is done before the next frame."""

    def submit(_, work, /, *args):
        (future := Future()).set_result(work(*args))
        return future

    monkeypatch.setattr(live.Background, "submit", submit)


@pytest.fixture(scope="module")
def port():
    with serving(connections=32) as port:
        yield port


@pytest.fixture(scope="module")
def kspace():
    scan = mri_kfcs.simulate(mri_kfcs.phantom((24, 28), 12), acceleration=2, coils=3)
    return kspace_of(scan)


def in_step(peer, *frames):
    """Send each frame only when the one before has its image."""
    for each in frames:
        peer.send(each).read(len(peer.pictures) + 1)
    return peer


def marks(peer, name):
    return [int(attributes(picture)[f"Kfcs{name}"]) for picture in peer.pictures]


def phases(peer):
    return [picture.field("H", 102)[0] for picture in peer.pictures]


@contextlib.contextmanager
def stalled(monkeypatch, owner, name):
    """Calls of ``owner.name`` wait for the block's end. Gives an event for the first."""
    called, go = threading.Event(), threading.Event()
    original = getattr(owner, name)

    def wait(*args, **options):
        called.set()
        assert go.wait(180)
        return original(*args, **options)

    monkeypatch.setattr(owner, name, wait)
    try:
        yield called
    finally:
        go.set()


def burst(monkeypatch, peer, frames):
    """Send frames of which all but the first come while that is being filtered."""
    taken = []
    complete = live.LiveScan.complete
    with monkeypatch.context() as patch, stalled(patch, SeriesReconstructor, "push") as called:
        patch.setattr(live.LiveScan, "complete", lambda *args: taken.append(complete(*args)))
        peer.send(frames[0])
        assert called.wait(180)
        peer.send(*frames[1:])
        wait_until(lambda: len(taken) == len(frames))
    return peer.read(len(peer.pictures) + 2)


def test_every_frame_gets_its_image_at_once_and_the_first_are_provisional(port, kspace, prompt):
    with Peer(port) as peer:
        in_step(peer.send(LIVE), *frames(kspace, last=LAST)).send(CLOSE).read()
    assert phases(peer) == [*range(12)] and peer.texts == []
    assert marks(peer, "Provisional") == [1] * 4 + [0] * 8
    assert marks(peer, "Frames") == [1] * 12 and marks(peer, "Hurried") == [0] * 12
    wanted = recon(kspace, calibration_frames=4)
    assert ser(peer.images()[0], wanted[0]) > 8 and ser(peer.images()[6:], wanted[6:]) > 22
    assert len({attributes(picture)["WindowWidth"] for picture in peer.pictures[4:]}) == 1


def test_images_come_while_calibration_is_stuck(port, kspace, monkeypatch):
    with Peer(port) as peer:
        with stalled(monkeypatch, calibrate, "calibrate"):
            in_step(peer.send(LIVE), *frames(kspace, last=LAST))
        peer.send(CLOSE).read()
    assert marks(peer, "Provisional") == [1] * 12 and peer.texts == []


def test_each_slice_settles_alone_and_one_that_moves_starts_again(port, kspace, prompt):
    here, there = (struct.pack("<3f", 1, 2, z) for z in (8, 58))
    with Peer(port) as peer:
        peer.send(LIVE)
        for time, own in enumerate(kspace):
            second = frame(3 * own, time, 1, LAST)
            if time >= 6:
                second = frame(3 * own[:, :, ::-1], time, 1, LAST).replace(here, there)
            in_step(peer, frame(own, time, 0, LAST), second)
        peer.send(CLOSE).read()
    assert marks(peer, "Provisional")[::2] == [1] * 4 + [0] * 8
    assert marks(peer, "Provisional")[1::2] == ([1] * 4 + [0] * 2) * 2
    assert peer.pictures[-1].field("3f", 36) == (1, 2, 58) and peer.texts == []
    assert ser(peer.images()[-2], recon(kspace)[-1]) > 20
    assert ser(peer.images()[-1], recon(3 * kspace[..., ::-1])[-1]) > 20


def test_frames_that_pile_up_share_an_image_which_is_said_once_and_all_are_saved(
    here, kspace, prompt, monkeypatch
):
    long = np.concatenate([kspace, kspace[::-1], kspace])
    sent = frames(long, last=LAST)
    with serving(here / "kept") as port, Peer(port) as peer:
        in_step(peer.send(LIVE), *sent[:6])
        burst(monkeypatch, burst(monkeypatch, peer, sent[6:10]), sent[10:35])
        in_step(peer, sent[35]).send(CLOSE).read()
    assert phases(peer) == [*range(7), 9, 10, 34, 35]
    assert marks(peer, "Frames") == [1] * 7 + [3, 1, 24, 1]
    assert len(peer.texts) == 1 and "share an image" in peer.texts[0]
    assert ser(peer.images()[-2], recon(kspace)[10]) > 18
    raw, report, images = sorted((here / "kept").iterdir())
    assert np.array_equal(kspace_of(mri_kfcs.read(raw)), long)
    shown = peer.images().repeat(marks(peer, "Frames"), axis=0)
    assert np.array_equal(mri_kfcs.read_images(images).images[0], shown)
    report = json.loads(report.read_text())
    assert [each["frame"] for each in report["provisional_frames"]] == [0, 1, 2, 3]
    assert len(report["misfit"]) == 36 and report["causal"] and "share an" in report["warnings"][0]


def test_a_slow_filter_is_hurried_and_says_so_once(port, kspace, prompt, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    push = SeriesReconstructor.push

    def slow(*args):
        clock.now += 3
        return push(*args)

    monkeypatch.setattr(live, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(SeriesReconstructor, "push", slow)
    with Peer(port) as peer:
        peer.send(LIVE)
        for time, each in enumerate(frames(kspace, last=LAST)):
            clock.now = time
            in_step(peer, each)
        peer.send(CLOSE).read()
    assert marks(peer, "Hurried") == [0] * 2 + [1] * 10
    assert len(peer.texts) == 1 and "less work" in peer.texts[0]


def test_a_live_image_is_not_queued_behind_one_that_has_not_left():
    """The first message leaves only once this thread waits for it, or else too late."""
    order = []
    go = threading.Event()
    link = SimpleNamespace(send=lambda message, _: go.wait(180) and order.append(message))
    outbox = Outbox(link, lambda: None)
    wait, putting = outbox._changed.wait, threading.current_thread()

    def noticed(timeout):
        if threading.current_thread() is putting:
            go.set()
        return wait(timeout)

    outbox._changed.wait = noticed
    outbox.put(b"first")
    outbox.put(b"second", alone=True)
    has_left = list(order)
    go.set()
    outbox.close()
    assert has_left[:1] == [b"first"] and order == [b"first", b"second"]


def test_the_servers_flag_is_a_default_that_a_client_may_undo(kspace):
    with serving(values={"live": True}) as port, Peer(port) as first, Peer(port) as second:
        in_step(first.send(OPENING), frame(kspace[0], 0, last=LAST))
        second.send(OPENING, parameters(live="no"), *frames(kspace), CLOSE).read()
    assert marks(first, "Provisional") == [1]
    assert np.array_equal(second.images(), recon(kspace))
    assert "KfcsProvisional" not in attributes(second.pictures[0])


def test_what_waits_for_later_frames_is_refused(run, port):
    run("serve", "--live", "--smooth", "--port", 0).refused("--smooth", "--live")
    with Peer(port) as peer:
        assert "later frames" in peer.send(LIVE, parameters(smooth=True)).read().texts[0]
    with Peer(port) as peer:
        assert "all frames" in peer.send(LIVE, parameters(method="temporal-tv")).read().texts[0]


def test_send_fills_in_shared_frames_and_says_what_its_file_holds(
    run, here, port, kspace, monkeypatch
):
    # Nothing is filtered before the scan's end, so all frames share one image.
    ended = threading.Event()
    drain, filtering = live.LiveScan.drain, live.LiveScan._filter
    monkeypatch.setattr(live.LiveScan, "drain", lambda own: (ended.set(), drain(own)))
    monkeypatch.setattr(live.LiveScan, "_filter", lambda own: (ended.wait(180), filtering(own)))
    FORMATS["scan.h5"][0](here / "scan.h5", kspace)
    done = run("send", "scan.h5", "--live", "--port", port, "-o", "a.npy").succeeded()
    assert "of 12 live frames, 12 are provisional, 12 share an image" in done.err
    images = np.load("a.npy")[0]
    assert (images == images[-1]).all() and ser(images[-1], recon(kspace)[-1]) > 15


def test_a_segmented_slice_comes_whole_and_another_keeps_its_last_frame(port, kspace):
    beats = [frames(kspace * (np.arange(24) // 12 == beat)[:, None]) for beat in (0, 1)]
    with Peer(port) as peer:
        peer.send(LIVE, *beats[0], *beats[1], frame(kspace[0], 0, 1), CLOSE).read()
    assert np.array_equal(peer.images()[-13:-1], recon(kspace, calibration_frames=4))
    assert peer.pictures[-1].field("H", 98) == (1,)


@pytest.mark.parametrize("count", [3, 12], ids=["ends first", "settles"])
def test_a_scan_with_nothing_to_calibrate_from_is_still_named(port, prompt, count):
    full = kspace_of(mri_kfcs.simulate(mri_kfcs.phantom((24, 28), count), acceleration=1, coils=3))
    with Peer(port) as peer:
        in_step(peer.send(LIVE), *frames(full * (np.arange(24) % 2)[:, None], last=LAST))
        peer.send(CLOSE).read()
    assert sum("nothing to calibrate" in text for text in peer.texts) == 1


def own_threads():
    return {each for each in threading.enumerate() if each.name.startswith(("live", "calibration"))}


@pytest.mark.parametrize("end", [True, False], ids=["at the close", "during the scan"])
def test_an_error_in_the_background_ends_the_scan_with_its_reason(port, kspace, monkeypatch, end):
    def fail(*_, **__):
        raise InputError("the coils are odd")

    monkeypatch.setattr(calibrate, "calibrate", fail)
    with Peer(port) as peer:
        in_step(peer.send(LIVE), *frames(kspace[:2], last=LAST))
        if end:
            peer.send(CLOSE).read()
        else:
            with pytest.raises(AssertionError, match="coils are odd"):  # The close came instead.
                for time in range(2, 60_000):
                    in_step(peer, frame(kspace[0], time, last=LAST))
    assert peer.texts == ["ERROR: the coils are odd"] and not own_threads()


def test_a_client_that_vanishes_leaves_its_scan_saved_and_no_thread(here, kspace):
    with serving(here / "kept") as port:
        with Peer(port) as peer:
            in_step(peer.send(LIVE), *frames(kspace, last=LAST))
            peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        [images] = wait_until(lambda: list((here / "kept").glob("[0-9]*.nii.gz")))
        assert not own_threads()
        with Peer(port) as other:
            assert other.send(LIVE, frame(kspace[0], 0), CLOSE).read().pictures
    assert np.array_equal(mri_kfcs.read_images(images).images[0], peer.images())
    assert np.array_equal(kspace_of(mri_kfcs.read(min((here / "kept").iterdir()))), kspace)


def test_live_sessions_survive_noise(port, kspace):
    valid = b"".join(frames(kspace[:5, :2, 9:15, 10:18]))
    for seed in range(2 * ROUNDS):
        with Peer(port) as peer:
            peer.send(LIVE, damaged(valid, np.random.default_rng(seed)), CLOSE)
            peer.socket.shutdown(socket.SHUT_WR)
            assert peer.read().pictures or peer.texts
            assert "unexpected" not in str(peer.texts), seed


def received(document, made):
    """The framing of these readouts, and them as the server has them."""
    stream = io.BytesIO(messages(document, made))
    protocol = parse_header("a", wire.read_message(stream.read)[1])
    readouts = [wire.read_message(stream.read)[1] for _ in made]
    own = [each for each in readouts if not sorting.has_flag(each.head, REFERENCE)]
    return Framing.fit("a", protocol, sorting.heads_of(own), own, ReadOptions(), print), readouts


@pytest.mark.parametrize("early", [0, 3, 6], ids=["none", "some", "all"])
@pytest.mark.parametrize("samples", [32, 24], ids=["whole echo", "asymmetric echo"])
def test_readouts_that_were_decoded_as_they_came_make_the_same_frame(samples, early):
    data = noise(1, 14, 3, samples)
    made = [
        readout(data[n], y, [REVERSED] * (y == 7 and samples == 32), center_sample=samples - 16)
        for n, y in enumerate((1, 4, 6, 6, 7, 11))
    ]
    made += [readout(data[6 + n], 2 + n, [REFERENCE], center_sample=samples - 16) for n in range(8)]
    framing, readouts = received(described((32, 12), (16, 12), (200, 100), (100, 100)), made)
    wanted = framing.partitions(readouts, ())(0)
    mix = noise(2, 2, 3)
    intake = Intake(framing, ())
    for each in readouts[:early]:
        intake.add(each)
        intake.decode(mix)
    came = intake.complete(readouts)
    assert len(came.decoded) == early
    assert distance(came.mixed(mix).kspace, np.tensordot(mix, wanted.kspace, 1)) < 1e-5
    raw = came.raw()
    assert distance(raw.kspace, wanted.kspace) < 1e-5 and np.array_equal(raw.mask, wanted.mask)
    assert raw.averages == pytest.approx(wanted.averages, rel=0.02)
    assert np.array_equal(raw.calibration.kspace, wanted.calibration.kspace)


@pytest.mark.parametrize(
    ("change", "new"),
    [
        ({"position": (3, 0, 4)}, False),
        ({"position": (0, 0, 30)}, True),
        ({"read_dir": (0.998, 0, 0.06), "slice_dir": (-0.06, 0, 0.998)}, False),
        ({"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0)}, True),
    ],
)
def test_only_a_large_move_is_a_new_plane(change, new):
    made = [readout(np.ones((1, 8)), 4, **AXIAL | each) for each in ({}, change, change)]
    framing, readouts = received(described((8, 8)), made)
    intake = Intake(framing, ())
    assert [intake.complete([each]).new_plane for each in readouts] == [False, new, False]
