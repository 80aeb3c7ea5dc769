"""From fitted spots to their rows: place, width and light with error bars, and flags."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.measure import tuning
from napari_myopic.measure.detector import Evidence
from napari_myopic.measure.photometer import Columns
from napari_myopic.measure.ridges import are_extended, interpolated
from napari_myopic.measure.spot_model import SpotModel, blurred
from napari_myopic.model.camera import Camera
from napari_myopic.model.psf.base import FWHM_PER_SIGMA

_MEDIAN_SQUARE = 0.455
"""Of a standard normal variable."""


def described(
    evidence: Evidence, camera: Camera, defects: dict[str, np.ndarray], marks: np.ndarray | None
) -> Columns:
    """A row for each spot or, if there are `marks`, for each of them: that of the spot on which it
    lies, or else what is left at its place. `defects` are masks, by the flag that they raise."""
    table = _gaussians(evidence, camera, defects)
    groups = _groups(evidence.in_the_data, evidence.model)
    table = _as_one(table, groups)
    if marks is None:
        return table
    model = evidence.model
    distances, rows = model[:0].joined(table["centroid"], table["net"]).nearest(marks, 1)
    is_new = ~(distances < tuning.SNAP).any(axis=1)
    added = model[:0].joined(marks[is_new], interpolated(evidence.left, marks[is_new]))
    new = _gaussians(
        replace(evidence, model=added, data=model.taken_from(evidence.data)), camera, defects
    )
    new["centroid_std"][:] = new["width"][:] = np.nan
    rows = np.where(is_new, len(table["net"]) + is_new.cumsum() - 1, rows.sum(axis=1))
    return {name: np.concatenate([table[name], new[name]])[rows] for name in table}


def _gaussians(evidence: Evidence, camera: Camera, defects: dict[str, np.ndarray]) -> Columns:
    model, sigmas = evidence.model, evidence.model.sigmas
    # The fit weighs a spot's bright middle most, and so its noise too.
    light = interpolated(blurred(evidence.data, sigmas / 2), model.places)
    noise = np.maximum(camera.variance(light), evidence.scatter_at(model.places))
    stds = np.sqrt(model.variances() * noise[:, None])
    heights = np.maximum(model.heights, stds[:, 0])
    added, widenings = replace(model, heights=heights).with_own_widths(evidence.residual)
    noise = model.width_noise_gain * camera.variance(light)
    added, doubt = _as_far_as_shown(added / heights, noise / heights**2)
    table = {
        "centroid": model.places,
        "centroid_std": stds[:, 1:] * sigmas / heights[:, None],
        "width": FWHM_PER_SIGMA * sigmas * np.sqrt(1 + widenings.clip(-0.75, 3)),
        "net": model.heights * (1 + added) * model.volume,
        "net_std": np.hypot(stds[:, 0], doubt * heights) * model.volume,
        "score": evidence.scores,
        "extended": are_extended(evidence.in_the_data, model.places, sigmas),
    }
    return table | {flag: _touch(model, mask) for flag, mask in defects.items()}


def _as_far_as_shown(shares: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and std of what each spot's own width adds to its light, from noisy `shares` with
    these variances. The prior is the scatter among the spots, or a spot's own clear excess."""
    if not shares.size:
        return shares, shares
    usual = np.median(shares**2 / _MEDIAN_SQUARE - noise)
    prior = np.maximum(max(usual, 0), shares**2 - tuning.CANDIDATE**2 * noise)
    trust = prior / (prior + noise)
    return np.maximum(trust * shares, -0.5), np.sqrt(trust * noise)


def _hills(heights: np.ndarray, model: SpotModel) -> np.ndarray:
    """For each Gaussian, the number of the peak that is reached by climbing from it."""
    pixels, last = model.places.round().astype(int), np.subtract(model.shape, 1)
    steps = np.array(list(product((0, -1, 1), repeat=heights.ndim)))
    for _ in range(round(2 * tuning.LINE_REACH * model.sigmas.max())):
        around = np.clip(pixels[:, None] + steps, 0, last)
        pixels = around[range(len(model)), heights[*around.T].argmax(axis=0)]
    return np.unique(np.ravel_multi_index(tuple(pixels.T), model.shape), return_inverse=True)[1]


def _groups(heights: np.ndarray, model: SpotModel) -> np.ndarray:
    """A number for each Gaussian, which it shares with the other parts of one larger spot. Those
    lie on one hill of the data, and add up to about one Gaussian that is round in the plane."""
    hills = _hills(heights, model)
    places, shares = (
        model.places / model.sigmas,
        model.heights / np.bincount(hills, model.heights)[hills],
    )
    members = sparse.csr_array(
        (np.ones(len(model)), (hills, np.arange(len(model)))),
        shape=(hills.max(initial=-1) + 1, len(model)),
    )
    offsets = places - (members @ (shares[:, None] * places))[hills]
    variances = 1 + members @ (shares[:, None] * offsets**2)
    variances[:, -2:] = variances[:, -2:].mean(axis=1, keepdims=True)

    def overlap(apart: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.prod(np.exp(-(apart**2) / (2 * variance)) / np.sqrt(variance), axis=1)

    i, j = (members.T @ members).nonzero()
    parts = np.bincount(
        hills[i], shares[i] * shares[j] * overlap(places[i] - places[j], np.array(2))
    )
    both = members @ (shares * overlap(offsets, 1 + variances[hills]))
    whole = overlap(0 * variances, 2 * variances)
    is_one = 1 - both**2 / (parts * whole) < tuning.ONE_SPOT**2 * (np.bincount(hills) - 1)
    numbers = np.where(is_one[hills], hills, len(is_one) + np.arange(len(model)))
    return np.unique(numbers, return_inverse=True)[1]


def _as_one(table: Columns, groups: np.ndarray) -> Columns:
    """A row for each group."""

    def over(combine: np.ufunc, column: np.ndarray) -> np.ndarray:
        found = np.zeros((groups.max(initial=-1) + 1, *column.shape[1:]), column.dtype)
        combine.at(found, groups, column)
        return found

    weights = np.maximum(table["net"], table["net_std"])
    shares = (weights / over(np.add, weights)[groups])[:, None]
    net = over(np.add, table["net"])
    centres = over(np.add, shares * table["centroid"])
    spreads = (FWHM_PER_SIGMA * (table["centroid"] - centres[groups])) ** 2
    return {name: over(np.maximum, column) for name, column in table.items()} | {
        "centroid": centres,
        "centroid_std": np.sqrt(over(np.add, (shares * table["centroid_std"]) ** 2)),
        "width": np.sqrt(over(np.add, shares * (table["width"] ** 2 + spreads))),
        "net": net,
        "net_std": np.sqrt(
            over(np.add, table["net_std"] ** 2)
            + (np.bincount(groups) > 1) * (tuning.LARGER_ERROR * net) ** 2
        ),
        "extended": over(np.add, shares[:, 0] * table["extended"]) > 0.5,
        "score": np.sqrt(over(np.add, np.maximum(table["score"], 0) ** 2)),
    }


def _touch(model: SpotModel, mask: np.ndarray) -> np.ndarray:
    """Whether each spot's middle holds a pixel of the mask."""
    found, last = np.zeros(len(model), bool), np.subtract(model.shape, 1)
    reaches = np.ceil(model.sigmas).astype(int)
    for step in product(*map(range, -reaches, reaches + 1)) if mask.any() else ():
        found |= mask[*np.clip(model.places.round().astype(int) + step, 0, last).T]
    return found


def seen_share(fit: ChannelFit, model: SpotModel) -> float:
    """The share of a spot's light that its Gaussian holds. The rest is in the PSF's rings and haze,
    which look like background."""
    sigmas = model.sigmas[-fit.kernel.ndim :]
    own_size = np.sqrt(np.maximum(sigmas**2 - (fit.widths / FWHM_PER_SIGMA) ** 2, 0))
    margins = np.ceil(4 * sigmas).astype(int)
    spot = blurred(np.pad(fit.kernel, np.c_[margins, margins]).astype(np.float32), own_size)
    alone = SpotModel.empty(spot.shape, sigmas)
    return float(alone.heights_everywhere(alone.contrast(spot)).max()) * alone.volume
