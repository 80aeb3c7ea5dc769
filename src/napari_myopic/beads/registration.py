"""From an image of multicolour beads to the shift of each channel from the first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from napari_myopic.beads import tuning
from napari_myopic.beads.spots import MISSHAPEN, USED, BeadField, fates_of
from napari_myopic.model.alignment import Alignment, ChannelShift
from napari_myopic.model.frequencies import as_volume
from napari_myopic.runtime.progress import in_turn
from napari_myopic.survey.defects import hot_pixels, pixel_noise, roughly_filled

FEWEST_BEADS = 3
_TERMS = np.array([[1, 0, 0, 1], [0, -1, 1, 0], [1, 0, 0, -1], [0, 1, 1, 0]], float)
"""Of a distortion: magnification, rotation, and the two kinds of shear."""
_ROUNDS, _GUESSES = 8, 2000


class _Beads(NamedTuple):
    places: np.ndarray
    """From the middle of the frame."""
    is_single: np.ndarray
    """The others look misshapen, as faint ones may. A clump does so in every channel."""
    width: float


def alignment_from(channels: Sequence[np.ndarray]) -> Alignment:
    """Each channel is (z, y, x) or (y, x)."""
    if len(channels) < 2:
        raise ValueError("The beads have one channel. Give multicolour beads, in every channel.")
    volumes = [as_volume(np.asarray(each, np.float32)) for each in channels]
    first, *others = in_turn(_beads_in, volumes)
    shifts = [ChannelShift()]
    for number, other in enumerate(others, 1):
        if (shift := _shift(first, other)) is None:
            raise ValueError(
                f"Too few beads show in both channel 0 and channel {number}: they have "
                f"{first.is_single.sum()} and {other.is_single.sum()} single, whole ones, and at "
                f"least {FEWEST_BEADS} must pair up. Give separate, unsaturated, multicolour beads."
            )
        shifts.append(shift)
    return Alignment(tuple(shifts), volumes[0].shape[1:], len(volumes[0]) > 1)


def _beads_in(volume: np.ndarray) -> _Beads:
    if not np.isfinite(volume).all():
        raise ValueError("The beads' image has NaN or infinite pixels. Give the raw image.")
    if (hot := hot_pixels(volume, pixel_noise(volume))) is not None:
        volume = roughly_filled(volume, hot)
    spots = (field := BeadField(volume)).spots()
    fates = fates_of(spots, volume.shape) if spots else []
    centres = (
        np.reshape([spot.centre for spot in spots], (-1, 3)) - (np.array(volume.shape) - 1) / 2
    )
    kept = np.isin(fates, (USED, MISSHAPEN))
    return _Beads(centres[kept], np.isin(fates, USED)[kept], float(field.widths[1:].mean()))


def _first_guess(first: np.ndarray, other: np.ndarray, width: float) -> ChannelShift | None:
    """Two pairs of beads fix a shift, a rotation and a magnification. Of many such guesses, the one
    is taken that most other pairs agree with (RANSAC)."""
    start, end = (places[:, 1] + 1j * places[:, 2] for places in (first, other))
    rows, columns = np.nonzero(abs(end - start[:, None]) < tuning.LARGEST_SHIFT * width)
    if len(rows) < FEWEST_BEADS:
        return None
    start, end = start[rows], end[columns]
    i, j = np.random.default_rng(0).integers(len(rows), size=(2, _GUESSES))
    turns = (end[i] - end[j]) / (start[i] - start[j] + 1e-9)
    turns[abs(turns - 1) > tuning.LARGEST_DISTORTION] = 1
    shifts = end[i] - turns * start[i]
    votes = np.array(
        [(abs(a * start + b - end) < width / 2).sum() for a, b in zip(turns, shifts, strict=True)]
    )
    # On an even grid of beads, a step to the next bead has nearly as many.
    is_near = abs(shifts) < abs(shifts[votes >= 0.8 * votes.max()]).min() + width
    best = (votes * is_near).argmax()
    bend = (turns[best].real - 1) * _TERMS[0] + turns[best].imag * _TERMS[1]
    return ChannelShift((0, shifts[best].real, shifts[best].imag), tuple(bend))


def _shift(one: _Beads, two: _Beads) -> ChannelShift | None:
    """Beads are paired anew by each better fit."""
    first, other, width = one.places, two.places, one.width
    if (found := _first_guess(first, other, width)) is None:
        return None
    tree, reach = KDTree(other[:, 1:]), width
    for turn in range(_ROUNDS):
        distances, rows = tree.query(first[:, 1:] @ found.matrix.T + found.shift[1:])
        is_paired = (distances < reach) & (one.is_single | two.is_single[rows])
        if is_paired.any():
            depths = other[rows, 0] - first[:, 0]
            gaps = abs(depths - np.median(depths[is_paired]))
            is_paired &= gaps <= max(tuning.STRAY * 1.48 * np.median(gaps[is_paired]), 0.3)
        if is_paired.sum() < FEWEST_BEADS:
            return None
        found = _fitted(first[is_paired], other[rows[is_paired]])
        if turn >= _ROUNDS // 2:  # Until then, the fit may still be growing across the field.
            reach = np.clip(tuning.STRAY * np.median(distances[is_paired]), 0.3, width)
    is_by_chance = found.beads < tuning.LEAST_PAIRED * min(one.is_single.sum(), two.is_single.sum())
    return None if is_by_chance or found.left[1] > width / 2 else found


def _fitted(first: np.ndarray, other: np.ndarray) -> ChannelShift:
    """By least squares. The weakest term of the distortion is dropped until all are significant."""
    count, steps = len(first), other - first
    bent = np.einsum("tij,nj->nit", _TERMS.reshape(-1, 2, 2), first[:, 1:])
    whole = np.concatenate([np.broadcast_to(np.eye(2), (count, 2, 2)), bent], axis=2)
    terms = list(range(len(_TERMS)))[: max(count - FEWEST_BEADS, 0)]
    while True:
        design = whole[..., [0, 1, *(2 + term for term in terms)]]
        flat = design.reshape(2 * count, -1)
        inverse = np.linalg.inv(flat.T @ flat + 1e-9 * np.eye(flat.shape[1]))
        values = inverse @ flat.T @ steps[:, 1:].ravel()
        errors, freedom = steps[:, 1:] - design @ values, flat.shape[0] - flat.shape[1]
        stds = np.sqrt(np.diag(inverse) * max((errors**2).sum() / freedom, 1e-12))
        scores = abs(values / stds)[2:]
        if not terms or scores.min() > -special.stdtrit(freedom, tuning.SIGNIFICANCE / 2):
            break
        del terms[scores.argmin()]
    # The error of each bead under the fit to all the others follows from its leverage.
    leverage = design @ inverse @ design.transpose(0, 2, 1)
    unseen = np.linalg.solve(np.eye(2) - leverage, errors[..., None])
    left = float(steps[:, 0].std()) * count / (count - 1), float(np.sqrt((unseen**2).sum() / count))
    shift = float(steps[:, 0].mean()), float(values[0]), float(values[1])
    return ChannelShift(shift, tuple((values[2:] @ _TERMS[terms]).tolist()), count, left)
