"""`strength` moves a restoration from gentle to strong, and leaves the fit alone."""

import numpy as np
import pytest
from scenes import both_priors, cells, reference, rms

from napari_myopic import deconvolve


@both_priors
def test_stronger_is_crisper_and_needs_no_new_fit(prior):
    (truth, data), plain = cells(), reference(prior)
    gentle, same, strong = (
        deconvolve(data, prior=prior, fit=plain.fit, strength=s) for s in (0.1, 1, 10)
    )
    np.testing.assert_array_equal(same.image, plain.image)
    slopes = [rms(np.diff(result.image)) for result in (gentle, plain, strong)]
    assert 1.05 * slopes[0] < slopes[1] < slopes[2] / 1.05
    for result in (gentle, strong):
        assert result.image.mean() == pytest.approx(data.mean(), rel=0.01)
        assert np.mean(abs(result.image - truth) < 1.96 * result.std) > 0.85
    refitted = deconvolve(data, prior=prior, strength=10)
    np.testing.assert_array_equal(refitted.image, strong.image)


@both_priors
@pytest.mark.parametrize("strength", [0.01, 100])
def test_the_ends_of_the_range_work(prior, strength):
    result = deconvolve(cells()[1], prior=prior, fit=reference(prior).fit, strength=strength)
    assert np.isfinite(result.image).all() and (result.std > 0).all()
    assert result.image.mean() == pytest.approx(cells()[1].mean(), rel=0.02)


@pytest.mark.parametrize("strength", [0, -1, 101, np.nan, np.inf, "2", None, True])
def test_a_bad_strength_is_refused(strength):
    with pytest.raises((TypeError, ValueError), match="strength"):
        deconvolve(cells()[1], strength=strength)
