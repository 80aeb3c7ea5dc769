"""Read OME-Zarr 0.4 and 0.5 and plain Zarr; write OME-Zarr 0.5 in pieces, then its pyramid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import zarr
from yaozarrs import v04, v05

from napari_myopic.files.formats import tags
from napari_myopic.files.formats.ome_xml import with_ome
from napari_myopic.files.image_file import UNLABELLED, Channel, ImageFile
from napari_myopic.files.lazy_arrays import status_of
from napari_myopic.files.stacking import natural_order
from napari_myopic.layout import MOST_GUESSED_CHANNELS
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.tiles import boxes
from napari_myopic.runtime.machine import room_for_jobs
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.runtime.threads import side_by_side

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
        for number, image in enumerate(images):
            if (element := described.get(image.series)) is not None:
                images[number] = replace(with_ome(image, ome, element), sizes=image.sizes)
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
    elements_of_wells = ome.iterfind("{*}Plate/{*}Well")
    wells = {(int(w.get("Row", -1)), int(w.get("Column", -1))): w for w in elements_of_wells}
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
    shown = (ome.get("omero") or {}).get("channels", ())
    channels = tuple(
        Channel(str(c.get("label") or ""), tags.colour_in(c.get("color"))) for c in shown
    )
    for number, described in enumerate(ome["multiscales"]):
        series = "_".join(trail + ((f"s{number}",) if len(ome["multiscales"]) > 1 else ()))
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
    others = [_BY_TYPE.get(axis.type, _letter(axis.name)) for axis in axes]
    return "".join(next(in_space) if a.type == "space" else others[n] for n, a in enumerate(axes))


def _image(path: Path, multiscale: Any) -> ImageFile:
    scale, shift = np.ones(len(multiscale.axes)), np.zeros(len(multiscale.axes))
    own = multiscale.datasets[0].coordinateTransformations
    for transform in (*own, *(multiscale.coordinateTransformations or ())):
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


_CHUNK_VOXELS = 2**21
_BINNING_BYTES = 64 * _CHUNK_VOXELS
"""To read the eight chunks under a coarser one, and to average them."""
_THUMBNAIL_SIDE = 128
"""The pyramid ends at the first level that is no longer than this."""


@dataclass(frozen=True)
class _Level:
    array: ZarrArray
    factors: np.ndarray
    """How many of the finest pixels each of its own spans, along each axis."""


class OmeZarrTarget:
    """The image's axes must be in the format's order, TCZYX."""

    def __init__(self, path: Path, image: ImageFile, name: str, description: str) -> None:
        self._extras = tags.extras_of(image) | ({"description": description} if description else {})
        self._image, self._name, self.shape = image, name, tuple(image.data.shape)
        self._group, self._levels = zarr.create_group(path), []
        chunks = _chunks(image)
        for number, factors in enumerate(_pyramid(image)):
            shape = tuple((self.shape // factors).tolist())
            self._group.create_array(
                str(number),
                shape=shape,
                chunks=tuple(map(min, chunks, shape)),
                dtype=image.data.dtype.newbyteorder("="),
                dimension_names=tuple(image.axes.lower()),
            )
            self._levels.append(_Level(ZarrArray.at(path.resolve() / str(number)), factors))
        self.finest = self._levels[0].array
        """Any process that sees the folder can write to it, in whole chunks."""

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        self.finest[box] = values

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.finest[index]

    def finish(self) -> None:
        for finer, level in pairwise(self._levels):
            work, boxes = partial(_bin_chunk, finer, level), list(_chunk_boxes(level.array))
            side_by_side(work, boxes, _BINNING_BYTES, room_for_jobs())
        image = self._image
        datasets = [self._dataset(number) for number in range(len(self._levels))]
        axes = [_axis(letter, letter in image.sizes) for letter in image.axes]
        described = v05.Image(
            multiscales=[v05.Multiscale(name=self._name, axes=axes, datasets=datasets)],
            omero=v05.Omero(channels=[self._shown(c) for c in range(image.count("C"))]),
        )
        ome = described.model_dump(mode="json", exclude_none=True)
        self._group.attrs.update({"ome": ome, tags.NAME: self._extras})

    def _dataset(self, number: int) -> v05.Dataset:
        image, factors = self._image, self._levels[number].factors
        sizes = np.array([image.sizes.get(axis, 1.0) for axis in image.axes])
        centres = [image.origin.get(axis, 0.0) for axis in image.axes] + sizes * (factors - 1) / 2
        transforms: list[Any] = [v05.ScaleTransformation(scale=(sizes * factors).tolist())]
        if centres.any():
            transforms.append(v05.TranslationTransformation(translation=centres.tolist()))
        return v05.Dataset(path=str(number), coordinateTransformations=transforms)

    def _shown(self, number: int) -> v05.OmeroChannel:
        """The format wants a colour and a window for any channel that is to have a name."""
        image = self._image
        channel = image.channels[number] if image.channels else Channel()
        index = tuple({"T": 0, "C": number}.get(axis, slice(None)) for axis in image.axes)
        values = self._levels[-1].array[index]
        finite = values[np.isfinite(values)].astype(float)
        low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
        high = high if high > low else low + 1
        colour = (channel.colour or "#ffffff")[1:].upper()
        window = v05.OmeroWindow(start=low, min=low, end=high, max=high)
        return v05.OmeroChannel(
            label=channel.name or None, color=colour, window=window, active=True
        )


def _axis(letter: str, is_sized: bool) -> Any:
    if letter == "C":
        return v05.ChannelAxis(name="c", type="channel")
    if letter == "T":
        return v05.TimeAxis(name="t", type="time", unit="second" if is_sized else None)
    return v05.SpaceAxis(name=letter.lower(), type="space", unit="micrometer" if is_sized else None)


def _pyramid(image: ImageFile) -> Iterator[np.ndarray]:
    """Each level halves the axes with the finest steps, so that voxels tend to cubes."""
    shape, factors = np.array(image.data.shape), np.ones(len(image.axes), int)
    is_spatial = np.array([axis in "ZYX" for axis in image.axes])
    sizes = np.array([image.sizes.get(axis, image.sizes.get("X", 1.0)) for axis in image.axes])
    yield factors
    while (sides := shape // factors * is_spatial).max() > _THUMBNAIL_SIDE:
        steps = sizes * factors
        factors = factors * (1 + ((sides > 1) & (steps < 2 * steps[sides > 1].min())))
        yield factors


def _bin_chunk(finer: _Level, level: _Level, box: Box) -> None:
    checkpoint("Writing the pyramid")
    steps = (level.factors // finer.factors).tolist()
    wide = tuple(slice(n * b.start, n * b.stop) for b, n in zip(box, steps, strict=True))
    level.array[box] = _binned(finer.array[wide], steps)


def _binned(values: np.ndarray, steps: list[int]) -> np.ndarray:
    # Adding strided views is several times as fast as NumPy's mean over many short axes.
    means = np.zeros(np.floor_divide(values.shape, steps))
    for corner in np.ndindex(*steps):
        means += values[tuple(slice(i, None, n) for i, n in zip(corner, steps, strict=True))]
    means /= np.prod(steps)
    return (means if values.dtype.kind == "f" else means.round()).astype(values.dtype)


def _chunk_boxes(array: ZarrArray) -> Iterator[Box]:
    sides = zip(array.shape, array.chunks, strict=True)
    return iter(boxes([[*range(0, side, step), side] for side, step in sides]))


def _chunks(image: ImageFile) -> tuple[int, ...]:
    """For lazy data, a divisor of its tiles, so that no two tasks write to one chunk."""
    whole = [min(image.count(axis), 1024) if axis in "ZYX" else 1 for axis in image.axes]
    chunks = list(getattr(image.data, "chunksize", whole))
    is_lazy = hasattr(image.data, "chunksize")
    while np.prod(chunks) > _CHUNK_VOXELS:
        sides = zip(chunks, image.data.shape, strict=True)
        can_halve = [n if n % 2 == 0 or not is_lazy or n == full else 0 for n, full in sides]
        if not any(can_halve):
            break
        axis = int(np.argmax(can_halve))
        is_whole = chunks[axis] == image.data.shape[axis]
        chunks[axis] = -(-chunks[axis] // 16) * 8 if is_whole else -(-chunks[axis] // 2)
    return tuple(chunks)
