"""Holds a batch's workers at chosen scans, so that a test can act while the batch is running.

A copy of this file on the path, named ``sitecustomize``, is run by every Python that starts.
"""

import os
import sys
import time
from pathlib import Path


class Gate:
    """A scan waits while a file of its name lies in the folder."""

    def __init__(self, folder):
        self._folder = folder

    def close(self, *names):
        for name in names:
            (self._folder / f"{name}.closed").touch()

    def open(self):
        for file in [*self._folder.glob("*.closed"), *self._folder.glob("*.held")]:
            file.unlink()

    def held(self):
        """The ids of the processes that have been held since it was last opened."""
        return [int(file.stem) for file in self._folder.glob("*.held")]

    def wait(self, name):
        closed = self._folder / f"{name}.closed"
        if closed.exists():
            (self._folder / f"{os.getpid()}.held").touch()
        while closed.exists():
            time.sleep(0.01)


if __name__ == "sitecustomize" and "mri_kfcs.batch.work" in sys.orig_argv:
    from mri_kfcs.batch import work

    def run_task(task, trial, run=work.run_task):
        Gate(Path(__file__).parent).wait(Path(task.entry.path).name)
        return run(task, trial)

    work.run_task = run_task
