"""Read DeltaVision DV.

The header is read here, since the `mrc` library knows neither panels nor most orders of planes.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mrc.lenses import D as LENSES

from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_frames, stored_frame

_HEADER_BYTES = 1024
_BYTE_ORDERS = {b"\xa0\xc0": "<", b"\xc0\xa0": ">"}
_DTYPES = {0: "u1", 1: "i2", 2: "f4", 4: "c8", 5: "i2", 6: "u2", 7: "i4", 8: "f8"}
_ORDERS = (
    "PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP", "ZCTP", "TCZP", "TZCP", "TZPC",
    "ZPTC", "ZPCT", "ZCPT",
)  # fmt: skip
"""Of the planes, by the header's number for it. The slowest axis is first, and P counts panels."""
_MULTIPOSITION, _WITH_PANELS = 20, 100
"""Types of file. The second has a newer header."""


@dataclass(frozen=True)
class _Header:
    raw: bytes
    byte_order: str

    def values(self, offset: int, kinds: str) -> tuple[Any, ...]:
        return struct.unpack_from(self.byte_order + kinds, self.raw, offset)

    def value(self, offset: int, kind: str) -> int:
        return self.values(offset, kind)[0]

    @property
    def file_type(self) -> int:
        return self.value(160, "h")

    @property
    def extended_bytes(self) -> int:
        return self.value(92, "i")

    @property
    def counts(self) -> dict[str, int]:
        """Of planes along each axis, in the order in which they are stored."""
        planes, panels, times = self.value(8, "i"), 1, self.value(180, "H")
        # Other programs keep the type, and write titles over the newer fields.
        if self.file_type == _WITH_PANELS and 0 <= self.value(880, "i") <= planes:
            panels = self.value(880, "i")
            times = self.value(852, "i") if times in (0, 65535) else times
        counts = {"P": max(panels, 1), "T": max(times, 1), "C": max(self.value(196, "h"), 1)}
        counts["Z"], rest = divmod(planes, math.prod(counts.values()))
        if rest or planes < 1:
            raise ValueError(f"its {planes} planes do not make up its channels and time points")
        number = self.value(182, "h")
        if not 0 <= number < len(_ORDERS):
            raise ValueError(f"its order of planes, number {number}, is not known")
        return {axis: counts[axis] for axis in _ORDERS[number]}

    @property
    def wavelengths(self) -> tuple[int, ...]:
        later = self.values(676, "7h") if self.file_type == _WITH_PANELS else ()
        return self.values(198, "5h") + later


def read(path: Path) -> list[ImageFile]:
    with path.open("rb") as file:
        raw = file.read(_HEADER_BYTES)
    if len(raw) < _HEADER_BYTES or raw[96:98] not in _BYTE_ORDERS:
        raise ValueError("it has no DeltaVision header")
    header = _Header(raw, _BYTE_ORDERS[raw[96:98]])
    counts, (width, height, planes, kind) = header.counts, header.values(0, "4i")
    dtype = np.dtype(header.byte_order + _DTYPES[kind])
    start = _HEADER_BYTES + header.extended_bytes
    if path.stat().st_size < start + planes * height * width * dtype.itemsize:
        raise ValueError(f"it is cut short of the {planes} planes that it announces")
    shape = (*counts.values(), height, width)
    data = by_frames(partial(_plane, path, start, shape, dtype), shape, 4, dtype.newbyteorder("="))
    # Through text, or the float32 0.3 would read as 0.30000001.
    sizes = dict(
        zip("XYZ", map(tags.pixel_size, np.array(header.values(40, "3f"), "f4")), strict=True)
    )
    waves = (header.wavelengths + (0,) * counts["C"])[: counts["C"]]
    channels = tuple(channel_of_lens(wave, header.value(162, "H")) for wave in waves)
    image = ImageFile("".join(counts) + "YX", tags.stated(sizes), channels, data=data)
    panels = [image.part({"P": p}, f"p{p}" if counts["P"] > 1 else "") for p in range(counts["P"])]
    if (stamps := _stamps(path, header)) is None:
        return [panel.squeezed() for panel in panels]
    panels = [replace(each, times=tuple(stamps[p, :, 0].tolist())) for p, each in enumerate(panels)]
    if len(panels) == 1:
        # A stage that follows a cell moves by less than this.
        apart = (sizes["X"] or 0) * min(width, height) / 2 * (header.file_type != _MULTIPOSITION)
        panels = list(_stage_positions(panels[0], stamps[0, :, 1:], apart))
    return [panel.squeezed() for panel in panels]


def channel_of_lens(wavelength: Any, lens_number: int) -> Channel:
    """The wavelength is in nanometres."""
    lens: Any = LENSES.get(lens_number, {})
    optics = tags.stated_optics(
        "widefield",
        numerical_aperture=lens.get("lensNA"),
        wavelength=tags.micrometres(wavelength, "nm"),
        immersion_index=tags.immersion_index(lens.get("immersion")),
    )
    return Channel(f"{wavelength} nm" if tags.positive(wavelength) else "", optics=optics)


def _stamps(path: Path, header: _Header) -> np.ndarray | None:
    """The time, and the stage's x and y, of each time point of each panel."""
    (integers, floats), counts = header.values(128, "2h"), header.counts
    shape = (*counts.values(), integers + floats)
    if integers < 0 or floats < 4 or header.extended_bytes < 4 * math.prod(shape):
        return None
    fields = stored_frame(path, _HEADER_BYTES, shape, np.dtype(f"{header.byte_order}f4"))
    by_panel = fields.transpose([*map(list(counts).index, "PTCZ"), 4])
    return by_panel[:, :, 0, 0, integers + 1 : integers + 4]


def _stage_positions(image: ImageFile, places: np.ndarray, apart: float) -> Iterator[ImageFile]:
    """Older files store stage positions as time points. A round ends when the stage is back."""
    is_away = np.linalg.norm(places[1:] - places[0], axis=1) > apart
    count = len(places) if is_away.all() else int(is_away.argmin()) + 1
    for first in range(count):
        yield image.part({"T": slice(first, None, count)}, f"p{first}" if count > 1 else "")


def _plane(
    path: Path, start: int, shape: tuple[int, ...], dtype: np.dtype, index: tuple[int, ...]
) -> np.ndarray:
    before = int(np.ravel_multi_index(index, shape[:4])) * math.prod(shape[4:])
    return stored_frame(path, start + before * dtype.itemsize, shape[4:], dtype)
