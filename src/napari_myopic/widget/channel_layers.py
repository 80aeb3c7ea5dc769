"""Turn an image and its description into one layer for each channel."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files.acquisition import UNLABELLED, Channel, known_sizes
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.widget import display
from napari_myopic.widget.source import ABOUT, Described, fingerprint

LayerData = tuple[Any, dict[str, Any], str]
_VIEWABLE_SIDE, _VIEWABLE_VOXELS = 2048, 2**27
"""In 3-D napari shows only the coarsest level, so none coarser than it can afford is given."""


def geometry(image: ImageFile) -> dict[str, Any]:
    """The scale, units, place and axis labels of the image's layers."""
    axes, sizes = image.axes.removesuffix("S"), known_sizes(image.sizes)
    names = axes.lower().replace("y", "z") if image.is_xz else axes.lower()
    return {
        "scale": [sizes.get(axis, 1.0) for axis in axes],
        "units": [("s" if axis == "T" else "µm") if axis in sizes else "pixel" for axis in axes],
        "translate": [image.origin.get(axis, 0.0) for axis in axes],
        "axis_labels": [
            str(number - len(axes)) if axis == UNLABELLED else names[number]
            for number, axis in enumerate(axes)
        ],
    }


def channel_layers(
    image: ImageFile, name: str, paths: frozenset[Path] = frozenset()
) -> list[LayerData]:
    count = image.count("C")
    channels = image.channels or (Channel(),) * count
    layers = []
    for number, colormap in enumerate(display.colormaps(channels)):
        part = image.part({"C": number}) if "C" in image.axes else image
        if UNLABELLED not in part.axes:
            part = part.ordered("TZYXS")
        label = channels[number].name or (f"channel {number}" if count > 1 else "")
        own = f"{name} {label}".strip()
        levels = _levels(part)
        values = display.sample_of(levels[-1])
        metadata = {
            ABOUT: Described(
                replace(part.about, channels=(channels[number],)),
                own,
                fingerprint(levels[0]),
                paths,
            ),
            display.SPAN: display.span(values),
        }
        is_rgb = part.axes.endswith("S")
        look = {"colormap": colormap, "contrast_limits": display.contrast(values)}
        if is_rgb:
            look = {
                "contrast_limits": (0, 255 if values.dtype == np.uint8 else display.span(values)[1])
            }
        settings = {"name": own, "rgb": is_rgb, "blending": "additive", "metadata": metadata}
        data = levels if len(levels) > 1 else levels[0]
        layers.append(
            (data, settings | {"multiscale": len(levels) > 1} | look | geometry(part), "image")
        )
    return layers


def _levels(image: ImageFile) -> list[Any]:
    levels: list[Any] = []
    for level in (image.data, *image.coarser):
        levels.append(level if isinstance(level, np.ndarray) else as_dask(level, image.axes))
        sides = [side for axis, side in zip(image.axes, level.shape, strict=True) if axis in "ZYX"]
        if max(sides) <= _VIEWABLE_SIDE and np.prod(sides) <= _VIEWABLE_VOXELS:
            break
    return levels


def widen_slider(event: Any) -> None:
    """napari ends a new layer's contrast slider at its limits, and takes no keyword for that."""
    layer = event.value
    if (span := layer.metadata.pop(display.SPAN, None)) is not None:
        ends = [*span, *layer.contrast_limits]
        layer.contrast_limits_range = min(ends), max(ends)
