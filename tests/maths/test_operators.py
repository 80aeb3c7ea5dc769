"""Every operator equals its dense matrix, and its adjoint that matrix's transpose."""

import numpy as np
import pytest
from matrices import dense, lopsided_kernel, uniform
from scenes import circulant, gaussian, rms
from scipy import ndimage, signal, stats

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.camera import Camera
from napari_myopic.model.frequencies import transfer_of
from napari_myopic.model.operators import Convolution, Cropped, Operator
from napari_myopic.model.psf.base import Field
from napari_myopic.restore.blur import with_soft_edge
from napari_myopic.restore.filters import gaussian_filter
from napari_myopic.restore.forward import ForwardBlur
from napari_myopic.restore.problem.band_limited import BandLimitedConvolution
from napari_myopic.restore.problem.lateral import doubled, halved

WIDE = gaussian((0.5, 2.2, 2.6), centre=(0, 0.4, -0.3))


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_a_convolution_is_its_matrix(shape):
    kernel = np.random.default_rng(0).random((3,) * len(shape))
    frame = tuple(slice(1, side - 2) for side in shape)
    blur = Cropped(Convolution(transfer_of(kernel, shape)), shape, frame)
    rows = circulant(kernel, shape).reshape(*shape, -1)[frame]
    matrix = rows.reshape(-1, rows.shape[-1])
    np.testing.assert_allclose(dense(blur.forward, shape), matrix, atol=1e-5)
    np.testing.assert_allclose(dense(blur.adjoint, rows.shape[:-1]), matrix.T, atol=1e-5)


def forward_blur(kernel, left_in):
    grid = Field(kernel.shape, (1, 1, 1), calibrated=False)
    fit = ChannelFit(grid, kernel, Camera(0, 0, 1, 0), 1, 1, chains=None, unchanged=True)
    return ForwardBlur(fit, (0, 0, 0), [kernel], left_in, False, False)


def test_a_scene_is_mirrored_beyond_its_frame():
    rng = np.random.default_rng(0)
    kernel, scene = rng.random((1, 5, 3)), uniform(rng, (1, 9, 12))
    blur = forward_blur(kernel, np.zeros(3))
    np.testing.assert_allclose(blur.forward(scene), ndimage.convolve(scene, kernel), rtol=1e-5)


def test_the_blur_that_is_left_in_is_not_applied_twice():
    point = np.zeros((1, 33, 33), np.float32)
    point[0, 16, 16] = 1
    kernel, left_in = ndimage.gaussian_filter(point, (0, 2, 2)), np.array([0, 0.8, 0.8])
    blur = forward_blur(kernel, left_in)
    predicted = blur.forward(ndimage.gaussian_filter(point, left_in))
    np.testing.assert_allclose(predicted, kernel, atol=0.01 * kernel.max())


def band_limited(kernel, shape, planes, period=None):
    otf = transfer_of(kernel, (period or shape[0], *shape[1:]))
    return BandLimitedConvolution(
        [otf], np.ones((1, shape[0])), shape, planes, abs(otf).max(axis=0) > 0.01
    )


@pytest.mark.parametrize(
    ("shape", "is_wide"),
    [((1, 9, 12), False), ((5, 6, 7), False), ((1, 20, 24), True), ((4, 16, 20), True)],
)
def test_a_band_limited_convolution_is_its_matrix(shape, is_wide):
    kernel = WIDE if is_wide else lopsided_kernel(np.random.default_rng(0), shape)
    planes = slice(1, 3) if shape[0] > 1 else slice(0, 1)
    operator = band_limited(kernel, shape, planes)
    rows = circulant(kernel, shape).reshape(*shape, -1)[planes, :: 1 + is_wide, :: 1 + is_wide]
    matrix, found = rows.reshape(-1, rows.shape[-1]), dense(operator.forward, shape)
    # A wide blur's faintest frequencies are skipped.
    assert rms(found - matrix) < (0.02 if is_wide else 1e-5) * rms(matrix)
    np.testing.assert_allclose(dense(operator.adjoint, rows.shape[:-1]), found.T, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 48, 60), (5, 50, 42), (5, 31, 33)])
def test_the_fused_path_is_the_plain_one_and_changes_no_argument(shape):
    rng = np.random.default_rng(0)
    operator = band_limited(WIDE, shape, slice(shape[0] // 4, shape[0]), 2 * shape[0] - 1)
    scene = uniform(rng, shape)
    weight = uniform(rng, operator.forward(scene).shape)
    scene.flags.writeable = False

    def change(some, planes):
        return weight[some] * (planes - 1)

    plain = Operator.adjoint_of_changed(operator, scene, change)
    np.testing.assert_allclose(operator.adjoint_of_changed(scene, change), plain, atol=1e-6)


def test_a_blur_that_changes_with_depth_is_its_matrix():
    rng, shape, planes = np.random.default_rng(0), (6, 6, 7), slice(1, 5)
    kernels = [lopsided_kernel(rng, shape) for _ in range(3)]
    shares = np.array([np.interp(range(6), (0, 2.5, 5), one) for one in np.eye(3)], np.float32)
    otfs = [transfer_of(kernel, shape) for kernel in kernels]
    operator = BandLimitedConvolution(otfs, shares, shape, planes, np.ones((6, 4), bool))
    # Each column, which is the image of one point, mixes the PSFs of that point's plane.
    matrix = sum(circulant(k, shape) * s.repeat(42) for k, s in zip(kernels, shares, strict=True))
    matrix = matrix[42 : 5 * 42]
    np.testing.assert_allclose(dense(operator.forward, shape), matrix, atol=1e-6)
    np.testing.assert_allclose(dense(operator.adjoint, (4, 6, 7)), matrix.T, atol=1e-6)


def test_no_light_wraps_around_along_z():
    rng, shape = np.random.default_rng(0), (8, 16, 16)
    kernel, scene = rng.random((11, 1, 1)), uniform(rng, shape)
    kernel /= kernel.sum()
    blur = band_limited(kernel, shape, slice(1, 7), period=12)
    np.testing.assert_allclose(blur.forward(scene), signal.convolve(scene, kernel)[6:12], atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 4, 6), (2, 300, 226)])
def test_halving_is_a_binomial_filter_and_doubling_its_adjoint(shape):
    rng, taps = np.random.default_rng(0), stats.binom.pmf(range(9), 8, 0.5)
    fine, kernel = uniform(rng, shape), np.outer(taps, taps)[None]
    expected = ndimage.convolve(fine, kernel, mode="wrap")[:, ::2, ::2]
    np.testing.assert_allclose(halved(fine), expected, rtol=1e-5)
    spread = np.zeros_like(fine)
    spread[:, ::2, ::2] = coarse = uniform(rng, expected.shape)
    expected = ndimage.convolve(spread, kernel, mode="wrap")
    np.testing.assert_allclose(doubled(coarse), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "kernel", "least_step"),
    [
        ((1, 48, 60), WIDE, 2),
        ((5, 50, 42), WIDE, 2),
        ((1, 540, 512), WIDE, 2.1),
        ((3, 271, 300), gaussian((0.5, 1.3, 2.6), centre=(0, 0.4, -0.3)), 1.1),
    ],
)
def test_a_wide_blur_on_fewer_pixels_gives_the_same_image_and_gradient(shape, kernel, least_step):
    scene, data = uniform(np.random.default_rng(0), (2, *shape)) ** 6
    blur = band_limited(kernel, shape, slice(0, shape[0]))
    blurred, image = ndimage.convolve(scene, kernel, mode="wrap"), blur.forward(scene)
    assert min(blur.steps) >= least_step
    assert rms(blur.at_every_pixel(image) - blurred) < 0.02 * blurred.std()
    assert rms(blur.interpolated(blurred) - image) < 0.2 * blurred.std()

    gradient = np.prod(blur.steps) * blur.adjoint(image - blur.resampled(data))
    expected = ndimage.correlate(blurred - data, kernel, mode="wrap")
    assert rms(gradient - expected) < 0.03 * expected.std()
    fused = blur.adjoint_of_changed(scene, lambda _, planes: planes)
    np.testing.assert_allclose(fused, blur.adjoint(image), atol=1e-6)


def test_skipping_the_faint_frequencies_of_defocused_slices_changes_little():
    shape, (z, y, x) = (21, 80, 80), np.ogrid[-10:11, -39:40, -39:40]
    variance = 0.5 + z**2
    kernel = np.exp(-(y**2 + x**2) / (2 * variance)) / variance
    otf, scene = transfer_of(kernel / kernel.sum(), shape), uniform(np.random.default_rng(0), shape)
    arguments = [otf], np.ones((1, 21)), shape, slice(0, 21), np.ones(otf.shape[1:], bool)
    exact, fast = (BandLimitedConvolution(*arguments, n).forward(scene) for n in (0, 1e-4))
    assert 0 < rms(fast - exact) < 0.003 * exact.std()


def test_a_soft_edge_keeps_the_core_and_each_planes_light():
    core = gaussian((1, 2, 2), (5, 40, 40))
    kernel = core + np.linspace(0.5, 1, 11)[:, None, None] / core.size
    soft = with_soft_edge(kernel)
    np.testing.assert_allclose(soft.sum(axis=(1, 2)), kernel.sum(axis=(1, 2)), rtol=1e-5)
    assert abs(soft - kernel).max() < 0.01 * kernel.max()
    assert soft.min() >= 0 and soft[:, 0].max() < 0.05 * kernel.min()


@pytest.mark.parametrize("mode", ["wrap", "reflect"])
@pytest.mark.parametrize("sigmas", [(0, 3.0, 1.5), (1.0, 1.0, 12.0)])
def test_the_gaussian_filter_is_scipys(sigmas, mode):
    volume = uniform(np.random.default_rng(0), (7, 150, 131))
    expected = ndimage.gaussian_filter(volume, sigmas, mode=mode)
    assert (
        rms(gaussian_filter(volume, np.array(sigmas), wraps=mode == "wrap") - expected)
        < 0.02 * expected.std()
    )


def test_a_narrow_gaussian_filter_has_the_stated_variance():
    point = np.pad(np.ones((1, 1, 1), np.float32), 3)
    spread = gaussian_filter(point, np.array([0.2, 0.4, 0.7]))
    variances = [(spread * (index - 3) ** 2).sum() for index in np.indices(point.shape)]
    np.testing.assert_allclose(variances, [0.04, 0.16, 0.49], rtol=1e-5)
