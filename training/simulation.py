"""Simulated stacks, and the table of their statistics and true answers."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from napari_myopic.runtime.machine import CORES
from napari_myopic.survey.statistics import statistics
from training.acquisition import Sampling, acquired, as_a_movie, resliced
from training.draws import log_uniform, sometimes
from training.microscopes import Microscope, random_microscope
from training.specimens import GRID, Specimens

# A batch uses its structures and microscopes many times over, since they are slow to make.
_STRUCTURES, _MICROSCOPES, _SPECIMENS = 6, 10, 16
_MICROSCOPES_PER_SPECIMEN, _STACKS_PER_VIEW = 2, 2


@dataclass(frozen=True)
class Example:
    stack: np.ndarray
    kind: str
    widths: np.ndarray
    """The PSF's FWHM along z and in the plane, in the stack's voxels."""


def examples(seed: int, batch: int) -> Iterator[Example]:
    """Batches share nothing, so one can be set aside whole."""
    rng = np.random.default_rng((seed, batch))
    specimens = Specimens(rng, aspect=log_uniform(rng, 0.7, 4.5))
    structures = [specimens.structure() for _ in range(_STRUCTURES)]
    microscopes = [random_microscope(rng) for _ in range(_MICROSCOPES)]
    for _ in range(_SPECIMENS):
        spectrum = fft.rfftn(specimens.specimen(structures))
        for index in rng.choice(_MICROSCOPES, _MICROSCOPES_PER_SPECIMEN, replace=False):
            microscope = microscopes[index]
            light = fft.irfftn(spectrum * microscope.transfer, GRID)
            stacks = (_example(light, microscope, rng) for _ in range(_STACKS_PER_VIEW))
            yield from (each for each in stacks if np.ptp(each.stack))


def _example(light: np.ndarray, microscope: Microscope, rng: np.random.Generator) -> Example:
    sampling, kind = Sampling.random(rng, microscope.widths[1]), microscope.kind
    stack = sampling.stack_of(light, rng)
    widths = microscope.widths[sampling.binning] / (sampling.stride, sampling.binning)
    if rng.random() < 0.015:
        stack, kind, widths[0] = as_a_movie(stack, rng), "movie", len(stack) / 2
    stack = acquired(stack, kind, rng)
    if widths[0] < 3 and (zoom := sometimes(rng, 0.025, 1.5, 4)):
        stack, widths[0] = resliced(stack, zoom), zoom * np.hypot(widths[0], 0.7)
    return Example(stack, kind, widths)


def probe(seed: int) -> np.ndarray:
    """A small stack of whole numbers, which half precision holds exactly."""
    parts = (each.stack[:18, :48, :56] for each in examples(seed, 0))
    stack = next(part for part in parts if part.shape == (18, 48, 56))
    return np.round(2000 * (stack - stack.min()) / np.ptp(stack))


@dataclass(frozen=True)
class Table:
    """A row for each stack."""

    statistics: np.ndarray
    kinds: np.ndarray
    widths: np.ndarray
    planes: np.ndarray


def _columns(seed: int, batch: int) -> list[np.ndarray]:
    with threadpool_limits(1):
        rows = [
            (statistics(e.stack), e.kind, e.widths, len(e.stack)) for e in examples(seed, batch)
        ]
    return [np.array(column) for column in zip(*rows, strict=True)]


def simulated(seed: int, batches: range) -> Table:
    with ProcessPoolExecutor(CORES) as pool:
        parts = tqdm(pool.map(partial(_columns, seed), batches), "Simulating", len(batches))
        return Table(*map(np.concatenate, zip(*parts, strict=True)))
