"""A blur that is no convolution needs an `Operator`, and nothing else."""

from dataclasses import dataclass

import numpy as np
import pytest
from scenes import FWHM, both_priors, gain_db, rms
from scipy import ndimage

from napari_myopic import deconvolve, load_fit, samples, save_fit
from napari_myopic.model.operators import Operator
from napari_myopic.model.psf.base import FAMILIES, Family, PSFModel, gaussian_transfer
from napari_myopic.options import Options
from napari_myopic.pipeline import tiles
from napari_myopic.pipeline.run import run

SIDE, SIGMAS, TYPICAL = 160, (1.3, 2.6), 1.7
SPOTS = (40, 24), (120, 136)


class Tilt(Operator):
    """A slide that goes out of focus from left to right."""

    def __init__(self, columns):
        right = np.clip(np.arange(columns.start, columns.stop) / SIDE, 0, 1).astype(np.float32)
        self.shares = 1 - right, right

    def forward(self, scene):
        return sum(self.blurred(scene * self.shares[n], n) for n in (0, 1))

    def adjoint(self, image):
        return sum(self.blurred(image, n) * self.shares[n] for n in (0, 1))

    def blurred(self, volume, number):
        return ndimage.gaussian_filter(volume, SIGMAS[number], mode="wrap", axes=(-2, -1))


@pytest.fixture
def tilted():
    @dataclass(frozen=True)
    class TiltedPSF(PSFModel):
        family = "test-tilted"

    class Tilted(Family[TiltedPSF]):
        model_type = TiltedPSF

        @property
        def priors(self):
            return {}

        def transfer(self, values, at):
            each = (gaussian_transfer(np.full((1, 1, 1), FWHM * s), at.radius) for s in SIGMAS)
            return sum(each) / 2

        def widths(self, values, spacing):
            return np.full((1, 2), FWHM * TYPICAL)

        def operator(self, values, box):
            return Tilt(box[-1])

    yield TiltedPSF()
    del FAMILIES[TiltedPSF.family]


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(0)
    truth = 3000 * samples.cells(rng, (SIDE + 32, SIDE + 32))[16:-16, 16:-16] + 20
    for y, x in SPOTS:
        truth[y - 14 : y + 15, x - 14 : x + 15] = 20
        truth[y - 1 : y + 2, x - 1 : x + 2] += 50_000 / 9
    light = Tilt(slice(-16, SIDE + 16)).forward(np.pad(truth, 16, "symmetric"))[16:-16, 16:-16]
    return truth, rng.poisson(light).astype(float)


@both_priors
def test_it_is_undone_and_saved(tilted, scene, prior, tmp_path, monkeypatch):
    truth, data = scene
    result = deconvolve(data, tilted, prior=prior)
    with monkeypatch.context() as patch:
        patch.delattr(FAMILIES[tilted.family], "operator")
        even = deconvolve(data, tilted, prior=prior)
    assert gain_db(result.image, data, truth) > max(gain_db(even.image, data, truth), 1) + 0.5
    assert not [finding for finding in result.findings if finding.weight == "do not measure"]
    save_fit(result.fit, tmp_path / "fit.json")
    again = deconvolve(data, fit=load_fit(tmp_path / "fit.json"), prior=prior)
    assert rms(again.image - result.image) < 0.05 * rms(result.image - truth)


@both_priors
def test_it_is_measured_and_sampled(tilted, scene, prior):
    truth, data = scene
    result, labels = deconvolve(data, tilted, prior=prior), np.zeros(data.shape, int)
    for label, (y, x) in enumerate(SPOTS, 1):  # So tight that the blur carries light out.
        labels[y - 4 : y + 5, x - 4 : x + 5] = label
    np.testing.assert_allclose(result.measure(labels)["net"], 50_000, rtol=0.1)
    assert data[labels == 2].sum() - 81 * 20 < 0.88 * 50_000
    assert 0.2 < rms(result.samples(3) - result.image) / rms(result.image - truth) < 2


@both_priors
def test_each_tile_and_region_gets_its_own_blur(tilted, scene, prior, monkeypatch):
    truth, data = scene
    options, region = Options(tilted, prior=prior), np.s_[20:140, 112:160]
    whole, part = run(data, options).image, run(data, options, region).image
    assert rms(part - whole[region]) < 0.2 * rms((whole - truth)[region])
    monkeypatch.setattr(tiles, "TILE_VOXELS", 10_000)
    assert gain_db(run(data, options).image, data, truth) > gain_db(whole, data, truth) - 0.3
