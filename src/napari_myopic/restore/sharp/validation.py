"""Cross-validation: hide some pixels, restore from the rest, and score their prediction."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_myopic.inference.aberration import vertex
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.inference.mode import CLEAR_EVIDENCE
from napari_myopic.model.camera import NO_TAIL
from napari_myopic.model.frequencies import (
    Box,
    Corner,
    Shape,
    as_volume,
    corner_of,
    shifted,
    whole_of,
)
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.restore import tuning
from napari_myopic.restore.block import Block
from napari_myopic.restore.filters import gaussian_filter
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.problem.stationary import Penalty
from napari_myopic.restore.sharp.posing import Observation
from napari_myopic.restore.sharp.restorer import SharpRestorer
from napari_myopic.restore.sharp.solver import Solver
from napari_myopic.runtime.progress import share
from napari_myopic.runtime.threads import side_by_side
from napari_myopic.survey.defects import Defects
from napari_myopic.survey.sample import Sample, most_structured_part
from napari_myopic.survey.surveyor import Survey


@dataclass(frozen=True, eq=False)
class Validation:
    """On a small part of an image. The same pixels are hidden under any PSF and setting. It is the
    `HoldOut` by which a fit chooses between PSFs."""

    restorer: SharpRestorer
    seen: Observation
    corner: Corner
    hidden: np.ndarray
    offsets: np.ndarray
    """The hidden pixels' true values, less those that were filled in."""
    _errors: dict[Setting, float] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: ChannelFit, survey: Survey) -> "Validation | None":
        """None if there are too few pixels to hide, or nothing to restore."""
        if fit.unchanged or not (sample := survey.sample(fit.tells_hot_pixels, fit.tail)):
            return None
        # The sample is without specks, which must not decide for the rest of the image.
        tile, part = sample.tiles[0], _part_of(sample)
        data = sample.intensities(tile)[part]
        unknown = np.zeros(data.shape, bool) if tile.unknown is None else tile.unknown[part]
        margins = np.minimum(np.ceil(fit.widths), np.divide(data.shape, 4))
        inner = tuple(slice(int(m), n - int(m)) for m, n in zip(margins, data.shape, strict=True))
        hidden = np.zeros_like(unknown)
        hidden[inner] = _symmetric_noise(data[inner].shape) < tuning.HIDDEN_SHARE
        hidden &= ~unknown
        if np.count_nonzero(hidden) < tuning.FEWEST_HIDDEN or not np.ptp(data):
            return None
        restorer = SharpRestorer(fit, is_periodic=False)
        corner = corner_of(part, survey.corner)
        defects = Defects({"missing": hidden | unknown})
        block = Block.of(data, (), defects, replace(fit, tail=NO_TAIL), corner)
        seen = restorer.observed(block)
        truth = as_volume(data - fit.camera.background) / fit.noise_std - seen.floor
        hidden = as_volume(hidden)
        return cls(restorer, seen, corner, hidden, (truth - seen.light)[hidden])

    @cached_property
    def solver(self) -> Solver:
        return self.restorer.solver(self.seen, self.corner)

    @property
    def plane(self) -> float:
        return self.corner[0] + (len(self.hidden) - 1) / 2

    def error(self, setting: Setting) -> float:
        if setting not in self._errors:
            self._errors[setting] = self._chi_square(self.solver, setting)
        return self._errors[setting]

    def error_of_psf(self, fit: ChannelFit) -> float:
        """Only the PSF is taken from `fit`, so that rivals are compared under one prior."""
        return self._chi_square(self.restorer.solver(self.seen, self.corner, fit), Setting())

    def _chi_square(self, solver: Solver, setting: Setting) -> float:
        """The hidden pixels' squared errors, over the noise's variance."""
        seen, residual = self.seen, solver.solved(setting, tuning.VALIDATION_EFFORT).residual
        assert seen.unknown is not None
        weight = ~seen.unknown / seen.variance
        sigmas = np.array([0, 1, 1]) * tuning.COARSE_WINDOW[solver.fit.grid.ndim]
        total = gaussian_filter(weight * residual, sigmas, wraps=False)
        count = gaussian_filter(weight, sigmas, wraps=False)
        errors = self.offsets + (residual - total / (count + 1e-30))[self.hidden]
        return float(np.sum(errors.astype(float) ** 2 / seen.variance[self.hidden]))


def _part_of(sample: Sample) -> Box:
    """Within any empty border, such as registration leaves, so that the border changes nothing."""
    tile = sample.tiles[0]
    known = whole_of(tile.values.shape)
    if tile.unknown is not None:
        (known,) = ndimage.find_objects((~tile.unknown).view(np.uint8))
    part = most_structured_part(tile.values[known], tuning.VALIDATION_PART[len(known)])
    return shifted(part, [side.start for side in known])


def _symmetric_noise(shape: Shape) -> np.ndarray:
    """Uniform, and the same when flipped or transposed, so that a turned image gets one choice."""
    *z, y, x = np.ix_(*(np.minimum(np.arange(n), np.arange(n)[::-1]) for n in shape))
    side = max(shape[-2:]) // 2 + 1
    table = np.random.default_rng(0).random((*(n // 2 + 1 for n in shape[:-2]), side, side))
    return table[*z, np.minimum(y, x), np.maximum(y, x)]


def best_setting(fit: ChannelFit, survey: Survey) -> Setting:
    """The regulariser and the strength that predict hidden pixels best."""
    # Noise that was smoothed is predicted like signal, and would ask for a weak prior.
    if fit.keeps_residual or (validation := Validation.of(fit, survey)) is None:
        return Setting()

    def errors(is_even: bool) -> Callable[[float], float]:
        return lambda octave: validation.error(Setting(is_even, 2.0**octave))

    may_be_filled = _may_be_filled(fit, validation.solver.penalty)
    if fit.grid.ndim == 3:
        return _of_a_stack(validation, may_be_filled)
    limits = tuning.STRENGTH_OCTAVES
    most, is_even = 0 if _is_bright(fit) else limits[1], False
    octave = least_at(errors(False), 0, limits)
    if may_be_filled:
        start = min(round(octave), most)
        textured, even = side_by_side(lambda is_even: errors(is_even)(start), (False, True))
        if is_even := _clearly_beats(even, textured):
            octave = least_at(errors(True), round(octave), limits)
    # Among points the weight hardly changes the prediction, and chance decides what is wanted.
    wanted = 2.0 ** (octave * (1 - validation.solver.penalty.pointedness))
    return Setting(is_even, 2.0 ** min(octave, most), wanted)


def _of_a_stack(validation: Validation, may_be_filled: bool) -> Setting:
    """A stack's trials cost more, so the likelier setting has only one rival."""
    likelier, rival = Setting(), Setting(strength=0.5)
    if may_be_filled:
        likelier, rival = Setting(is_even=True), Setting()
    trials = [likelier, rival]
    if may_be_filled and not validation.solver.fit.layer_kernels:
        # Fine texture may show only under a weaker prior. That is never used for the result,
        # because it would also make up for errors in the PSF.
        trials.append(Setting(strength=2))
    usual, *others = side_by_side(validation.error, trials)
    return rival if _clearly_beats(min(others), usual) else likelier


def _clearly_beats(error: float, usual: float) -> bool:
    """The usual setting has the benefit of the doubt."""
    return (usual - error) / 2 > CLEAR_EVIDENCE


def _is_bright(fit: ChannelFit) -> bool:
    """Where the noise is low, errors in the PSF rule. A weak prior makes up for them, and so
    predicts pixels better, but it restores worse."""
    spectra, detail = fit.posterior.spectra, tuning.BRIGHT_DETAIL[0] / fit.widths.mean()
    signal = np.interp(detail, spectra.frequency, np.log(spectra.model / spectra.noise))
    return bool(signal > math.log(tuning.BRIGHT_DETAIL[1]))


def _may_be_filled(fit: ChannelFit, penalty: Penalty) -> bool:
    """By how steeply the scene's spectrum falls at the finest detail in the data."""
    chains = fit.posterior
    if (exponent := chains.spectrum.slope(chains.typical)) is None:
        return True
    sigma = chains.object_size(chains.typical)[-1] / FWHM_PER_SIGMA
    return bool(exponent[0] + sigma**2 * penalty.cutoff > tuning.FILLED_EXPONENT)


def least_at(error: Callable[[int], float], start: int, limits: tuple[int, int]) -> float:
    """Walk downhill in whole steps, then take the vertex of the parabola through the last three.
    `error` must remember its answers."""
    place, (low, high) = start, limits
    with share(0, 0.5):
        side_by_side(error, range(start, min(start + 1, high) + 1))  # The walk begins with these.
    for step in (1, -1):
        while low <= place + step <= high and error(place + step) < error(place):
            place += step
    if place in limits:
        return place
    return place + vertex(error(place - 1), error(place), error(place + 1))
