"""A part of one frame, as a prior is given it and as it comes back."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.survey.defects import Defects
from napari_myopic.inference.survey.filling import roughly_filled
from napari_myopic.inference.survey.tail import without_tail
from napari_myopic.model.frequencies import Box
from napari_myopic.restore.tally import Tally


@dataclass(frozen=True, eq=False)
class Block:
    values: np.ndarray
    """The data in units of the noise, counted from the background. Unknown pixels are filled."""
    core: Box
    """The part to restore. Around it lies a halo of neighbouring data, where there is any."""
    unknown: np.ndarray | None
    saturated: np.ndarray | None
    first_plane: int = 0
    """Where it starts in its stack."""

    @classmethod
    def of(
        cls, data: np.ndarray, core: Box, defects: Defects, fit: ChannelFit, first_plane: int = 0
    ) -> "Block":
        values = without_tail(data, fit.tail) - np.float32(fit.camera.background)
        values /= np.float32(fit.noise_std)
        unknown, saturated = defects.unknown, defects.masks.get("saturated")
        if unknown is not None:
            # A clipped value is a better first guess than its dimmer neighbours.
            values = roughly_filled(values, unknown if saturated is None else unknown & ~saturated)
        return cls(values, core, unknown, saturated, first_plane)

    def planes(self, some: slice) -> "Block":
        """Its `core` is left as it is."""
        masks = self.unknown, self.saturated
        unknown, saturated = (m[some] if m is not None and m[some].any() else None for m in masks)
        return Block(
            self.values[some], self.core, unknown, saturated, self.first_plane + some.start
        )

    def never_below_clipped(self, filled: np.ndarray) -> np.ndarray:
        """In place: a saturated pixel was at least as bright as it reads."""
        if self.saturated is not None:
            np.maximum(filled, self.values, out=filled, where=self.saturated)
        return filled


@dataclass(frozen=True, eq=False)
class Restored:
    """A block's core, in the image's units."""

    image: np.ndarray
    std: np.ndarray
    tally: Tally
