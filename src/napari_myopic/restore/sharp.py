"""A non-negative, edge-preserving restoration: the fitted prior, with a scale learned per pixel.

The fitted spectrum is matched by penalties on the level, the slope and the bend. Their common
scale grows where the image has structure, so edges and spots are penalised less than flat parts.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import ndimage

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.model.frequencies import Shape, multiplicity, transfer_of
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.model.steps import Progress, Steps, as_part
from napari_myopic.restore.admm import Penalty, Solver, softened
from napari_myopic.restore.background import local_floor, without_rectified_noise
from napari_myopic.restore.block import Block, Box, Restorer, fast_shape
from napari_myopic.restore.local_variance import (
    VarianceCurve,
    known_share,
    variance_from_gaps,
    widely_smoothed,
)
from napari_myopic.restore.smooth import SmoothRestorer

ADAPTATION = 0.75
"""The scale is the local energy to this power: 0 is the Gaussian prior, 0.5 total variation."""
STRENGTH = 0.75
"""Of the scale. Below 1, because sharpening raises the energy that the scale is learned from."""
LEAST_ENERGY = 0.003
"""Keeps flat parts from locking flat."""
BEND_SHARE = 0.45
"""Less bend than the spectrum asks for keeps edges steep; none would leave staircases."""
LEVEL_WINDOW, SLOPE_WINDOW = 0.4, 1.0
"""Sigmas, in pixels, over which the energies are averaged."""
WINDOW_PER_PERIOD = 0.18
"""The slope's window, when wider, as a share of the finest period in the data."""
KEPT_PER_DOUBT, MOST_DOUBT = 0.65, 0.08
"""In 2-D, the share of the PSF's variance that is left in, per relative error of its width."""
FILLED_WEIGHT = 0.01
"""Of a value interpolated into a masked pixel: enough to keep a large hole from sinking."""
OWN_SHARE, SMOOTH_SHARE = 0.27, 0.63
"""Of the variance. The learned scale places the error well but misses faint detail that was
smoothed away, which the smooth prior's map still sees in the data. They sum to less than 1, as
this prior's errors are the smaller."""
LEARNING_STEPS, STEPS_PER_CHECK, MOST_STEPS = 120, 4, 400
TOLERANCE = 0.0007
"""Stop when an iteration moves the image by less than this share of its std (rms)."""


@dataclass(frozen=True, eq=False)
class _Design:
    penalty: Penalty
    resolved: float
    """The share of frequencies that the data determine: the mean energy of a restoration."""
    curve: VarianceCurve
    psf_share: float
    """What the parameters' uncertainty adds to the variance, for a scale of 1."""


class SharpRestorer(Restorer):
    is_non_negative = True

    def __init__(self, fit: ChannelFit, is_periodic: bool) -> None:
        super().__init__(fit, is_periodic)
        self.smooth = SmoothRestorer(fit, is_periodic)

    @property
    def halo(self) -> Shape:
        return self.smooth.halo

    @cached_property
    def _outside(self) -> np.ndarray:
        """How far beyond the frame the unknown scene is modelled."""
        reach = np.minimum(np.array(self.fit.kernel.shape) // 2, np.maximum(3 * self.widths, 16))
        return (np.maximum(reach, 4) * (not self.is_periodic)).astype(int)

    def padded_shape(self, shape: Shape, core: Box) -> Shape:
        return shape if self.is_periodic else fast_shape(tuple(np.add(shape, 2 * self._outside)))

    @cached_property
    def design(self) -> _Design:
        shape = tuple(2 * halo - 1 for halo in self.halo)
        wiener = self.smooth.wiener_hunt(shape)
        gain, draws = abs(wiener.transfer) ** 2, self.chains.draws
        depth = float(np.median(draws["axial_grain"])) if "axial_grain" in draws else 0.0
        laplacian = Penalty(0, 0, 0, depth).laplacian_gain(shape).astype(float)
        seen = gain * wiener.scene / (1 + gain * wiener.scene)
        # Each octave of the passband counts about equally.
        weight = np.sqrt(
            seen * multiplicity(shape) / (laplacian + 0.01) ** (len(shape) / 2)
        ).ravel()[1:]
        terms = np.stack([(wiener.scene * laplacian**order).ravel()[1:] for order in range(3)], 1)
        level, slope, bend = _non_negative_fit(terms * weight[:, None], weight).tolist()
        penalty = Penalty(level, slope, BEND_SHARE * bend, depth)
        scene = 1 / (penalty.precision(shape).astype(float) + 1e-12)
        return _Design(
            penalty,
            max(wiener.mean(gain * scene / (1 + gain * scene)), 1e-6),
            VarianceCurve.of(wiener.scene, gain, shape),
            wiener.variance - wiener.conditional_variance,
        )

    def _scale(self, solver: Solver) -> np.ndarray:
        design, ndim = self.design, len(solver.shape)
        # Where noise hides all fine detail, a narrow window would grow single pixels into spikes.
        window = WINDOW_PER_PERIOD / max(self.chains.spectra.band_limit, 0.03)
        if window > 1.2 * SLOPE_WINDOW:
            energy = widely_smoothed(
                solver.roughness(), np.array((SLOPE_WINDOW, window, window)[-ndim:])
            )
        else:
            energy = softened(solver.roughness(), (SLOPE_WINDOW,) * ndim)
        if design.penalty.level:
            image = solver.image
            energy += design.penalty.level * softened(
                np.square(image, out=image), (LEVEL_WINDOW,) * ndim
            )
        energy *= np.float32(STRENGTH ** (1 / ADAPTATION) / design.resolved)
        energy += np.float32(LEAST_ENERGY)
        return np.power(energy, np.float32(ADAPTATION), out=energy)

    def _restore(self, block: Block) -> Steps[tuple[np.ndarray, np.ndarray]]:
        start, probe, filled = yield from as_part(self.smooth.mean_and_probe(block), 0, 0.05)
        smooth_std = self.smooth.std(probe, filled, block.unknown)
        del probe
        yield Progress("Sharpening", 0.05)
        grid = self.padded_shape(start.shape, block.core)
        inside = tuple(
            slice(pad, pad + n) for pad, n in zip(self._outside, start.shape, strict=True)
        )
        padding = [(box.start, n - box.stop) for box, n in zip(inside, grid, strict=True)]
        camera = self.fit.camera.in_units_of(self.fit.noise_std)
        zero = -self.fit.camera.background / self.fit.noise_std
        floor = local_floor(filled, camera.floor, np.sqrt(camera.background_variance), zero)
        noise = self.smooth.local_noise(filled, (1,) * filled.ndim)
        weight = 1 / noise
        if block.unknown is not None:
            weight[block.unknown] *= FILLED_WEIGHT
        yield Progress("Sharpening", 0.05)
        start, filled = (np.pad(part - floor, padding, "symmetric") for part in (start, filled))
        weight = np.pad(weight, padding)
        yield Progress("Sharpening", 0.05)
        solver = Solver(
            start, filled, weight, transfer_of(self.fit.kernel, grid), self.design.penalty
        )
        del start, weight
        if not (yield from self._iterate(solver, inside)):
            block.troubles["unconverged"] = 1

        image, blurred, data = solver.image, solver.blurred[inside], filled[inside]
        scale = solver.scale.reshape(grid)[inside]
        del solver
        yield Progress("Sharpening", 0.96)
        image = self._held_back(image)
        image = without_rectified_noise(image[inside], blurred, data, noise, self.widths)
        if self.fit.keeps_residual:
            no_light = np.where(floor < zero - 1e-4, -np.inf, zero - floor).astype(np.float32)
            image = np.maximum(image + data - blurred, no_light)
        del blurred, data, filled
        yield Progress("Mapping the uncertainty", 0.97)
        variance = OWN_SHARE * self._own_variance(scale, noise, block.unknown)
        yield Progress("Mapping the uncertainty", 0.99)
        # Where the floor holds the image, the Gaussian model's doubt does not apply.
        free = ndimage.gaussian_filter((image > 0).astype(np.float32), self.widths / 2, truncate=2)
        variance += SMOOTH_SHARE * free * np.square(smooth_std, out=smooth_std)
        return (image + floor)[block.core], np.sqrt(variance[block.core])

    def _held_back(self, image: np.ndarray) -> np.ndarray:
        """Leave in the part of a fitted blur that may be the objects' own size.

        Unlike a linear filter, this prior would undo it all, and shrink small objects to points.
        """
        if self.kept_sigmas.any():
            return ndimage.gaussian_filter(image, self.kept_sigmas, mode="wrap", truncate=3)
        for axis, name in ((-2, "width_y"), (-1, "width_x")):
            draws = self.chains.draws[name]
            doubt = min((draws - draws.flat[0]).std() / draws.mean(), MOST_DOUBT)
            variance = KEPT_PER_DOUBT * doubt * (self.widths[axis] / FWHM_PER_SIGMA) ** 2
            # Three taps have the stated variance however small it is; a sampled Gaussian has not.
            passes = int(np.ceil(variance / 0.4))
            for _ in range(passes):
                side = variance / passes / 2
                image = ndimage.convolve1d(image, [side, 1 - 2 * side, side], axis, mode="wrap")
        return image

    def _iterate(self, solver: Solver, inside: Box) -> Steps[bool]:
        """Relearn the scale for a while, then hold it, which leaves a convex problem. Returns
        whether it converged."""
        typical_std = np.sqrt(self.smooth.design.noise_passed + self.smooth.design.detail_lost)
        previous = None
        for step in range(MOST_STEPS):
            progress = Progress("Sharpening", 0.05 + 0.9 * step / (step + 25))
            yield progress
            if step % STEPS_PER_CHECK == 0:
                image = solver.image[inside]
                if previous is not None:
                    previous -= image
                    change = np.sqrt(np.mean(np.square(previous, out=previous))) / STEPS_PER_CHECK
                    if change < TOLERANCE * typical_std:
                        return True
                previous = image
                if step < LEARNING_STEPS:
                    solver.rescale(self._scale(solver))
                    yield progress
            solver.step()
        return False

    def _own_variance(
        self, scale: np.ndarray, noise: np.ndarray, unknown: np.ndarray | None
    ) -> np.ndarray:
        design = self.design
        detail = ndimage.gaussian_filter(scale, np.maximum(0.25 * self.widths, 0.7), truncate=3)
        variance = detail * (design.curve(detail / noise) + np.float32(design.psf_share))
        share = known_share(
            scale.shape, (1,) * scale.ndim, self.widths, unknown, not self.is_periodic
        )
        return variance + variance_from_gaps(design.curve, detail, noise, share)


def _non_negative_fit(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares with coefficients >= 0; three terms are few enough to try every subset."""
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    gram, moment = (terms / norms).T @ (terms / norms), (terms / norms).T @ target
    best, best_gain = np.zeros(len(norms)), -np.inf
    for size in range(1, len(norms) + 1):
        for subset in map(list, combinations(range(len(norms)), size)):
            found = np.linalg.lstsq(gram[np.ix_(subset, subset)], moment[subset])[0]
            if (found >= 0).all() and (gain := found @ moment[subset]) > best_gain:
                best, best_gain = np.zeros(len(norms)), gain
                best[subset] = found
    return best / norms
