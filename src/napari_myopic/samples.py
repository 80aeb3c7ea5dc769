"""Generated sample data: the paper's cloud, and fluorescence-like scenes in 2-D and 3-D."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, ndimage, signal

from napari_myopic.model.frequencies import Frequencies, Shape, Spacing, half_shape, transfer_of
from napari_myopic.model.psf.base import FWHM_PER_SIGMA, Field, PSFModel, family_of
from napari_myopic.model.psf.confocal import ConfocalPSF
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.model.psf.widefield import WidefieldPSF
from napari_myopic.model.spectrum import DifferenceSpectrum

LayerData = tuple[Any, dict[str, Any], str]
"""As napari takes a layer: its data, its keywords and its kind."""

PAPER_PSF = GaussianPSF(FWHM_PER_SIGMA * 20**0.5, FWHM_PER_SIGMA * 7**0.5, np.pi / 3)
CAMERA_OFFSET = 100


def kernel_of_psf(psf: PSFModel, spacing: Spacing, largest: Shape) -> np.ndarray:
    """The image of a point, for a PSF whose parameters are all known."""
    family = family_of(psf, Field(largest, spacing, calibrated=True))
    return family.kernel(family.known_values(), spacing, largest)


def cloud(rng: np.random.Generator, shape: Shape = (128, 128)) -> tuple[np.ndarray, np.ndarray]:
    """The truth and the data of the paper's section 7.A: gamma_0 = 1, gamma_1 = 2, noise 0.5."""
    at = Frequencies.of_half_spectrum(shape, (1.0, 1.0))
    spectrum = DifferenceSpectrum("laplacian").shape({}, at).reshape(half_shape(shape)) / 2
    spectrum.flat[0] = 1
    scene = fft.rfft2(rng.standard_normal(shape)) * np.sqrt(spectrum)
    blur = family_of(PAPER_PSF, Field(shape, at.spacing, calibrated=False))
    transfer = blur.transfer(blur.known_values(), at).reshape(scene.shape)
    noise = rng.normal(0, 0.5**-0.5, shape)
    return fft.irfft2(scene, shape), fft.irfft2(scene * transfer, shape) + noise


def _curves(
    rng: np.random.Generator, shape: Shape, count: int
) -> Iterator[tuple[np.ndarray, float]]:
    """Gently curved lines that lie mostly in the plane: their points, and the light of each."""
    for _ in range(count):
        heading = rng.normal(size=len(shape))
        heading = heading + np.cumsum(rng.normal(0, 0.015, (900, len(shape))), 0)
        heading *= (0.25, 1, 1)[-len(shape) :]
        path = np.cumsum(0.25 * heading / np.linalg.norm(heading, axis=1, keepdims=True), axis=0)
        yield path - path[450] + rng.uniform(0, shape), rng.uniform(0.15, 0.35)


def _add_inside(scene: np.ndarray, pixels: np.ndarray, light: np.ndarray | float) -> None:
    inside = ((pixels >= 0) & (pixels < scene.shape)).all(axis=-1)
    np.add.at(scene, tuple(pixels[inside].T), np.broadcast_to(light, inside.shape)[inside])


def filaments(rng: np.random.Generator, shape: Shape, count: int) -> np.ndarray:
    """Drawn on whole pixels, so their brightness ripples around 1 per pixel of length."""
    scene = np.zeros(shape)
    for path, light in _curves(rng, shape, count):
        _add_inside(scene, np.round(path).astype(int), light)
    return ndimage.gaussian_filter(scene, 0.6)


def even_filaments(rng: np.random.Generator, shape: Shape, count: int) -> np.ndarray:
    """Without that ripple: each point is a small Gaussian at its exact place."""
    scene, around = np.zeros(shape), np.argwhere(np.ones((4,) * len(shape))) - 1
    for path, light in _curves(rng, shape, count):
        pixels = np.floor(path).astype(int)[:, None] + around
        shares = np.exp(-2 * np.sum((pixels - path[:, None]) ** 2, axis=2))
        _add_inside(scene, pixels, light * shares / shares.sum(axis=1, keepdims=True))
    return ndimage.gaussian_filter(scene, 0.7)


def puncta(rng: np.random.Generator, shape: Shape, count: int) -> np.ndarray:
    scene = np.zeros(shape)
    places = rng.integers(0, shape, (count, len(shape)))
    np.add.at(scene, tuple(places.T), rng.uniform(0.3, 1, count))
    return ndimage.gaussian_filter(scene, 0.5)


def cells(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Filaments and puncta over patches of even stain."""
    patches = ndimage.gaussian_filter(rng.normal(size=shape), 14)
    area = int(np.prod(shape))
    stain = 0.15 * (patches > patches.std() / 2)
    return stain + filaments(rng, shape, area // 2500) + 8 * puncta(rng, shape, area // 900)


def photograph(
    scene: np.ndarray, kernel: np.ndarray, photons: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Truth and data as a camera crops them, with `photons` in the bright parts of the data."""
    spectrum = fft.rfftn(scene) * transfer_of(kernel, scene.shape)
    blurred = np.maximum(fft.irfftn(spectrum, scene.shape), 0)
    rims = np.array(kernel.shape) // 2
    frame = tuple(map(slice, rims, scene.shape - rims))
    exposure = photons / np.quantile(blurred[frame], 0.999)
    counts = rng.poisson(exposure * blurred[frame])
    data = np.round(counts + rng.normal(CAMERA_OFFSET, 2, counts.shape)).astype(np.uint16)
    return exposure * scene[frame] + CAMERA_OFFSET, data


def cloud_layer() -> list[LayerData]:
    return [(cloud(np.random.default_rng(0))[1].astype(np.float32), {"name": "cloud"}, "image")]


def cells_layer() -> list[LayerData]:
    rng, spacing = np.random.default_rng(0), (0.05, 0.05)
    kernel = kernel_of_psf(WidefieldPSF(1.3, 0.52, blur=0.06), spacing, (55, 55))
    _, data = photograph(cells(rng, (400, 400)), kernel, 1500, rng)
    settings = {"name": "cells", "scale": spacing, "units": ("µm", "µm"), "axis_labels": ("y", "x")}
    return [(data, settings, "image")]


def stack_layer() -> list[LayerData]:
    rng, spacing, shape = np.random.default_rng(0), (0.2, 0.07, 0.07), (56, 168, 168)
    channels = []
    scenes = even_filaments(rng, shape, 70), puncta(rng, shape, 400)
    for scene, wavelength in zip(scenes, (0.52, 0.61), strict=True):
        psf = ConfocalPSF(1.3, wavelength, 1.52, 0, 0.06, 0.1, pinhole=1.5)
        channels.append(photograph(scene, kernel_of_psf(psf, spacing, (25, 41, 41)), 1000, rng)[1])
    shape = np.min([channel.shape for channel in channels], axis=0)
    units = "pixel", "µm", "µm", "µm"
    settings = {"scale": (1, *spacing), "units": units, "axis_labels": tuple("czyx")}
    data = np.stack([channel[tuple(map(slice, shape))] for channel in channels])
    return [(data, {"name": "two-channel stack", **settings}, "image")]


def spots_layers() -> list[LayerData]:
    """Spots of unequal light, each half as bright in the second channel, and a point on each."""
    rng, spacing = np.random.default_rng(0), (0.3, 0.09, 0.09)
    in_plane = np.mgrid[16:90:22, 16:90:22].reshape(2, -1).T
    places = np.column_stack([rng.integers(6, 12, 16), in_plane])
    places[:, 1:] += rng.integers(-4, 5, (16, 2))
    scene = np.zeros((18, 98, 98))
    scene[*places.T] = 30_000 * 10 ** rng.random(16)
    psf = ConfocalPSF(1.3, 0.55, 1.52, 0, 0.15, 0.2, pinhole=1)
    kernel = kernel_of_psf(psf, spacing, (13, 25, 25))
    light = np.maximum(signal.fftconvolve(scene, kernel, "same"), 0)
    grid = {"scale": spacing, "units": ("µm",) * 3, "axis_labels": tuple("zyx")}
    layers: list[LayerData] = []
    for colour, share in (("green", 1), ("magenta", 0.5)):
        data = rng.poisson(share * light + 10) + rng.normal(CAMERA_OFFSET, 2, light.shape)
        look = {"name": f"spots {colour}", "colormap": colour, "blending": "additive"}
        layers.append((data.round().astype(np.uint16), look | grid, "image"))
    rings = {"size": 10, "face_color": "transparent", "border_color": "yellow"}
    return [(places, {"name": "spot centres", **rings, **grid}, "points"), *layers]
