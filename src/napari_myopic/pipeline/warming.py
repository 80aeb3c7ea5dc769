"""Compile the loops, or load them from disk, before the user asks for a run."""

import threading
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import ndimage

from napari_myopic.model.psf.confocal import ConfocalPSF
from napari_myopic.options import Options
from napari_myopic.pipeline.run import run
from napari_myopic.runtime.progress import Cancelled, watched_by


@cache
def warm_up() -> threading.Thread:
    """In the background, and once in a process."""
    thread = threading.Thread(target=_rehearse, name="napari-myopic-warm-up")
    thread.start()
    return thread


def _rehearse() -> None:
    """Stacks use the same loops as this image, whose blur is wide enough to need them all. In
    2-D, only the confocal PSF is drawn from a pupil, as a stack's is."""
    rng = np.random.default_rng(0)
    image = rng.poisson(ndimage.gaussian_filter(1e5 * (rng.random((96, 96)) < 0.01), 4) + 20)
    with suppress(Cancelled), watched_by(_stop_with_the_program):
        for prior in ("smooth", "sharp"):
            run(image, Options(psf=ConfocalPSF(), prior=prior))


def _stop_with_the_program(stage: str, done: float) -> None:
    if not threading.main_thread().is_alive():
        raise Cancelled
