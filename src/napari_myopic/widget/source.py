"""What a layer and its file say about the image: axes, pixel sizes and optics."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari.layers import Image

from napari_myopic.files.image_file import UNLABELLED, ImageFile, known_sizes
from napari_myopic.files.reading import is_supported, read_images
from napari_myopic.model.psf.candidates import Optics

_MOST_CHANNELS = 4
_LETTERS = {
    "t": "T",
    "time": "T",
    "frame": "T",
    "c": "C",
    "ch": "C",
    "channel": "C",
    "channels": "C",
    "z": "Z",
    "depth": "Z",
    "plane": "Z",
    "slice": "Z",
    "y": "Y",
    "row": "Y",
    "x": "X",
    "column": "X",
}


@dataclass(frozen=True)
class Guess:
    axes: str
    basis: str
    """Where the axes came from, in words."""
    sizes: dict[str, float]
    """Micrometres per pixel, and seconds per frame, where known."""
    optics: tuple[Optics | None, ...] = ()
    channel_names: tuple[str, ...] = ()


def finest(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def guess(layer: Image) -> Guess:
    shape = tuple(finest(layer).shape)
    file = _from_file(layer, shape)
    labels = "".join(_LETTERS.get(str(label).lower(), UNLABELLED) for label in layer.axis_labels)
    if UNLABELLED not in labels and len(set(labels)) == len(labels) and {"Y", "X"} <= set(labels):
        axes, basis = labels + "S" * layer.rgb, "from the layer's labels"
    elif file and set(file.axes) <= set("TCZYXS"):
        axes, basis = file.axes, "from the file"
    else:
        axes, basis = _from_shape(shape[: layer.ndim]) + "S" * layer.rgb, "guessed from the shape"
    sizes = {**(file.sizes if file else {}), **layer_sizes(layer, axes)}
    sizes = known_sizes(sizes) | {axis: size for axis, size in sizes.items() if axis == "T"}
    return Guess(
        axes, basis, sizes, file.optics if file else (), file.channel_names if file else ()
    )


def layer_sizes(layer: Image, axes: str) -> dict[str, float]:
    """From the layer's scale, along the axes whose unit is a length."""
    sizes = {}
    for axis, scale, unit in zip(axes, layer.scale, layer.units, strict=False):
        wanted = "second" if axis == "T" else "micrometer"
        if axis in "TZYX" and abs(scale) != 1 and unit.is_compatible_with(wanted):
            sizes[axis] = float((abs(scale) * unit).to(wanted).magnitude)
    return sizes


def _from_shape(shape: tuple[int, ...]) -> str:
    if len(shape) > 2 and shape[-1] <= _MOST_CHANNELS:
        return "TZYX"[-(len(shape) - 1) :] + "C"
    leading = shape[:-2]
    letters = ["T"] * len(leading)
    if leading and (1 < min(leading) <= _MOST_CHANNELS or len(leading) >= 3):
        # Of equally short axes the later is the channel, as time comes first.
        first = int(len(leading) >= 3)
        letters[min(reversed(range(first, len(leading))), key=leading.__getitem__)] = "C"
    if "T" in letters:
        letters[len(letters) - 1 - letters[::-1].index("T")] = "Z"
    return "".join(letters) + "YX"


def _from_file(layer: Image, shape: tuple[int, ...]) -> ImageFile | None:
    """The tags that napari's own reader drops, if the layer still has its file's shape."""
    if layer.source.path is None or not is_supported(path := Path(layer.source.path)):
        return None
    try:
        images = read_images(path)
    except ValueError:  # Moved or unreadable: the form then shows that nothing is known.
        return None
    for image in images:
        if tuple(image.data.shape) == shape:
            return image
        if "C" in image.axes:
            at = image.axes.index("C")
            if (*image.data.shape[:at], *image.data.shape[at + 1 :]) == shape:
                return _one_channel(image, layer.name)
    return None


def _one_channel(image: ImageFile, layer_name: str) -> ImageFile:
    """A reader split the channels. Only a name tells which this is, and so its wavelength."""
    named = [i for i, name in enumerate(image.channel_names) if name and name in layer_name]
    optics = image.optics[named[0]] if len(named) == 1 and image.optics else None
    if optics is None and image.optics and (first := image.optics[0]):
        optics = replace(first, wavelength=None, excitation_wavelength=None)
    return replace(image, axes=image.axes.replace("C", ""), optics=(optics,), channel_names=())


def channel_count(shape: tuple[int, ...], axes: str) -> int:
    sides = dict(zip(axes, shape, strict=False))
    return math.prod([sides.get("C", 1), min(sides.get("S", 1), 3)])
