"""Preconditioned, projected FISTA inside iteratively reweighted least squares (IRLS).

From x = z = the start, repeat:

1. Every `REWEIGHT_EVERY` iterations, reweight the regulariser at x, and take the diagonal
   preconditioner D at z.
2. Step and project: x_new = max(z - `STEP` grad J(z) / D, 0).
3. Extrapolate: z = max(x_new + m (x_new - x), 0). Each pixel has its own `MOMENTUM` m, which falls
   once it has passed its minimum, and falls to 0 when the pixel has turned back.
4. Raise D where a pixel has turned back, by `DAMPING`. D is no strict bound, and is too low at a
   bright point, which would otherwise swing ever wider.

Steps 3 and 4 act by degrees, since a switch would let a rounding error change the result.

FISTA's own momentum starts at 0, and would take most of a run to build up.

FISTA: A. Beck and M. Teboulle, SIAM Journal on Imaging Sciences 2(1), 183 (2009).
Restarts: B. O'Donoghue and E. Candès, Foundations of Computational Mathematics 15, 715 (2015).
IRLS for edge-preserving priors: P. Charbonnier, L. Blanc-Féraud, G. Aubert and M. Barlaud, IEEE
Transactions on Image Processing 6(2), 298 (1997).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import float32

from napari_myopic.restore import tuning
from napari_myopic.restore.problem.data_term import DataCurvature, DataTerm
from napari_myopic.restore.problem.regulariser import Regulariser
from napari_myopic.runtime.compiling import Volume, compiled
from napari_myopic.runtime.threads import over_rows


@dataclass(frozen=True, eq=False)
class Problem:
    """The package's docstring gives its formula. Scenes are float32 (z, y, x) arrays. Between calls
    of `reweight`, J is quadratic."""

    data_term: DataTerm
    regulariser: Regulariser
    data_curvature: DataCurvature

    def objective(self, scene: np.ndarray) -> float:
        return self.data_term.value(scene) + self.regulariser.value(scene)

    def gradient(self, scene: np.ndarray, spare: np.ndarray | None = None) -> np.ndarray:
        gradient = self.data_term.gradient(scene, spare)
        self.regulariser.add_gradient(gradient, scene)
        return gradient

    def hessian_product(self, direction: np.ndarray) -> np.ndarray:
        """(A' Q A + P) v."""
        product = self.data_term.hessian_product(direction)
        self.regulariser.add_gradient(product, direction)
        return product

    def preconditioner(self, scene: np.ndarray) -> np.ndarray:
        """D: a diagonal that about bounds the Hessian, and does so most tightly along `scene`."""
        diagonal = self.data_curvature.at(scene)
        self.regulariser.add_curvature(diagonal)
        return diagonal

    def reweight(self, scene: np.ndarray) -> None:
        self.regulariser.reweight(scene)


class State(NamedTuple):
    scene: np.ndarray
    """x."""
    extrapolated: np.ndarray
    """z."""

    @classmethod
    def at_rest(cls, scene: np.ndarray) -> "State":
        return cls(scene, scene.copy())


def iterates(
    problem: Problem, state: State, reweight_every: int = tuning.REWEIGHT_EVERY
) -> Iterator[np.ndarray]:
    """x after each iteration, without end. The arrays of `state` are changed in place."""
    scene, extrapolated = state
    numbers = np.array([tuning.STEP, *tuning.MOMENTUM, tuning.BRAKING, tuning.DAMPING], np.float32)
    while True:
        problem.reweight(scene)
        diagonal, gradient = problem.preconditioner(extrapolated), None
        for _ in range(reweight_every):
            gradient = problem.gradient(extrapolated, spare=gradient)
            over_rows(_step_and_extrapolate, scene, extrapolated, gradient, diagonal, *numbers)
            yield scene
        del diagonal, gradient  # Reweighting needs their memory.


@compiled
def _step_and_extrapolate(
    first: int,
    last: int,
    scene: Volume,
    extrapolated: Volume,
    gradient: Volume,
    diagonal: Volume,
    step: float32,
    downhill: float32,
    uphill: float32,
    braking: float32,
    damping: float32,
) -> None:
    (_, height, width), zero, one = scene.shape, np.float32(0), np.float32(1)
    for row in range(first, last):
        at = row // height, row % height
        x, z, g, d = scene[at], extrapolated[at], gradient[at], diagonal[at]
        for i in range(width):
            push = -step * g[i] / d[i]
            new = max(z[i] + push, zero)
            sign, move = np.float32(1 if new > x[i] else -1), abs(new - x[i])
            # How far the gradient and the last extrapolation oppose this move, as negative numbers.
            climb, turn = min(sign * push, zero), min(sign * (z[i] - x[i]), zero)
            carried = max(downhill * move + braking * climb, uphill * move) + braking * turn
            z[i] = max(new + sign * max(carried, zero), zero)
            d[i] *= one + damping * min(move, -turn) / (new + x[i] + one)
            x[i] = new
