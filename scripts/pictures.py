"""Make the README's pictures from the phantom.

xvfb-run -s "-screen 0 1400x900x24" python scripts/pictures.py docs/images
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from qtpy.QtWidgets import QApplication

import mri_kfcs
from mri_kfcs.io.images.gif import write_gif
from mri_kfcs.io.writing import write_scan
from mri_kfcs.viewer.layers import OpenScan
from mri_kfcs.viewer.widget import ReconstructWidget
from mri_kfcs.viewer.window import open_window, settle

SYSTOLE = 8


def main(folder: Path) -> None:
    truth = mri_kfcs.phantom()
    scan = mri_kfcs.simulate(truth, acceleration=8, first_acceleration=2)
    methods = ["zero-filled", "view-sharing", "cs", "kfcs"]
    row = [*(mri_kfcs.reconstruct(scan, method=method).images for method in methods), truth.images]
    write_gif(Path("row.gif"), mri_kfcs.ImageSeries(np.concatenate(row)), [*methods, "truth"])
    with Image.open("row.gif") as moving:
        moving.seek(SYSTOLE)
        moving.convert("L").save(folder / "phantom.png", optimize=True)

    write_scan(scan, "scan.h5")
    viewer = open_window({"scan.h5": OpenScan(mri_kfcs.read("scan.h5"), mri_kfcs.ReadOptions())})
    (widget,) = (w for w in QApplication.allWidgets() if isinstance(w, ReconstructWidget))
    widget.run()
    while widget.background:
        QApplication.processEvents()
        time.sleep(0.01)
    widget.m_mode.start_drawing()
    viewer.layers["M-mode line"].add_lines([[100, 85], [122, 222]])
    viewer.layers.selection.active = widget.live.layers[""]
    viewer.dims.set_current_step(0, SYSTOLE)
    settle(viewer)
    window = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False))
    window.convert("RGB").save(folder / "viewer.png", optimize=True)
    viewer.close()


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(target)
