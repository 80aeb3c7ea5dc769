"""Generated z-stacks: "sharp", told more and more, beside Richardson-Lucy told the PSF."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from common import print_table
from scipy import fft, ndimage

from napari_myopic import (
    ConfocalPSF,
    Optics,
    Result,
    SpinningDiskPSF,
    WidefieldPSF,
    deconvolve,
    samples,
)

SHAPE, SPACING, PHOTONS = (36, 96, 96), (0.2, 0.08, 0.08), 800
LENS, FLAWS = (1.3, 0.52, 1.52), (0.05, 0.05, 0.1)
MICROSCOPES = {
    "widefield": WidefieldPSF(*LENS, *FLAWS, haze_depth=12),
    "confocal": ConfocalPSF(*LENS, *FLAWS, pinhole=1),
    "spinning disk": SpinningDiskPSF(*LENS, *FLAWS, pinhole=1.5, crosstalk=0.04),
}
LUCY_STEPS = 200


def filaments(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    count = int(np.prod(shape)) // 12_000
    return samples.filaments(rng, shape, count) + 10 * samples.puncta(rng, shape, 3 * count)


def tissue(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Grainy bodies that fill a third of the volume."""
    coarse, fine = (
        ndimage.gaussian_filter(rng.normal(size=shape), size / np.array(SPACING))
        for size in (0.8, 0.12)
    )
    return (coarse > 0.4 * coarse.std()) * np.exp(0.5 * fine / fine.std())


def lucy_iterates(data: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    """A strong Richardson-Lucy, which scikit-image's is not: it estimates the scene beyond the
    frame too (Bertero and Boccacci, 2005), and is accelerated (Biggs and Andrews, 1997)."""
    light = np.maximum(data.astype(np.float32) - samples.CAMERA_OFFSET, 0) + 1
    image, frame = np.pad(light, 16, "symmetric"), (slice(16, -16),) * 3
    wrapped = np.zeros_like(image)
    offsets = zip(kernel.shape, image.shape, strict=True)
    np.add.at(wrapped, np.ix_(*((np.arange(k) - k // 2) % n for k, n in offsets)), kernel)
    transfer = fft.rfftn(wrapped)

    def filtered(volume: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(volume, workers=-1) * gain, volume.shape, workers=-1)

    seen = filtered(np.pad(np.ones_like(light), 16), transfer.conj())
    guess, last_change = image, np.zeros_like(image)
    for _ in range(LUCY_STEPS):
        ratio = light / np.maximum(filtered(guess, transfer)[frame], 0.1)
        excess = filtered(np.pad(ratio - 1, 16), transfer.conj())
        change = guess * excess / np.maximum(seen, 0.01)
        momentum = np.sum(change * last_change) / (np.sum(last_change**2) + 1e-20)
        previous, image, last_change = image, np.maximum(guess + change, 0), change
        guess = np.maximum(image + np.clip(momentum, 0, 1) * (image - previous), image / 10)
        yield image[frame]


def error_of(image: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """At the best scale and offset, which haze leaves open; and that scale."""
    scale, offset = np.polyfit(image.ravel().astype(float), truth.ravel(), 1)
    return scale * image + offset - truth, scale


def decibels(image: np.ndarray, truth: np.ndarray) -> float:
    return 10 * np.log10(truth.var() / np.mean(error_of(image, truth)[0] ** 2))


def std_figures(result: Result, truth: np.ndarray) -> tuple[float, float]:
    """The share of the truth within the 95% band, and the std over the true error."""
    error, scale = error_of(result.image, truth)
    std = scale * result.std
    coverage = np.mean(abs(error - np.median(error)) <= 1.96 * std)
    return coverage, np.sqrt(np.mean(std**2) / np.mean(error**2))


def rows() -> Iterator[list[str]]:
    for (name, psf), make in product(MICROSCOPES.items(), (filaments, tissue)):
        rng, kernel = np.random.default_rng(1), samples.kernel_of_psf(psf, SPACING, (61, 121, 121))
        scene = make(rng, tuple(np.add(SHAPE, kernel.shape) - 1))
        truth, data = samples.photograph(scene, kernel, PHOTONS, rng)
        optics = {
            "spacing": SPACING,
            "optics": Optics(*LENS, pinhole=getattr(psf, "pinhole", None)),
        }
        results = [deconvolve(data, prior="sharp", **o) for o in ({}, optics, {"psf": kernel})]
        images = data, deconvolve(data).image, *(result.image for result in results)
        scores = [decibels(image, truth) for image in images]
        scores.append(max(decibels(x, truth) for x in lucy_iterates(data, kernel)))
        coverage, size = std_figures(results[0], truth)
        yield [
            f"{name}, {make.__name__}",
            *(f"**{s:.1f}**" if s == max(scores) else f"{s:.1f}" for s in scores),
            f"{coverage:.2f}",
            f"{size:.1f}",
        ]


if __name__ == "__main__":
    methods = ["data", "smooth", "sharp", "sharp, optics", "sharp, PSF", "Richardson-Lucy"]
    print_table(["stack", *methods, "coverage", "std over error"], rows())
