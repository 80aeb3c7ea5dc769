"""An image and its description as one layer for each channel, with its colour and contrast."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.files.image_file import (
    UNLABELLED,
    Acquisition,
    Channel,
    ImageFile,
    known_sizes,
    spacing_for,
)
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.layout import as_array
from napari_myopic.samples import LayerData
from napari_myopic.widget.layers.placing import finest, fit_sliders, placement, set_aside
from napari_myopic.widget.layers.source import (
    ABOUT,
    Described,
    fingerprint,
    is_upright,
    layer_sizes,
)
from napari_myopic.widget.state.request import Request

SPAN = "napari_myopic_span"
"""The metadata key for the range that a layer's contrast slider is to have."""
_NAMED = {
    "#ffffff": "gray", "#ff0000": "red", "#00ff00": "green", "#0000ff": "blue",
    "#00ffff": "cyan", "#ff00ff": "magenta", "#ffff00": "yellow",
}  # fmt: skip
_PALETTE = "green", "magenta", "cyan", "yellow", "red", "blue"
_SAMPLED_PIXELS = 2**18
_WHOLE_PIXELS = 2**24
"""A file's image is read whole for its contrast up to this size, and by its middle beyond."""


def colormaps(channels: Sequence[Channel]) -> list[str]:
    """The file's own, unless they would not tell the channels apart."""
    colours = [channel.colour for channel in channels]
    if len(channels) > 1 and len(set(colours)) == 1:
        return [_PALETTE[number % len(_PALETTE)] for number in range(len(channels))]
    return [_NAMED.get(colour, colour) if colour else "gray" for colour in colours]


def sample_of(data: Any, is_costly: bool = False) -> np.ndarray:
    """All of an array if that is affordable, and otherwise its middle tile."""
    if isinstance(data, np.ndarray) or (not is_costly and data.size <= _WHOLE_PIXELS):
        return np.asarray(data)
    if not hasattr(data, "blocks"):
        return np.asarray(data[tuple(side // 2 for side in data.shape[:-2])])
    return np.asarray(data.blocks[tuple(count // 2 for count in data.numblocks)])


def value_range(values: np.ndarray) -> tuple[float, float]:
    """From the least finite value to the greatest, and never empty."""
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    return low, high if high > low else low + max(abs(low), 1.0)


def contrast(values: np.ndarray) -> tuple[float, float]:
    """Limits that a few extreme pixels do not set."""
    sample = values.flat[:: values.size // _SAMPLED_PIXELS * 2 + 1]
    sample = sample[np.isfinite(sample)].astype(float)
    if not sample.size:
        return value_range(values)
    low, middle, high = np.quantile(sample, [0.001, 0.5, 0.9995]).tolist()
    # A few beads fill less of a stack than that, whose noise would then set the scale.
    brightest = max(high, middle + (np.sort(sample)[-10:][0].item() - middle) / 2)
    return (low, brightest) if brightest > low else value_range(values)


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
    for number, colormap in enumerate(colormaps(channels)):
        part = image.part({"C": number}) if "C" in image.axes else image
        if UNLABELLED not in part.axes:
            part = part.ordered("TZYXS")
        label = channels[number].name or (f"channel {number}" if count > 1 else "")
        own = f"{name} {label}".strip()
        levels = _levels(part)
        values = sample_of(levels[-1])
        about = replace(part.about, channels=(channels[number],))
        described = Described(about, own, fingerprint(levels[0]), paths, image.series, number)
        is_rgb = part.axes.endswith("S")
        top = 255 if values.dtype == np.uint8 else value_range(values)[1]
        settings = geometry(part) | {
            "name": own,
            "rgb": is_rgb,
            "blending": "additive",
            "metadata": {ABOUT: described, SPAN: value_range(values)},
            "multiscale": len(levels) > 1,
            "contrast_limits": (0, top) if is_rgb else contrast(values),
        }
        settings |= {} if is_rgb else {"colormap": colormap}
        layers.append((levels if len(levels) > 1 else levels[0], settings, "image"))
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
    if (span := layer.metadata.pop(SPAN, None)) is not None:
        ends = [*span, *layer.contrast_limits]
        layer.contrast_limits_range = min(ends), max(ends)


def split_channels(viewer: Any, layer: Image, about: Acquisition) -> None:
    """The new layers are views of the old one's pixels, so removing it loses none."""
    if not is_upright(layer):
        raise ValueError("This layer is flipped or rotated. Use napari's own Split Stack on it.")
    data, *coarser = layer.data if layer.multiscale else [layer.data]
    image = replace(ImageFile.of(as_array(data), about), coarser=tuple(coarser))
    planned = channel_layers(image, layer.name)
    viewer.layers.events.inserted.connect(widen_slider)
    viewer.layers.remove(layer)
    viewer.layers.selection = [viewer.add_image(data, **settings) for data, settings, _ in planned]
    viewer.reset_view()


def calibrated_views(viewer: Any, request: Request) -> tuple[Image, ...]:
    """If the dock knows another scale than the layers have: the same pixels with that scale, for
    the results to lie on. The user's own layers keep theirs, and are hidden."""
    about, first = replace(request.about, axes=request.layer_axes), request.layers[0]
    shown = layer_sizes(first, about.axes)
    sizes = ((size, about.sizes.get(axis, size)) for axis, size in shown.items())
    is_corrected = not all(math.isclose(*pair, rel_tol=1e-3) for pair in sizes)
    is_bare = is_upright(first) and set(first.scale) == {1} and not any(first.translate)
    # Without a scale a flat image is merely uncalibrated, but a stack is squashed.
    spacing = spacing_for(about.sizes, about.axes)
    is_squashed = "Z" in about.axes and spacing not in (None, (1, 1, 1))
    if not (is_corrected or (is_bare and is_squashed)):
        return ()
    views, point = [], np.array(viewer.dims.point)
    place = first.world_to_data(point)
    for number, layer in enumerate(request.layers):
        channels = about.channels[number : number + 1] if request.is_stacked else about.channels
        image = ImageFile.of(finest(layer), replace(about, channels=channels))
        name = f"{layer.name.removesuffix(' (µm)')} (µm)"
        copied = "rgb", "multiscale", "gamma", "blending", "contrast_limits"
        look = {key: getattr(layer, key) for key in copied}
        look |= {} if layer.rgb else {"colormap": layer.colormap}
        metadata = {ABOUT: Described(image.about, name, fingerprint(image.data))}
        grid = placement(layer) | geometry(image)
        grid["scale"] = np.copysign(grid["scale"], layer.scale)
        views.append(viewer.add_image(layer.data, name=name, metadata=metadata, **look, **grid))
        set_aside(layer)
        views[-1].contrast_limits_range = layer.contrast_limits_range
    fit_sliders(viewer)
    point[-first.ndim :] = views[0].data_to_world(place)
    viewer.dims.point = point
    return tuple(views)
