"""Solve the sharp problem on one block, under any setting of the regulariser."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.restore import tuning
from napari_myopic.restore.problem import fista
from napari_myopic.restore.problem.penalty import Penalty
from napari_myopic.restore.problem.regulariser import Regulariser, Setting
from napari_myopic.restore.sharp.posing import Imaging, Observation
from napari_myopic.restore.sharp.scene import SceneGrid
from napari_myopic.restore.sharp.start import haze_from_outside, starting_scene
from napari_myopic.runtime.progress import checkpoint, counted


@dataclass(frozen=True, eq=False)
class Solution:
    """What is kept of a solved problem."""

    grid: SceneGrid
    scene: np.ndarray
    """x, on the whole grid."""
    residual: np.ndarray
    """y - H x, over the frame."""
    prior_variance: np.ndarray
    """1 / w over the frame, without the setting's factor."""


@dataclass(frozen=True, eq=False)
class Solver:
    fit: ChannelFit
    kernel: np.ndarray
    penalty: Penalty
    imaging: Imaging
    seen: Observation

    def solved(self, setting: Setting, effort: float = 1.0) -> Solution:
        """By a set number of iterations, so that a tile gets what the whole image would.
        `effort` is the share of them that is made."""
        regulariser = Regulariser(self.penalty, self.imaging.grid.shape, setting)
        return self.solved_with(regulariser, effort=effort)

    def solved_with(
        self, regulariser: Regulariser, start: np.ndarray | None = None, effort: float = 1.0
    ) -> Solution:
        """`start` is used up."""
        grid, light = self.imaging.grid, self.seen.light
        problem = self.imaging.posed(self.seen, regulariser)
        checkpoint("Sharpening")
        scene = starting_scene(light, grid, self.fit) if start is None else start
        counts = tuning.ITERATIONS[self.fit.grid.ndim]
        count = round(effort * np.interp(self.penalty.pointedness, (0, 1), counts))
        # The haze from outside follows the scene, which settles early.
        updates = (0, count // 4, count // 2) if self.fit.is_hazy and any(grid.padding[1]) else ()
        data, iterates = problem.data_term.data, fista.iterates(problem, scene)
        as_seen, outside = data.copy() if updates else data, None
        for done in counted(range(count), "Sharpening"):
            if done in updates:
                outside = haze_from_outside(scene, self.kernel, grid)
                np.subtract(as_seen, self.imaging.operator.interpolated(outside), out=data)
            next(iterates)
        del problem, iterates, data, as_seen
        residual = light - self.imaging.predicted(scene)
        if outside is not None:
            residual -= outside[:, *grid.frame[1:]]
        variance = np.float32(regulariser.factor) / regulariser.weight[grid.frame]
        return Solution(grid, scene, residual, variance)
