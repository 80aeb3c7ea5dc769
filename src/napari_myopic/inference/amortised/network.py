"""A small ensemble of perceptrons, from a stack's statistics to its microscope."""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

WEIGHTS = Path(__file__).with_name("weights.npz")
OUTLYING = 5.0
"""Standard deviations, at which an input is clipped, so that no single one can rule."""


@dataclass(frozen=True, eq=False)
class Network:
    """Each layer is shaped (member, inputs + 1, outputs), with its biases in the last row."""

    centre: np.ndarray
    scale: np.ndarray
    """The mean and the std of each statistic over the training stacks."""
    whitener: np.ndarray
    """It decorrelates their standard scores."""
    farthest: np.ndarray
    """The `distance` that only one simulated stack in a hundred exceeds."""
    first: np.ndarray
    second: np.ndarray
    last: np.ndarray
    probe: np.ndarray
    probe_statistics: np.ndarray
    """One stack, and its statistics at the time of training. A test computes them again."""

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        return (statistics - self.centre) / self.scale

    def distance(self, statistics: np.ndarray) -> np.ndarray:
        """Mahalanobis', from the training stacks, for each row. It is under 1 for most of them."""
        return np.sqrt(np.mean((self.scores(statistics) @ self.whitener) ** 2, axis=-1))

    def __call__(self, statistics: np.ndarray) -> np.ndarray:
        """(member, row, 5): the log odds of a widefield; the means of the log widths along z and
        in the plane; and the logs of their stds."""
        values = np.clip(self.scores(statistics), -OUTLYING, OUTLYING)
        for layer in (self.first, self.second):
            values = values @ layer[:, :-1] + layer[:, -1:]
            values *= expit(values)
        return values @ self.last[:, :-1] + self.last[:, -1:]

    def answers(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: the log odds, and the log widths' means and variances. The variances grow
        where the members disagree."""
        outputs = self(statistics).astype(float)
        variances = np.exp(2 * outputs[..., 3:]).mean(axis=0) + outputs[..., 1:3].var(axis=0)
        return outputs[..., 0].mean(axis=0), outputs[..., 1:3].mean(axis=0), variances

    def save(self, path: Path) -> None:
        """The matrices in half precision, which changes no answer in its second digit."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        small = {n: a.astype(np.float16 if a.ndim > 1 else np.float32) for n, a in arrays.items()}
        np.savez_compressed(path, **small)


@cache
def shipped() -> Network:
    with np.load(WEIGHTS, allow_pickle=False) as arrays:
        return Network(**{name: arrays[name].astype(np.float32) for name in arrays})
