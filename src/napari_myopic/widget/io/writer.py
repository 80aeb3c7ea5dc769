"""File > Save: image layers as the channels of one calibrated OME-TIFF or OME-Zarr."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image

from napari_myopic.files import atomic
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.saving import SUFFIXES, save_image
from napari_myopic.samples import LayerData
from napari_myopic.widget import popups
from napari_myopic.widget.layers.placing import finest
from napari_myopic.widget.layers.source import (
    ABOUT,
    WHOLE,
    Described,
    guess,
    is_upright,
    shown_channel,
)

_OME_TYPES = "u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"


def write_tiff(path: str, layers: list[LayerData]) -> list[str]:
    return _write(Path(path), layers, "tiff", (".tif", ".tiff"))


def write_zarr(path: str, layers: list[LayerData]) -> list[str]:
    return _write(Path(path), layers, "zarr", (".zarr",))


def _write(path: Path, given: list[LayerData], kind: str, suffixes: tuple[str, ...]) -> list[str]:
    is_named = path.suffix.lower() in suffixes
    path = path if is_named else path.with_name(path.name + SUFFIXES[kind])
    viewer = napari.current_viewer()
    shown = [] if viewer is None else list(viewer.layers)
    layers = [_layer(data, settings, shown) for data, settings, _ in given]
    try:
        # The dialog asks before it replaces a file, but not about a folder or another name.
        if path.is_dir() or not is_named:
            atomic.refuse_existing([path], "Choose another name.")
        refuse_sources([path], [*layers, *shown])
        save_image(path, merged(layers), kind)
    except (OSError, ValueError) as error:
        # napari takes a ValueError to mean that there is no writer, and says nothing of it.
        kind_of_error = type(error) if isinstance(error, OSError) else OSError
        raise kind_of_error(popups.plain(str(error))) from error
    if lost := _not_saved(layers[0]):
        popups.warn(f"{path.name} was saved. {lost}")
    return [str(path)]


def _layer(data: Any, settings: dict[str, Any], shown: Sequence[Any]) -> Image:
    """The viewer's own if it is there, since only that knows its file."""
    own = (layer for layer in shown if layer.name == settings.get("name") and layer.data is data)
    return next(own, None) or Image(data, **settings)


def refuse_sources(paths: Sequence[Path], layers: Sequence[Any]) -> None:
    """A lazy layer would change with its file."""
    for layer in layers:
        carried = layer.metadata.get(ABOUT)
        read = carried.paths if isinstance(carried, Described) else ()
        if taken := [path for path in paths if path.resolve() in read]:
            raise ValueError(
                f'"{layer.name}" reads its pixels from {taken[0]}, so that file cannot be '
                "replaced. Choose another name."
            )


def _not_saved(layer: Image) -> str:
    about = guess(layer)
    if WHOLE in layer.metadata:
        return ""
    if not is_upright(layer):
        return "The format cannot hold the layer's flip, rotation, shear or affine transform."
    placed = zip(about.axes, layer.scale, layer.translate, strict=False)
    if any(axis not in about.sizes and (scale, start) != (1, 0) for axis, scale, start in placed):
        return "Its scale and position have no unit, so they were left out. Set the layer's units."
    if layer.ndim > 2 and about.is_guessed:
        return f"Its axes were taken to be {about.axes}. If not, set the layer's axis labels."
    return ""


def merged(layers: Sequence[Image]) -> ImageFile:
    """With the first layer's calibration, which all must share."""
    images = list(map(_image, layers))
    images = [replace(image, channels=image.channels or (Channel(),)) for image in images]
    first = images[0]
    for layer, image in zip(layers[1:], images[1:], strict=True):
        if "S" in first.axes or _grid(layer, image) != _grid(layers[0], first):
            raise ValueError(
                f'"{layer.name}" and "{layers[0].name}" cannot be channels of one image: they '
                "differ in shape, scale or position, or are RGB. Select layers that match, and use "
                "File > Save Selected Layers."
            )
    dtype = _storable(np.result_type(*(image.data.dtype for image in images)), images)
    if len(images) == 1:
        return replace(first, data=first.data.astype(dtype, copy=False))
    data = [_with_channel_axis(image).data.astype(dtype, copy=False) for image in images]
    channels = tuple(channel for image in images for channel in image.channels)
    first = _with_channel_axis(first)
    joined = np.concatenate(data, first.axes.index("C"))
    return replace(first, data=joined, channels=channels)


def _image(layer: Image) -> ImageFile:
    if WHOLE in layer.metadata:
        return layer.metadata[WHOLE]
    about, data = guess(layer), finest(layer)
    if len(set(about.axes)) < len(about.axes):
        raise ValueError(f'"{layer.name}" has more axes than t, c, z, y and x. Save a part of it.')
    data = getattr(data, "data", data) if hasattr(data, "dims") else data
    image = ImageFile.of(data if isinstance(data, np.ndarray) else as_dask(data, about.axes), about)
    channels = about.channels if len(about.channels) == image.count("C") else ()
    if image.count("C") > 1:
        return replace(image, channels=channels or (Channel(),) * image.count("C"))
    return replace(image, channels=(shown_channel(layer, channels[0] if channels else Channel()),))


def _grid(layer: Image, image: ImageFile) -> list[Any]:
    """What must be equal, for each axis but the channels'."""
    if WHOLE in layer.metadata:  # Each PSF has its own place beside the image.
        return [image.axes, image.data.shape, image.sizes]
    placed = zip(image.axes, layer.scale, layer.translate, strict=False)
    grid = [(a, image.sizes.get(a, step), image.origin.get(a, at)) for a, step, at in placed]
    return [(a, image.count(a), f"{step:.6g} {at:.6g}") for a, step, at in grid if a != "C"]


def _with_channel_axis(image: ImageFile) -> ImageFile:
    if "C" not in image.axes:
        image = replace(image, data=image.data[None], axes=f"C{image.axes}")
    return image.ordered("TCZYX")


def _storable(dtype: np.dtype, images: Sequence[ImageFile]) -> np.dtype:
    """The smallest of OME's types that changes no value."""
    if dtype.kind in "iu" and dtype.itemsize == 8:
        largest = max(max(-int(i.data.min()), int(i.data.max())) for i in images)
        if largest <= 2**53:
            return np.dtype("i4" if largest < 2**31 else "f8")
    elif fitting := [name for name in _OME_TYPES if np.can_cast(dtype, name)]:
        return np.dtype(fitting[0])
    raise ValueError(f"The format cannot hold these {dtype} values. Convert the layer first.")
