"""Read OME-Zarr 0.4 and 0.5, and write 0.5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from yaozarrs import v04, v05

from napari_myopic.files.image_file import UNLABELLED, ImageFile, micrometres, seconds, stated

AXES = "TCZYX"
"""The only order that the format allows."""
_BY_TYPE = {"time": "T", "channel": "C"}
_CHUNK_VOXELS = 2**21


def read_zarr(path: Path) -> list[ImageFile]:
    """Every image in a store: one, the series of a converted file, or a plate's fields."""
    images = list(_images_below(zarr.open_group(path, mode="r"), ()))
    if not images:
        raise ValueError("it has no OME-Zarr image in it")
    return images


def _images_below(group: zarr.Group, trail: tuple[str, ...]) -> Iterator[ImageFile]:
    attributes: Any = group.attrs.asdict()
    ome, model = (attributes["ome"], v05) if "ome" in attributes else (attributes, v04)
    if "multiscales" not in ome:
        for name, child in sorted(group.groups()):
            yield from _images_below(child, (*trail, name))
        return
    names = tuple(str(c.get("label", "")) for c in ome.get("omero", {}).get("channels", ()))
    for number, described in enumerate(ome["multiscales"]):
        series = "_".join(trail + (f"s{number}",) * (len(ome["multiscales"]) > 1))
        yield _image(group, model.Multiscale.model_validate(described), names, series)


def _image(group: zarr.Group, multiscale: Any, names: tuple[str, ...], series: str) -> ImageFile:
    finest = multiscale.datasets[0]
    scale, shift = np.ones(len(multiscale.axes)), np.zeros(len(multiscale.axes))
    for transform in (
        *finest.coordinateTransformations,
        *(multiscale.coordinateTransformations or ()),
    ):
        if transform.type == "scale":
            scale, shift = scale * transform.scale, shift * transform.scale
        else:
            shift = shift + transform.translation
    axes, sizes, origin = "", {}, {}
    for axis, size, start in zip(multiscale.axes, scale, shift, strict=True):
        letter = _BY_TYPE.get(
            axis.type, axis.name.upper() if axis.name.upper() in tuple(AXES) else UNLABELLED
        )
        axes += letter
        sizes[letter] = (seconds if letter == "T" else micrometres)(size, axis.unit)
        if unit := micrometres(1, axis.unit):
            origin[letter] = float(start * unit)
    return ImageFile(group[finest.path], axes, stated(sizes), (), names, series, origin)


def create_zarr(path: Path, image: ImageFile) -> zarr.Array:
    """An empty float32 array, described as `image` is. Its axes must be in the format's order."""
    axes: list[Any] = []
    for letter in image.axes:
        name, is_sized = letter.lower(), letter in image.sizes
        if letter == "C":
            axes.append(v05.ChannelAxis(name=name, type="channel"))
        elif letter == "T":
            axes.append(v05.TimeAxis(name=name, type="time", unit="second" if is_sized else None))
        else:
            axes.append(
                v05.SpaceAxis(name=name, type="space", unit="micrometer" if is_sized else None)
            )
    transforms: list[Any] = [
        v05.ScaleTransformation(scale=[image.sizes.get(a, 1.0) for a in image.axes])
    ]
    if any(image.origin.values()):
        transforms.append(
            v05.TranslationTransformation(
                translation=[image.origin.get(a, 0.0) for a in image.axes]
            )
        )
    dataset = v05.Dataset(path="0", coordinateTransformations=transforms)
    described = v05.Image(multiscales=[v05.Multiscale(axes=axes, datasets=[dataset])])
    attributes = {"ome": described.model_dump(mode="json", exclude_none=True)}
    return zarr.create_group(path, attributes=attributes).create_array(
        "0",
        shape=image.data.shape,
        chunks=_chunks(image),
        dtype="float32",
        dimension_names=tuple(image.axes.lower()),
    )


def _chunks(image: ImageFile) -> tuple[int, ...]:
    """For lazy data, a divisor of its tiles, so that no two tasks write to one chunk."""
    whole = [
        min(side, 1024) if axis in "ZYX" else 1
        for axis, side in zip(image.axes, image.data.shape, strict=True)
    ]
    chunks = list(getattr(image.data, "chunksize", whole))
    is_lazy = hasattr(image.data, "chunksize")
    while np.prod(chunks) > _CHUNK_VOXELS:
        can_halve = [side if side % 2 == 0 or not is_lazy or side == full else 0
                     for side, full in zip(chunks, image.data.shape, strict=True)]  # fmt: skip
        if not any(can_halve):
            break
        axis = int(np.argmax(can_halve))
        is_whole = chunks[axis] == image.data.shape[axis]
        chunks[axis] = -(-chunks[axis] // 16) * 8 if is_whole else -(-chunks[axis] // 2)
    return tuple(chunks)
