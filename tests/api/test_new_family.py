"""A PSF family is one model and one `Family`, wherever they are defined."""

from dataclasses import dataclass

import numpy as np
import pytest
from scenes import cells, gain_db
from scipy import ndimage

from napari_myopic import Interval, deconvolve, load_fit, save_fit
from napari_myopic.model.priors import Given, column, prior_or
from napari_myopic.model.psf.base import FAMILIES, Family, PSFModel, gaussian_transfer

# A Moffat profile, (1 + r^2 / a^2)^-1.5, has the transfer function exp(-2 pi a f).
FWHM_PER_RADIUS = 2 * np.sqrt(2 ** (2 / 3) - 1)
RADIUS = 2.5


@pytest.fixture
def moffat():
    @dataclass(frozen=True)
    class MoffatPSF(PSFModel):
        fwhm: Given = None
        fwhm_z: Given = None
        family = "test-moffat"

    class Moffat(Family[MoffatPSF]):
        model_type = MoffatPSF
        geometry, axial_geometry = ("fwhm",), ("fwhm_z",)

        @property
        def priors(self):
            priors = {"fwhm": prior_or(self.model.fwhm, self.field.lateral_widths())}
            if self.field.ndim == 3:
                priors["fwhm_z"] = prior_or(self.model.fwhm_z, self.field.axial_widths())
            return priors

        def transfer(self, values, at):
            lateral = np.exp(-2 * np.pi * column(values["fwhm"]) / FWHM_PER_RADIUS * at.radius)
            if at.ndim == 2:
                return lateral
            return lateral * gaussian_transfer(column(values["fwhm_z"]), at.axial)

        def widths(self, values, spacing):
            names = ("fwhm_z", "fwhm", "fwhm")[-len(spacing) :]
            return np.column_stack([values[name] for name in names]) / spacing

    yield MoffatPSF
    del FAMILIES[MoffatPSF.family]


@pytest.fixture(scope="module")
def scene():
    truth = cells(brightness=3000)[0]
    kernel = (1 + np.sum((np.indices((61, 61)) - 30) ** 2, axis=0) / RADIUS**2) ** -1.5
    light = ndimage.convolve(truth, kernel / kernel.sum())
    return truth, np.random.default_rng(0).poisson(light).astype(float)


@pytest.mark.parametrize("prior", ["smooth", "sharp"])
def test_it_is_fitted_restored_and_saved(moffat, scene, prior, tmp_path):
    truth, data = scene
    result = deconvolve(data, moffat(), prior=prior)
    assert result.fit.family == "test-moffat"
    assert result.parameters["fwhm"].mean == pytest.approx(RADIUS * FWHM_PER_RADIUS, rel=0.3)
    assert gain_db(result.image, data, truth) > 2
    save_fit(result.fit, tmp_path / "fit.json")
    again = deconvolve(data, fit=load_fit(tmp_path / "fit.json"), prior=prior)
    np.testing.assert_allclose(again.image, result.image, atol=1e-3 * data.max())


def test_it_serves_a_stack_and_refuses_a_depth_in_a_plane(moffat, scene):
    truth, data = cells((14, 48, 48), (1.3, 1.6, 1.6), 3000)
    result = deconvolve(data, moffat(2.5))
    assert result.parameters["width_z"].mean == pytest.approx(1.3 * 2.355, rel=0.3)
    assert gain_db(result.image, data, truth) > 0
    with pytest.raises(ValueError, match="along z"):
        deconvolve(scene[1], moffat(fwhm_z=3))


def test_a_fit_of_a_family_that_is_not_installed_says_so(moffat, scene, tmp_path, monkeypatch):
    save_fit(deconvolve(scene[1], moffat(4)).fit, tmp_path / "fit.json")
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"test-moffat.*Upgrade"):
        patch.delitem(FAMILIES, moffat.family)
        load_fit(tmp_path / "fit.json")


def test_its_bounds_are_watched(moffat, scene):
    result = deconvolve(scene[1], moffat(Interval(7, 10)))
    assert "at_bound" in [finding.kind for finding in result.findings]
