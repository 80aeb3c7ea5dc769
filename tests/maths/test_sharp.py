"""The sharp prior: its solver against a dense one, and what it must preserve."""

import numpy as np
import pytest
from scenes import cells, circulant, gain_db, gaussian, observed, reference, rms, said
from scipy import optimize
from skimage.restoration import richardson_lucy

from napari_myopic import deconvolve, samples
from napari_myopic.model.frequencies import transfer_of
from napari_myopic.restore import sharp
from napari_myopic.restore.admm import Penalty, Solver


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_the_solver_finds_the_constrained_minimum(shape):
    rng, ndim = np.random.default_rng(0), len(shape)
    kernel = rng.random((3,) * ndim)
    kernel /= kernel.sum()
    data, weight, scale = (
        a.astype(np.float32) for a in (rng.normal(1, 3, shape), *rng.uniform(0.2, 2, (2, *shape)))
    )
    weight[0] = 0
    penalty = Penalty(0.05, 0.1, 0.02, 0.4 * (ndim == 3))
    solver = Solver(data.copy(), data.copy(), weight.copy(), transfer_of(kernel, shape), penalty)
    solver.rescale(scale)
    for _ in range(1500):
        solver.step()

    identity = np.eye(data.size).reshape(*shape, -1)
    steps = [
        (np.roll(identity, -1, axis) - identity).reshape(data.size, -1) for axis in range(ndim)
    ]
    axial = [penalty.depth, 1, 1][-ndim:]
    laplacian = sum(w * step.T @ step for w, step in zip(axial, steps, strict=True))
    terms = [(penalty.level, np.eye(data.size)), (penalty.bend, laplacian)]
    terms += [(penalty.slope * w, step) for w, step in zip(axial, steps, strict=True)]
    root = np.sqrt(weight).reshape(-1, 1)
    rows = np.vstack(
        [
            root * circulant(kernel, shape),
            *(np.sqrt(a / scale).reshape(-1, 1) * m for a, m in terms),
        ]
    )
    target = np.pad(root[:, 0] * data.ravel(), (0, len(rows) - data.size))
    exact = optimize.nnls(rows, target)[0]
    assert (exact == 0).any()
    np.testing.assert_allclose(solver.image.ravel(), exact, atol=2e-3)


def spots(offset):
    rng, scene = np.random.default_rng(0), np.zeros((218, 218))
    places = [
        (y + rng.integers(-3, 4), x + rng.integers(-3, 4))
        for y in range(24, 200, 28)
        for x in range(24, 200, 28)
    ]
    fluxes = rng.permutation(np.geomspace(5e3, 5e4, len(places)))
    scene[tuple(np.transpose(places))] = fluxes
    return (*observed(scene, gaussian((2, 2)), rng, offset), np.subtract(places, 9), fluxes)


@pytest.mark.parametrize("offset", [0, 500])
def test_intensity_is_kept_and_spots_stay_proportional(offset):
    truth, data, places, fluxes = spots(offset)
    image = deconvolve(data, prior="sharp").image
    assert image.min() >= 0
    assert (image - offset).sum() == pytest.approx((data - offset).sum(), rel=0.01)
    sums = [(image[y - 6 : y + 7, x - 6 : x + 7] - offset).sum() for y, x in places]
    np.testing.assert_allclose(sums, fluxes, rtol=0.05)
    assert gain_db(image, data, truth) > 5


def test_it_beats_richardson_lucy_told_the_psf():
    truth, data = cells()
    padded = np.pad(np.maximum(data - 100, 0), 16, "symmetric")
    peers = [
        richardson_lucy(padded, gaussian((1.8, 1.8)), n, clip=False)[16:-16, 16:-16] + 100
        for n in (10, 30, 90)
    ]
    ours = deconvolve(data, gaussian((1.8, 1.8)), prior="sharp").image
    assert gain_db(ours, data, truth) > max(gain_db(peer, data, truth) for peer in peers)
    assert (reference("sharp").image - 100).sum() == pytest.approx((data - 100).sum(), rel=0.01)


def test_small_objects_are_not_shrunk_to_points():
    rng = np.random.default_rng(0)
    truth, data = observed(1e5 * samples.puncta(rng, (200, 200), 90), gaussian((1.9, 1.9)), rng)
    assert gain_db(deconvolve(data, prior="sharp").image, data, truth) > 6


def test_a_ramp_does_not_become_a_staircase():
    rng, ramp = np.random.default_rng(0), np.linspace(200, 2000, 146) * np.ones((146, 1))
    scene = ramp.copy()
    scene[:60] += cells((60, 146))[0] * 2
    truth, data = observed(scene, gaussian((2, 2)), rng)
    image = deconvolve(data, gaussian((2, 2)), prior="sharp").image
    slopes = np.diff(image[80:], axis=1)
    assert np.mean(abs(slopes) < 0.1 * np.diff(ramp).mean()) < 0.15
    assert rms((image - truth)[80:]) < rms((data - truth)[80:])


def test_a_darker_image_is_not_clipped_by_a_reused_fit():
    darker = cells()[1] - 60
    image = deconvolve(darker, fit=reference("sharp").fit, prior="sharp").image
    assert image.mean() == pytest.approx(darker.mean(), rel=0.01)


def test_stopping_short_of_convergence_is_reported(monkeypatch):
    monkeypatch.setattr(sharp, "MOST_STEPS", 6)
    assert said(deconvolve(cells()[1], prior="sharp"), "not quite settled")


def test_in_three_dimensions():
    truth, data = cells((20, 56, 56), (1.8, 1.4, 1.4), 4000)
    result = deconvolve(data, gaussian((1.8, 1.4, 1.4)), prior="sharp")
    assert result.image.min() >= 0
    assert gain_db(result.image, data, truth) > 4
