"""Bad input is refused before any work, with its cause."""

import numpy as np
import pytest
from scenes import both_priors

from napari_myopic import (
    ConfocalPSF,
    Gamma,
    GaussianPSF,
    Gibbs,
    Interval,
    Optics,
    WidefieldPSF,
    deconvolve,
)


class Unreadable:
    """An image that fails the test if a pixel of it is read."""

    shape, dtype = (32, 32), np.dtype("u2")

    def __getitem__(self, index):
        raise AssertionError("read before the refusal")

    __array__ = __getitem__


@both_priors
@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.ones((32, 32), complex), "complex"),
        (np.ones((32, 32), bool), "boolean"),
        (np.ones(32), "1-D"),
        (np.ones((1, 1, 32)), "1-D"),
        (np.ones((0, 32)), "empty"),
        (np.full((32, 32), np.nan), "all NaN"),
        (np.ones((3, 32)), "too small"),
        (np.ones((2, 5, 32, 32)), "needs `axes`"),
        ("cells.tif", "file name"),
        (None, "not numeric"),
        (np.broadcast_to(np.uint8(1), (3 * 10**5, 3 * 10**5)), r"needs [\d.]+ GiB"),
    ],
)
def test_bad_images(image, cause, prior):
    with pytest.raises((ValueError, TypeError), match=cause):
        deconvolve(image, prior=prior)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"psf": np.zeros((5, 5))}, "all zero"),
        ({"psf": np.full((5, 5), np.nan)}, "NaN"),
        ({"psf": np.ones((3, 5, 5))}, "3 dimensions"),
        ({"psf": np.ones(5)}, "1 dimensions"),
        ({"psf": GaussianPSF(fwhm_z=3)}, "image is 2-D"),
        ({"psf": "gaussian"}, "psf must be"),
        ({"psf": [GaussianPSF(), GaussianPSF()]}, "1 channel"),
        ({"psf": GaussianPSF(), "optics": Optics(1.4)}, "either psf or optics"),
        ({"axes": "ZYX"}, "names 3 axes"),
        ({"axes": "YY"}, "not valid"),
        ({"axes": "YQ"}, "not valid"),
        ({"spacing": (0.1,)}, "2 pixel sizes"),
        ({"spacing": 0.1}, "2 pixel sizes"),
        ({"spacing": (0.1, 0)}, "positive"),
        ({"spacing": (0.1, np.nan)}, "positive"),
        ({"prior": "crisp"}, "Choose one of"),
        ({"prior": np.array([[1, -1]])}, "ignores some frequencies"),
        ({"boundary": "mirror"}, "Choose one of"),
        ({"sampler": "nuts"}, "Choose one of"),
        ({"rng": -1}, "rng"),
        ({"hyperpriors": {"mean_precision": Gamma()}}, "periodic"),
        ({"fit": "fit.json"}, "load_fit"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        deconvolve(Unreadable(), **options)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Interval(3, 2), "inverted"),
        (lambda: Interval(0, np.inf), "not finite"),
        (lambda: GaussianPSF(0), "positive"),
        (lambda: GaussianPSF(np.nan), "positive"),
        (lambda: GaussianPSF((2, 3)), "Interval"),
        (lambda: GaussianPSF(angle=45), "radians"),
        (lambda: WidefieldPSF(wavelength=520), "micrometres"),
        (lambda: WidefieldPSF(1.4, immersion_index=1.0), "below the immersion index"),
        (lambda: ConfocalPSF(pinhole=50), "Airy units"),
        (lambda: Optics(wavelength=520), "micrometres"),
        (lambda: Gamma(-1), "no prior"),
        (lambda: Gibbs(chains=0), "cannot run"),
    ],
)
def test_bad_parameters(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
