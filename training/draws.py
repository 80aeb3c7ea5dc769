"""The random laws that all of the simulator uses."""

import numpy as np
from numpy.random import Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def sometimes(rng: Generator, chance: float, low: float, high: float) -> float:
    """Log-uniform with this `chance`, and otherwise 0."""
    return log_uniform(rng, low, high) if rng.random() < chance else 0.0
