"""Take the manual's pictures: `xvfb-run -s "-screen 0 1600x1000x24" python THIS FOLDER`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from demo import PLUGIN, open_window, press, settle
from qtpy.QtWidgets import QComboBox, QTableView

from napari_myopic import WidefieldPSF, samples
from napari_myopic.widget.dock import Scroller

SPACING = 0.2, 0.07, 0.07


def bead_slide() -> np.ndarray:
    rng, scene = np.random.default_rng(0), np.zeros((55, 340, 340))
    scene[27, *rng.integers(20, 320, (2, 30))] = rng.uniform(0.6, 1, 30)
    psf = WidefieldPSF(1.3, 0.52, 1.52, 0.03, 0.06, 0.1, haze_depth=5)
    return samples.photograph(scene, samples.kernel_of_psf(psf, SPACING, (25, 41, 41)), 400, rng)[1]


def choose(widget: Any, text: str) -> None:
    for choice in widget.native.findChildren(QComboBox):
        choice.setCurrentText(text)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    viewer, widget = open_window()

    def shoot(name: str) -> None:
        settle()
        viewer.screenshot(str(folder / f"{name}.png"), canvas_only=False, flash=False)

    def shoot_the_draft() -> None:
        while not viewer.layers[-1].name.startswith("draft"):
            settle(0.05)
        shoot("draft")

    viewer.open_sample(PLUGIN, "cells")
    settle()
    press(widget, "Deconvolve")
    shoot("result")
    press(widget, "Compare")
    press(widget, "Draw a line profile")
    viewer.layers["line profile"].add_lines(np.array([[150, 120], [190, 170]]))
    shoot("profile")
    press(widget, "Compare")
    press(widget, "For specialists")
    choose(widget, "Spectra")
    press(widget, "Add a residual layer")
    bar = widget.native.findChild(Scroller).verticalScrollBar()
    bar.setValue(bar.maximum())
    shoot("judge")

    viewer.close()
    viewer, widget = open_window()
    viewer.open_sample(PLUGIN, "stack")
    settle()
    press(widget, "Split channels")
    press(widget, "Restore: optics and region")
    shoot("microscope")
    press(widget, "Restore: optics and region")
    press(widget, "Deconvolve", meanwhile=shoot_the_draft)
    press(widget, "Export")
    shoot("stack")

    viewer.close()
    viewer, widget = open_window()
    viewer.open_sample(PLUGIN, "spots")
    viewer.layers.selection = [viewer.layers[f"spots {name}"] for name in ("green", "magenta")]
    press(widget, "Deconvolve")
    press(widget, "Measure objects")
    press(widget, "Measure")
    press(widget, "Restore with one fit")
    table = widget.native.findChild(QTableView, "measurements")
    table.setSelectionMode(QTableView.SelectionMode.MultiSelection)
    for row in (3, 2):
        table.selectRow(row)
    table.clicked.emit(table.model().index(2, 0))
    viewer.fit_to_view()
    shoot("measure")
    viewer.layers.remove("spot centres")
    press(widget, "Find spots")
    shoot("spots")

    viewer.close()
    viewer, widget = open_window()
    viewer.add_image(bead_slide(), name="slide", scale=SPACING, units="µm")
    choose(widget, "Beads")
    press(widget, "Measure PSF")
    shoot("beads")
    viewer.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
