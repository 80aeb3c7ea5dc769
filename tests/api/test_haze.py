"""Widefield stacks whose haze has no end, as a real one's has not."""

from functools import cache

import dask
import numpy as np
import pytest
from hazy import APERTURE, GRID, INDEX, OFFSET, SPACING, WAVELENGTH, hazy_slab, scalar_psf
from scenes import needs_data, public, rms
from scipy import fft, ndimage

from napari_myopic import Optics, deconvolve, load_fit, save_fit
from napari_myopic.options import Options
from napari_myopic.pipeline import tiles
from napari_myopic.pipeline.judging import residual
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.restore.sharp.outside import OutsideHaze

TOLD = {"axes": "ZYX", "spacing": SPACING, "optics": Optics(APERTURE, WAVELENGTH, INDEX)}


@cache
def slab(aberration):
    """With the result, told the optics."""
    scene, data = hazy_slab(aberration)
    return scene, data, deconvolve(data, prior="sharp", **TOLD)


def outer_light(image):
    light = (image - np.quantile(image, 0.05)).sum(axis=(1, 2))
    return max(light[:6].max(), light[-6:].max()) / light.max()


def test_haze_goes_back_to_its_source():
    scene, data, result = slab(0.07)
    assert outer_light(data) > 0.7 and outer_light(result.image) < 0.11
    assert np.corrcoef(result.image.ravel(), scene.ravel())[0, 1] > 0.9


def test_the_floor_lies_below_the_haze():
    _, data, result = slab(0.07)
    assert np.median(result.image[:6]) - OFFSET < 0.5 * (np.quantile(data, 0.01) - OFFSET)


@pytest.mark.parametrize("aberration", [0.07, -0.07])
def test_the_aberrations_sign_is_found(aberration):
    def lean(kernel):
        middle = np.array(kernel.shape) // 2
        axis = kernel[middle[0] - 8 : middle[0] + 9, *middle[1:]]
        return (axis - axis[::-1]) / axis.max()

    found, true = lean(slab(aberration)[2].psf), lean(fft.fftshift(scalar_psf(aberration)))
    assert np.corrcoef(found, true)[0, 1] > 0.7


def test_a_saved_fit_keeps_the_sign_and_the_haze(tmp_path):
    _, data, result = slab(-0.07)
    save_fit(result.fit, tmp_path / "fit.json")
    again = deconvolve(data, axes="ZYX", prior="sharp", fit=load_fit(tmp_path / "fit.json"))
    np.testing.assert_array_equal(again.image, result.image)


def test_tiles_meet_without_a_seam(monkeypatch):
    _, data, whole = slab(0.07)
    monkeypatch.setattr(tiles, "TILE_VOXELS", 300_000)
    tiled = deconvolve(data, axes="ZYX", fit=whole.fit, prior="sharp", lazy=True)
    assert tiled.image.numblocks == (1, 1, 2)
    difference = dask.compute(tiled.image)[0] - whole.image
    seam = np.diff(difference)[..., tiled.image.chunks[2][0] - 1]
    assert max(rms(difference), rms(seam)) < 0.1 * rms(whole.std)


def test_the_haze_from_outside_keeps_a_thick_specimen_from_a_bright_border(monkeypatch):
    rng, scene = np.random.default_rng(0), np.zeros(GRID)
    grain = ndimage.gaussian_filter(rng.normal(size=GRID), 1.5)
    scene[20:44, 10:70] = (grain > 0)[20:44, 10:70]
    clean = fft.irfftn(fft.rfftn(scene) * fft.rfftn(scalar_psf(0)), GRID)[20:44, :112, :64]
    data = rng.poisson((3000 * clean).round(6)) + rng.normal(100, 2, clean.shape)
    whole = deconvolve(data, prior="sharp", **TOLD)

    def excess():
        """Of the four rows at a cut through the specimen, over their light in the whole."""
        part = deconvolve(data[:, 40:], axes="ZYX", prior="sharp", fit=whole.fit).image
        return part[:, :4].mean() / whole.image[:, 40:44].mean() - 1

    with_it = excess()
    monkeypatch.setattr(OutsideHaze, "light", lambda self, scene: 0 * scene[self.frame[0]])
    assert abs(with_it) < min(0.3, excess() / 2)


@needs_data
def test_real_chromosomes_get_no_bright_border_and_no_stripes():
    data = public("real-stacks/chromosomes.tif")
    whole = deconvolve(data, axes="ZYX", prior="sharp")
    part = deconvolve(data[:, 64:], axes="ZYX", prior="sharp", fit=whole.fit).image
    assert part[4:-4, 0, 32:-32].mean() / whole.image[4:-4, 64, 32:-32].mean() < 1.25
    # Opposite the bright corner the stack is dark, and stripes from the grid's seam would show.
    columns = whole.image[:, 140:, -40:].mean(axis=(0, 1))
    assert rms(np.diff(columns, 2)) < 0.005 * whole.image[:, 140:, :40].mean()


def test_the_residual_is_noise():
    _, data, result = slab(0.07)
    whole = Restoration(result.image, result.std, result.psf, "ZYX", fit=image_fit_of(result.fit))
    left = residual(data, "ZYX", whole, Options(prior="sharp"))
    assert abs(np.nanmean(left)) < 0.1 and 0.8 < np.nanstd(left) < 1.3


@needs_data
def test_a_real_nucleus_has_no_ghosts_and_no_blotches():
    data = public("deconwolf-dapi/dapi_001.tif")
    told = {"spacing": (0.3, 0.13, 0.13), "optics": Optics(1.45, 0.461, 1.512)}
    result = deconvolve(data, prior="sharp", **told)
    assert outer_light(result.image) < 0.2
    smooth = deconvolve(data, result.psf).image - data.min()
    assert -smooth.min() < 0.3 * smooth.max()


@needs_data
def test_the_edge_of_the_psf_leaves_no_stripes_in_a_real_embryo():
    image = deconvolve(public("epfl-celegans/FITC_crop.tif")[40:88], prior="sharp").image
    rows = image.mean(axis=(0, 2))
    assert abs(rows - ndimage.median_filter(rows, 9))[8:-8].max() < 0.08 * rows.mean()
