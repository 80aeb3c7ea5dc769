"""The element-wise half of an ADMM iteration, fused so that each array is read once.

Each split z = K x keeps one array, a = K x + u, from which z = prox(a) and u = a - z follow.
Arrays are (z, y, x) and periodic. `depth` is the weight of a step along z, 0 in 2-D.
"""

import numpy as np

from napari_myopic.model.threads import compiled

RELAXATION = np.float32(1.7)
_TWO, _FOUR = np.float32(2), np.float32(4)


@compiled
def update_data(
    first: int,
    last: int,
    state: np.ndarray,
    blurred: np.ndarray,
    data: np.ndarray,
    trust: np.ndarray,
) -> None:
    """The split z = H x. `trust` is w / (w + rho); `blurred` returns holding z - u."""
    height = state.shape[1]
    for row in range(first, last):
        z, y = row // height, row % height
        a, out, seen, pull = state[z, y], blurred[z, y], data[z, y], trust[z, y]
        for x in range(len(a)):
            new = a[x] + RELAXATION * (out[x] - a[x] - pull[x] * (seen[x] - a[x]))
            a[x] = new
            out[x] = new + _TWO * pull[x] * (seen[x] - new)


@compiled
def _shifted(line: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    width = len(line)
    for x in range(width - 1):
        left[x + 1] = line[x]
    for x in range(width - 1):
        right[x] = line[x + 1]
    left[0], right[width - 1] = line[width - 1], line[0]


@compiled
def update_prior(
    first: int, last: int, image: np.ndarray, states: np.ndarray, scale: np.ndarray,
    stiffness: np.ndarray, depth: np.float32,
) -> None:  # fmt: skip
    """The splits on x itself (kept non-negative), its Laplacian, and its steps along x, y and z.

    The prox of each shrinks by scale / (scale + stiffness), with `stiffness` = weight / rho.
    """
    planes, height, width = image.shape
    left, right = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(first, last):
        z, y = row // height, row % height
        here, up, down = image[z, y], image[z, y - 1], image[z, (y + 1) % height]
        above, below, s = image[z - 1, y], image[(z + 1) % planes, y], scale[z, y]
        _shifted(here, left, right)
        level, bend, along_x, along_y = (
            states[0, z, y],
            states[1, z, y],
            states[2, z, y],
            states[3, z, y],
        )
        on_level, on_slope = stiffness[0], stiffness[1]
        for x in range(width):
            level[x] += RELAXATION * (
                here[x] - max(level[x], np.float32(0)) * s[x] / (s[x] + on_level)
            )
        for x in range(width):
            curve = left[x] + right[x] + up[x] + down[x] - _FOUR * here[x]
            curve += depth * (above[x] + below[x] - _TWO * here[x])
            bend[x] += RELAXATION * (curve - bend[x] * s[x] / (s[x] + on_slope))
        for x in range(width):
            keep = s[x] / (s[x] + on_slope)
            along_x[x] += RELAXATION * (right[x] - here[x] - keep * along_x[x])
            along_y[x] += RELAXATION * (down[x] - here[x] - keep * along_y[x])
        if len(states) == 5:
            along_z = states[4, z, y]
            for x in range(width):
                along_z[x] += RELAXATION * (
                    below[x] - here[x] - along_z[x] * s[x] / (s[x] + on_slope)
                )


@compiled
def _reflected(
    state: np.ndarray, scale: np.ndarray, stiffness: np.float32, out: np.ndarray
) -> None:
    """z - u for a quadratic penalty."""
    for x in range(len(out)):
        out[x] = state[x] * (scale[x] - stiffness) / (scale[x] + stiffness)


@compiled
def gather_prior(
    first: int, last: int, out: np.ndarray, states: np.ndarray, scale: np.ndarray,
    stiffness: np.ndarray, rho: np.ndarray, depth: np.float32,
) -> None:  # fmt: skip
    """The sum of rho K^T (z - u) over the prior's splits. `rho` is by level, slope and bend."""
    planes, height, width = out.shape
    one, two, three, four, five = np.empty((5, width), np.float32)
    k, by_level, by_slope, by_bend = stiffness[1], rho[0], rho[1], rho[2]
    for row in range(first, last):
        z, y = row // height, row % height
        total, s, level, next_y = out[z, y], scale[z, y], states[0, z, y], (y + 1) % height
        on_level = stiffness[0]
        for x in range(width):
            kept = max(level[x], np.float32(0)) * s[x] / (s[x] + on_level)
            total[x] = by_level * (_TWO * kept - level[x])

        _reflected(states[2, z, y], s, k, one)
        _shifted(one, two, three)
        _reflected(states[3, z, y], s, k, three)
        _reflected(states[3, z, y - 1], scale[z, y - 1], k, four)
        for x in range(width):
            total[x] += by_slope * (two[x] - one[x] + four[x] - three[x])

        _reflected(states[1, z, y], s, k, one)
        _shifted(one, two, three)
        _reflected(states[1, z, y - 1], scale[z, y - 1], k, four)
        _reflected(states[1, z, next_y], scale[z, next_y], k, five)
        for x in range(width):
            total[x] += by_bend * (two[x] + three[x] + four[x] + five[x] - _FOUR * one[x])

        if len(states) == 5:
            next_z = (z + 1) % planes
            _reflected(states[1, z - 1, y], scale[z - 1, y], k, two)
            _reflected(states[1, next_z, y], scale[next_z, y], k, three)
            _reflected(states[4, z, y], s, k, four)
            _reflected(states[4, z - 1, y], scale[z - 1, y], k, five)
            for x in range(width):
                bent = two[x] + three[x] - _TWO * one[x]
                total[x] += depth * (by_bend * bent + by_slope * (five[x] - four[x]))


@compiled
def roughness(
    first: int, last: int, out: np.ndarray, states: np.ndarray, scale: np.ndarray,
    stiffness: np.ndarray, weights: np.ndarray, depth: np.float32,
) -> None:  # fmt: skip
    """The weighted squares of the slope's and the bend's z, into `out`."""
    _, height, width = out.shape
    k, on_slope, on_bend = stiffness[1], weights[1], weights[2]
    for row in range(first, last):
        z, y = row // height, row % height
        total, s = out[z, y], scale[z, y]
        bend, along_x, along_y, along_z = (
            states[1, z, y],
            states[2, z, y],
            states[3, z, y],
            states[-1, z, y],
        )
        for x in range(width):
            slope = along_x[x] ** 2 + along_y[x] ** 2 + depth * along_z[x] ** 2
            total[x] = (on_slope * slope + on_bend * bend[x] ** 2) * (s[x] / (s[x] + k)) ** 2


@compiled
def rescale(
    first: int,
    last: int,
    scale: np.ndarray,
    new: np.ndarray,
    states: np.ndarray,
    stiffness: np.ndarray,
) -> None:
    """Adopt the scale `new`, leaving each split's z where it is."""
    height = scale.shape[1]
    for row in range(first, last):
        z, y = row // height, row % height
        s, t = scale[z, y], new[z, y]
        for index in range(len(states)):
            state, k = states[index, z, y], stiffness[min(index, 1)]
            for x in range(len(s)):
                if index > 0 or state[x] > 0:
                    state[x] *= s[x] / (s[x] + k) * (t[x] + k) / t[x]
        s[:] = t


@compiled
def solve(
    first: int,
    last: int,
    prior: np.ndarray,
    data: np.ndarray,
    transfer: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """The x-update on the half spectrum: `prior` becomes x, and `data` becomes H x."""
    height = prior.shape[1]
    for row in range(first, last):
        z, y = row // height, row % height
        p, d, h, scale = prior[z, y], data[z, y], transfer[z, y], inverse[z, y]
        for x in range(len(p)):
            p[x] = (p[x] + np.conj(h[x]) * d[x]) * scale[x]
            d[x] = p[x] * h[x]


@compiled
def smooth_rows(
    first: int, last: int, out: np.ndarray, image: np.ndarray, taps: np.ndarray
) -> None:
    """A periodic, separable filter of five `taps` (axis, tap) along z, y and x."""
    planes, height, width = image.shape
    line = np.empty(width + 4, np.float32)
    inner = line[2:-2]
    for row in range(first, last):
        z, y = row // height, row % height
        inner[:] = 0
        for i in range(5):
            for j in range(5):
                weight = taps[0, i] * taps[1, j]
                if weight > 1e-4:
                    source = image[(z + i - 2) % planes, (y + j - 2) % height]
                    for x in range(width):
                        inner[x] += weight * source[x]
        line[0], line[1], line[-2], line[-1] = inner[-2], inner[-1], inner[0], inner[1]
        total, far, near, centre = out[z, y], taps[2, 0], taps[2, 1], taps[2, 2]
        for x in range(width):
            total[x] = far * (line[x] + line[x + 4]) + near * (line[x + 1] + line[x + 3])
            total[x] += centre * line[x + 2]
