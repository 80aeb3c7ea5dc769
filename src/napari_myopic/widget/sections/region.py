"""Restore only a drawn rectangle, in a range of planes."""

from dataclasses import replace

import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Shapes

from napari_myopic.model.frequencies import Box
from napari_myopic.widget.layers.placing import finest, shapes_on
from napari_myopic.widget.layers.regions import Grid
from napari_myopic.widget.sections.controls import Section, form, in_a_row
from napari_myopic.widget.state.session import Session


class RegionSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._depth = 0
        self._first, self._last = (
            SpinBox(min=0, max=0, tooltip=f"The {end} plane to restore, as the slider counts.")
            for end in ("first", "last")
        )
        self._first.native.setObjectName("first plane")
        self._last.native.setObjectName("last plane")
        self._planes = in_a_row(self._first, self._last)
        self._restore_button = self.button(
            "Restore region",
            "Restore the rectangle that was drawn last, in these planes, as the full run would.",
            self._restore,
        )
        drawing = self.button("Draw a region", "Then drag a rectangle over the image.", self._draw)
        self._row = form([("Planes", self._planes)])
        self.rows = [self._row, in_a_row(drawing, self._restore_button)]
        self.follow(self._show, "source", "is_busy")
        self.knowledge.edited.connect(self._show)

    def _show(self) -> None:
        self._restore_button.enabled, depth = not self.model.is_busy, 1
        for image in self.model.source[:1]:
            axes = self.knowledge.about(image, is_strict=False).axes
            depth = dict(zip(axes, finest(image).shape, strict=False)).get("Z", 1)
        self._row.setVisible(depth > 1)
        if depth != self._depth:
            self._depth = depth
            self._first.max = self._last.max = depth - 1
            self._first.value, self._last.value = 0, depth - 1

    def _draw(self) -> None:
        self.session.view_needed.emit()
        image = self.session.requests()[0].layers[0]
        shapes_on(self.viewer, image, "region", "region", "#56b4e9").mode = "add_rectangle"

    def _restore(self) -> None:
        self.session.start(
            [replace(r, region=self._box(Grid.of(r))) for r in self.session.requests()]
        )

    def _box(self, grid: Grid) -> Box:
        """Of the grid's layer. Without a rectangle, it is the whole field in the chosen planes."""
        spans = {axis: slice(0, side) for axis, side in zip(grid.axes, grid.shape, strict=True)}
        whole = dict(spans)
        if "Z" in spans:
            first, last = sorted((self._first.value, self._last.value))
            spans["Z"] = slice(first, min(last + 1, spans["Z"].stop))
        if (corners := self._rectangle(grid)) is not None:
            for axis, along in zip(grid.axes[::-1], corners.T[::-1], strict=False):
                if axis in "YX":  # The pixels whose centres lie inside.
                    ends = np.ceil(along.min() - 1e-6), np.floor(along.max() + 1e-6) + 1
                    spans[axis] = slice(*np.clip(ends, 0, whole[axis].stop).astype(int).tolist())
        if any(spans[axis].stop - spans[axis].start < 2 for axis in "YX"):
            raise ValueError("The rectangle misses the image, or is too thin. Draw it again.")
        if spans == whole:
            raise ValueError(
                'There is no region yet. Press "Draw a region", or choose some planes.'
            )
        return (*spans.values(), *(slice(0, n) for n in finest(grid.layer).shape[len(spans) :]))

    def _rectangle(self, grid: Grid) -> np.ndarray | None:
        """Its corners on the grid: the selected or the last one, of the topmost layer with any."""
        for layer in reversed(self.viewer.layers):
            if isinstance(layer, Shapes) and layer.visible and "rectangle" in layer.shape_type:
                numbers = [n for n, kind in enumerate(layer.shape_type) if kind == "rectangle"]
                chosen = [n for n in numbers if n in layer.selected_data] or numbers
                return grid.places_of(layer, layer.data[chosen[-1]])
        return None
