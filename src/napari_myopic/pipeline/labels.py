"""Check a label image against the image, and find its regions."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from napari_myopic.measure.apertures import Regions
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.layout import Frame, Layout
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.runtime.threads import as_volume

TILE = np.array([128, 512, 512])
"""Labels are searched, and their regions gathered into blocks, in tiles of this size."""


def tile_of(regions: Regions) -> np.ndarray:
    return regions.starts // TILE


@dataclass(frozen=True, eq=False)
class Labels:
    array: Any
    layout: Layout
    """With the axes of `array`, which has length 1 along any that it serves whole."""

    @classmethod
    def of(cls, labels: Any, image: Layout) -> "Labels":
        if hasattr(labels, "variable"):  # An xarray.
            labels = labels.data
        if not (hasattr(labels, "shape") and isinstance(getattr(labels, "dtype", None), np.dtype)):
            labels = np.asarray(labels)
        if labels.dtype.kind not in "iu":
            remedy = {
                "b": "Number the objects of a mask first, with skimage.measure.label(mask).",
                "f": "If they hold whole numbers, give labels.astype(int).",
            }.get(labels.dtype.kind, "Give an array, with 0 for the background.")
            raise TypeError(f"The labels are of type {labels.dtype}, not integers. {remedy}")
        shape = tuple(labels.shape)
        for dropped in ("TCS_", "CS_", "T_", ""):
            axes = "".join(axis for axis in image.axes if axis not in dropped)
            if len(axes) == len(shape) and all(
                side == image.size(axis) or (side == 1 and axis not in "ZYX")
                for axis, side in zip(axes, shape, strict=True)
            ):
                return cls(labels, Layout(axes, shape))
        frame = tuple(map(image.size, image.spatial))
        whole = f", or the image's, {image.shape}" * (frame != image.shape)
        raise ValueError(
            f"The labels have the shape {shape}. Give them the shape of one frame, {frame} along "
            f"{image.spatial}{whole}."
        )

    def frame_for(self, frame: Frame) -> Frame:
        """Of the labels, for one of the image."""
        return {axis: index for axis, index in frame.items() if self.layout.size(axis) > 1}

    def read(self, frame: Frame, box: Box) -> np.ndarray:
        """As a volume. `box` is along z, y and x."""
        layout = self.layout
        part = np.asarray(self.array[layout.index(frame, box[-len(layout.blurred) :])])
        return np.ascontiguousarray(as_volume(layout.to_working_order(part)))

    def regions(self, frame: Frame) -> Regions:
        """In the order of their labels."""
        shape = (1, *self.layout.frame_shape)[-3:]
        names, corners = [], [np.zeros((0, 2, 3), int)]
        for start in product(*map(range, (0, 0, 0), shape, TILE)):
            checkpoint("Finding the objects")
            tile = self.read(frame, tuple(map(slice, start, start + TILE)))
            inside = tile != 0
            found, numbers = np.unique(tile[inside], return_inverse=True)
            if found.size and found[0] < 0:
                raise ValueError(
                    f"The labels include {found[0]}. Give 0 for the background, and positive "
                    "numbers for the objects."
                )
            # Renumbered, since SciPy lists every number up to the largest.
            numbered = np.zeros(tile.shape, np.int32)
            numbered[inside] = numbers + 1
            boxes = [[(s.start, s.stop) for s in box] for box in ndimage.find_objects(numbered)]
            names.append(found)
            corners.append(np.array(boxes, int).reshape(-1, 3, 2).transpose(0, 2, 1) + start)
        labels, rows = np.unique(np.concatenate(names), return_inverse=True)
        starts, stops = np.full((len(labels), 3), max(shape)), np.zeros((len(labels), 3), int)
        np.minimum.at(starts, rows, np.concatenate(corners)[:, 0])
        np.maximum.at(stops, rows, np.concatenate(corners)[:, 1])
        return Regions(labels, starts, stops)
