"""Compiled loops that estimate the regulariser's weight and tensor. See `stencils` for shapes."""

import numpy as np

from napari_myopic.restore.maps.cells import repeat_twice
from napari_myopic.restore.problem.stencils import wrap_ends
from napari_myopic.runtime.threads import compiled

_HALF, _ONE, _TWO, _FOUR = (np.float32(n) for n in (0.5, 1, 2, 4))


@compiled
def gradient_energy(
    first: int, last: int, out: np.ndarray, scene: np.ndarray, terms: np.ndarray
) -> None:
    """a1 |grad x|^2 at each pixel, from the differences on both its sides."""
    planes, height, width = scene.shape
    gradient, axial, line = _HALF * terms[1], terms[2], np.empty(width + 2, np.float32)
    for row in range(first, last):
        z, y = row // height, row % height
        total, up, down = out[z, y], scene[z, y - 1], scene[z, (y + 1) % height]
        above, below = scene[z - 1, y], scene[(z + 1) % planes, y]
        wrap_ends(scene[z, y], line)
        for x in range(width):
            here = line[x + 1]
            a, b, c, d = here - line[x], here - line[x + 2], here - up[x], here - down[x]
            e, f = here - above[x], here - below[x]
            total[x] = gradient * (a * a + b * b + c * c + d * d + axial * (e * e + f * f))


@compiled
def to_weight(
    first: int,
    last: int,
    nearby: np.ndarray,
    own: np.ndarray,
    scene: np.ndarray,
    contrast: np.ndarray,
    measured: np.float32,
    least: np.float32,
    factor: np.float32,
) -> None:
    """In place of `nearby`: factor / (E(own)^(1/2) E(nearby)^(1/4)), where

        E(energy) = measured energy + contrast x^2 + least,

    and `contrast` is by cells.
    """
    _, height, width = scene.shape
    by_pixel, energy = np.empty(width + 1, np.float32), np.empty(width, np.float32)
    for row in range(first, last):
        z, y = row // height, row % height
        out, here = nearby[z, y], scene[z, y]
        for x in range(width):  # `own` may be `nearby`, and that would forbid SIMD below.
            energy[x] = own[z, y, x]
        repeat_twice(contrast[z, y // 2], by_pixel)
        for x in range(width):
            rest = by_pixel[x] * here[x] * here[x] + least
            root = np.sqrt(measured * out[x] + rest)
            out[x] = factor / (np.sqrt(measured * energy[x] + rest) * np.sqrt(root))


@compiled
def difference_products(
    first: int, last: int, pp: np.ndarray, qq: np.ndarray, pq: np.ndarray, scene: np.ndarray
) -> None:
    """The mean products of the diagonal differences in each cell."""
    (_, rows, cells), (_, height, width) = pp.shape, scene.shape
    here, down = np.empty(width + 2, np.float32), np.empty(width + 2, np.float32)
    sums = np.empty((3, 2 * cells), np.float32)
    a, b, c = sums[0], sums[1], sums[2]
    for row in range(first, last):
        z, cell = row // rows, row % rows
        sums[:] = 0
        for y in range(2 * cell, min(2 * cell + 2, height)):
            wrap_ends(scene[z, y], here)
            wrap_ends(scene[z, (y + 1) % height], down)
            for x in range(width):
                p, q = down[x + 2] - here[x + 1], down[x + 1] - here[x + 2]
                a[x] += p * p
                b[x] += q * q
                c[x] += p * q
        for source, target in ((a, pp[z, cell]), (b, qq[z, cell]), (c, pq[z, cell])):
            for x in range(cells):
                target[x] = (source[2 * x] + source[2 * x + 1]) / _FOUR


@compiled
def to_tensor(
    first: int,
    last: int,
    pp: np.ndarray,
    qq: np.ndarray,
    pq: np.ndarray,
    weight: np.ndarray,
    factor: np.float32,
    unevenness: np.float32,
    unresolved: np.float32,
) -> None:
    """In place, from the structure tensor S to T.

    With the eigenvalues l1 >= l2 of S / (trace S + unresolved / w), and the direction e of l2:

        T = factor w (l1 - l2)^2 / (1 - l1 + unevenness) e e'
    """
    (_, rows, cells), (_, height, width) = pp.shape, weight.shape
    scales, scale = np.empty(width + 1, np.float32), np.empty(cells, np.float32)
    for row in range(first, last):
        z, y = row // rows, row % rows
        a, b, c = pp[z, y], qq[z, y], pq[z, y]
        upper, lower = weight[z, 2 * y], weight[z, min(2 * y + 1, height - 1)]
        for x in range(width):
            scales[x] = _ONE / upper[x] + _ONE / lower[x]
        scales[width] = scales[width - 1]
        for x in range(cells):
            scale[x] = (scales[2 * x] + scales[2 * x + 1]) / _FOUR
        for x in range(cells):
            trace = a[x] + b[x] + unresolved * scale[x]
            u, v, w = a[x] / trace, b[x] / trace, c[x] / trace
            most = _HALF * (u + v + np.sqrt((u - v) * (u - v) + _FOUR * w * w))
            coherence = _TWO * most - u - v
            gain = factor * coherence / (scale[x] * (_ONE - most + unevenness))
            a[x], b[x], c[x] = gain * (most - u), gain * (most - v), -gain * w
