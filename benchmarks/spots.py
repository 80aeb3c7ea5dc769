"""`find_spots` beside a Laplacian of Gaussian whose scale and threshold are chosen by the truth."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import print_table, seconds
from scipy import ndimage, optimize

from napari_myopic import deconvolve

SCENES = {
    "2-D, faint": ((256, 256), 150, 350),
    "2-D, crowded": ((256, 256), 800, 2500),
    "stack, faint": ((24, 96, 96), 120, 900),
    "stack, crowded": ((24, 96, 96), 600, 5000),
}
"""The shape, the number of spots, and their median photons."""
SIGMA, SEEDS = 1.5, range(100, 104)


def scene(seed: int, shape: tuple, count: int, photons: float) -> tuple[np.ndarray, np.ndarray]:
    """Spots of uneven light on patches of stain, and their places."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(3, np.subtract(shape, 4), (count, len(shape)))
    patches = ndimage.gaussian_filter(rng.normal(size=shape), 10) > 0
    light = 10 + ndimage.gaussian_filter(25.0 * patches, 2)
    pixels = np.ix_(*map(np.arange, shape))
    for place, own in zip(places, photons * rng.lognormal(0, 0.4, count), strict=True):
        spot = np.exp(
            -sum((p - at) ** 2 for p, at in zip(pixels, place, strict=True)) / 2 / SIGMA**2
        )
        light += own * spot / (2 * np.pi * SIGMA**2) ** (len(shape) / 2)
    return rng.poisson(light) + rng.normal(100, 2, shape), places


def hits(found: np.ndarray, places: np.ndarray) -> int:
    near = np.linalg.norm(found[:, None] - places, axis=-1) <= 1.5
    return int(near[optimize.linear_sum_assignment(near, maximize=True)].sum())


def f1(found: np.ndarray, places: np.ndarray) -> float:
    return 2 * hits(found, places) / (len(found) + len(places))


def best_laplacian(image: np.ndarray, places: np.ndarray) -> float:
    scores = []
    for scale in (0.6, 0.8, 1, 1.2):
        response = -ndimage.gaussian_laplace(image, scale * SIGMA)
        peaks = np.argwhere(response == ndimage.maximum_filter(response, 3))
        peaks = peaks[np.argsort(-response[*peaks.T])]
        scores += [f1(peaks[: int(n * len(places))], places) for n in np.linspace(0.4, 1.1, 15)]
    return max(scores)


def rows() -> Iterator[list[str]]:
    for name, settings in SCENES.items():
        each = []
        for image, places in (scene(seed, *settings) for seed in SEEDS):
            restore = partial(deconvolve, image, prior="sharp", axes="ZYX"[-image.ndim :])
            start, result = time.perf_counter(), restore()
            restoring, table = time.perf_counter() - start, result.find_spots()
            found = np.column_stack([table[f"centroid-{n}"] for n in range(image.ndim)])
            false, taken = 1 - hits(found, places) / len(found), seconds(result.find_spots, 1)
            each.append(
                [f1(found, places), best_laplacian(image, places), false, taken / restoring]
            )
        ours, theirs, false, taken = np.mean(each, axis=0)
        yield [name, f"{ours:.2f}", f"{theirs:.2f}", f"{false:.0%}", f"{taken:.1f}"]


if __name__ == "__main__":
    print_table(["spots", "F1", "the Laplacian's F1", "false", "time over that of sharp"], rows())
