"""The scene from which the iterations start, and the haze that it implies beyond the frame."""

import numpy as np
from scipy import ndimage

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.model.frequencies import fast_shape, transfer_of
from napari_myopic.restore import tuning
from napari_myopic.restore.extent import noise_window
from napari_myopic.restore.maps.cells import cell_means, enlarged
from napari_myopic.restore.maps.gaussian import gaussian_filter
from napari_myopic.restore.problem.operators import Convolution, padding_around
from napari_myopic.restore.sharp.scene import SceneGrid, along_zyx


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


def haze_from_outside(scene: np.ndarray, kernel: np.ndarray, grid: SceneGrid) -> np.ndarray:
    """In the imaged planes: the light that H misses, if the specimen goes on beyond the frame as
    its mirror image. The rim is too narrow to hold the sources of a haze, and beyond it the grid
    wraps around. This light is smooth, so it is worked out on cells."""
    side = tuning.LEAST_RIM * 2 // 3
    cell, first = (1, side, side), [n // 2 % side for n in kernel.shape]
    coarse = ndimage.uniform_filter(kernel, cell)[:, first[1] :: side, first[2] :: side] * side**2
    cells = cell_means(scene, cell)
    reach = np.minimum(np.array(coarse.shape) // 2, (len(cells), *coarse.shape[1:]))
    coarse = coarse[len(coarse) // 2 - reach[0] :][: 2 * reach[0] + 1]
    inside = slice(0, len(cells)), *map(slice, reach[1:], reach[1:] + cells.shape[1:])
    shape = fast_shape(tuple(cells.shape + reach * (1, 2, 2)))
    beyond, *around = padding_around(inside, shape)
    frame = [slice(span.start // side, span.stop // side) for span in grid.frame[1:]]
    rims = padding_around(tuple(frame), cells.shape[1:])
    missed = np.pad(cells[:, *frame], [(0, 0), *np.add(around, rims)], "symmetric")
    missed -= np.pad(cells, [(0, 0), *around], "wrap")
    missed[:, *inside[1:]] *= np.float32(tuning.MIRRORED_RIM)
    missed = np.pad(missed, [beyond, (0, 0), (0, 0)])
    haze = Convolution(transfer_of(coarse, shape), shape, inside).forward(missed)
    # Taking light away would ripple a dark side, where the smooth background does the same job.
    return enlarged(np.maximum(haze, 0), cell, scene.shape)[grid.frame[0]]
