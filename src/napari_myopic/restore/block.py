"""A part of one frame: as a restorer is given it, and as it comes back."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from napari_myopic.inference.exploring import with_one_draw
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.camera import without_tail
from napari_myopic.model.frequencies import Box, Corner, Shape
from napari_myopic.model.operators import Convolution
from napari_myopic.restore import tuning
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.runtime.threads import by_planes
from napari_myopic.survey.defects import Defects, roughly_filled


@dataclass(frozen=True)
class Tally:
    """What is noted of a restored block, in the image's units. It adds up over tiles and frames."""

    counts: Counter[str] = field(default_factory=Counter)
    """The pixels of each kind of defect; "blank" if the block held nothing."""
    light: float = 0.0
    """The data's sum above the background, and no less than the noise could fake."""
    light_gained: float = 0.0
    peak: float = 0.0
    """Of the restoration, above the background."""
    trough: float = 0.0
    """How far the restoration goes below zero, or below the data if they are negative."""

    def __add__(self, other: "Tally") -> "Tally":
        light, gained = self.light + other.light, self.light_gained + other.light_gained
        peak, trough = max(self.peak, other.peak), max(self.trough, other.trough)
        return Tally(self.counts + other.counts, light, gained, peak, trough)


def tally_of(
    image: np.ndarray, data: np.ndarray, core: Box, defects: Defects, fit: ChannelFit
) -> Tally:
    """`image` is the restoration of `data[core]`."""
    counts = Counter({k: int(np.count_nonzero(mask[core])) for k, mask in defects.masks.items()})
    data, left_out = data[core], defects.unknown
    if (saturated := defects.masks.get("saturated")) is not None:
        # Light rightly moves from around a clipped spot into it.
        reach = np.ceil(2 * fit.widths).astype(int)
        left_out = ndimage.maximum_filter(saturated, 2 * reach + 1) | left_out
    if left_out is not None:
        if left_out[core].all():
            return Tally(counts)
        image, data = image[~left_out[core]], data[~left_out[core]]
    before, some = float(data.sum()), data.flat[:: data.size // 4096 | 1]
    background = min(fit.camera.background, float(np.median(some)))
    light = max(before - background * data.size, tuning.LEAST_TALLIED * fit.noise_std * data.size)
    # Haze that is sent back to its source brings light into the stack, and takes it out.
    gained = (float(image.sum()) - before) * (not fit.is_hazy)
    trough = min(float(data.min()), 0) - float(image.min())
    return Tally(counts, light, gained, float(image.max()) - background, trough)


@dataclass(frozen=True, eq=False)
class Block:
    values: np.ndarray
    """The data in units of the noise, counted from the background. Unknown pixels are filled."""
    core: Box
    """The part to restore. Around it lies a halo of neighbouring data, where there is any."""
    unknown: np.ndarray | None
    saturated: np.ndarray | None
    corner: Corner

    @classmethod
    def of(
        cls, data: np.ndarray, core: Box, defects: Defects, fit: ChannelFit, corner: Corner
    ) -> "Block":
        background, unit = np.float32(fit.camera.background), np.float32(fit.noise_std)
        values = by_planes(lambda some: (some - background) / unit, without_tail(data, fit.tail))
        unknown, saturated = defects.unknown, defects.masks.get("saturated")
        if unknown is not None:
            # A clipped value is a better first guess than its dimmer neighbours.
            values = roughly_filled(values, unknown if saturated is None else unknown & ~saturated)
        return cls(values, core, unknown, saturated, corner)

    def planes(self, some: slice) -> "Block":
        """Its `core` is left as it is."""
        masks = self.unknown, self.saturated
        unknown, saturated = (m[some] if m is not None and m[some].any() else None for m in masks)
        z, y, x = self.corner
        return Block(self.values[some], self.core, unknown, saturated, (z + some.start, y, x))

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


@dataclass(frozen=True, eq=False)
class SampleSeed:
    """The chance behind one sample of the image."""

    seed: tuple[int, ...]
    """Of the parameters. All blocks of a sample share it, and so one PSF."""
    rng: np.random.Generator
    """This block's own."""

    def of(self, fit: ChannelFit) -> ChannelFit:
        return with_one_draw(fit, np.random.default_rng(self.seed))

    def normal(self, shape: Shape) -> np.ndarray:
        return self.rng.standard_normal(shape, np.float32)


def fill_masked(data: np.ndarray, unknown: np.ndarray, whitener: np.ndarray) -> None:
    """Replace masked pixels by their mean given the known data, in place.

    Filtering data completed in this way gives the exact posterior mean. Conjugate gradients
    minimise |W y|^2, where W is the `whitener`: the half spectrum that turns the data into white
    noise.
    """
    where, precision = np.flatnonzero(unknown), Convolution(abs(whitener) ** 2)

    def gradient_at(image: np.ndarray) -> np.ndarray:
        return precision.forward(image).ravel()[where]

    residual = -gradient_at(data).astype(float)
    direction, energy, canvas = residual.copy(), residual @ residual, np.zeros_like(data)
    for _ in range(tuning.FILLING_STEPS):
        if abs(residual).max() < tuning.FILLING_TOLERANCE:
            break
        checkpoint("Filling masked pixels")
        canvas.ravel()[where] = direction
        response = gradient_at(canvas)
        curvature = direction @ response
        if curvature <= 0:
            break
        data.ravel()[where] += energy / curvature * direction
        residual -= energy / curvature * response
        energy, previous = residual @ residual, energy
        direction = residual + energy / previous * direction
