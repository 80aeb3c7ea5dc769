"""Write an OME-TIFF piece by piece."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_myopic.files.formats.ome_xml import ome_xml_of
from napari_myopic.files.image_file import ImageFile
from napari_myopic.model.frequencies import Box

_LARGEST_CLASSIC = 2**32 - 2**26
_BYTES_PER_PAGE = 512


class OmeTiffTarget:
    """It is filled by ordinary writes: with a memory map, a full disk would kill the process."""

    def __init__(self, path: Path, image: ImageFile, name: str, description: str) -> None:
        self.path, self.shape, self.ndim = path.resolve(), tuple(image.data.shape), len(image.axes)
        self.dtype = image.data.dtype.newbyteorder("=")
        resolution: dict[str, Any] = {}
        if {"X", "Y"} <= image.sizes.keys():  # For readers that ignore OME's tags.
            per_cm = tuple(1e4 / image.sizes[axis] for axis in "XY")
            resolution = {"resolution": per_cm, "resolutionunit": "CENTIMETER"}
        pages = math.prod(self.shape[: image.axes.index("Y")])
        size = self.dtype.itemsize * math.prod(self.shape) + _BYTES_PER_PAGE * pages
        place = tifffile.imwrite(
            path,
            shape=self.shape,
            dtype=self.dtype,
            bigtiff=size > _LARGEST_CLASSIC,
            photometric="rgb" if "S" in image.axes else "minisblack",
            description=ome_xml_of(image, name, description),
            ome=False,
            metadata=None,
            returnoffset=True,
            **resolution,
        )
        assert place is not None
        self._start = place[0]

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        cut = max((n for n, side in enumerate(self.shape) if values.shape[n] < side), default=0)
        steps = np.cumprod((*self.shape[1:], self.dtype.itemsize)[::-1])[::-1]
        corner = self._start + int(steps @ [span.start for span in box])
        starts = corner + np.tensordot(steps[:cut], np.indices(values.shape[:cut], int), 1)
        runs = np.ascontiguousarray(values, self.dtype).reshape(starts.size, -1)
        with self.path.open("r+b") as file:
            for start, run in zip(starts.ravel().tolist(), runs, strict=True):
                file.seek(start)
                file.write(run.data)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", self._start, self.shape)[index])

    def finish(self) -> None:
        """It has no pyramid."""
