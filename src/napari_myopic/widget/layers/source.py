"""What a layer and its file say about the image: axes, pixel sizes and optics."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.files.formats.tags import hex_colour
from napari_myopic.files.image_file import UNLABELLED, Acquisition, Channel, ImageFile, known_sizes
from napari_myopic.files.microscopes import WAVELENGTHS
from napari_myopic.files.reading import is_supported, read_images
from napari_myopic.layout import as_array, likely_axes
from napari_myopic.model.optics import Optics
from napari_myopic.widget.layers.placing import finest, is_output, lie_together

ABOUT = "napari_myopic_acquisition"
WHOLE = "napari_myopic_psf"
"""The metadata key for all of a PSF, whose layer shows only the middle."""
_MOST_COMPARED = 16
_NAMES = {
    "T": "t time frame", "C": "c ch channel channels", "Z": "z depth plane slice", "Y": "y row",
    "X": "x column",
}  # fmt: skip
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class Guess(Acquisition):
    """With only the sizes that can be believed."""

    basis: str = ""
    """Where the axes came from, in words."""

    @property
    def is_guessed(self) -> bool:
        return self.basis.startswith("guessed")

    def is_in_doubt(self, shape: Sequence[int]) -> bool:
        """Whether nothing but its shape says that it is a z-stack, not even a z step."""
        depth = dict(zip(self.axes, shape, strict=False)).get("Z", 1)
        return self.is_guessed and depth > 1 and "Z" not in self.sizes


@dataclass(frozen=True)
class Described:
    """What our own layers carry in their metadata, under `ABOUT`."""

    about: Acquisition
    name: str
    """The layer's, when it was made. If the user changes it, it names the channel."""
    pixels: str
    """Their `fingerprint`, since napari copies metadata to layers of other pixels."""
    paths: frozenset[Path] = frozenset()
    """The files from which the layer reads."""
    series: str = ""
    channel: int = 0


def fingerprint(data: Any) -> str:
    if hasattr(data, "variable"):  # An xarray's name is the user's.
        data = data.data
    return data.name if hasattr(data, "dask") else f"{zlib.crc32(middle_row(data).tobytes())}"


def is_upright(layer: Image) -> bool:
    """Whether a positive scale and a translation are all of its transform."""
    parts = np.array(layer.rotate), layer.affine.affine_matrix
    is_turned = not all(np.allclose(part, np.eye(len(part))) for part in parts)
    return not (is_turned or np.any(layer.shear) or min(layer.scale) < 0)


def is_sibling(layer: Any, other: Image, same_file: bool = True) -> bool:
    """Whether two of the user's layers lie on one grid, as the channels of an image do."""
    if not isinstance(layer, Image) or is_output(layer):
        return False
    if finest(layer).shape != finest(other).shape or not lie_together([layer, other]):
        return False
    carried = [each.metadata.get(ABOUT) for each in (layer, other)]
    series = {(d.paths, d.series) for d in carried if isinstance(d, Described)}
    is_one_file = layer.source.path == other.source.path
    return len(series) < 2 if is_one_file else not same_file


def shown_channel(layer: Image, known: Channel) -> Channel:
    """The one channel that a layer shows, under the name and in the colour that it has now."""
    carried = layer.metadata.get(ABOUT)
    # napari numbers a layer whose name is taken.
    made = carried.name.split(" [")[0] if isinstance(carried, Described) else None
    name = known.name if layer.name.split(" [")[0] == made else layer.name
    return Channel(name, colour_of(layer), known.optics, is_restored=known.is_restored)


def guess(layer: Image) -> Guess:
    shape = tuple(finest(layer).shape)
    file = _carried(layer, shape) or _from_file(layer, shape) or Acquisition("")
    labels = "".join(_LETTERS.get(str(label).lower(), UNLABELLED) for label in layer.axis_labels)
    if UNLABELLED not in labels and len(set(labels)) == len(labels) and {"Y", "X"} <= set(labels):
        axes = labels + ("S" if layer.rgb else "")
        basis = "from the file" if axes == file.axes else "from the layer's labels"
    elif file.axes and set(file.axes) <= set("TCZYXS"):
        axes, basis = file.axes, "from the file"
    else:
        axes, basis = (
            likely_axes(shape[: layer.ndim]) + ("S" if layer.rgb else ""),
            "guessed from the shape",
        )
    sizes = known_sizes({**file.sizes, **layer_sizes(layer, axes)})
    origin = {
        axis: float((start * unit).to("micrometer").magnitude)
        for axis, start, unit in zip(axes, layer.translate, layer.units, strict=False)
        if start and axis in sizes and unit.is_compatible_with("micrometer")
    }
    return Guess(axes, sizes, file.channels, file.times, origin, file.is_xz, basis)


def _carried(layer: Image, shape: tuple[int, ...]) -> Acquisition | None:
    carried = layer.metadata.get(ABOUT)
    if not isinstance(carried, Described) or len(carried.about.axes) != len(shape):
        return None
    if carried.pixels == fingerprint(finest(layer)):
        return carried.about
    is_restored = any(channel.is_restored for channel in carried.about.channels)
    # Other pixels, such as a sum of channels, have come through the same lens.
    unknown = dict.fromkeys((*WAVELENGTHS, "pinhole", "modality"))
    lenses = (optics and replace(optics, **unknown) for optics in carried.about.optics)
    channels = tuple(Channel(optics=lens, is_restored=is_restored) for lens in lenses)
    return replace(carried.about, channels=channels)


def layer_sizes(layer: Image, axes: str) -> dict[str, float]:
    """From the layer's scale, along the axes whose unit is a length."""
    sizes = {}
    for axis, scale, unit in zip(axes, layer.scale, layer.units, strict=False):
        wanted = "second" if axis == "T" else "micrometer"
        if axis in "TZYX" and unit.is_compatible_with(wanted):
            sizes[axis] = float((abs(scale) * unit).to(wanted).magnitude)
    return sizes


def _from_file(layer: Image, shape: tuple[int, ...]) -> Acquisition | None:
    """The tags that another reader has dropped, if the layer still has its file's shape. Its
    pixels tell which series and channel it is, since names mislead."""
    if layer.source.path is None or not is_supported(path := Path(layer.source.path)):
        return None
    try:
        parts = [part for image in read_images(path) for part in _parts_shaped(image, shape)]
        if len(parts) > 1:
            row = middle_row(finest(layer))
            compared = parts[:_MOST_COMPARED]
            parts = [p for p in compared if np.array_equal(middle_row(p.data), row)] or parts
    except (OSError, ValueError):  # Moved or unreadable: the form then shows that nothing is known.
        return None
    return _common([part.about for part in parts]) if parts else None


def _parts_shaped(image: ImageFile, shape: tuple[int, ...]) -> list[ImageFile]:
    """The image, or each of its channels."""
    if tuple(image.data.shape) == shape:
        return [image]
    sides = zip(image.axes, image.data.shape, strict=False)
    if tuple(side for axis, side in sides if axis != "C") != shape:
        return []
    return [image.part({"C": number}) for number in range(image.count("C"))]


def middle_row(data: Any) -> np.ndarray:
    return np.asarray(data[tuple(side // 2 for side in data.shape[:-1])])


def _common(each: list[Acquisition]) -> Acquisition:
    """What holds whichever of them the layer is."""
    first = each[0]
    sizes = {a: s for a, s in first.sizes.items() if all(o.sizes.get(a) == s for o in each)}
    channels = first.channels
    if any(other.channels != channels for other in each):
        known = [vars(optics or Optics()) for other in each for optics in other.optics]
        shared = {n: v for n, v in known[0].items() if all(other[n] == v for other in known)}
        channels = (Channel(optics=Optics(**shared)),) * len(channels)
    return replace(first, sizes=sizes, channels=channels)


def colour_of(layer: Image) -> str | None:
    """That of the brightest pixels, if the colormap runs from black straight to it."""
    colours = np.asarray(layer.colormap.map(np.linspace(0, 1, 5)))[:, :3]
    is_ramp = np.allclose(colours, np.linspace(0, colours[-1], 5), atol=0.02)
    return hex_colour(np.round(255 * colours[-1])) if is_ramp and not layer.rgb else None


def image_of(layer: Image) -> ImageFile:
    return ImageFile.of(as_array(finest(layer)), guess(layer))
