"""What both restorations share: the interface, the units, and the handling of defects."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from napari_myopic.inference.channel_fit import Chains, ChannelFit
from napari_myopic.inference.defects import Defects, find_defects
from napari_myopic.inference.filling import roughly_filled
from napari_myopic.model.frequencies import Frequencies, Shape, half_shape
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import FWHM_PER_SIGMA, far_share
from napari_myopic.model.steps import Steps

Box = tuple[slice, ...]
MOST_KEPT = 0.55
"""Of a fitted 3-D PSF's width; see `Restorer.kept_sigmas`."""
_SLIGHT_HAZE = 0.1
"""A confocal has some per cent."""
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

    def never_below_clipped(self, filled: np.ndarray) -> np.ndarray:
        """In place: a saturated pixel was at least as bright as it reads."""
        if self.saturated is not None:
            np.maximum(filled, self.values, out=filled, where=self.saturated)
        return filled


class Restorer(ABC):
    """Restores any number of blocks with one fit."""

    is_non_negative = False
    tile_allowance = 1.0
    """How many times the usual number of voxels a tile may hold."""

    def __init__(self, fit: ChannelFit, is_periodic: bool, strength: float = 1.0) -> None:
        self.fit, self.is_periodic, self.strength = fit, is_periodic, strength

    @property
    def halo(self) -> Shape:
        """How many pixels around a block affect its restoration."""
        return (0,) * self.fit.grid.ndim if self.fit.unchanged else self._filter_reach

    @cached_property
    def _filter_reach(self) -> Shape:
        reach = np.array(self.fit.kernel.shape) // 2
        if self.fit.grid.ndim == 2:
            wanted = np.clip(np.maximum(8 * self.widths, reach), 24, 200)
        else:
            wanted = np.clip(np.maximum(self.widths * (3, 6, 6), np.minimum(reach, 30)), 8, 70)
        return tuple(int(side) // 8 * 8 + 8 for side in wanted)

    @property
    def design_shape(self) -> Shape:
        """A grid on which a filter can be designed, and then serve a block of any shape."""
        return tuple(2 * side - 1 for side in self._filter_reach)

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
        image, std = yield from self._restore(Block(values, core, unknown, saturated))
        image *= np.float32(fit.noise_std)
        image += np.float32(fit.camera.background)
        std *= np.float32(fit.noise_std)
        if self.is_non_negative and fit.camera.floor >= 0:
            image[(image < 0) & (image > -1e-4 * fit.noise_std)] = 0  # rounding
        if unknown is not None:
            std[unknown[core]] *= MASKED_STD_FACTOR
        counts = {kind: int(np.count_nonzero(mask[core])) for kind, mask in defects.masks.items()}
        return Restored(image, std, counts)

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

    @property
    def noise_window(self) -> np.ndarray:
        """The sigmas over which intensities are averaged to give the noise's variance. In faint
        images the weights would otherwise follow the noise, and favour dark pixels."""
        finest = 1 / max(self.chains.spectra.band_limit, 0.03)
        return np.maximum(0.2 * self.widths, max(1, 0.2 * finest))

    @cached_property
    def haze(self) -> float:
        """The share of a stack's light that lands far from its source: most of it in a widefield
        microscope, whose transfer function then has a missing cone."""
        return far_share(self.fit.kernel) if self.fit.grid.ndim == 3 else 0.0

    @property
    def is_hazy(self) -> bool:
        return self.haze > _SLIGHT_HAZE

    @cached_property
    def kept_sigmas(self) -> np.ndarray:
        """The Gaussian blur that is left in a stack on purpose, in pixels.

        What was fitted beyond the optics' own blur is in unknown shares the microscope's and the
        objects' own size. Undoing all of it would make them too small and too bright, so half of
        its variance stays.
        """
        if self.fit.grid.ndim == 2:
            return np.zeros(2)
        excess = self.chains.psf._excess_widths(self.chains.typical, self.fit.grid.spacing)[0]
        most = MOST_KEPT * np.minimum(self.widths, self.widths[-2:].mean())
        return np.minimum(excess / np.sqrt(2), most) / FWHM_PER_SIGMA

    def models_on(
        self, shape: Shape, draws: Values
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Values]]:
        """h, S / noise variance and the parameters of each of `draws`, on a half spectrum."""
        at, half = Frequencies.of_half_spectrum(shape, self.fit.grid.spacing), half_shape(shape)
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
