"""Take the walk-through's pictures: `xvfb-run -s "-screen 0 1600x1000x24" python THIS FOLDER`."""

import sys
from pathlib import Path

import numpy as np
from demo import PLUGIN, open_window, press, settle


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    viewer, widget = open_window()

    def shoot(name: str) -> None:
        settle()
        viewer.screenshot(str(folder / f"{name}.png"), canvas_only=False, flash=False)

    viewer.open_sample(PLUGIN, "cells")
    settle()
    press(widget, "Deconvolve")
    shoot("result")
    press(widget, "Compare")
    press(widget, "Draw a line profile")
    viewer.layers["line profile"].add_lines(np.array([[150, 120], [190, 170]]))
    shoot("profile")
    press(widget, "Compare")
    press(widget, "Judge")
    press(widget, "Add a residual layer")
    shoot("judge")
    press(widget, "Judge")

    viewer.close()
    viewer, widget = open_window()
    viewer.theme = "light"
    viewer.open_sample(PLUGIN, "stack")
    settle()
    press(widget, "Axes and microscope")
    shoot("microscope")
    press(widget, "Axes and microscope")
    press(widget, "Deconvolve")
    press(widget, "Reuse and save")
    shoot("stack")
    viewer.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
