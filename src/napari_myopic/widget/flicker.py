"""Play samples of the part that is in view, to show what is real."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QTimer

from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.sampling import samples
from napari_myopic.widget import layers
from napari_myopic.widget.controls import Dock, button
from napari_myopic.widget.request import Run, visible_region

SAMPLES = "samples"
"""The role of its layers."""
_COUNT, _MILLISECONDS = 6, 250
_START, _STOP = "What is real?", "Stop playing"


class Flicker:
    def __init__(self, dock: Dock, viewer: Any, leave_grid: Callable[[], None]) -> None:
        self._dock, self._viewer, self._leave_grid = dock, viewer, leave_grid
        self._run: Run | None = None
        self._playing: dict[Image, np.ndarray] = {}
        self._played: Run | None = None
        self._turn = 0
        self.button = button(
            _START,
            "Play other images that fit the data as well as the restoration does. Zoom in first, "
            "since each takes as long as restoring the view.",
            dock.attempt(self._toggle),
        )
        self._timer = QTimer(self.button.native)
        self._timer.setInterval(_MILLISECONDS)
        self._timer.timeout.connect(self._advance)

    def show(self, run: Run | None) -> None:
        self._run, self.button.enabled = run, run is not None and run.has_data

    def pause(self) -> None:
        self._timer.stop()

    def stop(self) -> None:
        self.pause()
        playing, self._playing, self.button.text = self._playing, {}, _START
        for layer in playing:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)

    def _toggle(self) -> None:
        if self._playing:
            self.stop()
        elif (run := self._run) is not None and run.result.origin is not None:
            self._leave_grid()
            request = run.request
            region = visible_region(request.layers[0], self._viewer)
            whole = (slice(0, len(request.layers)), *region) if request.is_stacked else region
            work = partial(samples, run.result.origin, _COUNT, 0, whole)
            self._dock.work(work, partial(self._play, run, region), request.layers)

    def _play(self, run: Run, region: Box, images: np.ndarray) -> None:
        viewer, request = self._viewer, run.request
        selection, point = list(viewer.layers.selection), viewer.dims.point
        shown = [pair for pair in enumerate(run.restored) if pair[1].visible]
        for number, restored in shown or enumerate(run.restored):
            source, own = (
                request.layers[number],
                images[:, number] if request.is_stacked else images,
            )
            corner = [span.start for span in region[: source.ndim]]
            settings = layers.placement(source, corner) | {
                "name": f"{source.name} samples",
                "metadata": {layers.ROLE: SAMPLES},
                "blending": layers.ADDING if self._playing else layers.COVERING,
                **{
                    n: getattr(restored, n) for n in ("rgb", "colormap", "gamma", "contrast_limits")
                },
            }
            self._playing[layers.show(viewer, own[0], settings)] = own
        viewer.layers.selection, viewer.dims.point = selection, point
        self._played, self.button.text = run, _STOP
        self._timer.start()
        self._dock.tell(
            "What flickers is not in the data. What stays is probably not noise, but may still "
            "come from the camera or from a wrong PSF."
        )

    def _advance(self) -> None:
        """The samples are taken away here, when napari is not itself changing its layers."""
        is_whole = all(layer in self._viewer.layers for layer in self._playing)
        if self._run is not self._played or not is_whole:
            self.stop()
        self._turn += 1
        for layer, images in self._playing.items():
            layer.data = images[self._turn % len(images)]
