"""Scenes of Gaussian spots at known places."""

from functools import reduce

import numpy as np


def light_of(places, lights, shape, sigmas=1.5):
    image = np.zeros(shape)
    for place, light in zip(places, np.broadcast_to(lights, len(places)), strict=True):
        axes = zip(shape, place, np.broadcast_to(sigmas, len(shape)), strict=True)
        lines = [np.exp(-(((np.arange(n) - c) / s) ** 2) / 2) / (s * 2.50663) for n, c, s in axes]
        image += light * reduce(np.multiply.outer, lines)
    return image


def noisy(light, rng, background=20):
    return rng.poisson(light + background) + rng.normal(100, 2, light.shape)


def apart(rng, shape, step=16):
    grid = np.mgrid[tuple(slice(step // 2, n - 4, step) for n in shape)].reshape(len(shape), -1).T
    return grid + rng.uniform(-2, 2, grid.shape)


def centres(table, ndim=2, suffix=""):
    return np.column_stack([table[f"centroid-{n}{suffix}"] for n in range(ndim)])
