"""How a run's time is likely to be shared among its stages, so that progress can follow it."""

import math

from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.channels import groups
from napari_myopic.pipeline.job import Job
from napari_myopic.runtime.cores import cores

# Seconds on one core, by dimension, from benchmarks/speed.py's machine. Only their ratios matter.
_FIT = {2: 0.1, 3: 1.6}
_CHECK = {2: 0.02, 3: 0.2}
_VALIDATION = {2: 0.1, 3: 0.6}
_SMOOTH_VOXEL = {2: 0.04e-6, 3: 0.2e-6}
_SHARP_VOXEL = {2: 1e-6, 3: 1.5e-6}
_SERIAL_SHARE = 0.15
"""Of the restoration. The stages before it work on small parts, and gain little from more cores."""


def stage_ends(job: Job, region: Box | None, is_lazy: bool) -> tuple[float, ...]:
    """The shares of the time that have gone when the fit is made, when its prior is chosen, and
    when the image is restored."""
    options, layout = job.options, job.layout
    ndim, count = len(layout.blurred), len(groups(layout, options.fit_each_time))
    fit = count * (_FIT if options.fit is None else _CHECK)[ndim]
    validation = count * options.is_sharp * _VALIDATION[ndim]
    shape = layout.shape if region is None else (span.stop - span.start for span in region)
    each = (_SHARP_VOXEL if options.is_sharp else _SMOOTH_VOXEL)[ndim]
    restoration = math.prod(shape) * each * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / cores())
    restored = fit + validation + restoration * (not is_lazy)
    total = restored + count * _CHECK[ndim]
    return fit / total, (fit + validation) / total, restored / total
