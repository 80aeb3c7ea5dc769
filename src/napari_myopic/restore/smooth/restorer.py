"""The posterior mean under a Gaussian prior: complete the data, then filter them."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.model.frequencies import Box, Shape, fast_shape, real_transfer_of, transfer_of
from napari_myopic.restore import blur, tuning
from napari_myopic.restore.block import Block
from napari_myopic.restore.draw import Draw
from napari_myopic.restore.inpainting import fill_masked
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.smooth.band import from_band, to_band
from napari_myopic.restore.smooth.design import Design
from napari_myopic.restore.smooth.layers import blended
from napari_myopic.restore.smooth.outside import Outside
from napari_myopic.restore.smooth.simulation import simulated
from napari_myopic.restore.smooth.std import SmoothStd
from napari_myopic.restore.smooth.wiener import WienerHunt, measured_filter
from napari_myopic.runtime.progress import T, checkpoint, counted


class SmoothRestorer(Restorer):
    def __init__(self, fit: ChannelFit, is_periodic: bool, strength: float = 1.0) -> None:
        super().__init__(fit, is_periodic, strength)
        self._prepared: dict[tuple[str, Shape], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": {}}

    def _padding(self, shape: Shape, core: Box) -> list[tuple[int, int]]:
        if self.is_periodic:
            return [(0, 0)] * len(shape)
        padding = []
        for side, inner, halo in zip(shape, core, self.halo, strict=True):
            # Half a halo is enough outside the frame, where the data fade into their prediction.
            before, after = (halo // 2 * (room < halo) for room in (inner.start, side - inner.stop))
            padding.append((before, fast_shape((before + side + after,))[0] - side - before))
        return padding

    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        return tuple(n + sum(pad) for n, pad in zip(shape, self._padding(shape, core), strict=True))

    @property
    def kernel(self) -> np.ndarray:
        return self.design.kernels["blur"]

    @property
    def left_in(self) -> np.ndarray:
        """None in the paper's periodic model, whose posterior mean is returned as it is."""
        return blur.left_in(self.fit, None, self.strength) * (not self.is_periodic)

    @cached_property
    def design(self) -> Design:
        return Design.of(self.fit, self.strength, self.left_in)

    def _cached(self, name: str, shape: Shape, make: Callable[[], T]) -> T:
        """Kept only for the latest grid, which successive tiles and frames mostly share."""
        found = self._prepared.get((name, shape))
        if found is None:
            found = make()
            kept = {key: value for key, value in self._prepared.items() if key[1] == shape}
            self._prepared = kept | {(name, shape): found}
        return found

    def _transfer(self, name: str, shape: Shape) -> np.ndarray:
        return self._cached(name, shape, lambda: self._new_transfer(name, shape))

    def _outside(self, shape: Shape, axis: int, count: int) -> Outside:
        whitener = self.design.kernels["whitener"]
        return self._cached(
            f"outside {axis} {count}", shape, lambda: Outside(shape, axis, count, whitener)
        )

    @property
    def _needs_exact_filter(self) -> bool:
        """Whether the design's compact kernel will not do, and each grid needs its own filter."""
        return self.is_periodic or self.fit.posterior.psf.is_known

    def _new_transfer(self, name: str, shape: Shape) -> np.ndarray:
        if name == "wiener" and self.is_periodic:
            return WienerHunt.of(self.fit, shape, self.strength).filter
        if name == "wiener" and self._needs_exact_filter:
            return measured_filter(self.fit, shape, self.strength)
        kernel = self.design.kernels[name]
        is_even = abs(kernel - np.flip(kernel)).max() < 1e-5 * abs(kernel).max()
        columns = self._columns(shape) if name in ("wiener", "probe") else None
        return (real_transfer_of if is_even else transfer_of)(kernel, shape, columns)

    def _columns(self, shape: Shape) -> int:
        """How many of the half spectrum are worked on. Exact filters keep them all."""
        return (
            int(shape[-1] * (0.5 if self._needs_exact_filter else min(self.design.band, 0.5))) + 1
        )

    def _mean_and_probe(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the whole block: the posterior mean, the probe's output, and the filled data."""
        shape = block.values.shape
        padding = self._padding(shape, block.core)
        inside = tuple(slice(pad[0], pad[0] + n) for pad, n in zip(padding, shape, strict=True))
        padded = np.pad(block.values, padding, "symmetric")
        grid, filled = padded.shape, block.values
        checkpoint("Restoring")
        if block.unknown is not None:
            unknown = np.pad(block.unknown, padding, "symmetric")
            fill_masked(padded, unknown, self._transfer("whitener", grid))
            filled = block.never_below_clipped(padded[inside].copy())
            padded = np.pad(filled, padding, "symmetric")
        # Mirrored, a sheared stack leans the wrong way, and its corners take turns to settle.
        for axis in [*reversed(range(len(shape)))] * (
            tuning.SHEARED_TURNS if any(self.fit.shear) else 1
        ):
            core, outside = block.core[axis], sum(padding[axis])
            if outside and min(core.start, shape[axis] - core.stop) < self.halo[axis]:
                checkpoint("Restoring")
                self._outside(grid, axis, outside).fill(padded, inside[axis].stop)
        transform = to_band(padded, self._columns(grid))
        del padded
        checkpoint("Restoring")
        wiener = self._transfer("wiener", grid)
        mean = from_band(np.multiply(transform, wiener, dtype=np.complex64), grid[-1], inside)
        if self.is_periodic:
            # Values count from the background, but gamma_0 shrinks the level toward zero.
            mean += (wiener.flat[0].real - 1) * self.fit.camera.background / self.fit.noise_std
        checkpoint("Mapping the uncertainty")
        transform *= self._transfer("probe", grid)
        return mean, from_band(transform, grid[-1], inside), filled

    def _restore(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        if self.fit.layer_kernels:
            image, spread = blended(self, block, SmoothRestorer._restore)
            return image, spread
        mean, probe, filled = self._mean_and_probe(block)
        checkpoint("Mapping the uncertainty")
        std = SmoothStd(self.fit, self.design, self.is_periodic, self.strength)
        return mean[block.core], std.of(probe, filled, block.unknown)[block.core]

    def _samples(self, block: Block, draws: Sequence[Draw]) -> list[np.ndarray]:
        if self.fit.layer_kernels:
            # Independent errors would partly cancel where two layers are blended.
            def alike(layer: SmoothRestorer, part: Block) -> list[np.ndarray]:
                return layer._samples(part, deepcopy(draws))

            return blended(self, block, alike, whole=True)
        _, probe, filled = self._mean_and_probe(block)
        std = SmoothStd(self.fit, self.design, self.is_periodic, self.strength)
        detail, noise = std.levels(probe, filled, block.unknown)
        rim = tuple(side // 2 * (not self.is_periodic) for side in self.halo)
        images = []
        for draw in counted(draws, "Restoring"):
            own = self.with_fit(draw.of(self.fit))
            scene, data = simulated(own.fit, draw, detail, noise, own.left_in, rim)
            # The filter is linear, so one pass restores the real data less the simulated.
            mean, _, _ = own._mean_and_probe(replace(block, values=filled - data))  # noqa: SLF001
            images.append((mean + scene)[block.core])
        return images
