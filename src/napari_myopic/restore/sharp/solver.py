"""Solve the sharp problem on one block, under any setting of the regulariser."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import along_zyx
from napari_myopic.restore import tuning
from napari_myopic.restore.blur import noise_window
from napari_myopic.restore.filters import gaussian_filter
from napari_myopic.restore.problem import fista
from napari_myopic.restore.problem.regulariser import Regulariser, Setting
from napari_myopic.restore.problem.stationary import Penalty
from napari_myopic.restore.sharp.posing import Imaging, Observation, SceneGrid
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
    penalty: Penalty
    imaging: Imaging
    seen: Observation

    def solved(self, setting: Setting, effort: float = 1.0) -> Solution:
        """By a set number of iterations, so that a tile gets what the whole image would.
        `effort` is the share of them that is made. The reweightings stay as many, since the even
        regulariser would lose more than the textured one by fewer."""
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
        iterates = fista.iterates(problem, scene, round(effort * tuning.REWEIGHT_EVERY))
        data, outside = problem.data_term.data, self.imaging.outside
        as_seen, haze = data.copy() if outside else data, None
        for done in counted(range(count), "Sharpening"):
            # The haze from outside follows the scene, which settles early.
            if outside and done in (0, count // 4, count // 2):
                haze = outside.light(scene)
                np.subtract(as_seen, self.imaging.operator.interpolated(haze), out=data)
            next(iterates)
        del problem, iterates, data, as_seen
        residual = light - self.imaging.predicted(scene)
        if haze is not None:
            residual -= haze[:, *grid.frame[1:]]
        variance = np.float32(regulariser.factor) / regulariser.weight[grid.frame]
        return Solution(grid, scene, residual, variance)


def starting_scene(light: np.ndarray, grid: SceneGrid, fit: ChannelFit) -> np.ndarray:
    """The data above the floor, smoothed: the prior would take noise for detail, and keep it."""
    start = gaussian_filter(grid.seamless(light), along_zyx(noise_window(fit)) * (0, 1, 1))
    if fit.is_hazy:
        # Iterations move light only slowly along the missing cone, so it starts near its source.
        haze = gaussian_filter(start.mean(axis=0, keepdims=True), 2 * fit.widths)
        start -= fit.haze * haze
        start /= max(1 - fit.haze, 1e-3)
        # What lies between the floor and the darkest data is haze too. The floor is negative here.
        start += fit.camera.in_units_of(fit.noise_std).floor
    rim = grid.frame[0].start
    np.maximum(start, 0, out=start)
    start = np.pad(start, [(rim, rim), (0, 0), (0, 0)], "edge")
    for distance in range(1, rim + 1) if any(fit.shear) else ():
        for plane, sign in ((rim - distance, -1), (distance - rim - 1, 1)):
            shift = np.round(np.multiply(fit.shear, sign * distance)).astype(int)
            start[plane] = np.roll(start[plane], shift, (0, 1))
    if fit.is_hazy and rim:
        start[[0, -1]] *= _planes_beyond(fit.kernel, rim)
    return start


def _planes_beyond(kernel: np.ndarray, distance: int) -> float:
    """The light from `distance` planes away and further, over that from this distance alone.
    The outermost planes stand in for so many, so that haze from outside stays outside."""
    light = kernel.sum(axis=(1, 2))
    light = (light + light[::-1])[len(light) // 2 :][distance:]
    return min(light.sum() / light[0], tuning.MOST_PLANES_BEYOND) if light[:1].any() else 1
