"""The posterior mean under a Gaussian prior: complete the data, then filter them."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import (
    Box,
    Shape,
    along_zyx,
    as_volume,
    corner_of,
    fast_shape,
    real_transfer_of,
    transfer_of,
)
from napari_myopic.model.operators import Convolution, Operator, padding_around
from napari_myopic.restore import blur, tuning
from napari_myopic.restore.block import Block, SampleSeed, fill_masked
from napari_myopic.restore.filters import gaussian_filter
from napari_myopic.restore.problem.stationary import StationaryProblem
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.smooth.std import SmoothStd
from napari_myopic.restore.smooth.transforms import Outside, from_band, to_band
from napari_myopic.restore.smooth.wiener import (
    SmoothDesign,
    WienerHunt,
    measured_filter,
    problem_at,
)
from napari_myopic.runtime.progress import T, checkpoint, counted

_MOST_SIGNAL = 1e4
"""Times the noise's power. More would change the error's variance by under one part in as many,
and would cost single precision its digits."""


class SmoothRestorer(Restorer):
    rings = True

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
    def design(self) -> SmoothDesign:
        return SmoothDesign.of(self.fit, self.strength, self.left_in)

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
        make = partial(Outside, shape, axis, count, whitener)
        return self._cached(f"outside {axis} {count}", shape, make)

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
        band = 0.5 if self._needs_exact_filter else min(self.design.band, 0.5)
        return int(shape[-1] * band) + 1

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
        turns = tuning.SHEARED_TURNS if any(self.fit.shear) else 1
        for axis in [*reversed(range(len(shape)))] * turns:
            core, outside = block.core[axis], sum(padding[axis])
            if outside and min(core.start, shape[axis] - core.stop) < self.halo[axis]:
                checkpoint("Restoring")
                self._outside(grid, axis, outside).fill(padded, inside[axis].stop)
        transform = to_band(padded, self._columns(grid))
        checkpoint("Restoring")
        wiener, own = self._transfer("wiener", grid), self._own_operator(block, inside, grid)
        if own:
            mean = self._mean_under(own, padded)[inside]
        else:
            del padded
            mean = from_band(np.multiply(transform, wiener, dtype=np.complex64), grid[-1], inside)
        if self.is_periodic:
            # Values count from the background, but gamma_0 shrinks the level toward zero.
            mean += (wiener.flat[0].real - 1) * self.fit.camera.background / self.fit.noise_std
        checkpoint("Mapping the uncertainty")
        transform *= self._transfer("probe", grid)
        return mean, from_band(transform, grid[-1], inside), filled

    def _own_operator(self, block: Block, frame: Box, grid: Shape) -> Operator | None:
        """The family's, on a `grid` in which the block fills `frame`."""
        corner = tuple(np.subtract(block.corner, corner_of(frame)))
        return self.fit.operator(corner, (1, *grid)[-3:])

    def _mean_under(self, blur: Operator, data: np.ndarray) -> np.ndarray:
        """S A' (A S A' + noise)^-1 y, for a blur A that no filter can undo. Conjugate gradients
        find it, with the typical blur's solution as their preconditioner."""
        problem, shape = _bounded_problem(self.fit, data.shape), as_volume(data).shape
        prior = Convolution(as_volume(self.strength * problem.spectrum).astype(np.float32))
        typical = Convolution(as_volume(1 / (self.strength * problem.signal + 1)))

        def covariance(weights: np.ndarray) -> np.ndarray:
            checkpoint("Restoring")
            return blur.forward(prior.forward(blur.adjoint(weights))) + weights

        def matrix(times: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            size = data.size, data.size
            return LinearOperator(size, lambda v: times(v.astype("f4").reshape(shape)), dtype=float)

        varying = (data - data.mean()).ravel()
        preconditioner = matrix(typical.forward)
        weights, _ = cg(matrix(covariance), varying, M=preconditioner, rtol=1e-4, maxiter=200)
        scene = prior.forward(blur.adjoint(weights.astype(np.float32).reshape(shape)))
        return gaussian_filter(scene, along_zyx(self.left_in)).reshape(data.shape) + data.mean()

    def _restore(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        if self.fit.layer_kernels:
            image, spread = self._blended(block, SmoothRestorer._restore)
            return image, spread
        mean, probe, filled = self._mean_and_probe(block)
        checkpoint("Mapping the uncertainty")
        std = SmoothStd(self.fit, self.design, self.is_periodic, self.strength)
        return mean[block.core], std.of(probe, filled, block.unknown)[block.core]

    def _blended(
        self, block: Block, work: Callable[[Self, Block], Sequence[np.ndarray]], whole: bool = False
    ) -> list[np.ndarray]:
        """For a PSF that changes with depth: one filter for each layer, blended along z.

        `work` gives arrays over a block's core. Each layer is given only the planes near those that
        it has a share in, or else the `whole` block.
        """
        core, depth = block.core[0], len(block.values)
        planes, totals = np.arange(depth)[core], list[np.ndarray]()
        shares = self.fit.shares(block.corner[0] + planes)
        for layer, share in zip(self.layers, shares, strict=True):
            if not (own := np.flatnonzero(share)).size:
                continue
            first, last = planes[own[0]], planes[own[-1]] + 1
            halo = depth if whole else self.halo[0]
            start = max(first - halo, 0)
            part = block.planes(slice(start, last + halo))
            part = replace(part, core=(slice(first - start, last - start), *block.core[1:]))
            arrays = work(layer, part)
            totals = totals or [np.zeros((len(planes), *a.shape[1:]), np.float32) for a in arrays]
            for total, array in zip(totals, arrays, strict=True):
                total[own[0] : own[-1] + 1] += share[own, None, None] * array
        return totals

    def _samples(self, block: Block, draws: Sequence[SampleSeed]) -> list[np.ndarray]:
        if self.fit.layer_kernels:
            # Independent errors would partly cancel where two layers are blended.
            def alike(layer: SmoothRestorer, part: Block) -> list[np.ndarray]:
                return layer._samples(part, deepcopy(draws))

            return self._blended(block, alike, whole=True)
        _, probe, filled = self._mean_and_probe(block)
        std = SmoothStd(self.fit, self.design, self.is_periodic, self.strength)
        detail, noise = std.levels(probe, filled, block.unknown)
        images = []
        for draw in counted(draws, "Restoring"):
            own = self.with_fit(draw.of(self.fit))
            scene, data = own._simulated(block, draw, detail, noise, self.halo)  # noqa: SLF001
            # The filter is linear, so one pass restores the real data less the simulated.
            mean, _, _ = own._mean_and_probe(replace(block, values=filled - data))  # noqa: SLF001
            images.append((mean + scene)[block.core])
        return images

    def _simulated(
        self, block: Block, draw: SampleSeed, detail: np.ndarray, noise: np.ndarray, halo: Shape
    ) -> tuple[np.ndarray, np.ndarray]:
        """A scene x drawn from the prior, with the blur that is left in, and its noisy image y.
        `detail` and `noise` are each pixel's variances, as multiples of the fit's.

        x less the restoration of y has the law of a restoration's error. Added to the real
        restoration, it gives a draw from the posterior (Matheron's rule; Y. Hoffman and E. Ribak,
        Astrophysical Journal 380, L5, 1991).
        """
        shape, rim = detail.shape, np.array(halo) // 2 * (not self.is_periodic)
        grid = fast_shape(tuple(shape + 2 * rim)) if rim.any() else shape
        frame, problem = tuple(map(slice, rim, rim + shape)), _bounded_problem(self.fit, grid)
        white = draw.normal(grid) * np.pad(np.sqrt(detail), padding_around(frame, grid), "edge")
        spectrum = fft.rfftn(white) * np.sqrt(problem.spectrum)

        def image_of(spectrum: np.ndarray) -> np.ndarray:
            return fft.irfftn(spectrum, grid).astype(np.float32)

        if own := self._own_operator(block, frame, grid):
            data = own.forward(as_volume(image_of(spectrum))).reshape(grid)
        else:
            data = image_of(spectrum * problem.otf)
        scatter = draw.normal(shape) * np.sqrt(noise * np.float32(np.mean(problem.noise)))
        scene = image_of(ndimage.fourier_gaussian(spectrum, self.left_in, grid[-1]))
        return scene[frame], data[frame] + scatter


def _bounded_problem(fit: ChannelFit, grid: Shape) -> StationaryProblem:
    problem = problem_at(fit, grid)
    excess = np.maximum(problem.signal / (_MOST_SIGNAL * problem.noise), 1)
    return replace(problem, spectrum=problem.spectrum / excess)
