"""The frequencies at which a model is evaluated, and kernels' passage to and from them.

In a sheared stack every plane is displaced from the last, as a stage scan leaves it. Its kernels
and spectra are the upright ones, displaced alike.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from napari_myopic.runtime.machine import cores
from napari_myopic.runtime.threads import in_runs

Shape = tuple[int, ...]
Spacing = tuple[float, ...]
Box = tuple[slice, ...]

Corner = tuple[int, int, int]
"""Where an array's first pixel lies in its image, along z, y and x."""
Shear = tuple[float, float]
"""Pixels along y and x, from one plane to the next."""
UPRIGHT: Shear = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Every axial frequency `z` with every lateral point (`y`, `x`), in cycles per pixel.

    Functions on them have the shape (batch, len(z), len(y)). In 2-D, `z` is a single zero.
    """

    z: np.ndarray
    y: np.ndarray
    x: np.ndarray
    spacing: Spacing
    """The pixel size along each spatial axis, in the unit of the PSF's widths."""

    @classmethod
    def of_half_spectrum(cls, shape: Shape, spacing: Spacing) -> "Frequencies":
        """In the order of `rfftn`, so that a function reshapes to `half_shape(shape)`."""
        y, x = np.meshgrid(fft.fftfreq(shape[-2]), fft.rfftfreq(shape[-1]), indexing="ij")
        z = fft.fftfreq(shape[0]) if len(shape) == 3 else np.zeros(1)
        return cls(z, y.ravel(), x.ravel(), spacing)

    @classmethod
    def of_orthant(cls, shape: Shape, spacing: Spacing) -> "Frequencies":
        """Those of a grid that are negative along no axis."""
        y, x = np.meshgrid(*map(fft.rfftfreq, shape[-2:]), indexing="ij")
        return cls(fft.rfftfreq((1, *shape)[-3]), y.ravel(), x.ravel(), spacing)

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @cached_property
    def lateral(self) -> tuple[np.ndarray, np.ndarray]:
        """`y` and `x` in cycles per unit of length."""
        return self.y / self.spacing[-2], self.x / self.spacing[-1]

    @cached_property
    def radius(self) -> np.ndarray:
        """The lateral frequency in cycles per unit of length."""
        return np.hypot(*self.lateral)

    @cached_property
    def axial(self) -> np.ndarray:
        """`z` in cycles per unit of length, as a column."""
        return self.z[:, None] / self.spacing[0]

    @cached_property
    def roughness(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The squared gain of a first difference along z (a column), y and x."""
        z, y, x = (2 - 2 * np.cos(2 * np.pi * f) for f in (self.z[:, None], self.y, self.x))
        return z, y, x

    @cached_property
    def harmonics(self) -> np.ndarray:
        """The cosine and sine of twice, then of four times, each lateral point's direction."""
        turn = np.exp(2j * np.arctan2(self.lateral[1], self.lateral[0]))
        return np.stack([turn.real, turn.imag, (turn * turn).real, (turn * turn).imag])

    @cached_property
    def products(self) -> np.ndarray:
        """y y, x x and y x, in cycles per unit of length."""
        y, x = self.lateral
        return np.stack([y * y, x * x, y * x])

    def with_aliases(self, axial: bool, lateral: bool) -> "Frequencies":
        """These frequencies and the null one, followed by their nearest aliases in blocks."""
        z, y, x = (np.append(f, 0) for f in (self.z, self.y, self.x))
        far_z, far_y, far_x = (f - np.where(f < 0, -1, 1) for f in (z, y, x))
        if lateral:
            y, x = np.concatenate([y, y, far_y, far_y]), np.concatenate([x, far_x, x, far_x])
        return Frequencies(np.append(z, far_z) if axial else z, y, x, self.spacing)

    def response(self, kernel: np.ndarray) -> np.ndarray:
        """The transfer function (axial, lateral) of a kernel centred on `side // 2`."""
        kernel = kernel if kernel.ndim == 3 else kernel[None]
        rows, row_of = np.unique(self.y, return_inverse=True)
        columns, column_of = np.unique(self.x, return_inverse=True)
        along_z, along_y, along_x = (
            np.exp(-2j * np.pi * np.outer(f, np.arange(side) - side // 2))
            for f, side in zip((self.z, rows, columns), kernel.shape, strict=True)
        )
        planes = np.tensordot(along_z, kernel, 1)
        return np.stack([(along_y @ plane @ along_x.T)[row_of, column_of] for plane in planes])


def fast_shape(shape: Shape) -> Shape:
    """The least grid that holds `shape`, and is quick to transform."""
    return tuple(fft.next_fast_len(int(side), real=True) for side in shape)


def half_shape(shape: Shape) -> Shape:
    return (*shape[:-1], shape[-1] // 2 + 1)


def signed_indices(length: int) -> np.ndarray:
    """0, 1, ... and then ..., -1. In a longer spectrum they pick the lowest frequencies."""
    return fft.ifftshift(np.arange(length) - length // 2)


def multiplicity(shape: Shape) -> np.ndarray:
    """How many coefficients of the full spectrum each column of the half spectrum stands for."""
    counts = np.full(shape[-1] // 2 + 1, 2.0)
    counts[0] = 1
    if shape[-1] % 2 == 0:
        counts[-1] = 1
    return counts


def spectral_mean(function: np.ndarray, shape: Shape) -> float:
    """The mean over the full spectrum of an even function given on the half."""
    halves = function.reshape(-1, shape[-1] // 2 + 1).sum(axis=0, dtype=float)
    return float(halves @ multiplicity(shape) / np.prod(shape))


def kernel_of(transfer: np.ndarray, shape: Shape) -> np.ndarray:
    """The centred kernel whose half spectrum on a grid of `shape` is `transfer`."""
    return fft.fftshift(fft.irfftn(transfer.reshape(half_shape(shape)), shape))


def even_kernel_of(transfer: np.ndarray, shape: Shape) -> np.ndarray:
    """`kernel_of` for a kernel that is even along y and x, from its `Frequencies.of_orthant`.

    Its sides are odd, and often prime, where a product with cosines is far faster than an FFT.
    """
    depth, *sides = (1, *shape)[-3:]
    planes = fft.fftshift(fft.irfft(transfer, depth, axis=0), 0)
    turns = (np.outer(np.arange(side // 2 + 1), fft.rfftfreq(side)) for side in sides)
    y, x = (
        np.cos(2 * np.pi * t) * multiplicity((n,)) / n for t, n in zip(turns, sides, strict=True)
    )
    quadrant = y @ planes.reshape(depth, y.shape[1], -1) @ x.T
    return np.pad(quadrant, [(0, 0), *((side // 2, 0) for side in sides)], "reflect").reshape(shape)


def transfer_of(kernel: np.ndarray, shape: Shape, columns: int | None = None) -> np.ndarray:
    """The single-precision half spectrum, on a periodic grid of `shape`, of a centred kernel.

    One axis at a time, so that the zeros around a small kernel are never transformed. Leading
    axes beyond `shape` are left as they are. `columns` keeps only the lowest frequencies along x.
    """
    if len(shape) == kernel.ndim == 3:
        return fft.fft(
            _slices_of(kernel, shape, columns), axis=0, workers=cores(), overwrite_x=True
        )
    transfer, lengths = kernel, dict(enumerate(shape, kernel.ndim - len(shape)))
    larger = [axis for axis, length in lengths.items() if kernel.shape[axis] > length]
    for axis in larger:
        transfer = _wrapped(transfer, axis, lengths[axis])
    *others, last = lengths
    for axis in (last, *others):
        wrapped = transfer if axis in larger else _wrapped(transfer, axis, lengths[axis])
        transform = fft.rfft if axis == last else fft.fft
        transfer = transform(wrapped, axis=axis, workers=cores(), overwrite_x=True)[..., :columns]
    return transfer


def _slices_of(kernel: np.ndarray, shape: Shape, columns: int | None) -> np.ndarray:
    """The lateral half spectrum of each plane of the grid."""
    depth, height, width = half_shape(shape)
    planes = (np.arange(len(kernel)) - len(kernel) // 2) % depth
    if len(kernel) > depth:
        kernel, planes = _wrapped(kernel, 0, depth), np.arange(depth)
    slices = np.zeros((depth, height, min(width, columns or width)), np.complex64)

    def transform(some: slice) -> None:
        slices[planes[some]] = transfer_of(kernel[some], shape[1:], columns)

    in_runs(transform, (len(kernel), *shape[1:]))
    return slices


def _wrapped(kernel: np.ndarray, axis: int, length: int) -> np.ndarray:
    """In single precision, and wound around a period of this `length` with its centre at 0."""
    side, sides = kernel.shape[axis], (*kernel.shape[:axis], length, *kernel.shape[axis + 1 :])
    wrapped = np.zeros(sides, np.complex64 if np.iscomplexobj(kernel) else np.float32)
    target, source = np.moveaxis(wrapped, axis, 0), np.moveaxis(kernel, axis, 0)
    for origin in range(side // 2 % length - length, side, length):
        turn = source[max(origin, 0) : origin + length]
        place = target[max(-origin, 0) :][: len(turn)]
        place[:] = place + turn if side > length else turn
    return wrapped


def real_transfer_of(kernel: np.ndarray, shape: Shape, columns: int | None = None) -> np.ndarray:
    """`transfer_of` for a kernel of odd sides that is its own mirror image, more cheaply."""
    middle = len(kernel) // 2
    slices = transfer_of(kernel[middle:], shape[1:], columns)
    slices[1:] *= 2
    turn = 2 * np.pi * fft.fftfreq(shape[0])
    steps = np.outer(np.arange(shape[0]), np.arange(middle + 1)) % shape[0]
    waves = np.hstack([wave(turn).astype(np.float32)[steps] for wave in (np.cos, np.sin)])
    parts = np.vstack([slices.real, slices.imag])
    return (waves @ parts.reshape(len(parts), -1)).reshape(shape[0], *slices.shape[1:])


def inverse_transform(transform: np.ndarray, shape: Shape) -> np.ndarray:
    """The inverse of `rfftn`, which uses up its input instead of copying it."""
    leading = tuple(range(transform.ndim - 1))
    transform = fft.ifftn(transform, axes=leading, workers=cores(), overwrite_x=True)
    return fft.irfft(transform, shape[-1], workers=cores())


def displacement(shear: Shear, planes: np.ndarray, shape: Shape) -> np.ndarray:
    """The factor on the lateral half spectra of the `planes` so numbered that shears them."""
    turns = shear[0] * fft.fftfreq(shape[-2])[:, None] + shear[1] * fft.rfftfreq(shape[-1])
    return np.exp(np.complex64(-2j * np.pi) * np.multiply.outer(planes, turns, dtype=np.float32))


def sheared_spectrum(function: np.ndarray, shear: Shear, shape: Shape) -> np.ndarray:
    """The half spectrum of a kernel, once that kernel is sheared about its middle plane."""
    planes = signed_indices(shape[0])
    return fft.fft(fft.ifft(function, axis=0) * displacement(shear, planes, shape), axis=0)


def sheared_kernel(kernel: np.ndarray, shear: Shear) -> np.ndarray:
    """Of a centred kernel, which grows as far as it must."""
    if shear == UPRIGHT:
        return kernel
    reach = len(kernel) // 2
    kernel = np.pad(kernel, [(0, 0), *[(int(np.ceil(abs(step) * reach)),) * 2 for step in shear]])
    planes = [ndimage.shift(plane, np.multiply(shear, z)) for z, plane in enumerate(kernel, -reach)]
    kernel = np.maximum(planes, 0)
    return kernel / kernel.sum()


def along_zyx(values: np.ndarray) -> np.ndarray:
    """A value for each of a fit's axes, with 0 along z for a 2-D image."""
    return np.array((0, *values)[-3:])


def whole_of(shape: Shape) -> Box:
    return tuple(slice(0, side) for side in shape)


def sides_of(box: Box) -> Shape:
    return tuple(span.stop - span.start for span in box)


def shifted(box: Box, by: Iterable[int]) -> Box:
    return tuple(slice(span.start + n, span.stop + n) for span, n in zip(box, by, strict=True))


def corner_of(box: Box, within: Corner = (0, 0, 0)) -> Corner:
    """Of a `box` in an array that has the corner `within`."""
    z, y, x = (along_zyx(np.array([side.start for side in box])) + within).tolist()
    return z, y, x


def as_volume(image: np.ndarray) -> np.ndarray:
    """A view with a z axis, which the compiled loops always have."""
    return image if image.ndim == 3 else image[None]


def width_above_zero(line: np.ndarray, top: int) -> float:
    """The width of a peak in samples, between the crossings on either side of its `top`."""
    width = 0.0
    for flank in (line[top:], line[top::-1]):
        end = int(np.argmax(flank < 0)) or len(flank) - 1
        width += end - flank[end] / (flank[end] - flank[end - 1])
    return width
