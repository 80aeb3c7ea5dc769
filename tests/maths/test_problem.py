"""The sharp problem and its solver, against dense matrices."""

from itertools import islice

import numpy as np
import pytest
from matrices import dense, learned_prior, lopsided_kernel, uniform
from scenes import cells, circulant, gaussian, rms
from scipy import optimize

from napari_myopic import deconvolve, samples
from napari_myopic.model.frequencies import transfer_of
from napari_myopic.restore import tuning
from napari_myopic.restore.filters import CELL, cell_means
from napari_myopic.restore.problem import fista
from napari_myopic.restore.problem.regulariser import Regulariser, Setting
from napari_myopic.restore.problem.stationary import Penalty
from napari_myopic.restore.sharp.posing import Imaging, Observation, SceneGrid

shapes = pytest.mark.parametrize("shape", [(1, 9, 12), (5, 6, 7)])


def dense_prior(prior):
    """The matrix P of the penalty x' P x, from its definition."""
    shape, penalty, weight = prior.weight.shape, prior.penalty, prior.weight.ravel()
    pixels = np.eye(weight.size).reshape(*shape, -1)

    def moved(*shift):
        return np.roll(pixels, np.negative(shift), (0, 1, 2)).reshape(weight.size, -1)

    total = penalty.identity * np.diag(weight)
    for share, shift in zip((penalty.axial, 1, 1), np.eye(3, dtype=int), strict=True):
        step = moved(*shift) - moved(0, 0, 0)
        between = (weight + moved(*shift) @ weight) / 2
        total += penalty.gradient * share * step.T @ np.diag(between) @ step
    p, q = moved(0, 1, 1) - moved(0, 0, 0), moved(0, 1, 0) - moved(0, 0, 1)
    cells = prior.tensor.repeat(2, 2).repeat(2, 3)[..., : shape[1], : shape[2]]
    pp, qq, pq = (np.diag(part.ravel()) for part in cells)
    return total + p.T @ pp @ p + q.T @ qq @ q + p.T @ pq @ q + q.T @ pq @ p


def problem_and_system(shape):
    """A problem with a rim and a mask, and the M and t for which J(x) = |M x - t|^2 / 2."""
    rng = np.random.default_rng(0)
    kernel, prior = lopsided_kernel(rng, shape), learned_prior(rng, shape)
    planes = slice(1, 4) if shape[0] > 1 else slice(0, 1)
    grid = SceneGrid(shape, (planes, slice(1, shape[1] - 1), slice(2, shape[2])))
    imaging, framed = (
        Imaging.on(grid, [transfer_of(kernel, shape)], np.ones((1, shape[0])), 0.3),
        np.empty(shape)[grid.frame].shape,
    )
    seen = Observation(
        uniform(rng, framed, -2, 4), 0, uniform(rng, framed), rng.random(framed) < 0.1
    )

    weight, data = np.zeros((2, *shape))
    weight[grid.frame] = np.where(seen.unknown, tuning.FILLED_WEIGHT, 1) / seen.variance
    data[grid.frame], w = seen.light, weight.ravel()
    side, share = imaging.high_pass.sigma**2 / 2, imaging.high_pass.coarse_share
    taps = np.array([side, 1 - 2 * side, side])
    smooth = circulant(np.outer(taps, taps)[None], shape)
    mean = np.diag((smooth @ w + 1e-20) ** -0.5) @ smooth @ np.diag(w)
    values, vectors = np.linalg.eigh(np.diag(w) - (1 - share) * mean.T @ mean)
    assert share < 0.5 and values.min() > -1e-9
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    system = np.vstack([root @ circulant(kernel, shape), np.linalg.cholesky(dense_prior(prior)).T])
    return imaging.posed(seen, prior), system, np.pad(root @ data.ravel(), (0, data.size))


@shapes
def test_the_objective_and_its_derivatives(shape):
    problem, system, target = problem_and_system(shape)
    scene = uniform(np.random.default_rng(1), shape)
    residual = system @ scene.ravel() - target
    assert problem.objective(scene) == pytest.approx(residual @ residual / 2, rel=1e-5)
    np.testing.assert_allclose(problem.gradient(scene).ravel(), system.T @ residual, atol=1e-4)
    hessian = system.T @ system
    np.testing.assert_allclose(dense(problem.hessian_product, shape), hessian, atol=1e-5)
    # Momentum diverges from 4/3 on.
    root = np.sqrt(problem.preconditioner(scene).ravel())
    assert tuning.STEP * np.linalg.eigvalsh(hessian / np.outer(root, root)).max() < 4 / 3


@shapes
def test_the_solver_finds_the_constrained_minimum(shape, monkeypatch):
    problem, system, target = problem_and_system(shape)
    prior = problem.regulariser
    monkeypatch.setattr(prior, "reweight", lambda _: None)
    start = fista.State.at_rest(uniform(np.random.default_rng(1), shape))
    *_, scene = islice(fista.iterates(problem, start), 1500)
    exact = optimize.nnls(system, target)[0]
    assert (exact == 0).any() and prior.tensor.max() > 0.05 * prior.weight.mean()
    np.testing.assert_allclose(scene.ravel(), exact, atol=2e-3)


@pytest.mark.parametrize("scene", [(), ((12, 36, 36), (1.8, 1.4, 1.4), 4000)], ids=["2-D", "3-D"])
def test_the_shipped_loop_settles_with_its_reweighting(scene, monkeypatch):
    (truth, data), images = cells(*scene), []
    shipped = deconvolve(data, prior="sharp")
    for count in (200, 400):
        monkeypatch.setattr(tuning, "ITERATIONS", {data.ndim: (count, count)})
        images.append(deconvolve(data, fit=shipped.fit, prior="sharp").image)
    error = rms(images[1] - truth)
    assert rms(images[0] - images[1]) < 0.05 * error
    assert rms(shipped.image - images[1]) < 0.5 * error


def test_a_smooth_scene_has_the_same_penalty_on_cells():
    z, y, x = np.indices((8, 96, 96)) * np.pi / np.reshape([4, 24, 16], (3, 1, 1, 1))
    scene = (30 * (4 + np.sin(z) + np.sin(y) + np.sin(x))).astype(np.float32)
    penalty, values = Penalty(1e-3, 0.5, 0.05, 0.1, 0.3), []
    for own, image in ((penalty, scene), (penalty.on_cells(), cell_means(scene, CELL))):
        prior = Regulariser(own, image.shape, Setting())
        prior.reweight(image)
        values.append(prior.value(image))
    assert values[1] == pytest.approx(values[0], rel=0.05)


def test_iterations_on_cells_do_most_of_the_work_of_those_on_pixels(monkeypatch):
    rng = np.random.default_rng(0)
    scene, kernel = samples.filaments(rng, (22, 81, 95), 25), gaussian((1.5, 1.6, 1.6))
    truth, data = samples.photograph(scene, kernel, 1000, rng)
    shipped, errors = deconvolve(data, kernel, prior="sharp", axes="ZYX"), []
    coarse, fine = tuning.COARSE_ITERATIONS[0], tuning.ITERATIONS[3][0]
    monkeypatch.setattr(tuning, "COARSE_ITERATIONS", (0, 0))
    for count in (fine, coarse + fine):
        monkeypatch.setattr(tuning, "ITERATIONS", {3: (count, count)})
        image = deconvolve(data, fit=shipped.fit, prior="sharp", axes="ZYX").image
        errors.append(rms(image - truth))
    without, on_pixels = errors
    assert without - rms(shipped.image - truth) > 2 / 3 * (without - on_pixels) > 0


def test_the_momentum_does_not_hang_on_a_rounding_error():
    problem, *_ = problem_and_system(shape := (5, 8, 10))
    scene, ends = uniform(np.random.default_rng(1), shape), []
    for error in (-1e-5, 1e-5):
        state = fista.State(scene.copy(), scene + np.float32(error))
        ends.append([*islice(fista.iterates(problem, state), 5)][-1])
    assert abs(ends[0] - scene).max() > 0.5 and abs(ends[0] - ends[1]).max() < 1e-2


def test_the_regularisers_diagonal_bounds_it_along_any_line():
    y, x = np.indices((12, 12))
    for ramp in (y, x, y + x):
        prior = Regulariser(Penalty(0, 1, 0, 0.2, 0.3), (1, 12, 12), Setting(is_even=True))
        prior.reweight((100 * np.sin(np.pi * ramp / 6))[None].astype(np.float32))
        prior.add_curvature(diagonal := np.zeros_like(prior.weight))
        root = np.sqrt(diagonal.ravel())
        assert np.linalg.eigvalsh(dense_prior(prior) / np.outer(root, root)).max() <= 1.0001


def test_the_priors_gradient_is_the_same_however_the_rows_are_shared_out():
    rng, shape = np.random.default_rng(0), (5, 171, 180)
    prior, image = learned_prior(rng, shape), uniform(rng, shape)
    gradient, moved = np.zeros((2, *shape), np.float32)
    prior.add_gradient(gradient, image)
    prior.weight, prior.tensor = np.roll(prior.weight, 1, 0), np.roll(prior.tensor, 1, 1)
    prior.add_gradient(moved, np.roll(image, 1, 0))
    np.testing.assert_allclose(moved, np.roll(gradient, 1, 0), atol=1e-5)


def test_the_tensor_penalises_change_along_a_line_and_not_across():
    y, x = np.indices((64, 64))
    across, along = (0.6 * (y - 32) + 0.8 * (x - 32)), (0.8 * (y - 32) - 0.6 * (x - 32))
    prior = Regulariser(Penalty(0, 1, 0, 0.2, 0.3), (1, 64, 64), Setting())
    prior.weight[:] = 1
    prior._estimate_tensor((100 * np.exp(-(across**2) / 8))[None].astype(np.float32))
    pp, qq, pq = prior.tensor[:, 0, 16, 16]

    def cost(ramp):
        p, q = ramp[1, 1] - ramp[0, 0], ramp[1, 0] - ramp[0, 1]
        return pp * p * p + qq * q * q + 2 * pq * p * q

    assert cost(along) > 10 > 100 * cost(across)
