"""How a channel is shown: its colour and its contrast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats.tags import hex_colour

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


def colour_of(layer: Image) -> str | None:
    """That of the brightest pixels, if the colormap runs from black straight to it."""
    colours = np.asarray(layer.colormap.map(np.linspace(0, 1, 5)))[:, :3]
    is_ramp = np.allclose(colours, np.linspace(0, colours[-1], 5), atol=0.02)
    return hex_colour(np.round(255 * colours[-1])) if is_ramp and not layer.rgb else None


def sample_of(data: Any, is_costly: bool = False) -> np.ndarray:
    """All of an array if that is affordable, and otherwise its middle tile."""
    if isinstance(data, np.ndarray) or (not is_costly and data.size <= _WHOLE_PIXELS):
        return np.asarray(data)
    if not hasattr(data, "blocks"):
        return np.asarray(data[tuple(side // 2 for side in data.shape[:-2])])
    return np.asarray(data.blocks[tuple(count // 2 for count in data.numblocks)])


def span(values: np.ndarray) -> tuple[float, float]:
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
        return span(values)
    low, middle, high = np.quantile(sample, [0.001, 0.5, 0.9995]).tolist()
    # A few beads fill less of a stack than that, whose noise would then set the scale.
    brightest = max(high, middle + (np.sort(sample)[-10:][0].item() - middle) / 2)
    return (low, brightest) if brightest > low else span(values)
