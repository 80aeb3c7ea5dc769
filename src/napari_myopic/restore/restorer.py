"""What both priors do to a block of data, before and after they solve their problem."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.survey.defects import Defects, find_defects, has_structure
from napari_myopic.model.frequencies import Box, Shape
from napari_myopic.restore.block import Block, Restored
from napari_myopic.restore.draw import Draw
from napari_myopic.restore.extent import filter_reach
from napari_myopic.restore.forward import ForwardBlur
from napari_myopic.restore.tally import Tally, tally_of
from napari_myopic.restore.unchanged import MASKED_STD_FACTOR, unchanged
from napari_myopic.runtime.threads import as_volume


class Restorer(ABC):
    """One fit's restoration problem, to be posed on any number of blocks."""

    is_non_negative = False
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

    @abstractmethod
    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        """The grid on which a block is worked."""

    @abstractmethod
    def _restore(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The image and its std over the block's core, in the block's units."""

    @abstractmethod
    def _samples(self, block: Block, draws: Sequence[Draw]) -> list[np.ndarray]:
        """Over the block's core, in the block's units."""

    @cached_property
    def halo(self) -> Shape:
        """How many pixels around a block affect its restoration."""
        return (0,) * self.fit.grid.ndim if self.fit.unchanged else filter_reach(self.fit)

    def with_fit(self, fit: ChannelFit) -> Self:
        return type(self)(fit, self.is_periodic, self.strength)

    @cached_property
    def layers(self) -> list[Self]:
        """A restorer with one PSF for each depth at which the fit has one."""
        return [self if layer is self.fit else self.with_fit(layer) for layer in self.fit.layers]

    def forward_blur(self, first_plane: int = 0) -> ForwardBlur:
        """For a block that starts at this plane of its stack."""
        fit = self.fit
        if fit.unchanged:
            kernels, left_in = [fit.kernel], np.zeros(2)
        else:
            kernels, left_in = [layer.kernel for layer in self.layers], self.left_in
        return ForwardBlur(
            list(map(as_volume, kernels)),
            lambda planes: fit.shares(first_plane + planes),
            np.array((0, *left_in)[-3:]),
            self.is_periodic,
            undoes_all_haze=self.is_non_negative and not fit.unchanged and fit.is_hazy,
        )

    def restore(
        self, data: np.ndarray, core: Box, defects: Defects | None = None, first_plane: int = 0
    ) -> Restored:
        """`data` is float32, and is left untouched. Its `defects` are sought unless given. A
        stack's `first_plane` matters if the PSF changes with depth."""
        fit = self.fit
        defects = defects or find_defects(data, fit.pixel_noise)
        defects = defects.given(fit.tells_hot_pixels)
        if self._has_nothing_to_restore(data, defects):
            return unchanged(data, core, defects, fit)
        image, std = self._restore(Block.of(data, core, defects, fit, first_plane))
        self._to_image_units(image)
        std *= np.float32(fit.noise_std)
        if defects.unknown is not None:
            std[defects.unknown[core]] *= MASKED_STD_FACTOR
        if _has_failed(image, std, data[core]):
            failed = Tally(Counter(failed=image.size))
            return replace(unchanged(data, core, defects, fit), tally=failed)
        if "zeros" in defects.masks:
            image[defects.masks["zeros"][core]] = 0
        return Restored(image, std, tally_of(image, data, core, defects, fit))

    def samples(
        self, data: np.ndarray, core: Box, draws: Sequence[Draw], first_plane: int
    ) -> np.ndarray:
        """Other images that fit `data` as well as the restoration does: one for each draw."""
        fit = self.fit
        defects = find_defects(data, fit.pixel_noise).given(fit.tells_hot_pixels)
        if self._has_nothing_to_restore(data, defects):
            plain = unchanged(data, core, defects, fit)
            return np.array(
                [plain.image + plain.std * draw.normal(plain.std.shape) for draw in draws]
            )
        block = Block.of(data, core, defects, fit, first_plane)
        images = np.array(self._samples(block, draws))
        self._to_image_units(images)
        if "zeros" in defects.masks:
            images[:, defects.masks["zeros"][core]] = 0
        return images

    def _has_nothing_to_restore(self, data: np.ndarray, defects: Defects) -> bool:
        known = data if defects.unknown is None else data[~defects.unknown]
        return bool(self.fit.unchanged or known.size == 0 or known.min() == known.max())

    def _to_image_units(self, image: np.ndarray) -> None:
        fit = self.fit
        image *= np.float32(fit.noise_std)
        image += np.float32(fit.camera.background)
        if self.is_non_negative and fit.camera.floor >= 0:
            image[(image < 0) & (image > -1e-4 * fit.noise_std)] = 0  # rounding


def _has_failed(image: np.ndarray, std: np.ndarray, data: np.ndarray) -> bool:
    low, high = image.min(), image.max()
    return not np.isfinite([low, high, std.max()]).all() or (low == high and has_structure(data))
