"""One worker process: its answers, its failures and its end."""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from mri_kfcs.processes import child
from mri_kfcs.processes.workers import Worker, WorkerEndedError
from tests.support import wait_until

_HELPER = """
import os, pathlib, sys, time
def loaded():
    print("noise on standard output", flush=True)
    return {name for name in sys.modules if name.split(".")[0] in ("mri_kfcs", "numpy")}
def hang(mark):
    try:
        pathlib.Path(mark).write_text(str(os.getpid()))
        while True:
            time.sleep(0.01)
    finally:
        os.remove(mark)
"""


@pytest.fixture
def helper(here):
    (here / "helper.py").write_text(_HELPER)
    return str(here / "helper.py")


def test_it_returns_results_raises_errors_and_tells_how_it_ended():
    with closing(Worker("os", threads=3)) as worker:
        assert worker.call("getenv", "OMP_NUM_THREADS") == "3"
        with pytest.raises(FileNotFoundError, match="nowhere"):
            worker.call("stat", "nowhere")
        worker.call("kill", worker.call("getpid"), signal.SIGINT)
        assert worker.call("getppid") == os.getpid()
        with pytest.raises(WorkerEndedError, match="ended with status 7"):
            worker.call("_exit", 7)
        assert not worker.is_alive
    with pytest.raises(WorkerEndedError):
        Worker("no_such_module").call("anything")


def test_it_loads_only_what_it_is_told_to_whatever_the_path_holds(helper, monkeypatch):
    Path("queue.py").write_text("raise SystemExit('a script among the data')")
    monkeypatch.setattr(sys, "path", ["", Path.cwd(), *sys.path])
    with closing(Worker(helper)) as worker:
        assert worker.call("loaded") == {"mri_kfcs", "mri_kfcs.cores", "mri_kfcs.processes"}


def test_at_the_time_limit_its_work_is_unwound(helper):
    with closing(Worker(helper)) as worker, pytest.raises(TimeoutError):
        worker.call("hang", "mark", time_limit=0.5)
    assert not Path("mark").exists()


def test_it_unwinds_and_ends_when_its_parent_is_killed(helper):
    program = (
        f"from mri_kfcs.processes.workers import Worker; Worker({helper!r}).call('hang', 'mark')"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as parent:
        try:
            wait_until(lambda: Path("mark").exists() and Path("mark").read_text())
            worker = psutil.Process(int(Path("mark").read_text()))
        finally:
            parent.kill()
    wait_until(lambda: not worker.is_running() or worker.status() == "zombie")
    assert not Path("mark").exists()


def test_it_leaves_standard_input_free_and_goes_when_its_pipe_closes():
    """Windows needs both: its loader waits for whoever reads that input, and it has no signals."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", child.__name__, ""], **pipes) as process:
        assert pickle.load(process.stdout) == (child.READY, None)
        if (descriptor := Path(f"/proc/{process.pid}/fd/0")).exists():
            assert str(descriptor.readlink()) == os.devnull
        process.stdin.close()
        assert process.wait() == 128 + signal.SIGTERM


def test_a_worker_that_was_spent_on_earlier_jobs_is_passed_over():
    with closing(Worker()) as worker:
        assert worker.comes_up()
        worker.kill()
        assert not worker.comes_up()
