"""Reconstruct every scan in a folder through the Python interface, and print a line for each.

    python scripts/reconstruct_dataset.py FOLDER OUTPUT [--pattern "*.h5"] [--preset fast]

A starting point for a study's own processing. `mri-kfcs batch` also resumes and runs in parallel.
"""

import argparse
import statistics
import sys
from pathlib import Path

import mri_kfcs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--pattern", default="*.h5")
    parser.add_argument("--preset", default="best")
    arguments = parser.parse_args()
    files, failures = sorted(arguments.folder.rglob(arguments.pattern)), 0
    if not files:
        sys.exit(f"error: {arguments.folder}: no file matches {arguments.pattern}; check both")
    for file in files:
        output = arguments.output / f"{file.relative_to(arguments.folder)}.nii.gz"
        try:
            cine = mri_kfcs.reconstruct(mri_kfcs.read(file), preset=arguments.preset)
            output.parent.mkdir(parents=True, exist_ok=True)
            mri_kfcs.write(cine, output)
        except (mri_kfcs.KfcsError, OSError) as error:
            failures += 1
            print(f"error: {error}", file=sys.stderr)
        else:
            print(
                f"{output}: {1000 * statistics.median(cine.report['frame_seconds']):.0f} ms a frame"
            )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
