"""Amortised inference: a network that was trained on simulated stacks reads a real one.

It is a small ensemble of perceptrons, which are shown the stack's `statistics`. It gives the odds
that the microscope was a widefield, and the PSF's widths with their errors. It draws no pixel.
`training/`, at the top of the repository, makes its weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.special import expit

from napari_myopic.model.frequencies import UPRIGHT, Shear, displacement
from napari_myopic.runtime.threads import in_shares
from napari_myopic.survey.statistics import LARGEST, SMALLEST, statistics

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
OUTLYING = 5.0
"""Standard deviations, at which an input is clipped, so that no single one can rule."""
SURE = float(np.log(0.9 / 0.1))
"""Log odds. docs/learning.md says how often the network is wrong beyond them."""
FEWEST_READ_PLANES = 8
"""A thinner stack seldom reaches far enough from the focus to show whether there is a haze."""
WAVELENGTH_SPREAD = 0.15
"""The std of the log of a dye's wavelength, from 440 to 700 nm, and so of a channel's widths."""
_PARTS = 4
"""Of one tile. They bound the time."""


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
    with np.load(WEIGHTS_FILE, allow_pickle=False) as arrays:
        return Network(**{name: arrays[name].astype(np.float32) for name in arrays})


@dataclass(frozen=True, eq=False)
class Prediction:
    log_odds: float
    """That the microscope was a widefield. They are 0 for a stack that is too thin to tell."""
    log_widths: np.ndarray
    """Of the PSF's FWHM along z and in the plane, in voxels."""
    errors: np.ndarray
    """The stds of those."""

    @property
    def widefield_probability(self) -> float:
        return float(expit(self.log_odds))

    @property
    def figures(self) -> dict[str, float]:
        """As users are shown them."""
        names = "width_z", "width_xy", "relative_error_z", "relative_error_xy"
        values = *np.exp(self.log_widths).tolist(), *self.errors.tolist()
        return {"widefield": self.widefield_probability, **dict(zip(names, values, strict=True))}

    @property
    def is_widefield(self) -> bool:
        return self.log_odds > SURE

    @property
    def is_sectioned(self) -> bool:
        return self.log_odds < -SURE


def prediction_of(tiles: Sequence[np.ndarray], shear: Shear = UPRIGHT) -> Prediction | None:
    """From the most structured parts of stacks of one shape. None if they are unlike any that the
    network was trained on."""
    ranked = [_parts_of(_upright(tile, shear)) for tile in tiles]
    # The tiles may be of several images, which all get a say.
    parts = [part for own in ranked for part in own[: max(_PARTS // len(tiles), 1)]][: 2 * _PARTS]
    if not parts:
        return None
    network, rows = shipped(), np.array(in_shares(lambda n: statistics(parts[n]), len(parts)))
    is_familiar = network.distance(rows) < network.farthest
    if is_familiar.mean() <= 0.5:
        return None
    log_odds, means, variances = network.answers(rows[is_familiar])
    # Parts of one specimen mislead alike, so together they are no surer than a typical one.
    log_widths = np.average(means, axis=0, weights=1 / variances)
    errors = np.mean(1 / variances, axis=0) ** -0.5
    is_thick = len(parts[0]) >= FEWEST_READ_PLANES
    return Prediction(float(log_odds.mean()) if is_thick else 0.0, log_widths, errors)


def pooled_prediction(predictions: Sequence[Prediction]) -> list[Prediction]:
    """Of channels that share a microscope: each one's, in the light of the others'."""
    # Channels of one specimen are neither independent, which would sum their log odds, nor the
    # same, which would average them.
    shared = sum(each.log_odds for each in predictions) / np.sqrt(max(len(predictions), 1))
    return [
        replace(
            _with_widths_pooled(own, [other for other in predictions if other is not own]),
            # A transmitted-light channel of a confocal stack looks like a widefield's.
            log_odds=own.log_odds if own.is_sectioned else float(shared),
        )
        for own in predictions
    ]


def _with_widths_pooled(own: Prediction, others: Sequence[Prediction]) -> Prediction:
    if not others:
        return own
    weights = np.array([1 / (other.errors**2 + WAVELENGTH_SPREAD**2) for other in others])
    theirs = np.average([other.log_widths for other in others], axis=0, weights=weights)
    precisions = np.array([own.errors**-2, 1 / (1 / weights.sum(axis=0) + WAVELENGTH_SPREAD**2)])
    log_widths = np.average([own.log_widths, theirs], axis=0, weights=precisions)
    return replace(own, log_widths=log_widths, errors=precisions.sum(axis=0) ** -0.5)


def _upright(tile: np.ndarray, shear: Shear) -> np.ndarray:
    """The middle planes with their `shear` undone, without the sides that this wraps around."""
    if shear == UPRIGHT:
        return tile
    sides, slopes = np.array(tile.shape[1:]), np.abs(shear)
    # At most half of a side is lost.
    depth = int(np.clip(1 / (2 * slopes / sides).max(), SMALLEST[0], LARGEST[0]))
    tile = tile[max(len(tile) - depth, 0) // 2 :][:depth]
    back = displacement(shear, len(tile) // 2 - np.arange(len(tile)), tile.shape)
    upright = fft.irfft2(fft.rfft2(tile) * back, tile.shape[1:])
    cut = np.ceil(slopes * (len(tile) // 2)).astype(int)
    return upright[:, *map(slice, cut, sides - cut)]


def _parts_of(tile: np.ndarray) -> list[np.ndarray]:
    """Of a shape that the network knows, and the most structured first."""
    if np.any(np.less(tile.shape, SMALLEST)):
        return []
    starts = [
        np.linspace(0, side - length, round(2 * (side - length) / length + 0.3) + 1, dtype=int)
        for side, length in zip(tile.shape, np.minimum(tile.shape, LARGEST), strict=True)
    ]
    parts = (tile[*map(slice, corner, np.add(corner, LARGEST))] for corner in product(*starts))
    return sorted(parts, key=lambda part: -part[::2, ::3, ::3].std(axis=(1, 2)).mean())
