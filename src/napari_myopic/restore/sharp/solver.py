"""Solve the sharp problem on one block, under any setting of the regulariser."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import along_zyx
from napari_myopic.restore import tuning
from napari_myopic.restore.blur import noise_window
from napari_myopic.restore.filters import CELL, cell_means, enlarged, gaussian_filter
from napari_myopic.restore.problem import fista
from napari_myopic.restore.problem.regulariser import Regulariser, Setting
from napari_myopic.restore.problem.stationary import Penalty
from napari_myopic.restore.sharp.posing import Imaging, Observation, SceneGrid
from napari_myopic.runtime.progress import checkpoint, counted, share
from napari_myopic.runtime.threads import by_planes, in_runs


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
    coarse_imaging: Imaging
    """The same on cells of 2 x 2 pixels."""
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
        """`start` is used up. If it is given, no iteration is made on cells."""
        imaging, fine = self.imaging, self._count(tuning.ITERATIONS[self.fit.grid.ndim])
        coarse, on_cells = self._count(tuning.COARSE_ITERATIONS), 0.0
        if start is None:
            with share(0, on_cells := coarse / (coarse + 3 * fine)):
                state = self._coarsely_solved(regulariser.setting, coarse, effort)
        else:
            state, fine = fista.State.at_rest(start), coarse + fine
        with share(on_cells, 1):
            haze = _iterate(imaging, self.seen, regulariser, state, fine, effort)
        grid, scene = imaging.grid, state.scene
        del state
        residual = by_planes(np.subtract, self.seen.light, imaging.predicted(scene))
        if haze is not None:
            by_planes(np.subtract, residual, haze[:, *grid.frame[1:]], out=residual)
        factor = np.float32(regulariser.factor)
        variance = by_planes(lambda weight: factor / weight, regulariser.weight[grid.frame])
        return Solution(grid, scene, residual, variance)

    def _count(self, limits: tuple[int, int]) -> float:
        return float(np.interp(self.penalty.pointedness, (0, 1), limits))

    def _coarsely_solved(self, setting: Setting, count: float, effort: float) -> fista.State:
        """The first iterations move little but coarse detail, so they are made on cells, which
        cost far less. The factor by which they change a cell is then applied to the starting
        scene, which so keeps its fine detail."""
        checkpoint("Sharpening")
        start = starting_scene(self.seen.light, self.imaging.grid, self.fit)
        cells, imaging = cell_means(start, CELL), self.coarse_imaging
        state = fista.State.at_rest(cells.copy())
        regulariser = Regulariser(self.penalty.on_cells(), imaging.grid.shape, setting)
        # The haze from outside follows the scene, which changes most at first.
        _iterate(imaging, self.seen.on_cells(), regulariser, state, count, effort, rounds=2)
        scene, extrapolated, least = np.empty_like(start), start, np.float32(tuning.LEAST_LIGHT)

        def enlarge(some: slice) -> None:
            fine = partial(enlarged, stride=CELL, shape=start[some].shape)
            detail = (start[some] + least) / fine(cells[some] + least)
            for coarse, out in zip(state, (scene, extrapolated), strict=True):
                np.multiply(fine(coarse[some]), detail, out=out[some])

        in_runs(enlarge, start.shape)
        return fista.State(scene, extrapolated)


def _iterate(
    imaging: Imaging,
    seen: Observation,
    regulariser: Regulariser,
    state: fista.State,
    count: float,
    effort: float,
    rounds: int = 1,
) -> np.ndarray | None:
    """On `state`, in place. Before each of so many equal `rounds` of the iterations, the haze from
    outside is estimated and taken from the data. The last estimate is returned."""
    checkpoint("Sharpening")
    problem, outside = imaging.posed(seen, regulariser), imaging.outside
    iterates = fista.iterates(problem, state, round(effort * tuning.REWEIGHT_EVERY))
    data, haze = problem.data_term.data, None
    as_seen = data.copy() if outside and rounds > 1 else data
    *starts, end = (round(effort * count * n / rounds) for n in range(rounds + 1))
    for done in counted(range(end), "Sharpening"):
        if outside and done in starts:
            haze = outside.light(state.scene)
            by_planes(np.subtract, as_seen, imaging.operator.interpolated(haze), out=data)
        next(iterates)
    return haze


def starting_scene(light: np.ndarray, grid: SceneGrid, fit: ChannelFit) -> np.ndarray:
    """The data above the floor, smoothed: the prior would take noise for detail, and keep it."""
    smooth = gaussian_filter(grid.seamless(light), along_zyx(noise_window(fit)) * (0, 1, 1))
    lowest, gain = np.zeros(1, np.float32), np.float32(1)
    if fit.is_hazy:
        # Iterations move light only slowly along the missing cone, so it starts near its source.
        haze = gaussian_filter(smooth.mean(axis=0, keepdims=True), 2 * fit.widths)
        gain = np.float32(1 / max(1 - fit.haze, 1e-3))
        # What lies between the floor and the darkest data is haze too. The floor is negative here.
        floor = fit.camera.in_units_of(fit.noise_std).floor
        lowest = np.float32(fit.haze) * haze - np.float32(floor) / gain
    start, planes = np.empty(grid.shape, np.float32), grid.frame[0]
    by_planes(lambda some: gain * np.maximum(some - lowest, 0), smooth, out=start[planes])
    rim = planes.start
    start[:rim], start[planes.stop :] = start[rim], start[planes.stop - 1]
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
