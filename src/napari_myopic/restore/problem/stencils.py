"""The regulariser as compiled loops: its matrix P, and the estimates of its weight and tensor.

They are fused, so that each array is read once.

Arrays are (z, y, x) and periodic, which joins only the unseen rim to itself. `terms` are
`Penalty.terms`. A `tensor` holds, for each cell of 2 x 2 pixels, a symmetric matrix (pp, qq, pq)
over the two diagonal differences p and q.
"""

import numpy as np
from numpy import float32

from napari_myopic.restore.filters import repeat_twice
from napari_myopic.runtime.compiling import Volume, compiled

_HALF, _ONE, _TWO, _FOUR = (np.float32(n) for n in (0.5, 1, 2, 4))


@compiled
def wrap_ends(line: np.ndarray, out: np.ndarray) -> None:
    """`line`, between its last entry and its first."""
    for x in range(len(line)):
        out[x + 1] = line[x]
    out[0], out[len(line) + 1] = line[-1], line[0]


@compiled
def _tensor_product(here: np.ndarray, down: np.ndarray, matrix: Volume, out: Volume) -> None:
    """The matrix times (p, q) at the corners between two wrapped rows, from `out[:, 1]` on."""
    width = len(here) - 2
    for x in range(width):
        p, q = down[x + 2] - here[x + 1], down[x + 1] - here[x + 2]
        out[0, x + 1] = matrix[0, x] * p + matrix[2, x] * q
        out[1, x + 1] = matrix[1, x] * q + matrix[2, x] * p
    out[0, 0], out[1, 0] = out[0, width], out[1, width]


@compiled
def add_product(
    first: int,
    last: int,
    product: Volume,
    scene: Volume,
    weight: Volume,
    tensor: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Add P `scene` to `product`."""
    planes, height, width = scene.shape
    identity, gradient, axial = terms[0], _HALF * terms[1], terms[2]
    # Each row hands its work on to the next, in buffers that take turns.
    lines, fluxes = np.empty((2, width + 2), np.float32), np.empty((2, 2, width + 2), np.float32)
    matrix, weights = np.empty((3, width + 2), np.float32), np.empty(width + 2, np.float32)
    for row in range(first, last):
        z, y, now, other = row // height, row % height, row % 2, 1 - row % 2
        next_z, next_y = (z + 1) % planes, (y + 1) % height
        last_z, last_y = (z or planes) - 1, (y or height) - 1
        if row == first or y == 0:
            wrap_ends(scene[z, last_y], lines[other])
            wrap_ends(scene[z, y], lines[now])
            for index in range(3):
                repeat_twice(tensor[index, z, last_y // 2], matrix[index])
            _tensor_product(lines[other], lines[now], matrix, fluxes[other])
        for index in range(3 if y % 2 == 0 else 0):
            repeat_twice(tensor[index, z, y // 2], matrix[index])
        wrap_ends(scene[z, next_y], lines[other])
        _tensor_product(lines[now], lines[other], matrix, fluxes[now])
        wrap_ends(weight[z, y], weights)
        for x in range(width):
            here, w = lines[now, x + 1], weights[x + 1]
            left = (w + weights[x]) * (here - lines[now, x])
            right = (w + weights[x + 2]) * (here - lines[now, x + 2])
            up = (w + weight[z, last_y, x]) * (here - scene[z, last_y, x])
            down = (w + weight[z, next_y, x]) * (here - scene[z, next_y, x])
            above = (w + weight[last_z, y, x]) * (here - scene[last_z, y, x])
            below = (w + weight[next_z, y, x]) * (here - scene[next_z, y, x])
            steps = left + right + up + down + axial * (above + below)
            along_p = fluxes[other, 0, x] - fluxes[now, 0, x + 1]
            along_q = fluxes[other, 1, x + 1] - fluxes[now, 1, x]
            product[z, y, x] += identity * w * here + gradient * steps + along_p + along_q


@compiled
def add_bound(
    first: int, last: int, total: Volume, weight: Volume, tensor: np.ndarray, terms: np.ndarray
) -> None:
    """Add the sum of the absolute values in each row of P."""
    planes, height, width = weight.shape
    axial = terms[2]
    most = _TWO * (_FOUR + _TWO * axial)
    largest = terms[1] * most
    spare = np.empty((3, width + 3), np.float32)
    line, left, right = spare[0], spare[1], spare[2]
    for row in range(first, last):
        z, y = row // height, row % height
        out = total[z, y]
        up, down = weight[z, y - 1], weight[z, (y + 1) % height]
        above, below = weight[z - 1, y], weight[(z + 1) % planes, y]
        wrap_ends(weight[z, y], line)
        # A pixel ends p at its lower right and upper left corners, and q at the other two.
        lower, upper = tensor[:, z, y // 2], tensor[:, z, (y - 1) % height // 2]
        for x in range(lower.shape[1]):
            crossed = abs(lower[2, x]) + abs(upper[2, x])
            left[2 * x + 1] = left[2 * x + 2] = lower[1, x] + upper[0, x] + crossed
            right[2 * x] = right[2 * x + 1] = lower[0, x] + upper[1, x] + crossed
        left[0] = left[width]
        for x in range(width):
            around = line[x] + line[x + 2] + up[x] + down[x] + axial * (above[x] + below[x])
            nearby = _HALF * line[x + 1] + around / most
            out[x] += terms[0] * line[x + 1] + largest * nearby + _TWO * (left[x] + right[x])


@compiled
def gradient_energy(first: int, last: int, out: Volume, scene: Volume, terms: np.ndarray) -> None:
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
    nearby: Volume,
    own: Volume,
    scene: Volume,
    contrast: Volume,
    measured: float32,
    least: float32,
    factor: float32,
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
    first: int, last: int, pp: Volume, qq: Volume, pq: Volume, scene: Volume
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
    pp: Volume,
    qq: Volume,
    pq: Volume,
    weight: Volume,
    factor: float32,
    unevenness: float32,
    unresolved: float32,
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
