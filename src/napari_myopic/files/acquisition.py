"""What is known of how an image was taken. Every reader fills it in, and every writer saves it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from napari_myopic.findings import Finding
from napari_myopic.model.optics import Optics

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
