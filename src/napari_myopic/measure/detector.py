"""Find the spots of one block: fit peaks, seek more in what is left, and test each on the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from napari_myopic.measure import tuning
from napari_myopic.measure.ridges import are_extended, interpolated, ridge_heights
from napari_myopic.measure.spot_model import SpotModel, blurred, in_plane
from napari_myopic.model.camera import Camera
from napari_myopic.runtime.progress import checkpoint, counted

_MOST_FOR_A_WIDTH, _NEAR = 500, 6


@dataclass(frozen=True, eq=False)
class Evidence:
    """A model, and what the data say of it. A score is a height above any ridge, in stds."""

    model: SpotModel
    data: np.ndarray
    noise: np.ndarray
    """The variance at each pixel."""
    gain: float
    """The camera's, or 0 if the data have been negated."""
    bright: "Evidence | None" = None
    """If they have: that of the bright spots, which were taken out first."""

    @cached_property
    def residual(self) -> np.ndarray:
        return self.model.residual(self.data)

    @cached_property
    def left(self) -> np.ndarray:
        """At each pixel, the height of a spot that the model has left out."""
        return self.model.heights_everywhere(self.residual)

    @cached_property
    def scores(self) -> np.ndarray:
        """Of the model's spots, whose neighbours are free to stand in for them."""
        model, bright = self.model, self.bright or self
        own = model.heights - ridge_heights(self.left, model.places, model.sigmas)
        noise = interpolated(self.noise, model.places)
        variances = model.variances(is_placed=True)[:, 0] * noise
        misfit = bright.beside_spots(model.places) + bright.among_hollows(model.places)
        return self._unskewed(own / np.sqrt(variances), noise) / np.sqrt(1 + misfit / variances)

    @cached_property
    def in_the_data(self) -> np.ndarray:
        """As `left`, had no spot been fitted."""
        return self.model.heights_everywhere(self.model.contrast(self.data))

    def candidates(self, least: float) -> np.ndarray:
        """The pixels of spots that the model has left out, and that score at least so much."""
        pixels = self._peaks(self.left, least)
        own = self.left[*pixels.T] - ridge_heights(self.left, pixels, self.model.sigmas)
        noise = self.noise[*pixels.T]
        variances = noise * self.model.noise_gain + (self.bright or self).beside_spots(pixels)
        return pixels[self._unskewed(own / np.sqrt(variances), noise) > least]

    def _peaks(self, heights: np.ndarray, least: float) -> np.ndarray:
        bar = np.float32(least**2 * self.model.noise_gain)
        found = np.flatnonzero(heights * abs(heights) > bar * self.noise)
        pixels = np.column_stack(np.unravel_index(found, heights.shape))
        last = np.subtract(heights.shape, 1)
        for step in sorted(product((-1, 0, 1), repeat=heights.ndim), key=np.count_nonzero)[1:]:
            pixels = pixels[heights[*pixels.T] >= heights[*np.clip(pixels + step, 0, last).T]]
        return pixels

    def _unskewed(self, scores: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """A few photons make a high peak far more often than Gaussian noise does. This is Wilson
        and Hilferty's cube root for a gamma distribution of the same skewness."""
        skew = self.gain * tuning.SKEW / np.sqrt(noise * self.model.volume) + 1e-6
        return 6 / skew * (np.cbrt(1 + skew * scores / 2) - 1) if self.gain > 0 else scores

    def beside_spots(self, places: np.ndarray) -> np.ndarray:
        """The variance of a height beside bright spots, which are not quite Gaussians."""
        return tuning.SPOT_SHAPE_ERROR**2 * _around(self.model, places, tuning.SHAPE_REACH, 0.01)

    @cached_property
    def _hollows(self) -> SpotModel:
        """The dark peaks, with the depths that noise does not explain."""
        pixels = self._peaks(-self.left, tuning.CANDIDATE)
        explained = tuning.CANDIDATE**2 * self.model.noise_gain * self.noise[*pixels.T]
        return self.model[:0].joined(pixels, np.sqrt(abs(self.left[*pixels.T] ** 2 - explained)))

    def among_hollows(self, places: np.ndarray) -> np.ndarray:
        """The variance of a height where the background is rough, as its hollows show."""
        return tuning.ROUGHNESS**2 * _around(self._hollows, places, tuning.ROUGH_REACH, tuning.SNAP)

    def scatter_at(self, places: np.ndarray) -> np.ndarray:
        """The variance of a white noise that would leave as much unexplained around each place."""
        window = tuning.SPOT_NOISE_WINDOW * self.model.sigmas * in_plane(self.data.ndim)
        return interpolated(blurred(self.left**2, window), places) / self.model.noise_gain

    def refitted(self, model: SpotModel, steps: int) -> "Evidence":
        for _ in range(steps):
            checkpoint("Finding spots")
            model = _merged(model.improved(model.residual(self.data)))
        return replace(self, model=model)


def _around(model: SpotModel, places: np.ndarray, reach: float, own: float) -> np.ndarray:
    """The squared heights near each place, but for one that is its `own`. Both are in sigmas."""
    distances, rows = model.nearest(places, _NEAR)
    weights = np.exp(-((distances / reach) ** 2)) * (distances > own)
    return (weights * model.heights[rows] ** 2).sum(axis=1)


def detect(data: np.ndarray, camera: Camera, sigmas: np.ndarray, bounds: np.ndarray) -> Evidence:
    """`data` count from the camera's background. The spots' sigmas start at `sigmas`, and stay
    within `bounds`."""
    noise = camera.variance(blurred(data, tuning.SPOT_NOISE_WINDOW * sigmas)).astype(np.float32)
    evidence = Evidence(SpotModel.empty(data.shape, sigmas), data, noise, camera.gain)
    for least in counted(tuning.SEARCH_ROUNDS, "Finding spots"):
        evidence = _after_a_round(evidence, least, bounds)
    return evidence


def decoys_of(bright: Evidence) -> Evidence:
    """Dark spots, from the same search on the negative of what the bright ones leave."""
    dark = Evidence(
        bright.model[:0], -bright.model.taken_from(bright.data), bright.noise, 0, bright
    )
    for least in counted(tuning.SEARCH_ROUNDS[1:], "Finding spots"):
        dark = _after_a_round(dark, least, None)
    return dark


def _after_a_round(evidence: Evidence, least: float, bounds: np.ndarray | None) -> Evidence:
    """With new spots that score at `least` so much, and better sigmas if there are `bounds`."""
    pixels = evidence.candidates(least)
    if not len(pixels) and (bounds is None or not len(evidence.model)):
        return evidence
    model = evidence.model.joined(pixels, evidence.left[*pixels.T])
    evidence = evidence.refitted(_merged(model), tuning.FIT_STEPS)
    model = _pruned(evidence.model, evidence.scores)
    if bounds is not None:
        model = replace(model, sigmas=np.clip(_better_sigmas(evidence), *bounds))
    return evidence.refitted(model, tuning.FIT_STEPS)


def _better_sigmas(evidence: Evidence) -> np.ndarray:
    """From the clearest round spots. A few faint ones change them little."""
    model, scores = evidence.model, evidence.scores
    rows = np.argsort(-scores)[: min((scores > tuning.CLEAR).sum(), _MOST_FOR_A_WIDTH)]
    rows = rows[~are_extended(evidence.in_the_data, model.places[rows], model.sigmas)]
    if not rows.size:
        return model.sigmas
    widening = np.median(model[rows].with_own_widths(evidence.residual)[1], axis=0).clip(-0.5, 1)
    weight = (scores[rows] ** 2).sum()
    return model.sigmas * np.sqrt(1 + widening * weight / (weight + tuning.TELLING**2))


def _merged(model: SpotModel) -> SpotModel:
    """With each pair that is too close as one spot."""
    if len(model) < 2:
        return model
    distances, others = (each[:, 0] for each in model.neighbours)
    own = np.arange(len(model))
    is_first = (distances < tuning.CLOSEST) & (others[others] == own) & (own < others)
    if not is_first.any():
        return model
    first, second = own[is_first], others[is_first]
    heights, moments = model.heights.copy(), model.places * model.heights[:, None]
    heights[first] += heights[second]
    moments[first] += moments[second]
    model = replace(model, places=moments / heights[:, None], heights=heights)
    return model[np.delete(own, second)]


def _pruned(model: SpotModel, scores: np.ndarray) -> SpotModel:
    """Without the weak spots. Of two that weaken each other, the stronger stays."""
    distances, others = model.neighbours
    has_weaker = ((distances < 2) & (scores[others] < scores[:, None])).any(axis=1)
    return model[(scores > tuning.CANDIDATE) | has_weaker]


def least_score(scores: np.ndarray, decoys: np.ndarray, false_share: float) -> float:
    """The lowest threshold at which no more than that share of the spots are expected to be false.

    Noise and the background's edges make as many dark peaks as bright ones, so the dark ones count
    the false spots. One more is added, as in R. F. Barber and E. J. Candes, Annals of Statistics
    43(5), 2055 (2015). Above the highest decoy it fades as a Gaussian's tail does, so that a few
    clear spots are found too.
    """
    scores, decoys = np.sort(scores)[::-1], np.sort(decoys)
    top = max(decoys.max(initial=0), tuning.HIGHEST_NOISE)
    spread = max(top / np.sqrt(2 * np.log(decoys.size + 1) + tuning.CANDIDATE**2), 1)
    unseen = np.exp(-np.maximum(scores**2 - top**2, 0) / (2 * spread**2))
    false = decoys.size - np.searchsorted(decoys, scores) + unseen
    passing = scores[false <= false_share * np.arange(1, scores.size + 1)]
    return max(float(passing.min(initial=np.inf)), tuning.CANDIDATE)
