"""`Result.measure` and `Result.samples`."""

import pickle
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scenes import both_priors, cells, needs_data, public, reference, rms
from scipy import ndimage
from skimage.measure import regionprops_table

from napari_myopic import WidefieldPSF, deconvolve, samples
from napari_myopic.pipeline import measuring as label_images


@cache
def spots(seed=0, apart=16, shape=(160, 176), background=20):
    """Their light spans a factor of 30. With the labels, and the data."""
    rng, numbers = np.random.default_rng(seed), np.zeros(shape, np.uint16)
    places = np.ix_(*(np.arange(apart - 4, side - 8, apart) for side in shape))
    count = numbers[places].size
    numbers[places] = np.arange(1, count + 1).reshape(numbers[places].shape)
    light = 800 * 30 ** rng.random(count)
    blurred = ndimage.gaussian_filter(np.r_[0, light][numbers], 1.7)
    data = rng.poisson(blurred + background) + rng.normal(100, 2, shape)
    labels = ndimage.maximum_filter(numbers, footprint=np.hypot(*np.ogrid[-5:6, -5:6]) <= 5)
    return light, labels, data.astype(np.float32)


@cache
def restored(prior):
    return deconvolve(spots()[2], prior=prior)


def scores(table, light):
    """Each error over its bar, once the shared factor is taken out; and that factor."""
    factor = np.average(table["net"] / light, weights=(light / table["net_std"]) ** 2)
    return (table["net"] - factor * light) / table["net_std"], factor


@both_priors
def test_the_error_bars_hold_for_faint_and_bright_spots(prior):
    light, labels, _ = spots()
    table = restored(prior).measure(labels)
    errors, factor = scores(table, light)
    for half in np.array_split(errors[light.argsort()], 2):
        assert 0.7 < rms(half) < 1.35 and abs(half.mean()) < 0.5
    assert abs(factor - 1) < 0.05 and abs(factor - 1) < 2 * table["shared_std"][0]
    assert np.median(table["net_std"] / table["net"]) < 0.04
    np.testing.assert_allclose((table["sum"] - table["net"]) / table["area"], 120, atol=4)


@both_priors
def test_faint_spots_keep_their_light_in_a_widefield_stack(prior):
    rng, spacing, numbers = np.random.default_rng(0), (0.25, 0.1, 0.1), np.zeros((20, 76, 76), int)
    numbers[rng.integers(6, 14, (5, 5)), *np.mgrid[10:70:14, 10:70:14]] = np.arange(1, 26).reshape(
        5, 5
    )
    light = 10 ** rng.random(25)
    psf = WidefieldPSF(1.3, 0.52, 1.52, 0, 0.05, 0.1, haze_depth=8)
    kernel = samples.kernel_of_psf(psf, spacing, (31, 61, 61))
    scene = np.pad(np.r_[0, light][numbers], [(side // 2,) * 2 for side in kernel.shape])
    data = samples.photograph(scene, kernel, 1500, rng)[1]
    result = deconvolve(data, psf, spacing=spacing, prior=prior)
    table = result.measure(ndimage.maximum_filter(numbers, (5, 7, 7)))
    peaks = ndimage.maximum(result.image - 100, numbers, table["label"]) / light
    assert np.ptp(peaks) < 0.22 * peaks.mean()  # No point makes the solver swing.
    faint, bright = np.array_split((table["net"] / light)[light.argsort()], 2)
    assert faint.mean() / bright.mean() == pytest.approx(1, abs=0.03)
    assert 0.4 < rms(scores(table, light)[0]) < 1.6 and table["shared_std"].min() >= 0.3


def test_a_border_through_an_object_widens_its_error_bar():
    _, labels, _ = spots()
    whole = restored("sharp").measure(labels)
    halves = restored("sharp").measure(labels * (np.arange(176) % 16 < 12))
    is_bright = whole["net"] > 8000
    assert (halves["net_std"] > 2 * whole["net_std"])[is_bright].all()


@needs_data
def test_real_repeats_scatter_as_their_bars_say():
    frames = public("tirf-repeats/microtubules_20_frames.tif")[:10, :128, :128]
    tiles = np.kron(np.arange(1, 65).reshape(8, 8), np.ones((16, 16), int))
    table = deconvolve(frames, axes="TYX").measure(tiles)
    sums, stds = (table[name].reshape(10, 64) for name in ("sum", "sum_std"))
    scatter = (sums - sums.mean(axis=1, keepdims=True)).std(axis=0, ddof=1)
    assert 0.7 < np.median(scatter / stds.mean(axis=0)) < 1.2
    assert table["crowded"].all() and np.isfinite(table["net_std"]).all()


def test_the_table_is_laid_out_as_regionprops_does():
    labels = spots()[1].astype(np.uint64) * 10**12
    table = pd.DataFrame(restored("smooth").measure(labels))
    expected = regionprops_table(spots()[1], properties=("label", "area", "centroid"))
    expected["label"] = expected["label"] * 10**12
    for name, column in expected.items():
        np.testing.assert_allclose(table[name], column)
    empty = restored("smooth").measure(0 * labels)
    assert list(empty) == list(table) and not any(map(len, empty.values()))


def test_one_frames_labels_serve_every_channel_and_time():
    light, labels, data = spots()
    movie = np.array([[data, 2 * spots(1)[2]], [spots(2)[2], np.zeros_like(data)]])
    result = deconvolve(movie.transpose(3, 1, 0, 2), axes="XCTY")
    table = pd.DataFrame(result.measure(labels.T)).set_index(["time", "channel"]).sort_index()
    for place, true in {(0, 0): light, (0, 1): 2 * spots(1)[0], (1, 0): spots(2)[0]}.items():
        assert np.median(table.loc[place, "net"] / true) == pytest.approx(1, abs=0.06)
    assert abs(table.loc[(1, 1), "net"]).max() < 1
    assert table["centroid-0"].iloc[1] == 28 and table["centroid-1"].iloc[1] == 12
    moving = np.stack([labels.T, labels.T * (labels.T < 3)], axis=1)
    assert np.bincount(result.measure(moving)["time"]).tolist() == [2 * len(light), 4]


def test_a_stack_restored_plane_by_plane_sums_over_its_planes():
    (light, labels, data), (more, _, other) = spots(), spots(1)
    result = deconvolve(np.array([data, other]), axes="ZYX", planewise=True)
    table = result.measure(np.array([labels, labels]))
    assert 0.7 < rms(scores(table, light + more)[0]) < 1.35
    assert (table["centroid-0"] == 0.5).all()


@both_priors
def test_lazy_results_and_blocks_give_the_same(prior, monkeypatch):
    _, labels, data = spots()
    whole = restored(prior).measure(labels)
    lazy = deconvolve(da.from_array(data), prior=prior, fit=restored(prior).fit, lazy=True)
    monkeypatch.setattr(label_images, "TILE", np.array([1, 60, 92]))
    table = lazy.measure(da.from_array(labels, 50))
    assert (abs(table["net"] - whole["net"]) < 0.1 * whole["net_std"]).all()
    np.testing.assert_allclose(table["net_std"], whole["net_std"], rtol=0.05)
    np.testing.assert_array_equal(table["centroid-1"], whole["centroid-1"])
    drawn = lazy.samples(2)
    assert isinstance(drawn, da.Array)
    np.testing.assert_allclose(drawn[1], restored(prior).samples(2)[1], atol=0.5)


def test_doubtful_regions_are_flagged():
    _, labels, data = spots()
    labels, data = labels.copy(), np.minimum(data, 1023)
    data[12, 12], labels[:3, 50:60] = np.nan, 500
    table = deconvolve(data, prior="sharp").measure(labels)
    assert table["label"][table["masked"]].tolist() == [1]
    assert table["label"][table["cut"]].tolist() == [500]
    is_clipped = ndimage.maximum(np.nan_to_num(data), labels, table["label"]) == 1023
    assert is_clipped.any() and (table["saturated"] == is_clipped).all()
    assert not table["crowded"].any()
    assert np.isfinite([table[name] for name in ("sum", "sum_std", "net", "net_std")]).all()


def test_an_unchanged_image_is_measured_as_it_is():
    data = np.random.default_rng(0).normal(100, 3, spots()[1].shape)
    result = deconvolve(data)
    table = result.measure(spots()[1])
    np.testing.assert_allclose(table["sum"], ndimage.sum_labels(data, spots()[1], table["label"]))
    np.testing.assert_allclose(table["sum_std"], 3 * np.sqrt(table["area"]), rtol=0.15)
    assert (result.samples(2) - data).std() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda labels: labels > 0, TypeError, "skimage.measure.label"),
        (lambda labels: labels / 2, TypeError, "astype"),
        (lambda labels: "labels.tif", TypeError, "Give an array"),
        (lambda labels: labels.T, ValueError, r"shape of one frame, \(160, 176\)"),
        (lambda labels: labels[None], ValueError, "shape of one frame"),
        (lambda labels: labels.astype(int) - 1, ValueError, "0 for the background"),
    ],
)
def test_wrong_labels_are_refused(change, error, words):
    with pytest.raises(error, match=words):
        restored("smooth").measure(change(spots()[1]))


def test_data_that_changed_since_are_noticed():
    _, labels, data = spots()
    result = deconvolve(buffer := data.copy())
    copy = pickle.loads(pickle.dumps(result))
    buffer[:] = spots(1)[2]
    with pytest.raises(ValueError, match="changed since it was restored"):
        result.measure(labels)
    np.testing.assert_array_equal(
        copy.measure(labels)["net"], restored("smooth").measure(labels)["net"]
    )


@both_priors
def test_samples_fit_the_data_and_scatter_as_sums_do(prior):
    (truth, data), result = cells(), reference(prior)
    drawn = result.samples(8)
    assert drawn.shape == (8, *data.shape) and drawn.dtype == np.float32
    assert prior == "smooth" or drawn.min() >= 0
    misfits = [
        rms(ndimage.gaussian_filter(x, 1.8)[8:-8, 8:-8] - data[8:-8, 8:-8])
        for x in (result.image, *drawn)
    ]
    assert max(misfits[1:]) < 1.6 * misfits[0]
    sums, true, mean = (
        x.reshape(-1, 8, 16, 8, 16).sum(axis=(2, 4)) for x in (drawn, truth, result.image)
    )
    assert 0.33 < rms(sums.std(axis=0, ddof=1)) / rms(mean - true) < 1.5
    np.testing.assert_array_equal(result.samples(1)[0], drawn[0])
    assert not np.array_equal(result.samples(1, rng=1)[0], drawn[0])


@pytest.mark.parametrize(("count", "words"), [(0, "1 or more"), (2.5, "whole"), (10**9, "memory")])
def test_a_wrong_number_of_samples_is_refused(count, words):
    with pytest.raises((ValueError, TypeError), match=words):
        restored("smooth").samples(count)
