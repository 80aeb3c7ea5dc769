"""Simulated images that several test files share, blurred without the package's own code."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from napari_myopic import deconvolve, samples

FWHM = 2 * np.sqrt(2 * np.log(2))
DATA = Path(os.environ.get("MYOPIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public images are absent")
both_priors = pytest.mark.parametrize("prior", ["smooth", "sharp"])


def public(name):
    return tifffile.imread(DATA / name)


def gaussian(sigmas, half=None, centre=None):
    half = half or [int(4 * sigma) + 1 for sigma in sigmas]
    offsets = np.meshgrid(*(np.arange(-h, h + 1) for h in half), indexing="ij")
    centre = centre or [0] * len(sigmas)
    kernel = np.exp(
        -sum(((o - c) / s) ** 2 for o, c, s in zip(offsets, centre, sigmas, strict=True)) / 2
    )
    return kernel / kernel.sum()


def observed(scene, kernel, rng, offset=100, gain=1):
    """Truth and data, cropped so that they are not periodic, with shot and read noise."""
    # A Poisson mean of 1e-13 uses up random numbers and one of 0 does not, so without rounding
    # the noise would depend on the processor.
    clean = np.maximum(signal.fftconvolve(scene, kernel, "valid"), 0).round(6)
    data = gain * rng.poisson(clean) + rng.normal(offset, 2, clean.shape)
    inside = tuple(
        slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, clean.shape, strict=True)
    )
    return gain * scene[inside] + offset, np.round(data).astype(np.float32)


@cache
def cells(shape=(128, 128), sigmas=(1.8, 1.8), brightness=1000, seed=0, offset=100, gain=1):
    rng, kernel = np.random.default_rng(seed), gaussian(sigmas)
    full = tuple(np.add(shape, kernel.shape) - 1)
    if len(shape) == 2:
        scene = samples.cells(rng, tuple(np.maximum(full, 150)))[: full[0], : full[1]]
    else:
        scene = samples.filaments(rng, full, 25) + 20 * samples.puncta(rng, full, 80)
    truth, data = observed(brightness * scene, kernel, rng, offset, gain)
    truth.flags.writeable = data.flags.writeable = False
    return truth, data


@cache
def reference(prior):
    """The plain run on the default `cells`, which variations of it are compared with."""
    return deconvolve(cells()[1], prior=prior)


def two_blurs():
    """Bright, and with a width that the image cannot settle."""
    return np.hstack([cells((256, 128), (1.2, 1.2))[1], cells((256, 128), (3.5, 3.5), seed=1)[1]])


def slide(sigma=1.8):
    points = np.zeros((120, 130))
    points[20::40, 20::40] = points[20, 29] = 40_000
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, sigma) + 100)


def gain_db(restored, data, truth):
    return 10 * np.log10(np.sum((data - truth) ** 2) / np.sum((restored - truth) ** 2))


def rms(array):
    return float(np.sqrt(np.mean(np.square(array, dtype=float))))


def width(result):
    return np.sqrt(result.parameters["width_x"].mean * result.parameters["width_y"].mean)


def half_widths(kernel):
    """FWHM through the peak, by cubic interpolation."""
    peak, widths = np.unravel_index(kernel.argmax(), kernel.shape), []
    for axis in range(kernel.ndim):
        line = kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        fine = ndimage.map_coordinates(line, [np.arange(0, line.size - 1, 0.01)], order=3)
        widths.append(0.01 * np.count_nonzero(fine > fine.max() / 2))
    return np.array(widths)


def said(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def kinds(result):
    return [finding.kind for finding in result.findings]


def circulant(kernel, shape):
    """The dense matrix of a periodic convolution."""
    column = np.zeros(shape)
    kernel = kernel.reshape((1,) * (len(shape) - kernel.ndim) + kernel.shape)
    places = np.indices(kernel.shape).reshape(len(shape), -1).T - np.array(kernel.shape) // 2
    np.add.at(column, tuple((places % shape).T), kernel.ravel())
    return np.array([np.roll(column, at, range(len(shape))).ravel() for at in np.ndindex(*shape)]).T


def spot_image(places, light, seed, shape=(64, 64)):
    """Points at whole pixels, as a camera gives them."""
    scene = np.zeros(shape)
    scene[tuple(np.asarray(places, int).T)] = light
    return (
        np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, 1.7) + 20).astype("u2")
    )
