"""Assemble files of single planes or channels into one image."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files.acquisition import UNLABELLED, Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.lazy_arrays import by_frames
from napari_myopic.files.plane_names import PlaneSet, natural_order, plane_sets
from napari_myopic.files.reading import read_images, stem_of


def stack_around(first: Path) -> list[ImageFile]:
    """The stack whose first file this is, if its folder still holds one."""
    paths = sorted(first.parent.glob(f"*{first.suffix}"))
    sets = plane_sets(paths, map(stem_of, paths)) or [in_natural_order(paths)]
    return [stacked(planes) for planes in sets if first in planes.paths]


def in_natural_order(paths: Sequence[Path]) -> PlaneSet:
    """For names that say nothing of their planes."""
    ordered = sorted(paths, key=lambda path: natural_order(path.name))
    files: dict[tuple[int, ...], Path] = {(n,): path for n, path in enumerate(ordered)}
    return PlaneSet(ordered[0].resolve().parent.name, UNLABELLED, files)


def can_stack(planes: PlaneSet) -> bool:
    """Not if each file already has what the names count, as numbered stacks do."""
    try:
        first, *others = read_images(planes.paths[0])
    except ValueError:
        return True  # `stacked` then says which file is at fault.
    has = set(first.squeezed().axes.replace(UNLABELLED, "Z"))
    is_in_a_set = len(first.parts & {path.resolve() for path in planes.paths}) > 1
    return not (others or is_in_a_set or has & set(planes.axes.replace(UNLABELLED, "Z")))


def stacked(planes: PlaneSet) -> ImageFile:
    if gap := planes.gap():
        raise ValueError(
            f'The stack "{planes.stem}" has a gap: no file holds {gap}. Put that file back, or '
            "name only the files of a part that is complete."
        )
    images = [_alone(path) for path in planes.paths]
    first = images[0]
    for path, image in zip(planes.paths, images, strict=True):
        if difference := _difference(image, first):
            raise ValueError(
                f"{path.name} and {planes.paths[0].name} cannot be in one stack, since their "
                f"{difference}. Move the files that do not belong to another folder."
            )
    counts = tuple(map(len, planes.numbers))
    grid = np.array(images, object).reshape(counts)

    def along(axis: str) -> list[ImageFile]:
        index = tuple(slice(None) if own == axis else 0 for own in planes.axes)
        return list(grid[index]) if axis in planes.axes else []

    axes, sizes = planes.axes + first.axes, dict(first.sizes)
    if first.axes[0] == "Y" and (
        step := _z_step(along("Z") or along(UNLABELLED), "Z" in planes.axes)
    ):
        axes, sizes["Z"] = axes.replace(UNLABELLED, "Z"), step
    channels = tuple((image.channels or (Channel(),))[0] for image in along("C"))
    arrays = [image.data for image in images]
    dtype = np.result_type(*(array.dtype for array in arrays))
    data = by_frames(partial(_file, arrays, counts), counts + first.data.shape, len(counts), dtype)
    whole = replace(
        first,
        axes=axes,
        sizes=sizes,
        channels=channels or first.channels,
        data=data,
        coarser=(),
        stem=planes.stem,
        parts=frozenset(path.resolve() for path in planes.paths).union(*(i.parts for i in images)),
        notes=tuple({note.kind: note for image in images for note in image.notes}.values()),
    )
    return whole.squeezed()


def _alone(path: Path) -> ImageFile:
    try:
        image, *others = read_images(path)
    except ValueError as error:
        raise ValueError(f"{path.name} is a part of this stack. {error}") from error
    if others or image.refusal:
        raise ValueError(f"{path.name} is not a single image. Move it to another folder.")
    return image.squeezed()


def _difference(image: ImageFile, first: ImageFile) -> str:
    if (image.axes, image.data.shape) != (first.axes, first.data.shape):
        return f"shapes differ: {image.data.shape} and {first.data.shape}"
    sizes = image.sizes.get("X"), first.sizes.get("X")
    if sizes[0] and sizes[1] and not np.isclose(sizes[0], sizes[1], rtol=0.01):
        return f"pixel sizes differ: {sizes[0]:.4g} and {sizes[1]:.4g} µm"
    return ""


def _z_step(planes: Sequence[ImageFile], is_named_z: bool) -> float | None:
    """From where the stage was."""
    depths = [plane.stage_z for plane in planes if plane.stage_z is not None]
    if len(depths) < len(planes) or len(set(depths)) < 2:
        return None
    step = tags.even_step(depths)
    if step is None and is_named_z and len(set(np.sign(np.diff(depths)))) == 1:
        steps = np.abs(np.diff(depths))
        raise ValueError(
            f"The planes are between {steps.min():.3g} and {steps.max():.3g} µm apart, so the "
            "stack has a gap. Put the missing file back, or name only the files of an even part."
        )
    return step


def _file(arrays: Sequence[Any], counts: tuple[int, ...], index: tuple[int, ...]) -> np.ndarray:
    return np.asarray(arrays[int(np.ravel_multi_index(index, counts))])
