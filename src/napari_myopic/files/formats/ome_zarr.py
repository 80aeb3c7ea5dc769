"""Read OME-Zarr 0.4 and 0.5, and plain Zarr arrays."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import zarr
from yaozarrs import v04, v05

from napari_myopic.files.acquisition import UNLABELLED, Channel
from napari_myopic.files.formats import extras, tags
from napari_myopic.files.formats.ome_xml import with_ome
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.lazy_arrays import status_of

_BY_TYPE = {"time": "T", "channel": "C"}
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class ZarrArray:
    """Opened afresh for each use. An array that only kept its metadata would read as zeros, and
    write to a new folder, in a process that cannot see its store."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @classmethod
    def at(cls, path: Path) -> "ZarrArray":
        array = zarr.open_array(path, mode="r")
        return cls(path, array.shape, array.dtype, array.chunks)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        status_of(self.path)
        return np.asarray(zarr.open_array(self.path, mode="r")[index])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        status_of(self.path)
        zarr.open_array(self.path, mode="r+")[index] = values


def read(path: Path) -> list[ImageFile]:
    """Every image in a store: one, the series of a converted file, or a plate's fields."""
    images = list(_images_in(zarr.open(path, mode="r"), path, ()))
    if not images:
        raise ValueError("it has no image in it")
    if (xml := path / "OME" / "METADATA.ome.xml").is_file():
        ome = ElementTree.parse(xml).getroot()
        described = {str(number): each for number, each in enumerate(ome.findall("{*}Image"))}
        images = [
            replace(with_ome(image, ome, described[image.series]), sizes=image.sizes)
            if image.series in described
            else image
            for image in images
        ]
    return images


def _by_number(name: str) -> list[Any]:
    """So that 2 comes before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _images_in(node: Any, path: Path, trail: tuple[str, ...]) -> Iterator[ImageFile]:
    if isinstance(node, zarr.Array):
        if node.ndim > 1:
            yield ImageFile(_plain_axes(node), data=ZarrArray.at(path), series="_".join(trail))
        return
    attributes = node.attrs.asdict()
    ome, model = (attributes["ome"], v05) if "ome" in attributes else (attributes, v04)
    if "multiscales" not in ome:
        for name in sorted(filter(lambda name: name != "tables", node.keys()), key=_by_number):
            yield from _images_in(node[name], path / name, (*trail, name))
        return
    channels = tuple(
        Channel(str(shown.get("label") or ""), tags.colour_in(shown.get("color")))
        for shown in (ome.get("omero") or {}).get("channels", ())
    )
    for number, described in enumerate(ome["multiscales"]):
        series = "_".join(trail + (f"s{number}",) * (len(ome["multiscales"]) > 1))
        image = _image(path, model.Multiscale.model_validate(described))
        image = replace(image, channels=channels, series=series)
        yield extras.with_extras(image, attributes.get(extras.NAME, {}))


def _letter(name: Any) -> str:
    return str(name).upper() if str(name).upper() in tuple("TCZYX") else UNLABELLED


def _plain_axes(array: Any) -> str:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if {"Y", "X"} <= set(axes := "".join(map(_letter, names or ()))):
        return axes
    last = "YXC" if array.ndim > 2 and array.shape[-1] <= _MOST_CHANNELS else "YX"
    return last.rjust(array.ndim, UNLABELLED)


def _image(path: Path, multiscale: Any) -> ImageFile:
    scale, shift = np.ones(len(multiscale.axes)), np.zeros(len(multiscale.axes))
    for transform in (
        *multiscale.datasets[0].coordinateTransformations,
        *(multiscale.coordinateTransformations or ()),
    ):
        if transform.type == "scale":
            scale, shift = scale * transform.scale, shift * transform.scale
        else:
            shift = shift + transform.translation
    axes, origin = "", {}
    sizes: dict[str, float | None] = {}
    for axis, size, start in zip(multiscale.axes, scale, shift, strict=True):
        axes += (letter := _BY_TYPE.get(axis.type, _letter(axis.name)))
        sizes[letter] = (tags.seconds if letter == "T" else tags.micrometres)(size, axis.unit)
        if start and (unit := tags.micrometres(1, axis.unit)):
            origin[letter] = float(start * unit)
    data, *coarser = (ZarrArray.at(path / level.path) for level in multiscale.datasets)
    return ImageFile(axes, tags.stated(sizes), origin=origin, data=data, coarser=tuple(coarser))
