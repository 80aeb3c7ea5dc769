"""What every restorer does to a block of data, and the restorer that changes nothing."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import Box, Corner, Shape, along_zyx, as_volume, spectral_mean
from napari_myopic.restore.block import Block, Restored, SampleSeed, Tally, tally_of
from napari_myopic.restore.blur import filter_reach, fitted_problems
from napari_myopic.restore.forward import ForwardBlur
from napari_myopic.survey.defects import Defects, find_defects, has_structure, roughly_filled

MASKED_STD_FACTOR = 2.0
"""A masked pixel might hide a real point of light, which no model of its neighbours foresees. A
convention, to flag it: see docs/restoration.md."""


class Restorer(ABC):
    """One fit's restoration problem, to be posed on any number of blocks."""

    is_non_negative = rings = False
    tile_allowance = 1.0
    """How many times the usual number of voxels a tile may hold."""

    def __init__(self, fit: ChannelFit, is_periodic: bool, strength: float = 1.0) -> None:
        self.fit, self.is_periodic, self.strength = fit, is_periodic, strength

    @property
    @abstractmethod
    def kernel(self) -> np.ndarray:
        """The blur that is undone."""

    @property
    @abstractmethod
    def left_in(self) -> np.ndarray:
        """The sigmas of the Gaussian blur that is put back: see `blur.left_in`."""

    @property
    def prior_divisor(self) -> float:
        """What `strength` does to the prior's weight."""
        return self.strength

    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        """The grid on which a block is worked."""
        return shape

    def _restore(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The image and its std over the block's core, in the block's units."""
        raise NotImplementedError

    def _samples(self, block: Block, draws: Sequence[SampleSeed]) -> list[np.ndarray]:
        """Over the block's core, in the block's units."""
        raise NotImplementedError

    @cached_property
    def halo(self) -> Shape:
        """How many pixels around a block affect its restoration."""
        return filter_reach(self.fit)

    @property
    def is_hazy(self) -> bool:
        return self.fit.is_hazy

    @property
    def is_exact(self) -> bool:
        """Under the paper's priors the restoration is the posterior mean, and so are its sums."""
        return not self.fit.posterior.spectrum.is_learned

    def error_spectrum(self, grid: Shape) -> np.ndarray:
        """Of the restoration's errors under the fitted Gaussian model, with a mean of 1."""
        shape = grid[-self.fit.grid.ndim :]
        problem, _ = next(fitted_problems(self.fit, shape, self.fit.posterior.typical))
        variance = problem.posterior_variance
        return (variance / spectral_mean(variance, shape)).astype(np.float32)

    def with_fit(self, fit: ChannelFit) -> Self:
        return type(self)(fit, self.is_periodic, self.strength)

    @cached_property
    def layers(self) -> list[Self]:
        """A restorer with one PSF for each depth at which the fit has one."""
        return [self if layer is self.fit else self.with_fit(layer) for layer in self.fit.layers]

    def forward_blur(self, corner: Corner = (0, 0, 0)) -> ForwardBlur:
        kernels, left_in = [as_volume(each.kernel) for each in self.layers], along_zyx(self.left_in)
        undoes_all_haze = self.is_non_negative and self.is_hazy
        return ForwardBlur(self.fit, corner, kernels, left_in, self.is_periodic, undoes_all_haze)

    def restore(
        self, data: np.ndarray, core: Box, defects: Defects | None, corner: Corner
    ) -> Restored:
        """`data` is float32, and is left untouched. Its `defects` are sought unless given."""
        fit = self.fit
        defects = defects or find_defects(data, fit.pixel_noise)
        defects = defects.given(fit.tells_hot_pixels)
        if self._has_nothing_to_restore(data, defects):
            return _as_given(data, core, defects, fit)
        image, std = self._restore(Block.of(data, core, defects, fit, corner))
        self._to_image_units(image)
        std *= np.float32(fit.noise_std)
        if defects.unknown is not None:
            std[defects.unknown[core]] *= MASKED_STD_FACTOR
        if _has_failed(image, std, data[core]):
            failed = Tally(Counter(failed=image.size))
            return replace(_as_given(data, core, defects, fit), tally=failed)
        if "zeros" in defects.masks:
            image[defects.masks["zeros"][core]] = 0
        return Restored(image, std, tally_of(image, data, core, defects, fit))

    def samples(
        self, data: np.ndarray, core: Box, draws: Sequence[SampleSeed], corner: Corner
    ) -> np.ndarray:
        """Other images that fit `data` as well as the restoration does: one for each draw."""
        fit = self.fit
        defects = find_defects(data, fit.pixel_noise).given(fit.tells_hot_pixels)
        if self._has_nothing_to_restore(data, defects):
            plain = _as_given(data, core, defects, fit)
            return np.array([plain.image + plain.std * d.normal(plain.std.shape) for d in draws])
        block = Block.of(data, core, defects, fit, corner)
        images = np.array(self._samples(block, draws))
        self._to_image_units(images)
        if "zeros" in defects.masks:
            images[:, defects.masks["zeros"][core]] = 0
        return images

    def _has_nothing_to_restore(self, data: np.ndarray, defects: Defects) -> bool:
        known = data if defects.unknown is None else data[~defects.unknown]
        return bool(known.size == 0 or known.min() == known.max())

    def _to_image_units(self, image: np.ndarray) -> None:
        fit = self.fit
        image *= np.float32(fit.noise_std)
        image += np.float32(fit.camera.background)
        if self.is_non_negative and fit.camera.floor >= 0:
            image[(image < 0) & (image > -1e-4 * fit.noise_std)] = 0  # rounding


class UnchangedRestorer(Restorer):
    """For a channel with no blur to undo: the data come back, with the noise as their std."""

    is_hazy = is_exact = False

    @property
    def kernel(self) -> np.ndarray:
        return self.fit.kernel

    @property
    def left_in(self) -> np.ndarray:
        return np.zeros(self.fit.grid.ndim)

    @cached_property
    def halo(self) -> Shape:
        return (0,) * self.fit.grid.ndim

    def error_spectrum(self, grid: Shape) -> np.ndarray:
        return np.ones(1, np.float32)

    def _has_nothing_to_restore(self, data: np.ndarray, defects: Defects) -> bool:
        return True


def _has_failed(image: np.ndarray, std: np.ndarray, data: np.ndarray) -> bool:
    low, high = image.min(), image.max()
    return not np.isfinite([low, high, std.max()]).all() or (low == high and has_structure(data))


def _as_given(data: np.ndarray, core: Box, defects: Defects, fit: ChannelFit) -> Restored:
    """A block that holds nothing is counted as blank, unless its whole channel is unchanged."""
    camera, missing = fit.camera, ~np.isfinite(data)
    if missing.all():
        data = np.full_like(data, camera.background)
    elif missing.any():
        data = roughly_filled(data, missing)
    image, missing = data[core].copy(), missing[core]
    std = np.sqrt(camera.variance(image.astype(float) - camera.background)).astype(np.float32)
    std[missing] = MASKED_STD_FACTOR * max(std.max(), image.std(dtype=float))
    counts = {"missing": int(missing.sum()), "blank": image.size * (not fit.unchanged)}
    if "saturated" in defects.masks:
        clipped = defects.masks["saturated"][core]
        std[clipped] = MASKED_STD_FACTOR * max(std.max(), image.std(dtype=float))
        counts["clipped"] = int(clipped.sum())
    return Restored(image, std, Tally(Counter(counts)))
