"""The regulariser's matrix P as compiled loops, fused so that each array is read once.

Arrays are (z, y, x) and periodic, which joins only the unseen rim to itself. `terms` are
`Penalty.terms`. A `tensor` holds, for each cell of 2 x 2 pixels, a symmetric matrix (pp, qq, pq)
over the two diagonal differences p and q.
"""

import numpy as np

from napari_myopic.restore.maps.cells import repeat_twice
from napari_myopic.runtime.threads import compiled

_HALF, _TWO, _FOUR = (np.float32(n) for n in (0.5, 2, 4))


@compiled
def wrap_ends(line: np.ndarray, out: np.ndarray) -> None:
    """`line`, between its last entry and its first."""
    for x in range(len(line)):
        out[x + 1] = line[x]
    out[0], out[len(line) + 1] = line[-1], line[0]


@compiled
def _tensor_product(
    scene: np.ndarray, tensor: np.ndarray, z: int, y: int, spare: np.ndarray, out: np.ndarray
) -> None:
    """The matrix times (p, q) at the corners between rows y and y + 1, from `out[:, 1]` on."""
    _, height, width = scene.shape
    here, down, pp, qq, pq = spare[0], spare[1], spare[2], spare[3], spare[4]
    wrap_ends(scene[z, y], here)
    wrap_ends(scene[z, (y + 1) % height], down)
    for index in range(3):
        repeat_twice(tensor[index, z, y // 2], spare[2 + index])
    on_p, on_q = out[0], out[1]
    for x in range(width):
        p, q = down[x + 2] - here[x + 1], down[x + 1] - here[x + 2]
        on_p[x + 1] = pp[x] * p + pq[x] * q
        on_q[x + 1] = qq[x] * q + pq[x] * p
    on_p[0], on_q[0] = on_p[width], on_q[width]


@compiled
def add_product(
    first: int,
    last: int,
    product: np.ndarray,
    scene: np.ndarray,
    weight: np.ndarray,
    tensor: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Add P `scene` to `product`."""
    planes, height, width = scene.shape
    identity, gradient, axial = terms[0], _HALF * terms[1], terms[2]
    spare, fluxes = np.empty((5, width + 2), np.float32), np.empty((2, 2, width + 2), np.float32)
    line, other = spare[0], spare[1]
    for row in range(first, last):
        z, y = row // height, row % height
        next_z, next_y, total = (z + 1) % planes, (y + 1) % height, product[z, y]
        last_z, last_y = (z or planes) - 1, (y or height) - 1
        # Each row hands its work on to the next, in buffers that take turns.
        if row == first or y == 0:
            _tensor_product(scene, tensor, z, last_y, spare, fluxes[(row + 1) % 2])
        _tensor_product(scene, tensor, z, y, spare, fluxes[row % 2])
        p, q = fluxes[row % 2, 0], fluxes[row % 2, 1]
        last_p, last_q = fluxes[(row + 1) % 2, 0], fluxes[(row + 1) % 2, 1]
        wrap_ends(scene[z, y], line)
        wrap_ends(weight[z, y], other)
        for x in range(width):
            here, w = line[x + 1], other[x + 1]
            steps = (w + other[x]) * (here - line[x]) + (w + other[x + 2]) * (here - line[x + 2])
            diagonals = last_p[x] - p[x + 1] + last_q[x + 1] - q[x]
            total[x] += identity * w * here + gradient * steps + diagonals
        for x in range(width):
            here, w = line[x + 1], other[x + 1]
            up = (w + weight[z, last_y, x]) * (here - scene[z, last_y, x])
            down = (w + weight[z, next_y, x]) * (here - scene[z, next_y, x])
            above = (w + weight[last_z, y, x]) * (here - scene[last_z, y, x])
            below = (w + weight[next_z, y, x]) * (here - scene[next_z, y, x])
            total[x] += gradient * (up + down + axial * (above + below))


@compiled
def add_bound(
    first: int,
    last: int,
    total: np.ndarray,
    weight: np.ndarray,
    tensor: np.ndarray,
    terms: np.ndarray,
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
