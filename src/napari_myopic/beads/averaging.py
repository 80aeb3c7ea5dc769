"""Average aligned beads, with the light of every other spot taken out of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_myopic.beads import tuning
from napari_myopic.beads.cleaning import core_centre, significant
from napari_myopic.beads.halo import Halo, fading
from napari_myopic.beads.spots import Spot, typical
from napari_myopic.model.frequencies import Box
from napari_myopic.runtime.progress import checkpoint, counted

_LOBES = 5
"""Of the Lanczos filter that shifts each bead."""


@dataclass(frozen=True, eq=False)
class _Slide:
    volume: np.ndarray
    noise: float
    half: np.ndarray
    """Of the window around each bead."""

    def box(self, centre: np.ndarray, half: np.ndarray) -> tuple[Box, list[np.ndarray]]:
        """The part within the frame, and its voxels' distances from `centre` along each axis."""
        middle = np.round(centre).astype(int)
        low, high = np.maximum(middle - half, 0), np.minimum(middle + half + 1, self.volume.shape)
        steps = [np.arange(*ends) - at for *ends, at in zip(low, high, centre, strict=True)]
        return tuple(map(slice, low, high)), steps

    def aligned(self, values: np.ndarray, box: Box, centre: np.ndarray) -> np.ndarray:
        """The window around `centre`, from the `values` in `box`, whose edges are repeated."""
        values = self._padded(values, box, centre, "edge")
        for axis, fraction in enumerate(centre - np.round(centre)):
            steps = np.arange(-_LOBES, _LOBES + 1) - fraction
            taps = np.sinc(steps) * np.sinc(steps / (_LOBES + 0.5))
            values = ndimage.correlate1d(values, taps / taps.sum(), axis, mode="nearest")
        return values

    def placed(self, values: np.ndarray, box: Box, centre: np.ndarray) -> np.ndarray:
        """As `aligned` to the nearest voxel, and zero beyond the frame."""
        return self._padded(values, box, centre, "constant")

    def _padded(self, values: np.ndarray, box: Box, centre: np.ndarray, mode: str) -> np.ndarray:
        middle = np.round(centre).astype(int)
        sides = zip(box, middle, self.half, strict=True)
        gaps = [(s.start - at + n, at + n + 1 - s.stop) for s, at, n in sides]
        return np.pad(values, gaps, mode)  # type: ignore[call-overload, no-any-return]


def averaged(
    volume: np.ndarray, noise: float, used: Sequence[Spot], others: Sequence[Spot]
) -> np.ndarray:
    """The PSF (z, y, x), centred and of sum 1."""
    heights = np.array([spot.height for spot in used])
    widths = typical(np.array([spot.widths for spot in used]), heights)
    deepest = max(max(spot.centre[0], len(volume) - 1 - spot.centre[0]) for spot in used)
    most = min(tuning.WINDOW_PIXELS, max(volume.shape[1:]))
    lateral = min(tuning.WINDOW_WIDTHS * widths[1:].max(), most)
    half = np.array([min(deepest, tuning.WINDOW_PLANES), lateral, lateral]).astype(int)
    slide = _Slide(volume, max(noise, 1e-5 * heights.max()), half)
    halo, offset = Halo.gaussian(widths, half[0]), np.zeros(3)
    for number in counted(range(tuning.ROUNDS), "Averaging beads"):
        bead, variance = _mean_bead(slide, halo, offset, used, others)
        if number == 0:
            # A lopsided PSF is centred as a single bead is, not where a Gaussian would lie.
            offset = core_centre(np.maximum(bead, 0)) - half
        halo = halo.fitted(bead, variance)
    checkpoint("Averaging beads")
    return _kernel(halo, bead, variance)


def _modelled(slide: _Slide, halo: Halo, offset: np.ndarray, spots: Sequence[Spot]) -> np.ndarray:
    """The light of every spot."""
    model = np.zeros_like(slide.volume)
    for spot in spots:
        checkpoint("Averaging beads")
        box, steps = slide.box(spot.centre + offset, halo.reach)
        model[box] += spot.height * halo.at(*steps)
    return model


def _mean_bead(
    slide: _Slide, halo: Halo, offset: np.ndarray, used: Sequence[Spot], others: Sequence[Spot]
) -> tuple[np.ndarray, np.ndarray]:
    """Of height 1, with its variance."""
    model = _modelled(slide, halo, offset, [*used, *others])
    left = slide.volume - model
    for plane in left:  # The background, and the haze from beyond the model's reach.
        plane -= _level(plane, slide.noise)

    sums = np.zeros((5, *(2 * slide.half + 1)), np.float32)
    for spot in used:
        checkpoint("Averaging beads")
        centre = spot.centre + offset
        box, steps = slide.box(centre, slide.half)
        own, rest = spot.height * halo.at(*steps), left[box]
        rest = rest - _level(rest[abs(steps[0]) <= max(halo.widths[0] / 2, 0.5)], slide.noise)
        # A neighbour may be a clump or saturated, so its light may be wholly wrong.
        doubt = slide.noise**2 + (model[box] - own) ** 2
        # What the model lacks, such as dirt, weighs less the more of it there is.
        surprise = ndimage.uniform_filter(rest, 5) ** 2 + (tuning.OWN_ERROR * own) ** 2
        weight = slide.placed(slide.noise**2 / (doubt + surprise), box, centre)
        weight *= (spot.height / used[0].height) ** 2
        values = slide.aligned((rest + own) / spot.height, box, centre)
        spread = slide.placed(doubt / spot.height**2, box, centre)
        terms = np.ones_like(values), values, values**2, weight, weight * spread
        sums += weight * np.array(terms)
    total = np.maximum(sums[0], 1e-15)
    mean, squares, inverse_count = sums[1] / total, sums[2] / total, sums[3] / total**2
    # The beads' own scatter shows photon noise, which the background's does not.
    scatter = np.maximum(squares - mean**2, 0) * inverse_count / np.maximum(1 - inverse_count, 0.3)
    variance = np.maximum(sums[4] / total**2, ndimage.uniform_filter(scatter, 3))
    return mean, np.where(sums[0] > 1e-12, variance, np.inf)


def _level(values: np.ndarray, noise: float) -> float:
    """A mean that bright parts do not pull. A median would round to the grey levels."""
    low, middle = np.quantile(values, [0.16, 0.5])
    reach = 3 * max(noise, middle - low)
    return float(np.clip(values, middle - reach, middle + reach).mean())


def _kernel(halo: Halo, bead: np.ndarray, variance: np.ndarray) -> np.ndarray:
    reach, half = halo.reach, np.array(bead.shape) // 2
    kernel = halo.at(*(np.arange(-n, n + 1) for n in reach)).astype(float)
    window = tuple(map(slice, reach - half, reach + half + 1))
    z, y, x = np.ix_(*(np.arange(-n, n + 1) for n in half))
    within = fading(z, half[0], 4) * fading(np.hypot(y, x), half[1])
    kernel[window] += within * significant(halo.left_of(bead, variance), variance)
    np.maximum(kernel, 0, out=kernel)
    if halo.endless_light:
        # As in a fitted PSF, haze from further out is folded back in, so that no plane loses any.
        lost = np.maximum(halo.endless_light - kernel.sum(axis=(1, 2)), 0)
        kernel += lost[:, None, None] / kernel[0].size
    else:
        kernel = _trimmed(kernel)
    return kernel / kernel.sum()


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Without the rim that holds a thousandth of the light."""
    for axis, side in enumerate(kernel.shape):
        light = np.moveaxis(kernel, axis, 0).sum(axis=(1, 2))
        cut = int(np.searchsorted(np.cumsum(light + light[::-1]), 1e-3 * light.sum()))
        kernel = kernel.take(range(min(cut, side // 2), side - min(cut, side // 2)), axis)
    return kernel
