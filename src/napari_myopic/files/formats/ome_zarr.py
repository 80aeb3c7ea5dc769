"""Read OME-Zarr 0.4 and 0.5, and plain Zarr arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import zarr
from yaozarrs import v04, v05

from napari_myopic.files.acquisition import UNLABELLED, Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.formats.ome_xml import with_ome
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.lazy_arrays import status_of
from napari_myopic.files.stacking import natural_order
from napari_myopic.layout import MOST_GUESSED_CHANNELS

_BY_TYPE = {"time": "T", "channel": "C"}
_NOT_IMAGES = {"OME", "tables"}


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
    root = zarr.open(path, mode="r")
    images = list(_images_in(root, path, ()))
    if not images:
        raise ValueError("it has no image in it")
    if (xml := path / "OME" / "METADATA.ome.xml").is_file():
        ome = ElementTree.parse(xml).getroot()
        described = _described(root, ome)
        images = [
            replace(with_ome(image, ome, described[image.series]), sizes=image.sizes)
            if image.series in described
            else image
            for image in images
        ]
    return images


def _ome_attributes(node: Any) -> dict[str, Any]:
    attributes = {} if node is None else node.attrs.asdict()
    return attributes.get("ome", attributes)


def _described(root: Any, ome: Element) -> dict[str, Element]:
    """Each series' Image element: by the `series` list, by a plate's wells, or else by number."""
    elements = ome.findall("{*}Image")
    if paths := _ome_attributes(root.get("OME")).get("series"):
        described = dict(zip(paths, elements, strict=False))
    elif plate := _ome_attributes(root).get("plate"):
        described = dict(_fields(root, plate, ome))
    else:
        described = {str(number): element for number, element in enumerate(elements)}
    return {path.strip("/").replace("/", "_"): element for path, element in described.items()}


def _fields(root: Any, plate: dict[str, Any], ome: Element) -> Iterator[tuple[str, Element]]:
    elements = {element.get("ID"): element for element in ome.findall("{*}Image")}
    wells = {
        (int(well.get("Row", -1)), int(well.get("Column", -1))): well
        for well in ome.iterfind("{*}Plate/{*}Well")
    }
    for listed in plate.get("wells", ()):
        well = wells.get((listed.get("rowIndex"), listed.get("columnIndex")), Element("Well"))
        fields = _ome_attributes(root.get(listed["path"])).get("well", {}).get("images", ())
        for field, used in zip(fields, well.iterfind("{*}WellSample/{*}ImageRef"), strict=False):
            if used.get("ID") in elements:
                yield f"{listed['path']}/{field['path']}", elements[used.get("ID")]


def _images_in(node: Any, path: Path, trail: tuple[str, ...]) -> Iterator[ImageFile]:
    if isinstance(node, zarr.Array):
        if node.ndim > 1:
            yield ImageFile(_plain_axes(node), data=ZarrArray.at(path), series="_".join(trail))
        return
    attributes = node.attrs.asdict()
    ome, model = (attributes["ome"], v05) if "ome" in attributes else (attributes, v04)
    if "multiscales" not in ome:
        for name in sorted(set(node.keys()) - _NOT_IMAGES, key=natural_order):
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
        yield tags.with_extras(image, attributes.get(tags.NAME, {}))


def _letter(name: Any) -> str:
    return str(name).upper() if str(name).upper() in tuple("TCZYX") else UNLABELLED


def _plain_axes(array: Any) -> str:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if {"Y", "X"} <= set(axes := "".join(map(_letter, names or ()))):
        return axes
    last = "YXC" if array.ndim > 2 and array.shape[-1] <= MOST_GUESSED_CHANNELS else "YX"
    return last.rjust(array.ndim, UNLABELLED)


def _named_axes(axes: Sequence[Any]) -> str:
    """Axes in space may have any names. Unless those are z, y and x, their order tells."""
    names = [_letter(axis.name) for axis in axes if axis.type == "space"]
    in_space = iter(names if {"Y", "X"} <= set(names) <= set("ZYX") else "ZYX"[-len(names) :])
    return "".join(
        next(in_space) if axis.type == "space" else _BY_TYPE.get(axis.type, _letter(axis.name))
        for axis in axes
    )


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
    axes, origin = _named_axes(multiscale.axes), {}
    sizes: dict[str, float | None] = {}
    for letter, axis, size, start in zip(axes, multiscale.axes, scale, shift, strict=True):
        sizes[letter] = (tags.seconds if letter == "T" else tags.pixel_size)(size, axis.unit)
        if start and (unit := tags.micrometres(1, axis.unit)):
            origin[letter] = float(start * unit)
    data, *coarser = (ZarrArray.at(path / level.path) for level in multiscale.datasets)
    return ImageFile(axes, tags.stated(sizes), origin=origin, data=data, coarser=tuple(coarser))
