"""Images as people bring them: types, scales, shapes, containers and defects."""

import io

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from PIL import Image
from scenes import both_priors, cells, gain_db, reference, rms, said, width
from scipy import ndimage

from napari_myopic import deconvolve

pytestmark = both_priors
TRUTH, DATA = cells()


def is_sane(result, data):
    data = np.asarray(data, float)
    span = max(np.ptp(data), 1e-6)
    inside = (
        data.min() - 30 * span <= result.image.min()
        and result.image.max() <= data.max() + 30 * span
    )
    return (
        inside
        and np.isfinite(result.std).all()
        and result.std.min() >= 0
        and np.isfinite(result.psf).all()
    )


@pytest.mark.parametrize("dtype", ["u1", "u2", "i1", "i4", "f2", "f8", ">u2", ">f4"])
def test_every_type_gives_what_float32_gives(dtype, prior):
    values = np.round((DATA - DATA.min()) * 127 / np.ptp(DATA))[:64, :64]
    image = np.repeat(values.astype(dtype), 2, axis=1)[:, ::2]
    image.flags.writeable = False
    result = deconvolve(image, prior=prior)
    np.testing.assert_array_equal(result.image, deconvolve(values, prior=prior).image)
    np.testing.assert_array_equal(image, values)
    assert result.image.dtype == result.std.dtype == np.float32
    assert result.image.max() > 127


def test_the_input_is_untouched_and_a_second_call_is_identical(prior):
    image = DATA.copy()
    result = deconvolve(image, prior=prior)
    np.testing.assert_array_equal(image, DATA)
    np.testing.assert_array_equal(result.image, reference(prior).image)
    np.testing.assert_array_equal(result.std, reference(prior).std)
    assert not np.shares_memory(result.image, image)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_results_scale_with_the_image(factor, prior):
    result, plain = deconvolve(DATA.astype(float) * factor, prior=prior), reference(prior)
    assert abs(result.image / factor - plain.image).max() < 1e-3 * plain.image.max()
    np.testing.assert_allclose(result.std / factor, plain.std, rtol=1e-3)


@pytest.mark.parametrize("shift", [32768, -600])
def test_an_offset_is_kept_and_changes_nothing_else(shift, prior):
    result, plain = deconvolve(DATA + shift, prior=prior), reference(prior)
    assert rms(result.image - shift - plain.image) < 0.02 * rms(plain.std)
    assert width(result) == pytest.approx(width(plain), rel=0.005)


@pytest.mark.parametrize("shape", [(45, 45), (127, 131), (15, 28), (11, 101, 101)])
def test_awkward_shapes(shape, prior):
    data = cells(shape, (1.5,) * len(shape))[1]
    result = deconvolve(data, prior=prior)
    assert result.image.shape == result.std.shape == shape
    assert is_sane(result, data)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((1, 128, 128), None),
        ((128, 128, 1), None),
        ((1, 1, 128, 128), None),
        ((1, 1, 1, 128, 128), "TCZYX"),
    ],
)
def test_axes_of_length_one(shape, axes, prior):
    result = deconvolve(DATA.reshape(shape), axes=axes, prior=prior)
    np.testing.assert_array_equal(result.image, reference(prior).image.reshape(shape))


@pytest.mark.parametrize("turn", [np.transpose, np.flipud, np.fliplr])
def test_turning_the_image_turns_the_result(turn, prior):
    plain = reference(prior)
    assert rms(turn(deconvolve(turn(DATA), prior=prior).image) - plain.image) < 0.1 * rms(plain.std)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: da.from_array(a, chunks=50),
        zarr.array,
        lambda a: xarray.DataArray(a, dims=("y", "x")),
        lambda a: [a, a[::2, ::2]],
        lambda a: a.tolist(),
    ],
    ids=["dask", "zarr", "xarray", "pyramid", "list"],
)
def test_containers(wrap, prior):
    np.testing.assert_array_equal(deconvolve(wrap(DATA), prior=prior).image, reference(prior).image)


def test_nan_and_infinite_pixels(prior):
    image, bad = DATA.copy(), np.random.default_rng(0).random(DATA.shape) < 0.01
    bad[60:68, 40:52] = True
    image[bad] = np.resize([np.nan, np.inf, -np.inf], bad.sum())
    result, plain = deconvolve(image, prior=prior), reference(prior)
    assert is_sane(result, DATA)
    assert width(result) == pytest.approx(width(plain), rel=0.05)
    assert said(result, f"{bad.sum()} pixel(s) are NaN or infinite")
    assert np.median(result.std[bad] / plain.std[bad]) > 1.5
    assert gain_db(result.image[~bad], DATA[~bad], TRUTH[~bad]) > 0.9 * gain_db(
        plain.image, DATA, TRUTH
    )


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_a_border_left_by_registration(filler, prior):
    image = np.pad(DATA, ((9, 0), (0, 14)), constant_values=filler)
    result = deconvolve(image, prior=prior)
    assert is_sane(result, DATA)
    assert width(result) == pytest.approx(width(reference(prior)), rel=0.05)
    assert said(result, f"{image.size - DATA.size} pixel(s)")
    assert result.image[:9].any() == np.isnan(filler)
    assert gain_db(result.image[9:, :-14], DATA, TRUTH) > 0.9 * gain_db(
        reference(prior).image, DATA, TRUTH
    )


@pytest.mark.parametrize("ceiling", [255, 4095, 65535])
def test_saturation(ceiling, prior):
    factor = ceiling / np.quantile(DATA, 0.99)
    image = np.minimum(np.round(DATA * factor), ceiling)
    result, clipped = deconvolve(image, prior=prior), image == ceiling
    assert said(result, f"{clipped.sum()} pixel(s) are saturated")
    assert width(result) == pytest.approx(width(reference(prior)), rel=0.08)
    around = ndimage.binary_dilation(clipped, iterations=6) & ~ndimage.binary_dilation(clipped)
    assert rms((result.image / factor - TRUTH)[around]) < 1.3 * rms(
        (reference(prior).image - TRUTH)[around]
    )
    assert result.std[clipped].mean() > 2 * np.median(result.std)


def test_hot_pixels(prior):
    image, where = DATA.copy(), ([0, 20, 64, 64, 100], [5, 90, 64, 65, 127])
    image[where] = [3000, 60000, 9000, 8000, 2500]
    result, plain = deconvolve(image, prior=prior), reference(prior)
    assert said(result, "5 hot pixel(s)")
    assert abs((result.image - plain.image) / plain.std).max() < 1.5
    assert (result.std[where] > 1.5 * plain.std[where]).all()


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((64, 64)),
        np.full((64, 64), 7.5),
        ndimage.gaussian_filter(TRUTH, 2),
        np.round(DATA / 200),
        (DATA > 200).astype(np.uint8),
        np.random.default_rng(0).poisson((DATA - DATA.min()) / 400),
        np.random.default_rng(0).poisson(0.01, (64, 64)),
        np.add.outer(np.arange(64.0), np.arange(64.0)),
        np.pad([[1.0]], 20),
    ],
    ids=[
        "zero",
        "constant",
        "noise-free",
        "few levels",
        "binary",
        "under a photon",
        "dark",
        "ramp",
        "one pixel",
    ],
)
def test_degenerate_images_give_a_sane_result(image, prior):
    result = deconvolve(image, prior=prior)
    assert is_sane(result, image)
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.05)


def jpeg(image):
    file = io.BytesIO()
    Image.fromarray(np.clip(image / 4, 0, 254).astype(np.uint8)).save(file, "jpeg", quality=70)
    return 4.0 * np.array(Image.open(file))


@pytest.mark.parametrize(
    "process",
    [
        lambda a: ndimage.gaussian_filter(a, 1),
        lambda a: ndimage.median_filter(a, 3),
        jpeg,
        lambda a: ndimage.zoom(a, 2),
    ],
    ids=["blurred", "median", "jpeg", "upsampled"],
)
def test_noise_that_is_not_white(process, prior):
    truth, data = cells((160, 160), brightness=400)
    image = process(data)
    truth = ndimage.zoom(truth, len(image) / len(truth), order=1)
    result = deconvolve(image, prior=prior)
    assert said(result, "processed", "Raw data")
    assert gain_db(result.image, image, truth) >= 0
