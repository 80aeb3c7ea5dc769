"""Everything about one run, frozen on the main thread before the worker starts."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.files.acquisition import spacing_for
from napari_myopic.model.findings import Finding
from napari_myopic.model.psf.candidates import Optics, with_optics
from napari_myopic.model.psf.measured import MeasuredPSF
from napari_myopic.pipeline.layout import Box, Layout, as_array
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.result import Result
from napari_myopic.widget.source import Guess, channel_count, finest, guess


@dataclass(frozen=True, eq=False)
class Request:
    layer: Image
    data: Any
    about: Guess
    options: Options
    notes: tuple[Finding, ...] = ()
    region: Box | None = None
    """Only for a preview."""
    expressions: tuple[tuple[str, str], ...] = ()
    """Python for the options that have no literal."""

    def python_call(self) -> str:
        """Code that repeats the run in napari's console."""
        arguments = {
            field.name: _literal(value)
            for field in fields(Options)
            if (value := getattr(self.options, field.name)) is not field.default
            and value != field.default
        } | dict(self.expressions)
        lines = [
            layer_data_expression(self.layer),
            *(f"{name}={text}" for name, text in arguments.items()),
        ]
        body = "".join(f"    {line},\n" for line in lines)
        kinds = (
            "ConfocalPSF",
            "GaussianPSF",
            "Interval",
            "MeasuredPSF",
            "Optics",
            "SpinningDiskPSF",
            "WidefieldPSF",
            "load_fit",
        )
        names = sorted(
            [*(kind for kind in kinds if f"{kind}(" in "".join(arguments.values())), "deconvolve"]
        )
        return f"from napari_myopic import {', '.join(names)}\n\nresult = deconvolve(\n{body})\n"


@dataclass(frozen=True, eq=False)
class Run:
    """A finished request, and the layers that show it, by role."""

    request: Request
    result: Result
    layers: dict[str, Image]


def layer_data_expression(layer: Image) -> str:
    return f"viewer.layers[{layer.name!r}].data" + "[0]" * layer.multiscale


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, Optics) or hasattr(value, "_priors"):
        given = (
            f"{f.name}={getattr(value, f.name)!r}"
            for f in fields(value)
            if getattr(value, f.name) is not None
        )
        return f"{type(value).__name__}({', '.join(given)})"
    return "..." if isinstance(value, MeasuredPSF) else repr(value)


def check_layer(layer: Any) -> None:
    if layer is None:
        raise ValueError("There is no image to deconvolve. Open one, or try File > Open Sample.")
    if not isinstance(layer, Image):
        raise TypeError(
            f'"{layer.name}" is a {type(layer).__name__} layer, which has no blur to undo. '
            "Select an image layer."
        )
    as_array(finest(layer))


def bead_psf(layer: Image | None) -> tuple[MeasuredPSF, str]:
    """A bead layer as a PSF, and the Python that makes it."""
    if layer is None:
        raise ValueError(
            "No bead layer is chosen. Open an image of a bead, and choose it under Bead."
        )
    found = guess(layer)
    spacing = spacing_for(
        found.sizes, "ZYX"[-layer.ndim :] if set(found.axes) - set("ZYX") else found.axes
    )
    return MeasuredPSF(
        finest(layer), spacing
    ), f"MeasuredPSF({layer_data_expression(layer)}, {spacing!r})"


def psf_and_optics(psf: Any, about: Guess, shape: tuple[int, ...]) -> dict[str, Any]:
    """The `psf` and `optics` options, given once where all channels agree."""
    count = channel_count(shape, about.axes)
    optics = (
        [known or Optics() for known in about.optics]
        if len(about.optics) == count and not about.is_xz
        else [Optics()] * count
    )
    each = optics if psf is None else [with_optics(psf, known) for known in optics]
    value = each[0] if all(other == each[0] for other in each) else each
    return {"psf": value} if psf is not None else {"optics": None if value == Optics() else value}


def visible_region(layer: Image, axes: str, viewer: Any) -> Box:
    """What the canvas shows of `layer`: its corners, at the sliders' positions."""
    shape = Layout.of(finest(layer).shape, axes).shape
    shown = [axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed]
    corners = (layer.corner_pixels + np.array([[0], [1]])) * layer.downsample_factors[
        layer.data_level
    ]
    point = np.round(layer.world_to_data(viewer.dims.point)).astype(int)
    region = []
    for axis, side in enumerate(shape):
        start, stop = 0, side
        if axis < layer.ndim and axis not in shown:
            start = int(np.clip(point[axis], 0, side - 1))
            stop = start + 1
        elif axis < layer.ndim and len(shown) == 2:
            start, stop = int(max(corners[0, axis], 0)), int(min(corners[1, axis], side))
            if stop - start < min(2, side):
                raise ValueError(
                    "The image is out of view. Pan to the part that you want to preview."
                )
        region.append(slice(start, stop))
    return tuple(region)
