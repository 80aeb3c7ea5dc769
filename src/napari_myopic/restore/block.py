"""What both restorations share: the interface, the units, and the handling of defects."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from napari_myopic.inference.channel_fit import Chains, ChannelFit
from napari_myopic.inference.defects import Defects, find_defects
from napari_myopic.inference.filling import roughly_filled
from napari_myopic.model.frequencies import Frequencies, Shape, half_shape
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.model.steps import Steps

Box = tuple[slice, ...]
KEPT_WIDTH = 0.4
"""Of a fitted 3-D PSF's lateral width; see `Restorer.kept_sigmas`."""
MASKED_STD_FACTOR = 2.0
"""A masked pixel might hide a real point of light, which no model of its neighbours foresees."""


@dataclass(frozen=True, eq=False)
class Restored:
    image: np.ndarray
    std: np.ndarray
    counts: dict[str, int]
    """How many pixels of each kind of defect, and "blank" if the block held nothing."""


@dataclass(frozen=True, eq=False)
class Block:
    """Data in units of the noise, counted from the background, with unknown pixels roughly
    filled."""

    values: np.ndarray
    core: Box
    """The part to restore. Around it lies a halo of neighbouring data, where there is any."""
    unknown: np.ndarray | None
    saturated: np.ndarray | None
    troubles: dict[str, int] = field(default_factory=dict)
    """What the restoration has to report, as in `Restored.counts`."""


class Restorer(ABC):
    """Restores any number of blocks with one fit."""

    is_non_negative = False

    def __init__(self, fit: ChannelFit, is_periodic: bool) -> None:
        self.fit, self.is_periodic = fit, is_periodic

    @property
    @abstractmethod
    def halo(self) -> Shape:
        """How many pixels around a block affect its restoration."""

    @abstractmethod
    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        """The grid on which a block is worked."""

    @abstractmethod
    def _restore(self, block: Block) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """The image and its std over the block's core, in the block's units."""

    def restore(self, data: np.ndarray, core: Box) -> Steps[Restored]:
        """`data` is float32, and is left untouched."""
        fit = self.fit
        defects = find_defects(data, fit.pixel_noise)
        unknown = defects.unknown
        known = data if unknown is None else data[~unknown]
        if fit.unchanged or known.size == 0 or known.min() == known.max():
            return self._as_it_is(data, core, defects)
        values = data - np.float32(fit.camera.background)
        values /= np.float32(fit.noise_std)
        saturated = defects.masks.get("saturated")
        if unknown is not None:
            # A clipped value is a better first guess than its dimmer neighbours.
            values = roughly_filled(values, unknown if saturated is None else unknown & ~saturated)
        block = Block(values, core, unknown, saturated)
        image, std = yield from self._restore(block)
        image *= np.float32(fit.noise_std)
        image += np.float32(fit.camera.background)
        std *= np.float32(fit.noise_std)
        if self.is_non_negative and fit.camera.floor >= 0:
            image[(image < 0) & (image > -1e-4 * fit.noise_std)] = 0  # rounding
        if unknown is not None:
            std[unknown[core]] *= MASKED_STD_FACTOR
        counts = {kind: int(np.count_nonzero(mask[core])) for kind, mask in defects.masks.items()}
        return Restored(image, std, counts | block.troubles)

    def _as_it_is(self, data: np.ndarray, core: Box, defects: Defects) -> Restored:
        camera, missing = self.fit.camera, ~np.isfinite(data)
        if missing.all():
            data = np.full_like(data, camera.background)
        elif missing.any():
            data = roughly_filled(data, missing)
        image, missing = data[core].copy(), missing[core]
        std = np.sqrt(camera.variance(image.astype(float) - camera.background)).astype(np.float32)
        std[missing] = MASKED_STD_FACTOR * max(std.max(), image.std(dtype=float))
        counts = {"missing": int(missing.sum()), "blank": image.size * (not self.fit.unchanged)}
        if "saturated" in defects.masks:
            clipped = defects.masks["saturated"][core]
            std[clipped] = MASKED_STD_FACTOR * max(std.max(), image.std(dtype=float))
            counts["clipped"] = int(clipped.sum())
        return Restored(image, std, {kind: count for kind, count in counts.items() if count})

    @property
    def chains(self) -> Chains:
        assert self.fit.chains is not None
        return self.fit.chains

    @cached_property
    def widths(self) -> np.ndarray:
        """The PSF's FWHM along each axis, in pixels."""
        spacing = self.fit.grid.spacing
        medians = [np.median(self.chains.draws[f"width_{a}"]) for a in "zyx"[-len(spacing) :]]
        return np.maximum(np.divide(medians, spacing), 1)

    @cached_property
    def kept_sigmas(self) -> np.ndarray:
        """The Gaussian blur that is left in the result on purpose, in pixels.

        A PSF fitted to a stack includes the objects' own size and lacks the true haze, so undoing
        all of it would make objects too small and too bright.
        """
        draws = self.chains.draws
        is_fitted_stack = "axial_grain" in draws and np.ptp(draws["width_x"]) > 0
        lateral = self.widths[-2:].mean()
        return is_fitted_stack * np.minimum(self.widths, lateral) * KEPT_WIDTH / FWHM_PER_SIGMA

    def models_on(
        self, shape: Shape, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Values]]:
        """h, S / noise variance and the parameters of `count` draws, on a half spectrum."""
        at, half = Frequencies.of_half_spectrum(shape, self.fit.grid.spacing), half_shape(shape)
        draws = self.chains.thinned(count)
        is_known = not any(np.ptp(draws[name]) for name in draws if name.startswith("width_"))
        transfer = None
        for index in range(len(draws["noise_precision"])):
            one = {name: values[index : index + 1] for name, values in draws.items()}
            if transfer is None or not is_known or "spherical_aberration" in one:
                transfer = self.chains.psf._transfer(one, at).reshape(half)
            scene = self.chains.spectrum.shape(one, at).reshape(half)
            yield transfer, scene / (one["prior_precision"][0] * self.fit.noise_std**2), one


def fast_shape(shape: Shape) -> Shape:
    return tuple(fft.next_fast_len(int(side), real=True) for side in shape)
