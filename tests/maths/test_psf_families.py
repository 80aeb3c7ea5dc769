"""The PSF models against closed forms."""

import numpy as np
import pytest
from scenes import FWHM, gain_db, half_widths, observed, said
from scipy import special

from napari_myopic import (
    ConfocalPSF,
    GaussianPSF,
    Interval,
    Optics,
    SpinningDiskPSF,
    WidefieldPSF,
    deconvolve,
    samples,
)
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.psf.base import Field, family_of

IDEAL = {"spherical_aberration": 0, "blur": 0, "blur_z": 0}


def airy(radius, aperture, wavelength):
    v = 2 * np.pi * aperture / wavelength * np.maximum(abs(radius), 1e-9)
    return (2 * special.j1(v) / v) ** 2


def lines(psf, spacing, largest):
    """Through the centre along each axis, as (position, intensity over the centre's)."""
    kernel = samples.kernel_of_psf(psf, spacing, largest)
    middle = tuple(side // 2 for side in kernel.shape)
    return [
        (
            (np.arange(side) - side // 2) * step,
            kernel[(*middle[:a], slice(None), *middle[a + 1 :])] / kernel[middle],
        )
        for a, (side, step) in enumerate(zip(kernel.shape, spacing, strict=True))
    ]


def test_the_angle_runs_from_y_toward_x():
    kernel = samples.kernel_of_psf(GaussianPSF(3 * FWHM, 1.5 * FWHM, 0.4), (1, 1), (99, 99))
    variances, directions = np.linalg.eigh(
        np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
    )
    np.testing.assert_allclose(np.sqrt(variances), (1.5, 3), rtol=1e-3)
    assert np.arctan(directions[1, 1] / directions[0, 1]) == pytest.approx(0.4, abs=1e-3)


def test_gaussian_widths_follow_the_spacing():
    kernel = samples.kernel_of_psf(GaussianPSF(0.3, 0.2, 0, 0.9), (0.2, 0.05, 0.04), (99, 99, 99))
    np.testing.assert_allclose(half_widths(kernel), (4.5, 6, 5), rtol=0.01)


@pytest.mark.parametrize("spacing", [(0.03, 0.04), (0.25, 0.05, 0.05)])
def test_widefield_is_the_airy_pattern_in_focus(spacing):
    psf = WidefieldPSF(1.0, 0.5, 1.33, haze_depth=3, **IDEAL)
    for position, intensity in lines(psf, spacing, (121,) * len(spacing))[-2:]:
        np.testing.assert_allclose(intensity, airy(position, 1.0, 0.5), atol=0.01)


def test_widefield_has_the_paraxial_axial_profile_at_low_aperture():
    psf = WidefieldPSF(0.3, 0.5, 1.0, haze_depth=12, **IDEAL)
    depth, intensity = lines(psf, (2.0, 0.3, 0.3), (61, 161, 161))[0]
    near = abs(depth) < 25
    np.testing.assert_allclose(
        intensity[near], np.sinc(depth[near] * 0.3**2 / (2 * 0.5)) ** 2, atol=0.03
    )


def test_widefield_follows_the_scalar_integral_with_aberration_at_high_aperture():
    psf = WidefieldPSF(1.3, 0.5, 1.52, 0.06, 0, 0, haze_depth=12)
    depth, intensity = lines(psf, (0.1, 0.07, 0.07), (75, 161, 161))[0]
    square = (np.arange(2000) + 0.5) / 2000
    sag = 1.52 - np.sqrt(1.52**2 - 1.3**2 * square)
    waves = np.outer(depth, sag) / 0.5 + 0.06 * np.sqrt(5) * (6 * square**2 - 6 * square + 1)
    expected = abs(np.exp(2j * np.pi * waves).mean(axis=1)) ** 2
    near = abs(depth) < 1.2
    np.testing.assert_allclose(
        intensity[near], expected[near] / expected[len(depth) // 2], atol=0.03
    )


def test_widefield_has_the_missing_cone_and_confocal_fills_it():
    at = Frequencies(np.array([0.08]), np.array([0.0, 0.2]), np.zeros(2), (0.1, 0.05, 0.05))

    def gains(psf):
        family = family_of(psf, Field((64, 64, 64), at.spacing, True))
        return abs(family.transfer(family.known_values(), at))[0, 0]

    on_axis, beside = gains(WidefieldPSF(1.3, 0.5, 1.52, haze_depth=12, **IDEAL))
    assert on_axis < 0.1 * beside
    assert gains(ConfocalPSF(1.3, 0.5, 1.52, pinhole=1, **IDEAL))[0] > 0.2


@pytest.mark.parametrize("pinhole", [0.05, 6])
def test_confocal_limits(pinhole):
    psf = ConfocalPSF(1.2, 0.56, blur=0, excitation_wavelength=0.49, pinhole=pinhole)
    position, intensity = lines(psf, (0.02, 0.02), (151, 151))[0]
    expected = airy(position, 1.2, 0.49) * (airy(position, 1.2, 0.56) if pinhole < 1 else 1)
    np.testing.assert_allclose(intensity, expected, atol=0.015)


def airy_image(pixel, seed=0, brightness=3000):
    rng, offsets = np.random.default_rng(seed), np.arange(-25, 26) * pixel
    kernel = airy(np.hypot(*np.meshgrid(offsets, offsets)), 1.2, 0.52)
    return observed(brightness * samples.cells(rng, (240, 240)), kernel / kernel.sum(), rng)


def test_a_spinning_disk_is_a_confocal_whose_far_planes_hold_the_crosstalk():
    optics, grid = (1.2, 0.52, 1.33), ((0.25, 0.08, 0.08), (99, 35, 35))
    confocal = samples.kernel_of_psf(ConfocalPSF(*optics, pinhole=1, **IDEAL), *grid)
    sealed, leaky = (
        samples.kernel_of_psf(SpinningDiskPSF(*optics, pinhole=1, crosstalk=share, **IDEAL), *grid)
        for share in (0, 0.2)
    )
    np.testing.assert_allclose(half_widths(sealed), half_widths(confocal), rtol=0.02)
    light = leaky.sum(axis=(1, 2))
    assert light[light.argmax() + 8] / light.max() == pytest.approx(0.2, abs=0.03)


def test_the_evidence_picks_widefield_for_an_airy_blur():
    result = deconvolve(airy_image(0.05)[1], spacing=(0.05, 0.05))
    assert result.fit.family == "widefield"
    assert result.fit.diagnostics["log_evidence"]["gaussian"] < -5
    assert result.parameters["width_x"].mean == pytest.approx(0.514 * 0.52 / 1.2, rel=0.15)


def test_undersampled_data_work():
    truth, data = airy_image(0.14)
    result = deconvolve(data, WidefieldPSF(1.2, 0.52, blur=0), spacing=(0.14, 0.14))
    middle = len(result.psf) // 2
    row = result.psf[middle, middle:]
    np.testing.assert_allclose(
        row / row[0], airy(0.14 * np.arange(len(row)), 1.2, 0.52), atol=0.005
    )
    assert gain_db(result.image, data, truth) > 2


def test_diffraction_bounds_the_width_from_below():
    data = airy_image(0.05, brightness=3)[1]
    result = deconvolve(data, spacing=(0.05, 0.05), optics=Optics(1.2, 0.52))
    assert result.parameters["width_x"].samples.min() >= 0.99 * 0.514 * 0.52 / 1.2


def test_optics_can_be_bounded():
    psf = WidefieldPSF(Interval(0.9, 1.4), 0.52, blur=0)
    result = deconvolve(airy_image(0.05)[1], psf, spacing=(0.05, 0.05))
    assert result.parameters["numerical_aperture"].mean == pytest.approx(1.2, rel=0.08)


def test_optics_without_a_pixel_size_are_not_used_silently():
    assert said(deconvolve(airy_image(0.05)[1], WidefieldPSF(1.2, 0.52)), "optics were not used")
