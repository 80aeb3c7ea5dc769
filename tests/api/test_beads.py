"""A PSF from a field of beads, against the PSF that made the field."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tifffile
from scenes import cells, gaussian, half_widths, kinds, needs_data, public, said
from scipy import ndimage, signal

from napari_myopic import MeasuredPSF, WidefieldPSF, deconvolve
from napari_myopic.beads.distilling import distil
from napari_myopic.cli.main import main
from napari_myopic.model.psf.base import Field, family_of

GRID = [(y + 0.13 * x / 7, x + 0.37 * y / 9) for y in (25, 60, 95) for x in (25, 60, 95, 130)]
IMAGE = cells((64, 64))[1]


def spot(centre, sigma=1.8, shape=(150, 170)):
    y, x = np.indices(shape)
    return np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / (2 * sigma**2))


def photograph(light, seed=0):
    rng = np.random.default_rng(seed)
    return np.round(rng.poisson(light) + rng.normal(100, 2, light.shape)).astype(np.uint16)


def slide(sigma=1.8, brightness=2000):
    return brightness * sum(spot(centre, sigma) for centre in GRID)


def fates(distilled):
    return Counter(bead.fate for bead in distilled.beads)


@pytest.mark.parametrize("brightness", [40, 2000])
def test_beads_between_pixels_average_to_their_psf(brightness):
    result = deconvolve(IMAGE, photograph(slide(brightness=brightness)))
    truth = gaussian((1.8, 1.8), [side // 2 for side in result.psf.shape])
    assert abs(result.psf - truth).max() < 0.06 * truth.max()
    np.testing.assert_allclose(half_widths(result.psf), 2.355 * 1.8, rtol=0.04)
    assert kinds(result) == ["beads_averaged"]


def test_bad_beads_are_left_out_and_stop_nothing():
    light = slide() + 2000 * (spot((128, 20)) + spot((129, 28)) + spot((1, 150)))
    light += 2000 * (spot((128, 60)) + spot((130.3, 62.3))) + 9000 * spot((128, 95), 4)
    light += 60_000 * spot((128, 140))
    data = np.minimum(photograph(light), 2**14 - 1)
    data[40, 45] = 16_000
    distilled = distil(data)
    assert fates(distilled) == {
        "used": 12, "touching": 2, "cut by the frame": 1, "clump or speck": 2, "saturated": 1,
    }  # fmt: skip
    np.testing.assert_allclose(half_widths(distilled.image), 2.355 * 1.8, rtol=0.03)


def test_a_bead_that_overflowed_is_left_out():
    data = photograph(slide(brightness=40_000) + 35_000 * spot(GRID[5]))
    assert fates(distil(data)) == {"used": 11, "saturated": 1}


def test_the_user_chooses_the_beads():
    data = photograph(slide() + 2000 * spot((25, 35)))
    distilled = distil(data, wanted=np.array([*GRID[:3], (140, 100)]) + 1)
    assert fates(distilled) == {"used": 3, "removed": 9, "touching": 1, "no bead there": 1}


def test_a_lopsided_psf_keeps_its_shape():
    light = slide() + 500 * sum(spot((y + 3, x + 2), 2.2) for y, x in GRID)
    kernel = distil(photograph(light)).image
    y, x = (np.arange(side) - side // 2 for side in kernel.shape)
    along = (3 * y[:, None] + 2 * x) * (np.hypot(y[:, None], x) < 12)
    assert np.sum(kernel * (along - np.sum(kernel * along)) ** 3) > 100


def test_a_change_across_the_field_is_said():
    light = 2000 * sum(spot(centre, 1.6 + centre[1] / 200) for centre in GRID)
    result = deconvolve(IMAGE, photograph(light))
    assert said(result, "across the field") and said(result, "12 of 12")


@cache
def widefield():
    psf, spacing = WidefieldPSF(1.2, 0.52, 1.33, 0.05, 0.03, 0.05), (0.25, 0.1, 0.1)
    grid = Field((25, 80, 80), spacing, True)
    values = family_of(replace(psf, haze_depth=12), grid).known_values()
    return family_of(psf, grid).kernel_with_haze(values)


def test_haze_that_noise_hides_and_the_stack_cuts_off_is_kept():
    truth, points = widefield(), np.zeros((15, 150, 170))
    points[7, *np.round(GRID).astype(int).T] = 400 / truth.max()
    kernel = distil(photograph(signal.fftconvolve(points, truth, "same").clip(0))).image
    middles = [np.array(k.shape) // 2 for k in (kernel, truth)]
    ours, true = (
        k[z - 20 : z + 21, y - 15 : y + 16, x - 15 : x + 16].sum(axis=(1, 2)) / k.max()
        for k, (z, y, x) in zip((kernel, truth), middles, strict=True)
    )
    np.testing.assert_allclose(ours, true, rtol=0.35)
    assert np.ptp(kernel.sum(axis=(1, 2))) < 0.1 * kernel[middles[0][0]].sum()


def test_a_confocal_is_given_no_haze():
    points = np.zeros((21, 150, 170))
    points[10, *np.round(GRID).astype(int).T] = 3000
    data = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, 1.5) + 0.1)
    kernel = distil(data).image
    assert kernel.max() == pytest.approx(gaussian((1.5,) * 3).max(), rel=0.08)


def test_the_beads_own_size_is_removed():
    y, x = np.indices((41, 41)) / 5 - 4
    sphere = np.sqrt(np.maximum(2**2 - y**2 - x**2, 0))
    fine = ndimage.gaussian_filter(np.pad(sphere, 30), 5 * 1.5)[::5, ::5]
    points = np.zeros((150, 170))
    points[tuple(np.round(GRID).astype(int).T)] = 3000 / fine.max()
    beads = photograph(signal.fftconvolve(points, fine, "same").clip(0))
    with_size, without = (
        half_widths(deconvolve(IMAGE, MeasuredPSF(beads, None, size), spacing=(0.05, 0.05)).psf)
        for size in (None, 0.2)
    )
    assert with_size.min() > 1.15 * 2.355 * 1.5
    np.testing.assert_allclose(without, 2.355 * 1.5, rtol=0.04)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MeasuredPSF(photograph(slide()), bead_diameter=100), "100 µm, or 100000 nm"),
        (lambda: MeasuredPSF(photograph(slide()), bead_diameter=0.1), "pixel size is unknown"),
        (lambda: MeasuredPSF(photograph(slide()), (0.05, 0.05), 1), "larger than their images"),
        (lambda: photograph(np.zeros((64, 64))), "no bead"),
        (lambda: cells()[1], "bead"),
        (lambda: photograph(900.0 * (spot((75, 85), 30) > 0.5)), "no bead"),
        (lambda: np.minimum(photograph(slide()), 255), "12 saturated"),
    ],
)
def test_what_holds_no_bead_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        deconvolve(IMAGE, make())


@pytest.mark.parametrize(
    "kernel",
    [gaussian((8, 8), [16, 16]), np.ones((33, 33)), 1.0 * (spot((20, 20), 5, (41, 41)) > 0.5),
     spot((20, 17), 1.5, (41, 41)) + 0.5 * spot((21, 23), 1.5, (41, 41)), np.eye(35)],
)  # fmt: skip
def test_a_large_clean_kernel_is_no_field(kernel):
    assert distil(kernel).image is kernel


def test_a_lone_saturated_bead_draws_a_caution():
    bead = np.minimum(photograph(6000 * spot((30, 30), shape=(60, 60))), 4095)
    assert "bead_saturated" in kinds(deconvolve(IMAGE, bead))


def test_each_channel_gets_its_own_psf_in_the_api_and_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    beads, image = np.stack([photograph(slide(s)) for s in (1.4, 2)]), np.stack([IMAGE] * 2)
    result = deconvolve(image, MeasuredPSF(beads, (0.1, 0.1), 0.1), axes="CYX", spacing=(0.1, 0.1))
    widths = result.parameters["width_x"].mean
    np.testing.assert_allclose(widths, 0.2355 * np.array([1.4, 2]), rtol=0.04)
    tags = {"axes": "CYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    for name, pixels in (("a", image), ("beads", beads)):
        tifffile.imwrite(f"{name}.ome.tif", pixels, metadata=tags)
    flags = "a.ome.tif -o out --quiet --psf beads.ome.tif --bead-diameter 0.1"
    assert main(flags.split()) == 0
    np.testing.assert_array_equal(tifffile.imread("out/a_restored.ome.tif"), result.image)


@needs_data
def test_real_slides():
    delft = distil(public("delft-beads/beads_na095.tif"))
    assert fates(delft)["used"] >= 30
    four = distil(public("mpicbg-confocal-beads-lines/Bead_Image1_crop.tif"))
    expected = half_widths(public("mpicbg-confocal-beads-lines/psf.tif"))
    assert fates(four) == {"used": 4}
    np.testing.assert_allclose(half_widths(four.image), expected, rtol=0.1)


@needs_data
@pytest.mark.parametrize("name", ["neubias/xyz_8bit__chromosomes", "deconwolf-dapi/dapi_001"])
def test_real_specimens_are_refused(name):
    with pytest.raises(ValueError, match="bead"):
        distil(public(f"{name}.tif"))
