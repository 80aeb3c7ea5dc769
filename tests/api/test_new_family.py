"""A PSF family is one model and one `Family`, wherever they are defined."""

from dataclasses import dataclass

import numpy as np
import pytest
from scenes import cells, gain_db
from scipy import ndimage

from napari_myopic import Interval, deconvolve, load_fit, save_fit
from napari_myopic.model.priors import Given, column, prior_or
from napari_myopic.model.psf.base import FAMILIES, Family, PSFModel

# A Moffat profile, (1 + r^2 / a^2)^-1.5, has the transfer function exp(-2 pi a f).
FWHM_PER_RADIUS = 2 * np.sqrt(2 ** (2 / 3) - 1)
RADIUS = 2.5


@pytest.fixture
def moffat():
    @dataclass(frozen=True)
    class MoffatPSF(PSFModel):
        fwhm: Given = None
        family = "test-moffat"

    class Moffat(Family[MoffatPSF]):
        model_type = MoffatPSF
        geometry = ("fwhm",)

        @property
        def priors(self):
            return {"fwhm": prior_or(self.model.fwhm, self.field.lateral_widths())}

        def transfer(self, values, at):
            return np.exp(-2 * np.pi * column(values["fwhm"]) / FWHM_PER_RADIUS * at.radius)

        def widths(self, values, spacing):
            return values["fwhm"][:, None] / spacing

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


def test_its_bounds_are_watched(moffat, scene):
    result = deconvolve(scene[1], moffat(Interval(7, 10)))
    assert "at_bound" in [finding.kind for finding in result.findings]
