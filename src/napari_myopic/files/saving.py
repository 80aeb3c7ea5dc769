"""Save images as OME-TIFF or OME-Zarr, from memory or tile by tile."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files import atomic
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.reading import stem_of
from napari_myopic.findings import encodable
from napari_myopic.layout import IGNORED
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.budget import tiles_at_once
from napari_myopic.runtime.progress import checkpoint, counted

_LARGEST = 2**16 - 1
SUFFIXES = {"tiff": ".ome.tif", "zarr": ".ome.zarr"}
RGBA = ("red", "#ff0000"), ("green", "#00ff00"), ("blue", "#0000ff"), ("alpha", "#ffffff")
_PIECE_VOXELS = 2**22


@dataclass(frozen=True)
class Scaling:
    """intensity = offset + scale * stored"""

    scale: float
    offset: float

    @classmethod
    def holding(cls, low: float, high: float, noise: float) -> "Scaling":
        """The camera's own counts, where they are enough and no coarser than the noise. Otherwise a
        power of two, which loses no digit on the way back."""
        offset = 0 if low >= 0 else low
        scale = 2.0 ** math.ceil(math.log2(max(high - offset, 1e-30) / (_LARGEST - 1)))
        scale = max(scale, 1.0) if noise >= 1 else scale
        return cls(scale, scale * math.floor(offset / scale))

    @property
    def sentence(self) -> str:
        return f"In the 16-bit image, intensity = {self.offset:.10g} + {self.scale:.10g} x value."

    def stored(self, values: np.ndarray) -> np.ndarray:
        return np.round((values.astype(float) - self.offset) / self.scale).astype(np.uint16)


def store_as_16_bit(path: Path, image: ImageFile, kind: str, noise: float) -> Scaling:
    """One scaling serves every channel and time, so that they stay comparable."""
    pieces, ends = in_pieces(image), []
    for index in np.ndindex(pieces.numblocks):
        checkpoint("Scaling to 16 bits")
        values = pieces.blocks[index].compute(scheduler="synchronous")
        ends += [float(values.min()), float(values.max())]
    if not np.isfinite(ends).all():
        raise ValueError("The image holds NaN or infinite values, which 16 bits cannot. Use 32.")
    scaling = Scaling.holding(min(ends), max(ends), noise)
    whole = pieces.map_blocks(scaling.stored, dtype=np.uint16, meta=np.empty(0, np.uint16))
    store([path], [replace(image, data=whole)], kind, scaling.sentence)
    return scaling


def save_image(path: Path, image: ImageFile, kind: str) -> None:
    """Replaces `path`: the caller asks first."""
    image = in_order(image, kind)
    if not isinstance(image.data, np.ndarray):
        image = replace(image, data=in_pieces(image))
    atomic.check_space(path.parent, image.data.nbytes)
    with atomic.staged(path.parent, path.name) as staging:
        store([staging / path.name], [image], kind)


def in_pieces(image: ImageFile) -> Any:
    """As a dask array of even pieces, so that no two of them share a chunk of the file."""
    side = min(image.count("Y"), 1024) * min(image.count("X"), 1024)
    sides = {"Z": max(_PIECE_VOXELS // 2 // side, 1), "Y": 1024, "X": 1024, "S": 4}
    return as_dask(image.data, image.axes).rechunk(tuple(sides.get(a, 1) for a in image.axes))


def in_order(image: ImageFile, kind: str) -> ImageFile:
    """With its axes as the format wants them; OME-Zarr has no colour axis besides C."""
    if IGNORED in image.axes:
        data = image.data if hasattr(image.data, "transpose") else as_dask(image.data, image.axes)
        data = data[tuple(0 if axis == IGNORED else slice(None) for axis in image.axes)]
        image = replace(image, data=data, axes=image.axes.replace(IGNORED, ""))
    own = image.channels if len(image.channels) == image.count("C") else ()
    times = image.times if len(image.times) == image.count("T") else ()
    image = replace(image, coarser=(), channels=own, times=times)
    if kind == "tiff":
        return image.ordered("".join(axis for axis in image.axes if axis in "TCZ") + "YXS")
    image = image.ordered("TCSZYX")
    if "S" not in image.axes:
        return image
    axes, channels = image.axes.replace("C", "").replace("S", "C"), colour_channels(image)
    shape = [len(channels) if axis == "C" else image.count(axis) for axis in axes]
    data = image.data if hasattr(image.data, "reshape") else as_dask(image.data, image.axes)
    return replace(image, data=data.reshape(shape), axes=axes, channels=channels)


def colour_channels(image: ImageFile, most: int = 4) -> tuple[Channel, ...]:
    """One for each colour of each channel."""
    channels = image.channels or (Channel(),) * image.count("C")
    each = product(channels, RGBA[: min(image.count("S"), most)])
    return tuple(replace(c, name=f"{c.name} {name}".strip(), colour=rgb) for c, (name, rgb) in each)


def store(
    paths: Sequence[Path], images: Sequence[ImageFile], kind: str, description: str = ""
) -> list[Any]:
    """Write images that are `in_order`, and return arrays that read them back. Lazy ones must have
    the same tiles, which are then computed together."""
    from napari_myopic.files.formats.ome_tiff_target import OmeTiffTarget

    create: Any = OmeTiffTarget
    if kind == "zarr":  # zarr is slow to import
        from napari_myopic.files.formats.ome_zarr import OmeZarrTarget as create
    names = (encodable(stem_of(path)) for path in paths)
    targets = [create(*each, description) for each in zip(paths, images, names, strict=True)]
    if isinstance(images[0].data, np.ndarray):
        for image, target in zip(images, targets, strict=True):
            _store_whole(image.data, target, getattr(target, "finest", None))
    else:
        _store_tiles([image.data for image in images], targets, kind)
    for target in targets:
        target.finish()
    return [getattr(target, "finest", target) for target in targets]


def _store_whole(array: np.ndarray, target: Any, chunked: Any) -> None:
    """In slabs, so that a cancel is heard and no second copy is made."""
    step = chunked.chunks[0] if chunked else max(_PIECE_VOXELS // math.prod(array.shape[1:]), 1)
    for start in counted(range(0, len(array), step), "Writing"):
        slab = array[start : start + step]
        box = (slice(start, start + len(slab)), *(slice(0, side) for side in array.shape[1:]))
        target[box] = slab


def _store_tiles(arrays: list[Any], targets: list[Any], kind: str) -> None:
    """In batches, which bounds memory and gives progress on any scheduler."""
    import dask
    from dask.array.core import slices_from_chunks

    places = slices_from_chunks(arrays[0].chunks)
    blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
    threads, limits = _threads()
    for start in counted(range(0, len(places), 4 * threads), "Restoring and writing"):
        some = range(start, min(start + 4 * threads, len(places)))
        jobs = [(target, places[n], blocks[k][n]) for n in some for k, target in enumerate(targets)]
        # Workers write chunks themselves; a TIFF has one writer, this process.
        put = dask.delayed(_put, pure=False)
        work = [put(t.finest, box, tile) if kind == "zarr" else tile for t, box, tile in jobs]
        for (target, box, _), answer in zip(jobs, dask.compute(*work, **limits), strict=True):
            if kind == "tiff":
                target[box] = answer
            elif _checksum(target[box]) != answer:
                raise OSError(
                    "What a worker wrote is not in the output folder. Every worker must see that "
                    "folder at the same path; or else use --format tiff."
                )


def _put(target: Any, box: Box, values: np.ndarray) -> int:
    target[box] = values
    return _checksum(values.astype(target.dtype, copy=False))


def _checksum(values: np.ndarray) -> int:
    # Adding zero makes -0 plain 0, as a chunk that holds nothing else is read.
    return zlib.crc32(np.ascontiguousarray(values + 0).data)


def _threads() -> tuple[int, dict[str, int]]:
    """How many work at once, and the keywords that tell dask so."""
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1), {}
    return (threads := tiles_at_once()), {"num_workers": threads}
