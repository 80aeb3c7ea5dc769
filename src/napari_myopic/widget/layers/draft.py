"""The layers that show a draft for as long as the real run lasts."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.layout import Layout
from napari_myopic.pipeline.draft import draft_box, is_worth_a_draft
from napari_myopic.widget.layers.placing import (
    ADDING,
    COVERING,
    ROLE,
    placement,
    show_layer,
    visible_region,
)
from napari_myopic.widget.state.request import Request


def draft_request(requests: list[Request], viewer: Any) -> Request | None:
    """For the part in view of the topmost image on show. None if there is no wait to bridge."""
    shown = {x: each for each in requests for x in each.layers if x.visible and x in viewer.layers}
    if not shown or not any(is_worth_a_draft(_layout_of(each)) for each in requests):
        return None
    request = shown[top := max(shown, key=viewer.layers.index)]
    try:
        in_view = replace(request, region=visible_region(top, viewer)).box
    except ValueError:  # The user has panned away from it.
        return None
    assert in_view is not None
    return replace(request, region=draft_box(in_view, _layout_of(request))[request.is_stacked :])


def _layout_of(request: Request) -> Layout:
    return Layout.of(request.data.shape, request.about.axes)


class DraftLayers:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._layers: list[Image] = []

    def show(self, request: Request, image: np.ndarray) -> None:
        """In the data's own look. The selection and the sliders stay as they are."""
        viewer = self._viewer
        selected, point = list(viewer.layers.selection), viewer.dims.point
        for number, source in enumerate(request.layers):
            if not source.visible:
                continue
            look = {
                "name": f"draft of {source.name}",
                "metadata": {ROLE: "draft"},
                "rgb": source.rgb,
                "colormap": source.colormap,
                "gamma": source.gamma,
                "contrast_limits": source.contrast_limits,
                "blending": ADDING if self._layers else COVERING,
            }
            settings = placement(source, request.corner) | look
            self._layers.append(show_layer(viewer, request.part(image, number), settings))
        viewer.layers.selection, viewer.dims.point = selected, point

    def remove(self) -> None:
        while self._layers:
            if (layer := self._layers.pop()) in self._viewer.layers:
                self._viewer.layers.remove(layer)
