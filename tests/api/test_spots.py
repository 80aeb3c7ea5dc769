"""Finding spots, against scenes whose truth is known."""

import dask.array as da
import numpy as np
import pytest
from scenes import needs_data, public
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import filters, measure
from spotted import apart, centres, light_of, noisy

from napari_myopic import ConfocalPSF, deconvolve, samples
from napari_myopic.measure.coincidence import coefficients, partnered_share
from napari_myopic.measure.spot_model import SpotModel
from napari_myopic.pipeline import spot_finding


def test_the_curvature_and_the_noise_are_those_of_dense_matrices():
    shape, sigmas = (40, 44), np.array([1.5, 1.8])
    model = SpotModel(shape, sigmas, np.array([[19, 20.3], [21.5, 23], [17, 25]]), np.ones(3))
    offsets = (np.moveaxis(np.indices(shape), 0, -1) - model.places[:, None, None]) / sigmas
    spots = np.exp(-(offsets**2).sum(axis=-1) / 2)
    columns = np.float32(
        [g * f for g, u in zip(spots, offsets, strict=True) for f in (1, *u.transpose(2, 0, 1))]
    )
    filtered = np.array([model.contrast(each).ravel() for each in columns], float)
    estimator = np.linalg.solve(filtered @ columns.reshape(9, -1).T, filtered)
    np.testing.assert_allclose(model.variances(), (estimator**2).sum(1).reshape(3, 3), rtol=0.08)


@pytest.mark.parametrize("shape", [(192, 192), (32, 112, 112)])
def test_places_and_light_lie_within_their_error_bars(shape):
    rng = np.random.default_rng(0)
    places = apart(rng, shape)
    lights = 1000 * (len(shape) - 1) ** 2 * 20 ** rng.random(len(places))
    result = deconvolve(noisy(light_of(places, lights, shape), rng), axes="ZYX"[-len(shape) :])
    table = result.find_spots()
    distances, rows = KDTree(centres(table, len(shape))).query(places)
    assert distances.max() < 1 and len(table["net"]) <= 1.1 * len(places)
    misplaced = (centres(table, len(shape))[rows] - places) / centres(table, len(shape), "_std")[
        rows
    ]
    net, std = table["net"][rows], table["net_std"][rows]
    factor = np.median(net / lights)
    assert 0.6 < misplaced.std() < 1.25 and 0.6 < ((net - factor * lights) / std).std() < 1.25
    assert factor == pytest.approx(1, abs=0.06) and not table["extended"].any()
    assert np.median(table["width-1"]) == pytest.approx(2.355 * 1.5, rel=0.04)


def test_the_light_in_a_psfs_rings_is_counted():
    rng, spacing, psf = (
        np.random.default_rng(0),
        (0.07, 0.07),
        ConfocalPSF(1.3, 0.55, 1.52, 0, 0, pinhole=3),
    )
    scene = np.zeros((160, 160))
    scene[*apart(rng, scene.shape, 26).round().astype(int).T] = 20_000
    light = ndimage.convolve(scene, samples.kernel_of_psf(psf, spacing, (31, 31)))
    table = deconvolve(noisy(light, rng), psf, spacing=spacing).find_spots()
    assert len(table["net"]) == pytest.approx(36, abs=2)
    assert np.median(table["net"]) == pytest.approx(20_000, rel=0.06)


def test_the_share_of_false_spots_is_the_one_asked_for():
    rng, counts = np.random.default_rng(1), np.zeros((2, 2))
    for _ in range(3):
        places = apart(rng, (320, 320))
        lights = 250 * rng.lognormal(0, 0.5, len(places))
        result = deconvolve(noisy(light_of(places, lights, (320, 320)), rng))
        for row, share in zip(counts, (0.02, 0.15), strict=True):
            found = centres(result.find_spots(share))
            row += (KDTree(places).query(found)[0] > 2.5).sum(), len(found)
    strict, loose = counts[:, 0] / counts[:, 1]
    assert strict < 0.03 and strict < loose < 0.18 and 400 < counts[0, 1] < counts[1, 1]


@pytest.mark.parametrize("photons", [0.3, 30])
def test_noise_is_no_spot_even_from_a_photomultiplier(photons):
    rng = np.random.default_rng(0)
    places = apart(rng, (256, 256), 64)
    counts = rng.poisson(light_of(places, 3000, (256, 256)) + photons)
    table = deconvolve(rng.gamma(2 * counts, 20) + rng.normal(100, 2, counts.shape)).find_spots()
    assert len(places) <= len(table["net"]) <= len(places) + 2


def test_one_spot_is_found_and_a_larger_one_stays_one():
    rng, shape = np.random.default_rng(0), (128, 128)
    lone = deconvolve(noisy(light_of([(60.3, 70.6)], 5000, shape), rng)).find_spots()
    np.testing.assert_allclose(centres(lone), [(60.3, 70.6)], atol=0.15)
    places = apart(rng, shape, 32)
    light = light_of(places, 5000, shape) + light_of([(64, 64)], 1e5, shape, 2.6)
    table = deconvolve(noisy(light, rng)).find_spots()
    (row,) = np.flatnonzero(np.linalg.norm(centres(table) - 64, axis=1) < 10)
    assert abs(table["net"][row] - 1e5) < 2 * table["net_std"][row] and table["width-1"][row] > 5


def test_spots_of_unequal_sizes_keep_their_light():
    rng, shape = np.random.default_rng(0), (192, 192)
    places = apart(rng, shape, 20)
    light = sum(light_of([place], 2e4, shape, 1.6 * rng.lognormal(0, 0.1)) for place in places)
    table = deconvolve(noisy(light, rng)).find_spots()
    rows = KDTree(centres(table)).query(places)[1]
    errors = table["net"][rows] - 2e4
    assert errors.std() < 0.08 * 2e4 and 0.6 < (errors / table["net_std"][rows]).std() < 1.5


def test_filaments_and_edges_are_flagged_or_left_out():
    rng, shape = np.random.default_rng(0), (200, 200)
    scene, (y, x) = np.zeros(shape), np.indices(shape)
    scene += 600 * np.exp(-2 * (y - 30 - 0.3 * x) ** 2) * (abs(x - 100) < 70)
    scene += 300 * (np.hypot(y - 170, x - 50) < 45)
    places = apart(rng, (80, 80)) + 115
    table = deconvolve(
        noisy(ndimage.gaussian_filter(scene, 1.5) + light_of(places, 4000, shape), rng)
    ).find_spots()
    is_true = KDTree(places).query(centres(table))[0] < 1
    assert (is_true & ~table["extended"]).sum() == len(places)
    assert (~is_true & ~table["extended"]).sum() <= 3


def test_priors_laziness_blocks_and_axes_leave_the_table_as_it_is(monkeypatch):
    rng, shape = np.random.default_rng(0), (96, 128)
    places = [apart(rng, shape, step) for step in (16, 24)]
    movie = np.array([[noisy(light_of(each, 4000, shape), rng) for each in places]] * 2)
    result = deconvolve(movie, axes="TCYX")
    table = result.find_spots(0.01)
    for channel, each in enumerate(places):
        own = table["channel"] == channel
        assert table["label"][own].tolist() == list(range(1, 2 * len(each) + 1))
        assert table["time"][own].tolist() == [0] * len(each) + [1] * len(each)
    lazy = deconvolve(da.from_array(movie), axes="TCYX", prior="sharp", fit=result.fit, lazy=True)
    np.testing.assert_allclose(lazy.find_spots(0.01)["net"], table["net"], rtol=0.01)
    turned = deconvolve(movie.transpose(3, 0, 2, 1), axes="XTYC", fit=result.fit).find_spots(0.01)
    np.testing.assert_allclose(centres(turned)[:, ::-1], centres(table), atol=0.01)
    monkeypatch.setitem(spot_finding._BLOCKS, 2, (56, 56))
    np.testing.assert_allclose(centres(result.find_spots(0.01)), centres(table), atol=0.05)


def test_flags_blank_images_and_bad_shares():
    rng, shape = np.random.default_rng(0), (96, 96)
    places, lights = [(1, 20), (30, 30), (60, 60), (30, 70), (70, 20)], [5e3, 5e3, 2e5, 5e3, 5e3]
    image = np.minimum(noisy(light_of(places, lights, shape), rng), 4095)
    image[31, 30] = np.nan
    result = deconvolve(image)
    table = result.find_spots()
    rows = KDTree(centres(table)).query(places)[1]
    flags = np.array([table[flag][rows] for flag in ("cut", "masked", "saturated")])
    np.testing.assert_array_equal(flags, np.eye(3, 5))
    for empty in (np.zeros(shape), rng.normal(100, 3, shape), np.full((8, 9), np.pi)):
        found = deconvolve(empty).find_spots()
        assert list(found) == list(table) and not found["net"].size
    for share in (0, 5, "5%", np.nan):
        with pytest.raises(ValueError, match="between 0 and 1"):
            result.find_spots(share)


def test_independent_channels_coincide_by_chance_even_within_the_same_cells():
    rng, field, errors = np.random.default_rng(0), np.ones((400, 400), bool), []
    for _ in range(30):
        a, b = rng.uniform(50, 200, (2, 300, 2))
        share, std, chance = partnered_share(a, b, np.array([3, 3]), field)
        errors.append((share - chance) / std)
    assert abs(np.mean(errors)) < 1 and 0.6 < np.std(errors) < 1.4
    b[:150] = a[:150] + rng.normal(0, 0.5, (150, 2))
    share, std, chance = partnered_share(a, b, np.array([3, 3]), field)
    assert abs(share - (0.5 + chance / 2)) < 2 * std
    field[:, 125:] = False
    assert partnered_share(a, a[a[:, 1] < 125], np.array([0.1, 0.1]), field)[0] == 1


def test_the_coefficients_are_scikit_images_and_their_bars_cover_other_fields():
    rng, region, found = np.random.default_rng(0), np.ones((100, 100), bool), []
    region[:30, :45] = False
    for _ in range(20):
        own, other, shared = ndimage.gaussian_filter(
            rng.random((3, 4, 100, 100)) ** 30, (0, 0, 1, 1)
        )
        a, b = own + shared, other + shared
        found.append(coefficients(lambda box, a=a, b=b: (a[:, *box], b[:, *box]), a.shape, region))
    mask = np.broadcast_to(region, a.shape)
    expected = [measure.pearson_corr_coeff(a, b, mask)[0]] + [
        measure.manders_coloc_coeff(one, two > filters.threshold_otsu(two[mask]), mask)
        for one, two in ((a, b), (b, a))
    ]
    np.testing.assert_allclose(found[-1][0], expected, rtol=1e-6)
    values, stds = np.moveaxis(found, 1, 0)
    np.testing.assert_allclose(np.log(values.std(axis=0) / stds.mean(axis=0)), 0, atol=0.6)


@needs_data
def test_real_transcripts_are_found_beside_bright_blood_cells():
    table = deconvolve(public("smfish/tissue1.tif")[:, 1], axes="ZYX").find_spots()
    y, x = centres(table, 3)[~table["extended"], 1:].T
    assert 40 < len(y) < 90 and not ((y < 25) & (x > 60)).any()
