"""One image of a file, with whatever the file says about it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from napari_myopic.model.findings import Finding
from napari_myopic.model.psf.candidates import Optics

UNLABELLED = "Q"
_MICROMETRES = {
    "pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3,
    "um": 1.0, "µm": 1.0, "μm": 1.0, "\\u00b5m": 1.0, "micron": 1.0, "micrometer": 1.0,
    "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6,
}  # fmt: skip
_SECONDS = {
    "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0,
    "min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class ImageFile:
    data: Any
    """Read when it is sliced."""
    axes: str
    sizes: Mapping[str, float] = field(default_factory=dict)
    """As the file states them: micrometres per pixel for Z, Y and X, seconds for T."""
    optics: tuple[Optics | None, ...] = ()
    """For each channel, or empty."""
    channel_names: tuple[str, ...] = ()
    series: str = ""
    """What tells it from the file's other images."""
    origin: Mapping[str, float] = field(default_factory=dict)
    """The position of its first pixel, in micrometres."""
    parts: frozenset[Path] = frozenset()
    """Every file that holds some of its pixels, if there are several."""

    def positions(self, letters: str) -> Iterator["ImageFile"]:
        """One image for each index along the axes in `letters`."""
        split = [axis for axis in self.axes if axis in letters]
        if not split:
            yield self
            return
        import dask.array as da

        data = (
            self.data if isinstance(self.data, da.Array) else da.from_array(self.data, name=False)
        )
        kept = "".join(axis for axis in self.axes if axis not in letters)
        for index in product(*(range(data.shape[self.axes.index(axis)]) for axis in split)):
            place = dict(zip(split, index, strict=True))
            part = data[tuple(place.get(axis, slice(None)) for axis in self.axes)]
            name = "_".join([*filter(None, [self.series]), *(f"p{i}" for i in index)])
            yield replace(self, data=part, axes=kept, series=name)


def known_sizes(sizes: Mapping[str, float]) -> dict[str, float]:
    """The spatial sizes that can be believed: software writes exactly 1 when it does not know."""
    return {axis: size for axis, size in sizes.items() if axis in "ZYX" and size != 1}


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


def positive(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _converted(value: Any, unit: Any, factors: Mapping[str, float]) -> float | None:
    name, number = str(unit).strip().lower().replace("metre", "meter"), positive(value)
    factor = factors.get(name) or factors.get(name.removesuffix("s"))
    return None if number is None or factor is None else number * factor


def micrometres(value: Any, unit: Any) -> float | None:
    """None unless `value` is a positive length."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def stated(values: Mapping[str, float | None]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}


def stated_optics(
    aperture: Any, emission: Any, index: Any = None, excitation: Any = None, pinhole: Any = None
) -> Optics | None:
    """From a file's tags, with wavelengths in micrometres. A tag that cannot be right is left
    out."""
    names = (
        "numerical_aperture",
        "wavelength",
        "immersion_index",
        "excitation_wavelength",
        "pinhole",
    )
    optics = Optics()
    for name, value in zip(names, (aperture, emission, index, excitation, pinhole), strict=True):
        try:
            optics = replace(optics, **{name: positive(value)})
        except ValueError:
            continue
    return optics if optics.numerical_aperture or optics.wavelength else None
