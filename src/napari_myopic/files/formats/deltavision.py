"""Read DeltaVision DV."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mrc import DVFile

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.lazy_arrays import by_frames, opened


def read(path: Path) -> list[ImageFile]:
    with DVFile(path) as file:
        sizes = dict(zip("XYZ", map(_tidy, file.voxel_size), strict=True))
        waves = [getattr(file.hdr, f"wave{number + 1}", 0) for number in range(file.hdr.nc)]
        channels = tuple(_channel(wave, str(file.lens)) for wave in waves)
        data = by_frames(partial(_plane, path), file.shape, 3, file.dtype.newbyteorder("="))
        image = ImageFile(file.axes, tags.stated(sizes), channels, _times(file), data=data)
    return [image.squeezed()]


def _tidy(size: float) -> float | None:
    """The header's numbers are float32: 0.3 would read as 0.30000001."""
    return tags.positive(str(np.float32(size)))


def _channel(wave: int, lens: str) -> Channel:
    optics = tags.stated_optics(
        "widefield",
        numerical_aperture=tags.engraved_aperture(lens),
        wavelength=tags.micrometres(wave, "nm"),
        immersion_index=tags.immersion_index(lens),
    )
    return Channel(f"{wave} nm" if wave > 0 else "", optics=optics)


def _times(file: Any) -> tuple[float, ...]:
    if file.ext_hdr is None:
        return ()
    stride = int(np.prod(file.shape[file.axes.index("T") + 1 : 3]))
    return tuple(file.ext_hdr.frame(t * stride).timeStampSeconds for t in range(file.hdr.nt))


def _plane(path: Path, index: tuple[int, ...]) -> np.ndarray:
    with opened(DVFile, path) as file:
        return np.array(file.data[index])
