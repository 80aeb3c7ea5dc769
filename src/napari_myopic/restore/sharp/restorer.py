"""A non-negative, edge-preserving restoration: pose the problem, solve it, and correct it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.model.frequencies import Box, Shape, transfer_of
from napari_myopic.restore import blur
from napari_myopic.restore.block import Block
from napari_myopic.restore.draw import Draw
from napari_myopic.restore.extent import filter_reach
from napari_myopic.restore.inpainting import fill_masked
from napari_myopic.restore.maps.gaussian import gaussian_filter
from napari_myopic.restore.problem.perturbed import PerturbedRegulariser
from napari_myopic.restore.problem.regulariser import Regulariser, Setting
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.sharp.design import Design
from napari_myopic.restore.sharp.floor import no_light
from napari_myopic.restore.sharp.photometry import with_light_kept
from napari_myopic.restore.sharp.posing import Imaging, Observation, imaging_of
from napari_myopic.restore.sharp.scene import SceneGrid, along_zyx
from napari_myopic.restore.sharp.solver import Solution, Solver
from napari_myopic.restore.sharp.std import SharpStd
from napari_myopic.runtime.progress import checkpoint, in_turn, uncounted

_STAGE = "Sharpening"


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
        if self.fit.unchanged or not self.fit.is_hazy:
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

    @cached_property
    def design(self) -> Design:
        return Design.of(self.fit, self.kernel)

    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        return SceneGrid.around(shape, self.fit, self.is_periodic).shape[-len(shape) :]

    def _restore(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        seen = self.observed(block)
        solver = self.solver(seen, block.first_plane)
        solution = solver.solved(self._full_setting)
        del solver
        image = self._corrected(solution, seen)
        std = self._std(image, solution, seen, block.first_plane)
        image += seen.floor
        shape = block.values.shape
        return image.reshape(shape)[block.core], std.reshape(shape)[block.core]

    @property
    def _full_setting(self) -> Setting:
        return replace(self.setting, strength=self.setting.strength * self.prior_divisor)

    def _samples(self, block: Block, draws: Sequence[Draw]) -> list[np.ndarray]:
        """Each solves the problem again, with another PSF, more noise and a perturbed prior."""
        seen = self.observed(block)
        solver = self.solver(seen, block.first_plane)
        grid = solver.imaging.grid
        regulariser = Regulariser(solver.penalty, grid.shape, self._full_setting)
        with uncounted():
            scene = solver.solved_with(regulariser).scene

        def sample(draw: Draw) -> np.ndarray:
            noise = np.sqrt(seen.variance) * draw.normal(seen.light.shape)
            noisier = replace(seen, light=seen.light + noise)
            imaging = self.with_fit(draw.of(self.fit))._imaging(grid, block.first_plane)  # noqa: SLF001
            solution = replace(solver, imaging=imaging, seen=noisier).solved_with(
                PerturbedRegulariser(regulariser, draw.normal), scene.copy()
            )
            image = self._corrected(solution, noisier)
            return (image + seen.floor).reshape(block.values.shape)[block.core]

        return in_turn(sample, draws)

    def observed(self, block: Block) -> Observation:
        """Uses up the block's values."""
        checkpoint(_STAGE)
        if block.unknown is not None:
            # The start and the resampled data spread a masked pixel, so it needs a likely value.
            grid, ndim = (
                SceneGrid.around(block.values.shape, self.fit, self.is_periodic),
                -block.values.ndim,
            )
            padded, unknown = (
                np.pad(part, grid.padding[ndim:], "symmetric")
                for part in (block.values, block.unknown)
            )
            fill_masked(padded, unknown, transfer_of(self.design.whitener, padded.shape))
            block.values[:] = block.never_below_clipped(padded[grid.frame[ndim:]])
        return Observation.of(block.values, block.unknown, self.fit)

    def solver(self, seen: Observation, first_plane: int) -> Solver:
        checkpoint(_STAGE)
        grid = SceneGrid.around(seen.light.shape, self.fit, self.is_periodic)
        imaging = self._imaging(grid, first_plane)
        checkpoint(_STAGE)
        return Solver(self.fit, self.kernel, self.design.penalty, imaging, seen)

    def _imaging(self, grid: SceneGrid, first_plane: int) -> Imaging:
        shares = self.fit.shares(first_plane - grid.frame[0].start + np.arange(grid.shape[0]))
        needed = shares.max(axis=1) > 0
        kernels = [layer.kernel for layer in compress(self.layers, needed)]
        pointedness = self.design.penalty.pointedness
        return imaging_of(grid, kernels, shares[needed], self.fit, self.is_periodic, pointedness)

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
        self, image: np.ndarray, solution: Solution, seen: Observation, first_plane: int
    ) -> np.ndarray:
        fit, frame = self.fit, solution.grid.frame
        checkpoint("Mapping the uncertainty")
        errors = along_zyx(fit.posterior.width_errors)
        std = SharpStd(self.design.curve, along_zyx(fit.widths), errors, not self.is_periodic)
        from_blur = std.from_the_psf(solution.scene[frame])
        if self.strength < 1:
            automatic = blur.left_in(fit, self.setting, strength=1)
            crisp, gentle = (
                gaussian_filter(solution.scene, along_zyx(sigmas))[frame]
                for sigmas in (automatic, self.left_in)
            )
            from_blur += std.from_a_change(crisp - gentle)
        noise = seen.variance
        if fit.layer_kernels:
            # A weaker OTF hides as much detail as more noise would.
            losses = [np.sum(fit.kernel**2) / np.sum(kernel**2) for kernel in fit.layer_kernels]
            by_plane = np.array(losses, np.float32) @ fit.shares(
                first_plane + np.arange(len(noise))
            )
            noise = noise * by_plane[:, None, None]
        maps = solution.prior_variance, noise, seen.unknown
        return std.of(image, from_blur, *maps)
