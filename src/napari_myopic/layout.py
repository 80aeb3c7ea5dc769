"""What an input is, what its axes mean, and how to read one frame of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from napari_myopic.model.frequencies import Box, Shape
from napari_myopic.model.priors import is_number

LETTERS = "TCZYXS"
IGNORED = "_"
"""Marks an axis of length 1 that was given no meaning."""
SMALLEST_SIDE = 8
MOST_GUESSED_CHANNELS = 4
"""An unlabelled axis that is any longer is never taken for channels."""

Frame = dict[str, int]
"""The index along each axis that is not deconvolved."""
FrameKey = tuple[tuple[str, int], ...]
# A damaged header can declare any size, and merely listing its planes would fill the memory. These
# limits are far above real data: a whole slide has about 2e10 pixels, and a week of light-sheet
# imaging about 1e6 planes and 4e12 voxels.
MOST_PLANES = 10**7
MOST_PIXELS = 10**11
"""In one plane."""
MOST_VOXELS = 10**14


def key_of(frame: Frame) -> FrameKey:
    return tuple(sorted(frame.items()))


def as_array(image: Any) -> Any:
    """An array that can be sliced, without loading it: the finest level, if there are several."""
    if isinstance(image, str | bytes) or hasattr(image, "__fspath__"):
        raise TypeError(
            "The image is a file name. Read it first, for instance with tifffile.imread."
        )
    if isinstance(image, Sequence) and len(image) and _is_pyramid(image):
        image = image[0]
    if hasattr(image, "dims") and hasattr(image, "variable"):
        image = image.data
    if isinstance(image, np.ma.MaskedArray) and image.dtype.kind in "iuf":
        image = np.ma.filled(image.astype(np.float32), np.nan)
    if not (hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)):
        image = np.asarray(image)
    kind = image.dtype.kind
    if kind not in "iuf":
        name, remedy = {
            "b": ("boolean", "A mask has no blur to undo: give the intensity image it came from."),
            "c": ("complex", "Give a real image, such as its magnitude."),
        }.get(kind, (f"not numeric ({image.dtype})", "Give an array of intensities."))
        raise TypeError(f"The image is {name}. {remedy}")
    if math.prod(image.shape) == 0:
        raise ValueError(f"The image is empty: its shape is {image.shape}. Check the crop.")
    if len(image.shape) < 2:
        raise ValueError(f"The image is {len(image.shape)}-D. Give a 2-D image or a z-stack.")
    return image


def _is_pyramid(levels: Sequence[Any]) -> bool:
    if not all(len(getattr(level, "shape", ())) >= 2 for level in levels):
        return False
    sizes = [math.prod(level.shape) for level in levels]
    return hasattr(levels, "shapes") or (len(sizes) > 1 and bool(np.all(np.diff(sizes) < 0)))


def named_axes(image: Any) -> str | None:
    """The axes of an xarray whose dimensions are named t, c, z, y and x."""
    names = [str(name).upper() for name in getattr(image, "dims", ())]
    return "".join(names) if {"Y", "X"} <= set(names) <= set(LETTERS) else None


def default_axes(shape: Shape) -> str:
    if len(shape) == 2:
        return "YX"
    if len(shape) == 3 and min(shape[1:]) > 1:
        return "YXS" if shape[-1] in (3, 4) else "ZYX"
    longer = tuple(side for side in shape if side > 1)
    if len(longer) < 2:
        raise ValueError(f"An image of shape {shape} is 1-D. Give a 2-D image or a z-stack.")
    if len(longer) > 3:
        raise ValueError(
            f"An image of shape {shape} needs `axes` to say which axis is which, such as "
            f'axes="{"TCZYXS"[max(5 - len(shape), 0) :][: len(shape)]}".'
        )
    letters = iter(default_axes(longer))
    return "".join(next(letters) if side > 1 else IGNORED for side in shape)


def likely_axes(shape: Shape) -> str:
    """For the dock, which shows its guess: as `default_axes`, and a guess where that refuses."""
    if len(shape) > 2 and shape[-1] <= MOST_GUESSED_CHANNELS:
        return "TZYX"[-(len(shape) - 1) :] + "C"
    leading = shape[:-2]
    places = sorted(range(len(leading)), key=lambda place: leading[place] > 1)
    letters = ["T"] * len(leading)
    if sum(side > 1 for side in leading) < 2:
        for place, letter in zip(places[::-1], "ZTC", strict=False):
            letters[place] = letter
        return "".join(letters) + "YX"
    if min(leading) <= MOST_GUESSED_CHANNELS or len(leading) >= 3:
        # Of equally short axes the later is the channel, as time comes first.
        first = int(len(leading) >= 3)
        letters[min(reversed(range(first, len(leading))), key=leading.__getitem__)] = "C"
    return "Z".join("".join(letters).rsplit("T", 1)) + "YX"


def spacing_by_axis(spacing: Any, axes: str, name: str = "spacing") -> dict[str, float]:
    if spacing is None:
        return {}
    if np.ndim(spacing) != 1 or len(spacing) != len(axes):
        raise ValueError(
            f"{name} is {spacing!r}, but the spatial axes are {axes}. Give {len(axes)} pixel sizes "
            "in micrometres, in that order."
        )
    if not all(is_number(step) and 0 < step < np.inf for step in spacing):
        raise ValueError(f"{name} is {spacing!r}. Give positive, finite sizes in micrometres.")
    return dict(zip(axes, map(float, spacing), strict=True))


@dataclass(frozen=True)
class Layout:
    axes: str
    shape: Shape
    planewise: bool = False

    @classmethod
    def of(cls, shape: Shape, axes: str | None) -> "Layout":
        shape = tuple(map(int, shape))
        if axes is None:
            axes = default_axes(shape)
        elif not isinstance(axes, str):
            raise TypeError(f'axes must be a string such as "ZYX", not {axes!r}.')
        layout = cls(axes.upper(), shape)
        layout._check()
        return layout

    def _check(self) -> None:
        axes, shape = self.axes, self.shape
        if len(axes) != len(shape):
            raise ValueError(
                f"axes={axes!r} names {len(axes)} axes, but the image of shape {shape} has "
                f"{len(shape)}. Give one letter of {LETTERS} for each."
            )
        meant = [a for a, side in zip(axes, shape, strict=True) if (a, side) != (IGNORED, 1)]
        if not {"Y", "X"} <= set(meant) <= set(LETTERS) or len(set(meant)) < len(meant):
            raise ValueError(
                f"axes={axes!r} is not valid. Use Y and X, and any of T (time), C (channel), "
                "Z and S (RGB samples), each once."
            )
        check_size(shape, self.size("Y") * self.size("X") * self.size("S"))
        if "S" in axes and self.size("S") not in (3, 4):
            raise ValueError(
                f"The S axis has {self.size('S')} entries, but RGB(A) has 3 or 4. Call it C "
                "instead."
            )
        if min(self.size("Y"), self.size("X")) < SMALLEST_SIDE:
            raise ValueError(
                f"The image is too small: {self.size('Y')} x {self.size('X')} pixels in Y and X, "
                f"read as {axes}. Give at least {SMALLEST_SIDE} x {SMALLEST_SIDE}, or check the "
                "axes."
            )

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def spatial(self) -> str:
        """The spatial axes in the input's order, which `spacing` follows."""
        return "".join(axis for axis in self.axes if axis in "ZYX")

    @property
    def blurred(self) -> str:
        """The axes along which frames are deconvolved, in the order in which they are worked."""
        return "ZYX" if self.size("Z") > 1 and not self.planewise else "YX"

    @property
    def frame_shape(self) -> Shape:
        return tuple(map(self.size, self.blurred))

    @property
    def channels(self) -> list[Frame]:
        """Each colour of each channel; alpha is not one."""
        return list(self._indices("CS", colours=3))

    def _indices(self, axes: str, colours: int = 4) -> Iterator[Frame]:
        axes = "".join(axis for axis in axes if axis in self.axes)
        sizes = [min(self.size(a), colours) if a == "S" else self.size(a) for a in axes]
        return (dict(zip(axes, index, strict=True)) for index in product(*map(range, sizes)))

    def frames(self, fixed: Frame) -> list[Frame]:
        """Every frame that has the indices in `fixed`."""
        free = "".join(axis for axis in "TCZS" if axis not in self.blurred and axis not in fixed)
        return [fixed | frame for frame in self._indices(free)]

    def index(self, frame: Frame, box: Box) -> tuple[int | slice, ...]:
        """Where `box`, given in the order of `blurred`, lies in the input."""
        places = frame | dict(zip(self.blurred, box, strict=True))
        return tuple(places.get(axis, 0) for axis in self.axes)

    def to_working_order(self, array: np.ndarray) -> np.ndarray:
        present = [axis for axis in self.axes if axis in self.blurred]
        return array.transpose([present.index(axis) for axis in self.blurred])

    def to_input_order(self, array: np.ndarray) -> np.ndarray:
        return array.transpose([self.blurred.index(a) for a in self.axes if a in self.blurred])

    def read(self, image: Any, frame: Frame, box: Box) -> np.ndarray:
        """As contiguous float32 in working order. It may be a view of the input: never write to
        it."""
        part = image[self.index(frame, box)]
        if hasattr(part, "dask"):
            # This may itself run inside a dask task, where waiting on the pool could deadlock.
            part = part.compute(scheduler="synchronous")
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(self.to_working_order(np.asarray(part)), np.float32)


class TooLarge(ValueError):
    pass


def check_size(shape: Sequence[int], pixels: int) -> None:
    """`pixels` is the size of one plane."""
    voxels = math.prod(map(int, shape))
    if pixels > MOST_PIXELS or voxels > min(MOST_VOXELS, MOST_PLANES * pixels):
        raise TooLarge(
            f"The image declares a size of {' x '.join(f'{side:,}' for side in shape)}. The limits "
            f"are {MOST_PLANES:.0e} planes, {MOST_PIXELS:.0e} pixels in a plane and "
            f"{MOST_VOXELS:.0e} in all. If that size is real, save a part of the image; if not, "
            "its header is damaged."
        )


def channel_of(layout: Layout, frame: Frame, is_per_time: bool) -> int | None:
    """Which fit serves `frame`; None for alpha."""
    if frame.get("S") == 3:
        return None
    channels = layout.channels
    channel = channels.index({axis: frame[axis] for axis in channels[0]})
    return channel + len(channels) * frame.get("T", 0) * is_per_time
