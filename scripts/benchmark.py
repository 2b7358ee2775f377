"""Measure the figures of docs/benchmarks.md on any fully sampled series, as Markdown tables.

    python scripts/benchmark.py SECTION [SERIES...]

Without a series, the phantom is used. BART and SigPy are measured too where they are installed.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import mri_kfcs
from benchmarks import quality, scaling, speed
from benchmarks.common import load

SECTIONS = {
    "quality": quality.against_peers,
    "conditions": quality.conditions,
    "parts": quality.parts,
    "uncertainty": quality.uncertainty,
    "methods": quality.paper_methods,
    "speed": speed.against_peers,
    "growth": speed.growth,
    "radial": speed.radial,
    "endurance": scaling.endurance,
    "files": scaling.large_files,
    "batch": scaling.batch,
    "stream": scaling.stream,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=SECTIONS)
    parser.add_argument("series", nargs="*", help="fully sampled; the first slice of each is used")
    arguments = parser.parse_args()
    try:
        series = {Path(name).name.split(".")[0]: load(name) for name in arguments.series}
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[arguments.section](series or {"phantom": load(None)}, Path(scratch))
    except mri_kfcs.KfcsError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
