"""What must hold for any shape, type, axis order and scale."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_myopic import GaussianPSF, deconvolve

SIDES = {"T": (1, 2), "C": (1, 2), "Z": (1, 7), "Y": (8, 40), "X": (8, 40)}


@st.composite
def images(draw):
    axes = "".join(
        draw(st.permutations([*draw(st.lists(st.sampled_from("TCZ"), unique=True)), "Y", "X"]))
    )
    shape = [draw(st.integers(*SIDES[axis])) for axis in axes]
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    scene = ndimage.gaussian_filter(
        rng.exponential(1, shape) ** 3, [1.2 * (axis in "ZYX") for axis in axes]
    )
    counts = rng.poisson(scene * draw(st.sampled_from([0.5, 20, 110])) / scene.max())
    dtype = np.dtype(draw(st.sampled_from(["u1", ">u2", "i4", "f4", "f8"])))
    scale = draw(st.sampled_from([1e-25, 1e-6, 1, 1e25])) if dtype.kind == "f" else 1
    return (counts * scale).astype(dtype), axes


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    images(),
    st.sampled_from(["smooth", "sharp", "laplacian"]),
    st.sampled_from(["open", "periodic"]),
    st.booleans(),
)
def test_any_image_gives_a_finite_result_of_its_shape(case, prior, boundary, is_blind):
    image, axes = case
    before = image.copy()
    psf = None if is_blind else GaussianPSF(2.8, 2.8)
    result = deconvolve(image, psf, axes=axes, prior=prior, boundary=boundary)
    np.testing.assert_array_equal(image, before)
    for output in (result.image, result.std):
        assert (output.shape, output.dtype) == (image.shape, np.float32)
        assert np.isfinite(output).all()
    assert result.std.min() >= 0
    assert prior != "sharp" or result.image.min() >= 0
    assert all(side % 2 for side in result.psf.shape["C" in axes :])
    np.testing.assert_allclose(result.psf.sum(), image.shape[axes.index("C")] if "C" in axes else 1)
