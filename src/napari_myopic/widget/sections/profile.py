"""The Compare section: data and restoration along a line, and samples that show what is real."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Shapes
from qtpy.QtCore import QTimer
from scipy import ndimage

from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.tiles import samples
from napari_myopic.widget.layers.placing import (
    ADDING,
    COVERING,
    ROLE,
    SAMPLES,
    placement,
    shapes_on,
    show_layer,
    visible_region,
)
from napari_myopic.widget.layers.regions import Grid
from napari_myopic.widget.sections.controls import (
    Plot,
    Section,
    in_a_row,
    show_text,
    text_label,
)
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session


class ProfileSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._lines: Shapes | None = None
        self._flicker, self._hint = Flicker(session), text_label()
        tip = "Drag across a structure to plot the intensity along the line."
        self._button = self.button("Draw a line profile", tip, self._start_line)
        self.plot = Plot(
            session, "The true intensity should lie in the shaded band 95 times in 100."
        )
        self.rows = [in_a_row(self._button, self._flicker.toggle), self._hint, self.plot]
        self.follow(self._draw, "run")
        session.listen(self.viewer.layers.events.removed, self._draw)

    def _start_line(self) -> None:
        if (run := self.model.run) is None:
            return
        self.session.view_needed.emit()
        lines = shapes_on(self.viewer, run.request.layers[0], "line", "line profile", "#e69f00")
        if lines is not self._lines:
            self.session.listen(lines.events.data, self._draw)
            self.session.listen(lines.events.set_data, self._draw)
        self._lines, lines.mode = lines, "add_line"
        self._draw()

    def _draw(self, _: Any = None) -> None:
        run, lines, drawn, hint = self.model.run_with_data, self._lines, [], ""
        self._button.enabled = self._flicker.toggle.enabled = run is not None
        if run and lines and lines in self.viewer.layers and lines.ndim == run.restored[0].ndim:
            shapes = zip(lines.data, lines.shape_type, strict=True)
            drawn = [ends for ends, kind in shapes if kind == "line" and np.ptp(ends, 0).any()]
            hint = "" if drawn else "Drag across a structure in the image."
        show_text(self._hint, hint)
        if run is None or lines is None or not drawn:
            self.plot.hide()
            return
        from napari_myopic.plots.posterior import draw_profiles

        names = run.request.channel_names if run.request.is_stacked else [""]
        each = [Grid.of_result(run, n).places_of(lines, drawn[-1]) for n in range(len(names))]
        curves = [_curves(run, number, ends) for number, ends in enumerate(each)]
        length, unit = _length(run, each[0][1] - each[0][0])
        height = 80 + 110 * len(names)
        self.plot.draw(lambda figure: draw_profiles(figure, length, unit, curves, names), height)


def _curves(run: Run, number: int, ends: np.ndarray) -> list[np.ndarray]:
    """The data, the restoration and the std of one layer, between two points in pixels."""
    request, ndim = run.request, ends.shape[1]
    count = int(np.clip(2 * np.linalg.norm(ends[1] - ends[0]), 2, 4000)) + 1
    points = np.linspace(ends[0], ends[1], count)
    corner = np.array(request.corner or 0)

    def along(whole: Any, places: np.ndarray) -> np.ndarray:
        array = request.part(whole, number)
        last = np.array(array.shape[:ndim]) - 1
        low = np.clip(np.floor(places.min(axis=0)), 0, last).astype(int)
        high = np.clip(np.ceil(places.max(axis=0)), 0, last).astype(int)
        part = np.asarray(array[tuple(map(slice, low, high + 1))], float)
        part = part[..., :3].mean(axis=-1) if request.layers[0].rgb else part
        values = ndimage.map_coordinates(part, (places - low).T, order=1, mode="nearest")
        return np.where(((places < -0.5) | (places > last + 0.5)).any(axis=1), np.nan, values)

    results = (along(array, points - corner) for array in (run.result.image, run.result.std))
    return [along(request.data, points), *results]


def _length(run: Run, step: np.ndarray) -> tuple[float, str]:
    moving = (axis for axis, moves in zip(run.request.layer_axes, step, strict=False) if moves)
    sizes = [run.request.about.sizes.get(axis) for axis in moving]
    if all(sizes):
        return float(np.linalg.norm(step[step != 0] * np.array(sizes, float))), "µm"
    return float(np.linalg.norm(step)), "px"


_COUNT, _MILLISECONDS = 6, 250
_START, _STOP = "What is real?", "Stop playing"


class Flicker(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._playing: dict[Image, np.ndarray] = {}
        self._played: Run | None = None
        self._turn = 0
        self.toggle = self.button(
            _START,
            "Play other images that fit the data as well as the restoration does. Zoom in first, "
            "since each takes as long as restoring the view.",
            self._toggle,
        )
        self._timer = QTimer(self.toggle.native)
        self._timer.setInterval(_MILLISECONDS)
        self._timer.timeout.connect(self._advance)
        session.closed.connect(lambda: self._timer.stop())

    def stop(self) -> None:
        self._timer.stop()
        playing, self._playing, self.toggle.text = self._playing, {}, _START
        for layer in playing:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def _toggle(self) -> None:
        if self._playing:
            self.stop()
        elif (run := self.model.run) is not None and run.result.origin is not None:
            self.session.view_needed.emit()
            request = run.request
            region = visible_region(request.layers[0], self.viewer)
            whole = replace(request, region=region).box
            work = partial(samples, run.result.origin, _COUNT, 0, whole)
            self.session.work(work, partial(self._play, run, region), request.layers)

    def _play(self, run: Run, region: Box, images: np.ndarray) -> None:
        viewer, request = self.viewer, run.request
        selection, point = list(viewer.layers.selection), viewer.dims.point
        for number in run.shown_channels:
            source = request.layers[number]
            own = images[:, number] if request.is_stacked else images
            copied = "rgb", "colormap", "gamma", "contrast_limits"
            settings = placement(source, replace(request, region=region).corner) | {
                "name": f"{source.name} samples",
                "metadata": {ROLE: SAMPLES},
                "blending": ADDING if self._playing else COVERING,
                **{name: getattr(run.restored[number], name) for name in copied},
            }
            self._playing[show_layer(viewer, own[0], settings)] = own
        viewer.layers.selection, viewer.dims.point = selection, point
        self._played, self.toggle.text = run, _STOP
        self._timer.start()
        self.session.tell(
            "What flickers is not in the data. What stays is probably not noise, but may still "
            "come from the camera or from a wrong PSF."
        )

    def _advance(self) -> None:
        """The samples are taken away here, when napari is not itself changing its layers."""
        is_whole = all(layer in self.viewer.layers for layer in self._playing)
        if self.model.run is not self._played or not is_whole:
            self.stop()
        self._turn += 1
        for layer, images in self._playing.items():
            layer.data = images[self._turn % len(images)]
