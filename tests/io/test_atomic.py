"""What killed runs left half written is cleared away, and nothing else is."""

import contextlib
import subprocess
import sys
from pathlib import Path

import pytest

import mri_kfcs
from mri_kfcs.io import atomic
from tests.io.saving import header
from tests.server.peer import CLOSE, Peer, config, frame, text
from tests.support import COMMAND, noise, wait_until

pytestmark = pytest.mark.usefixtures("here")
_WRITER = """
import sys
from pathlib import Path
from mri_kfcs.io import atomic
{before}
with atomic.staged() as stage:
    stage(Path(sys.argv[1])).write_text("work")
    print("writing", flush=True)
    sys.stdin.read()
"""


@contextlib.contextmanager
def writing(output, before=""):
    """Give a process that is in the middle of writing. It finishes when the block ends."""
    command = [sys.executable, "-c", _WRITER.format(before=before), output]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"writing"
        yield process


def unfinished():
    return sorted(path.name for path in Path().glob(".mri-kfcs-partial*/[!.]*"))


def test_a_killed_writers_folder_goes_and_living_ones_finish():
    with writing("living.nii"), atomic.staged() as stage:
        stage(Path("own.nii")).write_text("work")
        with writing("killed.nii") as writer:
            writer.kill()
        assert unfinished() == ["killed.nii", "living.nii", "own.nii"]
        atomic.check_destinations([Path("next.nii")])
        assert unfinished() == ["living.nii", "own.nii"]
    left = {path.name: path.read_text() for path in Path().iterdir()}
    assert left == {"living.nii": "work", "own.nii": "work"}


@pytest.mark.parametrize(
    "before",
    ["atomic._this_machine = lambda: b'elsewhere'", "sys.modules['fcntl'] = None"],
    ids=["another machine", "no locks"],
)
def test_a_free_lock_proves_nothing_about(before):
    with writing("a.nii", before) as writer:
        writer.kill()
    atomic.check_destinations([Path("a.nii")])
    assert unfinished() == ["a.nii"]


def test_older_releases_and_this_one_leave_each_others_folders_alone():
    old = Path(".mri-kfcs-partial-abcdefgh")
    old.mkdir()
    (old / "a.nii").touch()
    atomic.check_destinations([Path("a.nii")])
    assert unfinished() == ["a.nii"]
    with atomic.staged() as stage:
        stage(Path("b.nii")).touch()
        assert list(Path().glob(".mri-kfcs-partial-*")) == [old]  # What their batch deletes.


@pytest.mark.parametrize("killed", [False, True], ids=["living", "killed"])
def test_a_batch_leaves_a_servers_recording_alone(run, raw, killed):
    command = [*COMMAND, "serve", "--port", "0", "--save", "out", "--method", "zero-filled"]
    kspace = noise(0, 3, 2, 24, 28)
    frames = [frame(each, time) for time, each in enumerate(kspace)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            line = next(line for line in server.stdout if line.startswith("Listening on"))
            with Peer(int(line.split(":")[1])) as peer:
                peer.send(config(), text(header((28, 24)), 3), *frames)
                wait_until(lambda: list(Path("out").glob(".*/*.h5")))
                (recording,) = Path("out").glob(".*/*.h5")
                if killed:
                    server.kill()
                    server.wait()
                run("batch", raw, "-o", "out", "--method", "zero-filled").succeeded()
                assert recording.exists()
                if not killed:
                    peer.send(CLOSE).read()
                    wait_until(Path("out", recording.name).exists)
                    assert mri_kfcs.read(Path("out", recording.name)).frames == 3
        finally:
            server.kill()
