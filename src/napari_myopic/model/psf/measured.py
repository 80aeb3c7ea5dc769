"""A PSF given as an image, and the kernel that it becomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Shape, Spacing
from napari_myopic.model.priors import Priors, Values, is_number
from napari_myopic.model.psf.base import Family, PSFModel, measured_widths

_LARGEST_DIAMETER = 5


@dataclass(frozen=True, eq=False)
class MeasuredPSF:
    """A blur measured on fluorescent beads. Pass it to `deconvolve` as `psf`.

    The beads are found, aligned and averaged, and resampled to the data's pixel size.

    Parameters
    ----------
    image
        A raw image of one bead or many. Its spatial axes are in the same order as the data's,
        after an axis for the channels if it has one.
    spacing
        Its pixel size in micrometres along each spatial axis, if that differs from the data's.
    bead_diameter
        In micrometres. The beads' own size is then removed from the PSF.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import MeasuredPSF, deconvolve
    >>> rng = np.random.default_rng(0)
    >>> scene = 20_000.0 * (rng.random((96, 96)) < 0.003)
    >>> image = rng.poisson(ndimage.gaussian_filter(scene, 2) + 20)
    >>> bead = ndimage.gaussian_filter(np.pad([[1.0]], 20), 4)  # with pixels half the size
    >>> psf = MeasuredPSF(bead, spacing=(0.05, 0.05))
    >>> result = deconvolve(image, psf, spacing=(0.1, 0.1))
    >>> print(f"{result.parameters['width_x'].mean:.2f} µm")
    0.47 µm
    """

    image: Any
    spacing: Spacing | None = None
    bead_diameter: float | None = None

    def __post_init__(self) -> None:
        check_diameter(self.bead_diameter)


def check_diameter(size: Any) -> None:
    if size is not None and not (is_number(size) and 0 < size <= _LARGEST_DIAMETER):
        given = f"{size:g} µm, or {1000 * size:g} nm" if is_number(size) else repr(size)
        raise ValueError(
            f"The beads' diameter is {given}. Give one of up to {_LARGEST_DIAMETER:g} µm, or "
            f"{1000 * _LARGEST_DIAMETER:g} nm."
        )


@dataclass(frozen=True, eq=False)
class KernelPSF(PSFModel):
    """A kernel of odd sides and sum 1, on the data's own grid: nothing is left to fit."""

    kernel: np.ndarray

    family = "measured"


class Kernel(Family[KernelPSF]):
    model_type = KernelPSF
    is_known = has_exact_widths = True

    @property
    def is_depth_given(self) -> bool:
        return self.model.kernel.ndim == 3

    @property
    def priors(self) -> Priors:
        return {}

    def transfer(self, values: Values, at: Frequencies) -> np.ndarray:
        return at.response(self.model.kernel)[None]

    def widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        return measured_widths(self.model.kernel)[None]

    def kernel(self, values: Values, spacing: Spacing, largest: Shape) -> np.ndarray:
        return self.model.kernel
