"""One image of a file: its pixels, unread, and what is known of how it was taken."""

import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.findings import Finding
from napari_myopic.model.optics import Optics
from napari_myopic.runtime.progress import checkpoint

UNLABELLED = "Q"


@dataclass(frozen=True)
class Channel:
    name: str = ""
    colour: str | None = None
    """As in "#ff8000"."""
    optics: Optics | None = None
    bead_removed: float | None = None
    """If it is a PSF: the diameter, in micrometres, of the beads whose size was removed from it."""
    is_restored: bool = field(default=False, compare=False)
    """Whether it is a result of ours."""


@dataclass(frozen=True)
class Acquisition:
    """Every reader fills it in, and every writer saves it."""

    axes: str
    sizes: Mapping[str, float] = field(default_factory=dict)
    """As the file states them: micrometres per pixel for Z, Y and X, seconds for T."""
    channels: tuple[Channel, ...] = ()
    """One for each, or none."""
    times: tuple[float, ...] = ()
    """Of each time point in seconds, or none. They need not be evenly spaced."""
    origin: Mapping[str, float] = field(default_factory=dict)
    """The position of the first pixel, in micrometres."""
    is_xz: bool = False
    """Whether it is a section along z, whose depths are what Y counts."""

    @property
    def optics(self) -> tuple[Optics | None, ...]:
        return tuple(channel.optics for channel in self.channels)


def known_sizes(sizes: Mapping[str, float]) -> dict[str, float]:
    """Those that can be believed. Software that knows no pixel size writes exactly 1 for it, but
    beside a real one, a z step of 1 is real too."""
    is_calibrated = any(sizes.get(axis, 1) != 1 for axis in "YX")
    return {a: size for a, size in sizes.items() if is_calibrated or size != 1 or a == "T"}


def spacing_for(sizes: Mapping[str, float], axes: str) -> tuple[float, ...] | None:
    """The `spacing` argument, if `sizes` has every spatial axis."""
    spatial = [axis for axis in axes if axis in "ZYX"]
    return tuple(sizes[axis] for axis in spatial) if all(a in sizes for a in spatial) else None


def calibration(
    sizes: Mapping[str, float], axes: str, is_planewise: bool
) -> tuple[tuple[float, ...] | None, list[Finding]]:
    """The `spacing` argument, and a note if only part of it is known."""
    spacing = spacing_for({"Z": 1.0, **sizes} if is_planewise else sizes, axes)
    missing = [axis.lower() for axis in axes if axis in "ZYX" and axis not in sizes]
    if spacing is not None or not set("YX") & set(sizes):
        return spacing, []
    return None, [Finding("size_unknown", {"axes": " and ".join(missing)})]


_COUNTED = {"T": "time point(s)", "Z": "plane(s)", "C": "channel(s)"}
_DIGESTED = 2**24
"""Pixels. Of a larger image, so many are read, from planes all through it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageFile(Acquisition):
    data: Any
    """Read when it is sliced."""
    coarser: tuple[Any, ...] = ()
    """The other levels of its pyramid."""
    series: str = ""
    """What tells it from the file's other images."""
    parts: frozenset[Path] = frozenset()
    """Every file that holds some of it, if there are several."""
    home: Path | None = None
    """The file that describes such a set, and names it."""
    stem: str = ""
    """What to call it, if it was assembled from files and none of them names it."""
    stage_z: float | None = None
    """Of a single plane, in micrometres."""
    notes: tuple[Finding, ...] = ()
    """What had to be assumed or left out to read it."""
    refusal: str = ""
    """Why it cannot be used, although the file's other images can."""

    @classmethod
    def of(cls, data: Any, about: Acquisition) -> "ImageFile":
        return cls(data=data, **_description(about))

    @property
    def about(self) -> Acquisition:
        return Acquisition(**_description(self))

    def count(self, axis: str) -> int:
        return self.data.shape[self.axes.index(axis)] if axis in self.axes else 1

    def noting(self, kind: str, **details: Any) -> "ImageFile":
        return replace(self, notes=(*self.notes, Finding(kind, details)))

    def as_restored(self) -> "ImageFile":
        channels = self.channels or (Channel(),) * self.count("C")
        return replace(self, channels=tuple(replace(c, is_restored=True) for c in channels))

    def cropped(self, spans: Mapping[str, slice]) -> "ImageFile":
        """In its place: its origin moves with its first pixel."""
        sized = (axis for axis in spans if axis in "ZYX" and axis in self.sizes)
        origin = {a: self.origin.get(a, 0) + spans[a].start * self.sizes[a] for a in sized}
        return replace(replace(self, coarser=()).part(spans), origin={**self.origin, **origin})

    def part(self, place: Mapping[str, int | slice], name: str = "") -> "ImageFile":
        """Cut along the axes in `place`. `name` tells it from the other parts."""
        index = tuple(place.get(axis, slice(None)) for axis in self.axes)
        data, *coarser = (as_dask(each, self.axes)[index] for each in self._levels_for(set(place)))
        return replace(
            self,
            data=data,
            coarser=tuple(coarser),
            axes="".join(a for a, i in zip(self.axes, index, strict=True) if isinstance(i, slice)),
            channels=_cut(self.channels, place.get("C", slice(None))),
            times=_cut(self.times, place.get("T", slice(None))),
            series="_".join(filter(None, [self.series, name])),
        )

    def _levels_for(self, axes: set[str]) -> list[Any]:
        """Those that are as long as the finest along `axes`."""
        places = [number for number, axis in enumerate(self.axes) if axis in axes]
        levels = self.data, *self.coarser
        return [d for d in levels if all(d.shape[n] == self.data.shape[n] for n in places)]

    def squeezed(self) -> "ImageFile":
        single = [a for a in self.axes if a not in f"YX{UNLABELLED}" and self.count(a) == 1]
        return self.part(dict.fromkeys(single, 0)) if single else self

    def ordered(self, order: str) -> "ImageFile":
        """With its axes as in `order`, which must hold them all."""
        axes = "".join(axis for axis in order if axis in self.axes)
        if axes == self.axes:
            return self
        places, levels = [self.axes.index(axis) for axis in axes], (self.data, *self.coarser)
        arrays = (
            each if hasattr(each, "transpose") else as_dask(each, self.axes) for each in levels
        )
        data, *coarser = (array.transpose(places) for array in arrays)
        return replace(self, data=data, coarser=tuple(coarser), axes=axes)

    def positions(self, letters: str) -> Iterator["ImageFile"]:
        """One image for each index along the axes in `letters`."""
        split = [axis for axis in self.axes if axis in letters]
        for index in product(*(range(self.count(axis)) for axis in split)):
            name = "_".join(f"p{i}" for i in index)
            yield self.part(dict(zip(split, index, strict=True)), name) if split else self

    def digests(self) -> list[str]:
        """For each channel: what its pixels are recognised by, in whatever file or array."""
        parts = (part.squeezed() for part in self.positions("C"))
        return [_digest(p.ordered("TZYXS") if set(p.axes) <= set("TZYXS") else p) for p in parts]

    def acquired(
        self, present: np.ndarray, letters: str, planned: Mapping[str, int]
    ) -> Iterator["ImageFile"]:
        """As `positions`, without the planes that were never taken, which libraries fill with
        zeros. `present` has the leading axes."""
        leading = self.axes[: present.ndim]
        split = [number for number, axis in enumerate(leading) if axis in letters]
        by_position = np.moveaxis(present, split, range(len(split)))
        indices = np.ndindex(by_position.shape[: len(split)])
        for image, index in zip(self.positions(letters), indices, strict=True):
            for part in image.complete_parts(np.asarray(by_position[index])):
                short = [a for a, count in planned.items() if part.count(a) < count]
                for axis in short if part.series == image.series and not part.refusal else ():
                    counts = {"count": part.count(axis), "given": planned[axis]}
                    part = part.noting("planes_dropped", names=_COUNTED[axis], **counts)
                yield part

    def complete_parts(self, present: np.ndarray) -> list["ImageFile"]:
        if present.all():
            return [self]
        if not present.any():
            return [replace(self, refusal="It was never acquired, and holds no plane.")]
        leading, taken = self.axes[: present.ndim], np.argwhere(present)
        box = dict(zip(leading, map(slice, taken.min(0), taken.max(0) + 1), strict=True))
        if present[tuple(box.values())].all():
            return [self.part(box)]
        for axis in (axis for axis in _COUNTED if axis in box):
            # An acquisition that was stopped leaves only its last step unfinished.
            before = box | {axis: slice(box[axis].start, box[axis].stop - 1)}
            if (kept := present[tuple(before.values())]).size and kept.all() and axis != "C":
                return [self.part(before)]
        if "C" in leading:  # As when one channel is taken at a single depth.
            each = enumerate(np.moveaxis(present, leading.index("C"), 0))
            parts = (
                self.part({"C": c}, f"c{c}").complete_parts(np.asarray(own)) for c, own in each
            )
            return [part for of_channel in parts for part in of_channel]
        refusal = "Some of its planes are missing. Save a part of it that is complete."
        return [replace(self, refusal=refusal)]


def _description(about: Acquisition) -> dict[str, Any]:
    return {field.name: getattr(about, field.name) for field in fields(Acquisition)}


def _cut(entries: tuple[Any, ...], index: int | slice) -> tuple[Any, ...]:
    return entries[index if isinstance(index, slice) else slice(index, index + 1)]


def _digest(image: ImageFile) -> str:
    data, first = image.data, image.axes.index("Y")
    side, planes, crc = math.isqrt(_DIGESTED) // 2, math.prod(data.shape[:first]), 0
    middle = [slice(max(n - side, 0) // 2, (n + side) // 2) for n in data.shape[first:]]
    count = min(planes, _DIGESTED // math.prod(min(n, side) for n in data.shape[first:]))
    for number in np.linspace(0, planes - 1, count).astype(int):
        checkpoint("Reading")
        plane = data[(*np.unravel_index(number, data.shape[:first]), *middle)]
        with np.errstate(over="ignore"):
            crc = zlib.crc32(np.ascontiguousarray(plane, "<f4").data, crc)
    return f"{'x'.join(str(n) for n in data.shape if n > 1)} {crc:08x}"
