"""Open napari with the widget; given --screenshot, also press its button and take a picture."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from qtpy.QtWidgets import QAbstractButton, QApplication, QLabel

PLUGIN = "napari-myopic"


def open_window() -> tuple[napari.Viewer, Any]:
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN)
    return viewer, widget


def settle(seconds: float = 0.5) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        QApplication.processEvents()
        time.sleep(0.01)


def press(widget: Any, text: str, meanwhile: Callable[[], None] = lambda: None) -> None:
    """Click a button, and wait for any work that it starts."""
    buttons = {button.text(): button for button in widget.native.findChildren(QAbstractButton)}
    buttons[text].click()
    meanwhile()
    while not buttons["Deconvolve"].isEnabled():
        settle(0.05)
    settle()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?")
    parser.add_argument("--screenshot", type=Path)
    flags = parser.parse_args()
    viewer, widget = open_window()
    if flags.image:
        viewer.open(flags.image, plugin=PLUGIN)
    else:
        viewer.open_sample(PLUGIN, "stack")
        press(widget, "Split channels")
        viewer.dims.ndisplay = 3
    if flags.screenshot is None:
        napari.run()
        return 0

    settle()
    press(widget, "Deconvolve")
    said = {
        name: widget.native.findChild(QLabel, name).text()
        for name in ("status", "details", "remarks", "warnings", "notes")
    }
    print("\n".join(filter(None, said.values())))
    if said["details"]:
        press(widget, "Side by side")
        settle()
    flags.screenshot.parent.mkdir(parents=True, exist_ok=True)
    viewer.screenshot(str(flags.screenshot), canvas_only=False, flash=False)
    print(f"Saved {flags.screenshot.resolve()}")
    viewer.close()
    return 0 if said["details"] else 1


if __name__ == "__main__":
    sys.exit(main())
