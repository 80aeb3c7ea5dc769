"""What a run will cost, before it starts: its memory, and each stage's share of its time."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from napari_myopic.options import Options
from napari_myopic.pipeline.job import Job
from napari_myopic.pipeline.tiles import TILE_VOXELS
from napari_myopic.restore.sharp.restorer import SharpRestorer
from napari_myopic.runtime.machine import CORES, cores, free_bytes, room_for_jobs
from napari_myopic.runtime.progress import Item, T
from napari_myopic.runtime.threads import side_by_side

LAZY_VOXELS = 2**26
"""A lazy input with more voxels than this gives lazy outputs."""
_WORKING_BYTES = {"smooth": 32, "sharp": 56, "periodic": 160}
"""For each voxel of a tile, or of a whole frame when periodic edges forbid tiling."""
_FIT_BYTES = 2**29
"""For a fit or a validation. They work on a survey, whose size is bounded."""
# Seconds on one core, by dimension, from benchmarks/speed.py's machine. Only their ratios matter.
_FIT = {2: 0.15, 3: 1.8}
_CHECK = {2: 0.02, 3: 0.2}
_VALIDATION = {2: 0.1, 3: 0.6}
_SMOOTH_VOXEL = {2: 0.04e-6, 3: 0.2e-6}
_SHARP_VOXEL = {2: 0.6e-6, 3: 1.0e-6}
_SERIAL_SHARE = 0.15
"""Of the restoration. The stages before it work on small parts, and gain little from more cores."""


def should_be_lazy(job: Job) -> bool:
    is_lazy = job.options.lazy
    if is_lazy is None:
        in_memory = isinstance(job.image, np.ndarray) and not isinstance(job.image, np.memmap)
        is_lazy = not in_memory and math.prod(job.layout.shape) > LAZY_VOXELS
    if is_lazy and job.options.is_periodic:
        check_room(job, outputs=False)
    return is_lazy


def has_ample_room(voxels: int) -> bool:
    """For an image and its two outputs as float32, with as much again to spare."""
    return 2 * 12 * voxels < free_bytes()


def surveys_side_by_side(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    return side_by_side(work, items, _FIT_BYTES, room_for_jobs())


def working_bytes(frame: int, options: Options) -> int:
    """To restore one tile of a frame of so many voxels."""
    if options.is_periodic:
        return frame * _WORKING_BYTES["periodic"]
    most = TILE_VOXELS * (SharpRestorer.tile_allowance if options.is_sharp else 1)
    return int(min(4 * frame, most)) * _WORKING_BYTES["sharp" if options.is_sharp else "smooth"]


def run_bytes(voxels: int, options: Options) -> int:
    """The most that an image of so many voxels takes, with its outputs, if it is not lazy."""
    return max(working_bytes(voxels, options), _FIT_BYTES) + 16 * voxels


def tiles_at_once() -> int:
    """As many as there are cores, if memory holds that many of the largest kind."""
    largest = TILE_VOXELS * SharpRestorer.tile_allowance * _WORKING_BYTES["sharp"]
    return int(np.clip(free_bytes() * cores() / CORES // largest, 1, cores()))


def check_room(job: Job, outputs: bool = True) -> None:
    needed = working_bytes(math.prod(job.layout.frame_shape), job.options)
    remedy = "Give lazy=True and save the outputs tile by tile, use the command line, or crop it."
    if job.options.is_periodic:
        remedy = 'Periodic edges cannot be tiled: use boundary="open", or crop the image.'
    if outputs:
        loaded = 0 if isinstance(job.image, np.ndarray) else job.image.dtype.itemsize
        needed += math.prod(job.layout.shape) * (8 + loaded)
    if needed > (free := free_bytes()):
        raise ValueError(
            f"This image needs {needed / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} GiB is "
            f"free. {remedy}"
        )


def stage_ends(job: Job) -> tuple[float, ...]:
    """The shares of the time that have gone when the fit is made, when its prior is chosen, and
    when the image is restored."""
    options, layout, region = job.options, job.layout, job.region
    ndim, count = len(layout.blurred), len(job.groups)
    fit = count * (_FIT if options.fit is None else _CHECK)[ndim]
    validation = count * options.is_sharp * _VALIDATION[ndim]
    shape = layout.shape if region is None else (span.stop - span.start for span in region)
    each = (_SHARP_VOXEL if options.is_sharp else _SMOOTH_VOXEL)[ndim]
    restoration = math.prod(shape) * each * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / cores())
    restored = fit + validation + restoration * (not job.is_lazy)
    total = restored + count * _CHECK[ndim]
    return fit / total, (fit + validation) / total, restored / total
