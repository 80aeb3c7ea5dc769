"""A non-negative, edge-preserving restoration: pose the problem, solve it, and correct it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import (
    Box,
    Corner,
    Shape,
    along_zyx,
    corner_of,
    kernel_of,
    transfer_of,
)
from napari_myopic.model.operators import Cropped
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.restore import blur, tuning
from napari_myopic.restore.block import Block, SampleSeed, fill_masked
from napari_myopic.restore.blur import design_shape, filter_reach, fitted_problems
from napari_myopic.restore.filters import CELL, cell_means, enlarged, gaussian_filter
from napari_myopic.restore.problem.regulariser import PerturbedRegulariser, Regulariser, Setting
from napari_myopic.restore.problem.stationary import Penalty
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.sharp.outside import OutsideHaze
from napari_myopic.restore.sharp.posing import (
    Imaging,
    Observation,
    SceneGrid,
    imagings_of,
    no_light,
)
from napari_myopic.restore.sharp.solver import Solution, Solver
from napari_myopic.restore.sharp.std import SharpStd
from napari_myopic.restore.variance import VarianceCurve
from napari_myopic.runtime.progress import checkpoint, in_turn, uncounted
from napari_myopic.runtime.threads import in_runs

_STAGE = "Sharpening"


@dataclass(frozen=True, eq=False)
class SharpDesign:
    """What a fit implies for any block. It is worked out once, on a small grid."""

    penalty: Penalty
    curve: VarianceCurve
    whitener: np.ndarray
    """A centred kernel that turns the data into white noise."""

    @classmethod
    def of(cls, fit: ChannelFit, kernel: np.ndarray) -> "SharpDesign":
        shape, typical = design_shape(fit), fit.posterior.typical
        fitted, _ = next(fitted_problems(fit, shape, typical))
        spectrum, gain = fitted.spectrum, (abs(transfer_of(kernel, shape)) ** 2).astype(float)
        sigmas = fit.posterior.object_size(typical) / FWHM_PER_SIGMA
        objects = ndimage.fourier_gaussian(np.ones_like(gain), np.sqrt(2) * sigmas, shape[-1])
        if fit.is_hazy:
            # The kernel may have more haze than was fitted, and then needs a brighter scene.
            fading = fitted.signal / fitted.data_variance**2
            gains = np.sum(fading * abs(fitted.otf) ** 2), np.sum(fading * gain * objects)
            spectrum = spectrum * (gains[0] + 1e-300) / (gains[1] + 1e-300)
        axial = 0.0
        if len(shape) == 3:
            axial = fit.posterior.spectrum.axial_weight(typical, fit.grid.spacing)
        penalty = Penalty.matching(spectrum * objects, gain, shape, axial)
        curve = VarianceCurve.of(spectrum * objects**tuning.OBJECTS_POWER, gain, shape)
        return cls(penalty, curve, kernel_of(fitted.data_variance**-0.5, shape))


_designs: WeakKeyDictionary[ChannelFit, SharpDesign] = WeakKeyDictionary()
"""Cross-validation and the restoration have a restorer each, but the same fit."""


class SharpRestorer(Restorer):
    is_non_negative = True
    tile_allowance = 2.2

    def __init__(
        self,
        fit: ChannelFit,
        is_periodic: bool,
        strength: float = 1.0,
        setting: Setting | None = None,
    ) -> None:
        """`setting` is what `validation` chose for the image. The user's `strength` acts on top."""
        super().__init__(fit, is_periodic, strength)
        self.setting = setting or Setting()

    def with_fit(self, fit: ChannelFit) -> Self:
        return type(self)(fit, self.is_periodic, self.strength, self.setting)

    @cached_property
    def halo(self) -> Shape:
        halo = super().halo
        if not self.fit.is_hazy:
            return halo
        return (max(halo[0], len(self.fit.kernel) // 2), *halo[1:])

    @cached_property
    def kernel(self) -> np.ndarray:
        """Only a kernel that reaches far beyond its core can be faded without changing that."""
        fit = self.fit
        is_wide = min(fit.kernel.shape[-2:]) // 2 > max(filter_reach(fit)[-2:])
        return blur.with_soft_edge(fit.kernel) if fit.is_hazy and is_wide else fit.kernel

    @property
    def left_in(self) -> np.ndarray:
        return blur.left_in(self.fit, self.setting, self.strength)

    @property
    def prior_divisor(self) -> float:
        """Below 1, `strength` leaves more blur in instead."""
        return max(self.strength, 1)

    @property
    def design(self) -> SharpDesign:
        if self.fit not in _designs:
            _designs[self.fit] = SharpDesign.of(self.fit, self.kernel)
        return _designs[self.fit]

    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        return SceneGrid.around(shape, self.fit, self.is_periodic).shape[-len(shape) :]

    def _restore(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        seen = self.observed(block)
        solver = self.solver(seen, block.corner)
        solution = solver.solved(self._full_setting)
        del solver
        image = self._corrected(solution, seen)
        std = self._std(image, solution, seen, block.corner)
        image += seen.floor
        shape = block.values.shape
        return image.reshape(shape)[block.core], std.reshape(shape)[block.core]

    @property
    def _full_setting(self) -> Setting:
        return replace(self.setting, strength=self.setting.strength * self.prior_divisor)

    def _samples(self, block: Block, draws: Sequence[SampleSeed]) -> list[np.ndarray]:
        """Each solves the problem again, with another PSF, more noise and a perturbed prior."""
        seen = self.observed(block)
        solver = self.solver(seen, block.corner)
        grid = solver.imaging.grid
        regulariser = Regulariser(solver.penalty, grid.shape, self._full_setting)
        with uncounted():
            scene = solver.solved_with(regulariser).scene

        def sample(draw: SampleSeed) -> np.ndarray:
            noise = np.sqrt(seen.variance) * draw.normal(seen.light.shape)
            noisier = replace(seen, light=seen.light + noise)
            own = self.solver(noisier, block.corner, draw.of(self.fit))
            solution = own.solved_with(PerturbedRegulariser(regulariser, draw.normal), scene.copy())
            image = self._corrected(solution, noisier)
            return (image + seen.floor).reshape(block.values.shape)[block.core]

        return in_turn(sample, draws)

    def observed(self, block: Block) -> Observation:
        """Uses up the block's values."""
        checkpoint(_STAGE)
        if block.unknown is not None:
            # The start and the resampled data spread a masked pixel, so it needs a likely value.
            grid = SceneGrid.around(block.values.shape, self.fit, self.is_periodic)
            ndim = -block.values.ndim
            parts = block.values, block.unknown
            padded, unknown = (np.pad(part, grid.padding[ndim:], "symmetric") for part in parts)
            fill_masked(padded, unknown, transfer_of(self.design.whitener, padded.shape))
            block.values[:] = block.never_below_clipped(padded[grid.frame[ndim:]])
        return Observation.of(block.values, block.unknown, self.fit)

    def solver(self, seen: Observation, corner: Corner, psf: ChannelFit | None = None) -> Solver:
        """With the PSF of another fit, if that is given. The grid and the prior stay this one's."""
        checkpoint(_STAGE)
        grid = SceneGrid.around(seen.light.shape, self.fit, self.is_periodic)
        penalty = self.design.penalty
        own = self if psf is None else self.with_fit(psf)
        imagings = own._imagings(grid, corner, penalty.pointedness)  # noqa: SLF001
        checkpoint(_STAGE)
        return Solver(own.fit, penalty, *imagings, seen)

    def _imagings(
        self, grid: SceneGrid, corner: Corner, pointedness: float
    ) -> tuple[Imaging, Imaging]:
        """On the pixels and on cells. On cells, a family's own operator gives way to its kernel."""
        z, y, x = np.subtract(corner, corner_of(grid.frame)).tolist()
        shares = self.fit.shares(z + np.arange(grid.shape[0]))
        needed = shares.max(axis=1) > 0
        kernels = [layer.kernel for layer in compress(self.layers, needed)]
        fine, coarse = imagings_of(
            grid, kernels, shares[needed], self.fit, self.is_periodic, pointedness
        )
        if own := self.fit.operator((z, y, x), grid.shape):
            fine = replace(fine, operator=Cropped(own, grid.shape, grid.frame[:1]))
        if self.is_periodic or not self.fit.is_hazy:
            return fine, coarse
        outside = OutsideHaze.of(self.kernel, grid.shape, grid.frame)
        return replace(fine, outside=outside), replace(coarse, outside=outside.on_cells())

    def _corrected(self, solution: Solution, seen: Observation) -> np.ndarray:
        """Over the frame, and counted from the floor."""
        checkpoint(_STAGE)
        image = gaussian_filter(solution.scene, along_zyx(self.left_in))[solution.grid.frame]
        checkpoint(_STAGE)
        image = with_light_kept(image, seen.light, solution.residual, along_zyx(self.fit.widths))
        if self.fit.keeps_residual:
            zero = no_light(self.fit)
            lowest = np.where(seen.floor < zero - 1e-4, -np.inf, zero - seen.floor)
            image = np.maximum(image + solution.residual, lowest.astype(np.float32))
        return image

    def _std(
        self, image: np.ndarray, solution: Solution, seen: Observation, corner: Corner
    ) -> np.ndarray:
        fit, frame = self.fit, solution.grid.frame
        checkpoint("Mapping the uncertainty")
        errors = along_zyx(fit.posterior.width_errors)
        std = SharpStd(self.design.curve, along_zyx(fit.widths), errors, not self.is_periodic)
        from_blur = std.from_the_psf(solution.scene[frame])
        if self.strength < 1:
            automatic = blur.left_in(fit, self.setting, strength=1)
            crisp = gaussian_filter(solution.scene, along_zyx(automatic))[frame]
            gentle = gaussian_filter(solution.scene, along_zyx(self.left_in))[frame]
            from_blur += std.from_a_change(crisp, gentle)
        noise = seen.variance
        if fit.layer_kernels:
            # A weaker OTF hides as much detail as more noise would.
            losses = [np.sum(fit.kernel**2) / np.sum(kernel**2) for kernel in fit.layer_kernels]
            by_plane = np.array(losses, np.float32) @ fit.shares(corner[0] + np.arange(len(noise)))
            noise = noise * by_plane[:, None, None]
        maps = solution.prior_variance, noise, seen.unknown
        return std.of(image, from_blur, *maps)


def with_light_kept(
    image: np.ndarray, light: np.ndarray, residual: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """One Richardson-Lucy step at a coarse scale: x G(G y / G H x), for a Gaussian window G that
    is wider than the PSF.

    The prior shrinks faint objects, the data term gives totals little weight, and at the floor
    noise can only add light. This corrects the bias that they leave.

    Arrays count from the floor, in units of the noise. Where light is missing, x and H x count as
    one unit more, so that it can come back as a smooth glow where the prior has left nothing to
    scale up. `residual` loses what is corrected.
    """
    smoothed = partial(gaussian_filter, sigmas=tuning.LIGHT_WINDOW * widths / CELL, wraps=False)
    missing, seen = (smoothed(cell_means(part, CELL)) for part in (residual, light))
    predicted = np.maximum(seen - missing, 1e-6) + (missing > 0)
    gains, out = smoothed(np.maximum(missing / predicted, -1)), np.empty_like(light)

    def correct(some: slice) -> None:
        gain = enlarged(gains[some], CELL, out[some].shape)
        glow = np.maximum(gain, 0)
        residual[some] -= gain * (light[some] - residual[some]) + glow
        out[some] = image[some] * np.maximum(gain + 1, 0) + glow

    in_runs(correct, out.shape)
    return out
