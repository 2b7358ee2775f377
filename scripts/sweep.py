"""Sweep methods and accelerations over fully sampled series, into a table and a plot.

    python scripts/sweep.py SERIES... -o FOLDER [--methods kfcs cs] [--accelerations 4 8 12]

Writes sweep.csv, with a row for each series, method and acceleration, and sweep.png, the mean error
against acceleration.
"""

import argparse
import csv
import itertools
import statistics
import sys
from pathlib import Path

from matplotlib.figure import Figure

import mri_kfcs


def sweep(arguments: argparse.Namespace) -> list[dict]:
    rows = []
    for file in arguments.series:
        truth = mri_kfcs.read_images(file)
        for acceleration, method in itertools.product(arguments.accelerations, arguments.methods):
            scan = mri_kfcs.simulate(truth, acceleration=acceleration, coils=arguments.coils)
            cine = mri_kfcs.reconstruct(scan, method=method)
            figures = mri_kfcs.compare(cine, truth, skip=arguments.skip).overall
            # An absolute path cannot be taken for a formula by a spreadsheet.
            rows.append(
                {
                    "series": file.absolute(),
                    "method": method,
                    "acceleration": acceleration,
                    **figures,
                }
            )
            print(f"{file.name}  {method:13} {acceleration:4g}x  {figures['ser_db']:5.1f} dB")
    return rows


def plot(rows: list[dict], arguments: argparse.Namespace) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for method in arguments.methods:
        errors = [
            statistics.mean(
                r["nmse"] for r in rows if (r["method"], r["acceleration"]) == (method, a)
            )
            for a in arguments.accelerations
        ]
        axes.semilogy(arguments.accelerations, errors, "o-", label=method)
    axes.set(xlabel="acceleration", ylabel="NMSE")
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("series", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--methods", nargs="+", default=["kfcs", "cs", "view-sharing"])
    parser.add_argument("--accelerations", type=float, nargs="+", default=[2, 4, 8, 12])
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--skip", type=int, default=5, help="first frames left out of the figures")
    arguments = parser.parse_args()
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        rows = sweep(arguments)
        with (arguments.output / "sweep.csv").open("w", newline="", encoding="utf-8") as stream:
            table = csv.DictWriter(stream, rows[0])
            table.writeheader()
            table.writerows(rows)
        plot(rows, arguments).savefig(arguments.output / "sweep.png", dpi=120)
    except (mri_kfcs.KfcsError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
