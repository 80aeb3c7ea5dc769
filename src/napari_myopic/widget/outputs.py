"""Compute results in the worker, then show them, remembering which layers came from which."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.model.steps import Steps, as_part
from napari_myopic.pipeline.result import Result
from napari_myopic.pipeline.run import run
from napari_myopic.widget import display, layers
from napari_myopic.widget.request import Request

Finished = tuple[Request, Result, list[tuple[float, float]]]
"""With the contrast limits of the restoration and of its std."""


def restore_all(requests: list[Request]) -> Steps[list[Finished]]:
    finished = []
    for number, request in enumerate(requests):
        suffix = f", layer {number + 1} of {len(requests)}" if len(requests) > 1 else ""
        steps = run(request.data, request.options, request.region)
        result = yield from as_part(
            steps, number / len(requests), (number + 1) / len(requests), suffix
        )
        limits = [_contrast(data, request.layer.rgb) for data in (result.image, result.std)]
        if isinstance(result.image, np.ndarray):
            # Ringing below the data's darkest level would turn the whole background grey.
            darkest = _contrast(request.data, request.layer.rgb, is_costly=False)[0]
            if limits[0][0] < darkest < limits[0][1]:
                limits[0] = darkest, limits[0][1]
        finished.append((request, result._with(request.notes), limits))
    return finished


def _contrast(data: Any, is_rgb: bool, is_costly: bool = True) -> tuple[float, float]:
    return display.contrast(display.sample_of(data[..., :3] if is_rgb else data, is_costly))


class Outputs:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._by_source: dict[Image, dict[str, Image]] = {}

    def show(self, finished: Finished, replaces: bool, is_overlay: bool) -> dict[str, Image]:
        """The layers that now show a result, by role."""
        (request, result, limits), viewer = finished, self._viewer
        earlier = self._by_source.setdefault(request.layer, {})
        point, was_in_view = viewer.dims.point, layers.is_wholly_in_view(request.layer, viewer)
        shown = {
            role: layers.show(
                viewer, data, settings, earlier.get(role) if replaces or role == "preview" else None
            )
            for role, (data, settings) in layers.layer_settings(
                request, result, limits, viewer, is_overlay
            ).items()
        }
        viewer.dims.point = point
        if request.region is None:
            # Leftovers of the run before would cover the new layers, or pass for the data.
            for role, layer in earlier.items():
                layer.visible = layer.visible and layer is shown.get(role)
            if was_in_view:
                layers.bring_into_view(viewer, [request.layer, shown["PSF"]])
            viewer.layers.selection.active = shown["restored"]
        else:
            viewer.layers.move(viewer.layers.index(shown["preview"]), len(viewer.layers))
        earlier |= shown
        return shown

    def show_residual(self, source: Image, values: np.ndarray) -> None:
        style = {"colormap": "PiYG", "contrast_limits": (-4, 4)}
        settings = layers.named(source, "residual", {}) | layers.placement(source) | style
        earlier, data = (
            self._by_source.setdefault(source, {}),
            values[..., :3] if source.rgb else values,
        )
        earlier["residual"] = layers.show(self._viewer, data, settings, earlier.get("residual"))

    def forget(self, gone: Any) -> None:
        self._by_source.pop(gone, None)
        for outputs in self._by_source.values():
            for role in [role for role, layer in outputs.items() if layer is gone]:
                del outputs[role]
