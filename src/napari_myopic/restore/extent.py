"""How far a pixel's influence reaches, in the data and in their restoration."""

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.tuning import BLANK_BAND
from napari_myopic.model.frequencies import Shape
from napari_myopic.restore import tuning

ALIGNMENT = 8
"""Tiles start at multiples of this, so that their coarse cells coincide."""


def filter_reach(fit: ChannelFit) -> Shape:
    """The pixels along each axis beyond which the data hardly affect a restored pixel."""
    limits, reach = tuning.REACH[fit.grid.ndim], np.array(fit.kernel.shape) // 2
    wanted = np.maximum(fit.widths * limits.widths, np.minimum(reach, limits.most_of_kernel))
    wanted = np.clip(wanted, limits.least, limits.most)
    if fit.grid.ndim == 3:
        wanted[1:] += np.minimum(2 * fit.widths[0] * np.abs(fit.shear), limits.most)
    return tuple((int(side) // ALIGNMENT + 1) * ALIGNMENT for side in wanted)


def design_shape(fit: ChannelFit) -> Shape:
    """A grid on which a filter can be designed, and then serve a block of any shape."""
    return tuple(2 * side - 1 for side in filter_reach(fit))


def noise_window(fit: ChannelFit) -> np.ndarray:
    """The sigmas over which intensities are averaged to give the noise's variance. In faint images
    the weights would otherwise follow the noise, and favour dark pixels."""
    period = 1 / max(fit.posterior.spectra.band_limit, BLANK_BAND)
    return np.maximum(tuning.NOISE_WINDOW * np.maximum(fit.widths, period), 1)
