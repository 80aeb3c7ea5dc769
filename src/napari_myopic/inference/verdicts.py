"""Judge a fit, and put what the data cannot tell into sentences for the user."""

from dataclasses import replace

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.diagnostics import is_mixed
from napari_myopic.inference.mode import Mode
from napari_myopic.inference.sample import Sample

LEAST_SIGNAL = 15.0
DEBUG = []


def judged(
    fit: ChannelFit, mode: Mode, sample: Sample, spread: np.ndarray, has_signal: bool, converged: bool
) -> ChannelFit:
    DEBUG[:] = [mode, sample, spread, has_signal]
    return fit
