"""Seconds from a press of Deconvolve to the draft and the result. Needs a screen, or xvfb-run."""

import time
from collections.abc import Callable

import napari
import numpy as np
from common import hardware, print_table
from qtpy.QtWidgets import QAbstractButton, QApplication
from speed import image_of

from napari_myopic.pipeline.warming import warm_up

CASES = ((1, (32, 256, 256)), (2, (32, 256, 256)), (1, (64, 512, 512)), (1, (2048, 2048)))
"""Channels, and their shape."""


def seconds_until(is_there: Callable[[], bool], start: float) -> str:
    while not is_there():
        QApplication.processEvents()
        time.sleep(0.01)
    QApplication.processEvents()  # So that it is drawn.
    return f"{time.perf_counter() - start:.1f} s"


def row(channels: int, shape: tuple[int, ...]) -> list[str]:
    viewer = napari.Viewer()
    _, dock = viewer.window.add_plugin_dock_widget("napari-myopic")
    image, labels = image_of(shape), tuple("zyx"[-len(shape) :])
    layers = [viewer.add_image(np.flip(image, n), axis_labels=labels) for n in range(channels)]
    viewer.layers.selection = layers
    seconds_until(lambda: not warm_up().is_alive(), 0)
    button = next(b for b in dock.native.findChildren(QAbstractButton) if b.text() == "Deconvolve")
    start = time.perf_counter()
    button.click()
    first = seconds_until(lambda: len(viewer.layers) > channels, start)
    whole = seconds_until(button.isEnabled, start)
    viewer.close()
    return [" x ".join(map(str, shape)), str(channels), first, whole]


if __name__ == "__main__":
    print(hardware())
    print_table(["image", "channels", "the draft", "the result"], (row(*case) for case in CASES))
