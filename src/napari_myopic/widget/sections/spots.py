"""Find spots: the settings of the search, and the layers of rings that the user may edit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, FloatSpinBox
from napari.layers import Points, Shapes

from napari_myopic.model.alignment import Alignment
from napari_myopic.pipeline.comparing import partner_reach
from napari_myopic.widget.layers.placing import placement
from napari_myopic.widget.layers.regions import Grid, label_image, show_as_rings
from napari_myopic.widget.sections.controls import Section, form, optional_number
from napari_myopic.widget.state.measurements import Measurements
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session
from napari_myopic.widget.state.spots import SpotRequest

_COLOURS = "#ffd23f", "#35d6ff", "#ff7f50", "#ffffff", "#9dff70"
_CLOSED = {"rectangle", "ellipse", "polygon"}


@dataclass(frozen=True, eq=False)
class SpotLayers:
    """The spots of one image."""

    source: tuple[Any, ...]
    """The layers that were restored."""
    layers: dict[int, Points]
    """By channel."""
    alignment: Alignment | None
    """Under which they were placed."""


class SpotControls(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._rings: list[SpotLayers] = []
        tip = "Spots of two channels coincide if they are so near in the plane."
        self.within = optional_number(1e6, 10, tip)
        self.within.native.setDecimals(1)
        self.within.native.setSpecialValueText("the PSF's width")
        self.within_row = form([("Partner within", self.within)])
        tip = "How many of the spots that are found may be false, on average."
        share = FloatSpinBox(min=0.1, max=50, step=1, tooltip=tip)
        share.native.setDecimals(1)
        share.native.setSuffix("%")
        tip = "Process folder… then also writes a table of all spots, and one of counts."
        in_folders = CheckBox(text="Find spots in folders too", tooltip=tip)
        self.rows = [self.bound("finds_spots", in_folders)]
        self.specialist_rows = [("False spots", self.bound("false_percent", share))]

    def rings_with(self, layer: Any) -> SpotLayers | None:
        return next((each for each in self._rings if layer in each.layers.values()), None)

    def open_layers(self, rings: SpotLayers) -> dict[int, Points]:
        return {c: layer for c, layer in rings.layers.items() if layer in self.viewer.layers}

    def run_under(self, rings: SpotLayers) -> Run:
        runs = (*self.model.runs, *self.model.runs_on_show)
        own = [
            r for r in runs if r.request.layers == rings.source and r.has_data and not r.is_preview
        ]
        if not own:
            raise ValueError("The image of these spots has no result any more. Deconvolve it.")
        if own[-1].result.fit.alignment != rings.alignment:
            raise ValueError(
                "The colours have moved since these spots were found. Find them again."
            )
        return own[-1]

    def request(self, run: Run, rings: SpotLayers | None = None) -> SpotRequest:
        """To measure the `rings` as they now are, or else to search."""
        grid, marks = Grid.of_result(run, 0), None
        channels = list(range(len(run.result.fit.first_time)))
        if rings is not None:
            marks = {
                c: _marks(layer, Grid.of_channel(run, c))
                for c, layer in self.open_layers(rings).items()
            }
            channels = list(marks)
        in_view = dict(
            zip(grid.axes, grid.layer.world_to_data(self.viewer.dims.point), strict=True)
        )
        last = dict(zip(grid.axes, grid.shape, strict=True)).get("T", 1) - 1
        time = int(np.clip(round(in_view.get("T", 0)), 0, last))
        across = self.within.value / grid.step("X") or None
        false_share = self.model.false_percent / 100
        return SpotRequest(run, false_share, marks, across, *self._region(grid), time, channels)

    def _region(self, grid: Grid) -> tuple[np.ndarray | None, str]:
        """What the topmost visible Shapes layer encloses, through all planes."""
        for layer in reversed(self.viewer.layers):
            if isinstance(layer, Shapes) and layer.visible and _CLOSED & set(layer.shape_type):
                plane = Grid(grid.layer, "YX", grid.shape[-2:], grid.sizes, grid.corner)
                if (mask := label_image(layer, plane, 0)() > 0).any():
                    return mask, layer.name
        return None, ""

    def show(self, run: Run, found: Measurements) -> SpotLayers:
        """A layer of rings for each channel. Earlier ones are hidden, since they may be edited."""
        self._rings = [each for each in self._rings if self.open_layers(each)]
        for earlier in (each for each in self._rings if each.source == run.request.layers):
            for layer in earlier.layers.values():
                layer.visible = False
        names = run.channel_names
        rings, width = (
            SpotLayers(run.request.layers, {}, run.result.fit.alignment),
            partner_reach(run.result.fit)[-1],
        )
        for channel, name in enumerate(names):
            grid = Grid.of_channel(run, channel)
            places = found.places_of(np.flatnonzero(found.table["channel"] == channel), run)
            layer = rings.layers[channel] = self.viewer.add_points(
                places - grid.corner,
                name=f"{name if len(names) > 1 else run.request.name} spots",
                ndim=grid.layer.ndim,
                **placement(grid.layer),
            )
            # Each channel's rings are larger, so that those of coinciding spots all show.
            show_as_rings(layer, (2 + 0.6 * channel) * width, _COLOURS[channel % len(_COLOURS)])
        self._rings.append(rings)
        return rings


def _marks(layer: Points, grid: Grid) -> np.ndarray:
    along = dict(zip(grid.axes, grid.places_of(layer, layer.data).T, strict=True))
    rows = np.column_stack([along.get(axis, np.zeros(len(layer.data))) for axis in "TZYX"])
    rows[:, 0] = rows[:, 0].round()
    return rows
