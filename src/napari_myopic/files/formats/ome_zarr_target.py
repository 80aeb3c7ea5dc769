"""Write an OME-Zarr 0.5 piece by piece, then its pyramid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from yaozarrs import v05

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.formats.ome_zarr import ZarrArray
from napari_myopic.files.image_file import ImageFile
from napari_myopic.model.frequencies import Box
from napari_myopic.runtime.jobs import side_by_side
from napari_myopic.runtime.machine import room_for_jobs
from napari_myopic.runtime.progress import checkpoint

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
        return v05.OmeroChannel(
            label=channel.name or None,
            color=(channel.colour or "#ffffff")[1:].upper(),
            window=v05.OmeroWindow(start=low, min=low, end=high, max=high),
            active=True,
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
    return product(
        *(
            [slice(start, min(start + step, side)) for start in range(0, side, step)]
            for side, step in zip(array.shape, array.chunks, strict=True)
        )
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
        can_halve = [
            side if side % 2 == 0 or not is_lazy or side == full else 0
            for side, full in zip(chunks, image.data.shape, strict=True)
        ]
        if not any(can_halve):
            break
        axis = int(np.argmax(can_halve))
        is_whole = chunks[axis] == image.data.shape[axis]
        chunks[axis] = -(-chunks[axis] // 16) * 8 if is_whole else -(-chunks[axis] // 2)
    return tuple(chunks)
