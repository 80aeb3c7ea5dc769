"""One image of a file: its pixels, unread, and whatever the file says about them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files.acquisition import UNLABELLED, Acquisition, Channel
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.findings import Finding

_COUNTED = {"T": "time point(s)", "Z": "plane(s)", "C": "channel(s)"}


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
        origin = {
            axis: self.origin.get(axis, 0) + span.start * self.sizes[axis]
            for axis, span in spans.items()
            if axis in "ZYX" and axis in self.sizes
        }
        return replace(replace(self, coarser=()).part(spans), origin={**self.origin, **origin})

    def part(self, place: Mapping[str, int | slice], name: str = "") -> "ImageFile":
        """Cut along the axes in `place`. `name` tells it from the other parts."""
        index = tuple(place.get(axis, slice(None)) for axis in self.axes)
        data, *coarser = (
            as_dask(level, self.axes)[index] for level in self._levels_for(set(place))
        )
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
        data, *coarser = (
            (level if hasattr(level, "transpose") else as_dask(level, self.axes)).transpose(
                [self.axes.index(axis) for axis in axes]
            )
            for level in (self.data, *self.coarser)
        )
        return replace(self, data=data, coarser=tuple(coarser), axes=axes)

    def positions(self, letters: str) -> Iterator["ImageFile"]:
        """One image for each index along the axes in `letters`."""
        split = [axis for axis in self.axes if axis in letters]
        for index in product(*(range(self.count(axis)) for axis in split)):
            name = "_".join(f"p{i}" for i in index)
            yield self.part(dict(zip(split, index, strict=True)), name) if split else self

    def acquired(
        self, present: np.ndarray, letters: str, planned: Mapping[str, int]
    ) -> Iterator["ImageFile"]:
        """As `positions`, without the planes that were never taken, which libraries fill with
        zeros. `present` has the leading axes."""
        leading = self.axes[: present.ndim]
        split = [number for number, axis in enumerate(leading) if axis in letters]
        by_position = np.moveaxis(present, split, range(len(split)))
        for image, index in zip(
            self.positions(letters), np.ndindex(by_position.shape[: len(split)]), strict=True
        ):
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
            return [
                part
                for c, own in enumerate(np.moveaxis(present, leading.index("C"), 0))
                for part in self.part({"C": c}, f"c{c}").complete_parts(np.asarray(own))
            ]
        refusal = "Some of its planes are missing. Save a part of it that is complete."
        return [replace(self, refusal=refusal)]


def _description(about: Acquisition) -> dict[str, Any]:
    return {field.name: getattr(about, field.name) for field in fields(Acquisition)}


def _cut(entries: tuple[Any, ...], index: int | slice) -> tuple[Any, ...]:
    return entries[index if isinstance(index, slice) else slice(index, index + 1)]
