"""From the light in a microscope to the numbers in a file, with the faults of real stacks."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from napari_myopic.survey.defects import roughly_filled
from napari_myopic.survey.statistics import LARGEST, SMALLEST
from training.draws import log_uniform, sometimes
from training.microscopes import BINNINGS
from training.specimens import GRID


@dataclass(frozen=True)
class Sampling:
    stride: int
    """Planes of the grid to one of the stack."""
    binning: int
    """Pixels of the grid to one of the stack, along y and along x."""

    @classmethod
    def random(cls, rng: Generator, widths: np.ndarray) -> "Sampling":
        """One that leaves a PSF of these `widths` (z, xy) no less than about a voxel."""
        binning = int(rng.choice(list(BINNINGS), p=list(BINNINGS.values())))
        stride = int(rng.choice([1, 2, 3], p=[0.72, 0.22, 0.06]))
        return cls(min(stride, max(int(widths[0] / 0.8), 1)), min(binning, int(widths[1] / 0.9)))

    def stack_of(self, light: np.ndarray, rng: Generator) -> np.ndarray:
        """A part of the periodic `light` that has structure, around the specimen's middle."""
        depth = min(round(log_uniform(rng, SMALLEST[0], 1.8 * LARGEST[0])), LARGEST[0])
        depth = min(max(depth, rng.choice([0, 9, 14])), (GRID[0] - 8) // self.stride)
        span = depth * self.stride
        first = round((GRID[0] - span) / 2 + rng.normal(0, min(span / 3, 6)))
        first = int(np.clip(first, 2, GRID[0] - span - 2))
        sides = rng.uniform(SMALLEST[1], 2.2 * LARGEST[1]) * rng.uniform(0.85, 1.15, 2)
        sides = np.clip(sides, SMALLEST[1], min(LARGEST[1], GRID[1] // self.binning)).astype(int)
        planes, (height, width) = light[first : first + span : self.stride], sides * self.binning
        corners = rng.integers(0, (GRID[1] - height + 1, GRID[2] - width + 1), (3, 2))
        parts = (planes[:, y : y + height, x : x + width] for y, x in corners)
        part = max(parts, key=lambda part: part[::2, ::4, ::4].std(axis=(1, 2)).mean())
        return part.reshape(depth, sides[0], self.binning, sides[1], self.binning).mean((2, 4))


def as_a_movie(stack: np.ndarray, rng: Generator) -> np.ndarray:
    """One plane of `stack` over and over, as when a time series is taken for a stack."""
    plane = stack[stack.std(axis=(1, 2)).argmax()]
    steps = ndimage.gaussian_filter(rng.normal(size=(2, *stack.shape)), (0, 0, 10, 10))
    places = np.indices(plane.shape)[:, None] + sometimes(rng, 0.6, 2, 40) * steps.cumsum(axis=1)
    return ndimage.map_coordinates(plane, places, order=1, mode="reflect")


def resliced(stack: np.ndarray, zoom: float) -> np.ndarray:
    """With planes interpolated between its own, as to make its voxels cubes."""
    zoomed = ndimage.zoom(stack, (zoom, 1, 1), order=1)
    return zoomed[max(len(zoomed) - LARGEST[0], 0) // 2 :][: LARGEST[0]]


def _shaken(stack: np.ndarray, rng: Generator) -> np.ndarray:
    """With a stage that drifts, or planes that jump."""
    jitter, drift = sometimes(rng, 0.2, 0.03, 0.7), sometimes(rng, 0.15, 0.02, 0.25)
    if not (jitter or drift):
        return stack
    shifts = jitter * rng.normal(size=(len(stack), 2))
    shifts += drift * rng.normal(size=2) * (np.arange(len(stack)) - len(stack) / 2)[:, None]
    padded = np.pad(stack, ((0, 0), (8, 8), (8, 8)), "symmetric")
    y, x = np.ix_(fft.fftfreq(padded.shape[1]), fft.rfftfreq(padded.shape[2]))
    turns = np.multiply.outer(shifts[:, 0], y) + np.multiply.outer(shifts[:, 1], x)
    phase = np.exp(np.complex64(-2j * np.pi) * turns.astype(np.float32))
    return fft.irfft2(fft.rfft2(padded) * phase, padded.shape[1:])[:, 8:-8, 8:-8]


def _lit(stack: np.ndarray, is_widefield: bool, rng: Generator) -> np.ndarray:
    """With stray light, and a lamp that is neither even nor steady. The unit is the contrast of
    its bright parts, which is what a user exposes for."""
    within_planes = stack - stack.mean(axis=(1, 2), keepdims=True)
    contrast = max(np.quantile(within_planes[:, ::3, ::3], 0.999), 0.03 * stack.max()) + 1e-20
    y, x = np.ix_(*(np.linspace(-1, 1, side, dtype=np.float32) for side in stack.shape[1:]))
    slope = rng.normal(0, 0.15, 3).tolist()
    # Only a widefield is flooded by the parts of a thick specimen that lie beyond the grid.
    glow = sometimes(rng, 0.5, 0.003, 4 if is_widefield else 1.5)
    stack = stack / contrast + glow * np.exp(slope[0] * y + slope[1] * x + slope[2] * y * x)
    progress = np.linspace(0, 1, len(stack))[:: rng.choice([1, -1])]
    fading = sometimes(rng, 0.5, 0.02, 1) * progress
    flicker = sometimes(rng, 0.5, 0.001, 0.03) * rng.normal(size=len(stack))
    return np.maximum(stack * np.exp(flicker - fading)[:, None, None], 0)


def _detected(light: np.ndarray, is_scanned: bool, rng: Generator) -> np.ndarray:
    """By a photomultiplier if the image `is_scanned`, and otherwise by a camera."""
    photons = log_uniform(rng, 2, 2000) if is_scanned else log_uniform(rng, 15, 20000)
    photons *= float(np.sqrt(1 + light.mean()))
    if not is_scanned:
        light = light * (1 + sometimes(rng, 0.5, 0.001, 0.02) * rng.normal(size=light.shape[1:]))
    counts = (photons * light).astype(np.float32)
    # Poisson's law is slow to draw from, and is as good as normal for many photons.
    is_few = counts < 20
    counts[is_few] = rng.poisson(counts[is_few])
    by_multiplying = sometimes(rng, 0.6 if is_scanned else 0.2, 0.1, 1)
    read = log_uniform(rng, 0.02, 1.5) if is_scanned else log_uniform(rng, 0.3, 8)
    variance = counts * (~is_few + np.float32(by_multiplying)) + read**2
    counts += np.sqrt(variance) * rng.standard_normal(counts.shape, np.float32)
    counts += read * sometimes(rng, 0.3, 0.03, 0.4) * rng.normal(size=(*counts.shape[:2], 1))
    if is_scanned and (tail := sometimes(rng, 0.3, 0.05, 0.55)):
        counts = signal.lfilter([1 - tail], [1, -tail], counts - counts.mean()) + counts.mean()
    elif not is_scanned:
        counts += read * sometimes(rng, 0.6, 0.05, 0.8) * rng.normal(size=counts.shape[1:])
    return counts


def _stored(counts: np.ndarray, is_processed: bool, rng: Generator) -> np.ndarray:
    """Perhaps resampled, clipped at either end, and cut to few grey levels."""
    if is_processed:
        counts = ndimage.gaussian_filter(counts, rng.uniform(0.5, 0.8) * np.array([0.8, 1, 1]))
    elif sigma := sometimes(rng, 0.15, 0.3, 0.6):
        counts = ndimage.gaussian_filter(counts, (0, sigma, sigma))
    shares = sometimes(rng, 0.25, 0.01, 0.7), 1 - sometimes(rng, 0.25, 1e-4, 0.04)
    low, high = np.quantile(counts[:, ::2, ::2], shares)
    counts = np.clip(counts, low if shares[0] else None, high if shares[1] < 1 else None)
    if shares[1] < 1 and low < high and rng.random() < 0.7:  # As the survey does, if it notices.
        counts = roughly_filled(counts.astype(np.float32), counts >= high)
    if levels := sometimes(rng, 0.35, 50, 255):
        counts = np.round(counts * (levels / (np.ptp(counts) + 1e-9)))
    return counts


def acquired(stack: np.ndarray, kind: str, rng: Generator) -> np.ndarray:
    """What a microscope of this `kind` saves of the light in `stack`."""
    # Any kind may have either detector now and then, so that the noise alone never tells the kind.
    is_scanned = (kind in ("confocal", "two-photon", "gaussian")) != (rng.random() < 0.15)
    light = _lit(_shaken(stack, rng), kind == "widefield", rng)
    counts = _stored(_detected(light, is_scanned, rng), kind == "deconvolved", rng).astype(
        np.float32
    )
    return counts.transpose(0, 2, 1) if rng.random() < 0.5 else counts
