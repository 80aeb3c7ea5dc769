"""Choose the PSF family by the evidence, and notice when the data contradict what was given.

The channels of one image inform each other: they share an objective and, as a rule, a kind of
microscope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference import tuning
from napari_myopic.inference.exploring import Sampler
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.inference.mode import CLEAR_EVIDENCE, Mode, find_mode, log_width_variance
from napari_myopic.inference.posterior import ExactPosterior
from napari_myopic.inference.tolerant import TolerantPosterior
from napari_myopic.model.priors import Gamma, free_names
from napari_myopic.model.psf.base import Family, Field, family_of
from napari_myopic.model.psf.candidates import WIDEST
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.model.spectrum import Spectrum
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.periodogram import Periodogram
from napari_myopic.survey.prediction import Prediction, pooled_prediction

WAVELENGTH_RANGE = 1.6
"""From the bluest dye to the reddest, and so from the narrowest PSF to the widest. That is 700 nm
over 440."""


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that is assumed of one channel."""

    families: Sequence[Family]
    """The plainest first."""
    spectrum: Spectrum
    is_periodic: bool
    hyperpriors: Mapping[str, Gamma]
    sampler: Sampler
    is_automatic: bool = False
    """Whether the user named no PSF, so that `families` are ours."""
    unbounded: Sequence[Family] = ()
    """If optics bound the `families`: the same without them."""
    missing: str = ""
    """See `verdicts.ImageTraits`."""
    knows_the_specimen: bool = False
    """Whether its refractive index was given."""
    ideal_width: float = 0.0
    """In pixels: the lateral FWHM that the optics give at best, or 0 if that is unknown."""
    prediction: Prediction | None = None
    """What the network makes of a stack, in the light of the other channels."""

    @property
    def takes_a_prediction(self) -> bool:
        """The paper's priors and its sampler never do."""
        is_ours = self.spectrum.is_learned and self.sampler.is_self_tuning
        return is_ours and self.grid.ndim == 3 and bool(free_names(self.families[0].priors))

    @property
    def grid(self) -> Field:
        return self.families[0].field

    def posterior(self, data: Periodogram, psf: Family, least_noise: float) -> ExactPosterior:
        kind = TolerantPosterior if self.spectrum.is_learned else ExactPosterior
        # What the user or the file says of the width wins.
        has_optics = self.unbounded and not self.missing
        is_told = has_optics or (psf.is_width_given and not self.is_automatic)
        prediction = None if is_told else self.prediction
        return kind(data, psf, self.spectrum, self.hyperpriors, least_noise, prediction)


@dataclass(frozen=True, eq=False)
class Choice:
    modes: list[Mode]
    """Of the families that are in the running, the plainest first."""
    findings: Sequence[Finding] = ()

    @property
    def mode(self) -> Mode:
        evidence = {mode.posterior.psf: mode.log_evidence for mode in self.modes}
        return self.modes[list(evidence).index(preferred(evidence))]

    @property
    def log_evidence(self) -> dict[str, float]:
        """Of each family, relative to the chosen one."""
        best = self.mode.log_evidence
        return {mode.posterior.psf.name: mode.log_evidence - best for mode in self.modes}


def preferred(evidence: Mapping[Family, float]) -> Family:
    """Of families in order from the plainest. A wrong guess at a PSF's tails does harm, so a
    plainer family must be clearly beaten."""
    best, *others = evidence
    for family in others:
        if evidence[family] > evidence[best] + CLEAR_EVIDENCE:
            best = family
    return best


def choose(data: Periodogram, model: Model, least_noise: float) -> Choice:
    """First whether a stack has a haze, and then among the families that this leaves."""
    families, found = _of_its_kind(model)
    modes = []
    for psf in families:
        checkpoint(f"Fitting the {psf.name} PSF")
        modes.append(find_mode(model.posterior(data, psf, least_noise)))
    return Choice([mode for mode in modes if not mode.follows_anisotropy] or modes, found)


def _of_its_kind(model: Model) -> tuple[Sequence[Family], list[Finding]]:
    """Leaving a haze in loses some of the gain, but undoing one that is not there destroys the
    specimen. So only the user, the file or a sure prediction can have it undone."""
    hazy = [psf for family in model.families if (psf := family.unsectioned)]
    if not (hazy and model.is_automatic):
        return model.families, []
    sectioned = [family for family in model.families if not family.unsectioned]
    looks_sectioned = model.prediction is not None and model.prediction.is_sectioned
    if not sectioned:
        return hazy, [Finding("looks_sectioned")] if looks_sectioned else []
    if model.prediction is not None and model.prediction.is_widefield:
        return hazy, []
    return sectioned, [] if looks_sectioned else [Finding("kind_unknown", {"taken": "confocal"})]


def checked_against_optics(choice: Choice, model: Model) -> tuple[Choice, list[Finding]]:
    """Optics that the data contradict are set aside, and such a PSF is objected to. A soft specimen
    can make any blur look wider, but none can make it look narrower."""
    mode = choice.mode
    if not mode.posterior.psf.is_width_given:
        return choice, []
    checkpoint("Checking the PSF against the image")
    free = find_mode(replace(mode.posterior, psf=family_of(GaussianPSF(), model.grid)))
    given, found = _lateral_width(mode), _lateral_width(free)
    if (ratio := _blur_beyond_the_optics(free, model)) > WIDEST:
        return choice, [Finding("wider_than_optics", {"ratio": ratio})]
    is_clear = free.log_evidence > mode.log_evidence + 4 * CLEAR_EVIDENCE
    if not is_clear or given < tuning.TOO_WIDE * max(found, tuning.SHARP_WIDTH):
        return choice, []
    if not model.unbounded:
        return choice, [Finding("psf_too_wide", {"given": given, "found": found})]
    model = replace(model, families=model.unbounded, unbounded=())
    choice = choose(mode.posterior.data, model, mode.posterior.least_noise)
    nanometres = 1000 * model.grid.spacing[-1]
    widths = {"allowed": nanometres * given, "found": nanometres * _lateral_width(choice.mode)}
    return choice, [Finding("optics_set_aside", widths)]


def _blur_beyond_the_optics(free: Mode, model: Model) -> float:
    """The least that the `free` width may well be, over that which the optics and a pixel give."""
    if not model.ideal_width or not free.has_signal:
        return 0.0
    error = np.sqrt(log_width_variance(free)[-2:].mean())
    return float(free.widths[-2:].min() * np.exp(-2 * error)) / max(model.ideal_width, 1)


def _lateral_width(mode: Mode) -> float:
    return float(np.sqrt(mode.widths[-2:].prod()))


def with_predictions(
    models: Sequence[Model], predictions: Sequence[Prediction | None]
) -> list[Model]:
    """Each channel's model, with what the network makes of it and of the others."""
    shared = iter(pooled_prediction([prediction for prediction in predictions if prediction]))
    pairs = zip(models, predictions, strict=True)
    return [replace(model, prediction=next(shared)) if own else model for model, own in pairs]


def agreed_models(fits: Sequence[ChannelFit], models: Sequence[Model]) -> dict[int, Model]:
    """By channel, a narrower model for each fit that is at odds with the others.

    A soft specimen passes for a wide blur, but none passes for a narrow one. So the narrowest PSF
    that is well determined bounds the rest.
    """
    automatic = (pair for pair in enumerate(fits) if models[pair[0]].is_automatic)
    free = {number: fit.chains for number, fit in automatic if fit.chains and not fit.unchanged}
    if len(free) < 2:
        return {}
    family = _shared_family({number: fits[number] for number in free}, models[next(iter(free))])
    sure = [number for number in free if fits[number].is_determined]
    widths = {number: chains.widths for number, chains in free.items()}
    narrowest = widths[min(sure, key=lambda number: widths[number][-2:].prod())] if sure else None
    changed = {}
    for number in free:
        model = models[number]
        families = [psf for psf in model.families if psf.name == family] or model.families
        is_at_odds = fits[number].family not in [psf.name for psf in families]
        if narrowest is not None and not (model.unbounded or model.prediction):
            is_wide = widths[number][-2:].prod() > WAVELENGTH_RANGE**2 * narrowest[-2:].prod()
            if is_wide or number not in sure:
                grid = model.grid.with_widths_near(narrowest, WAVELENGTH_RANGE)
                is_at_odds = True
                families = [replace(psf, field=grid) for psf in families]
        if is_at_odds:
            unbounded = [psf for psf in model.unbounded if psf.name == family] or model.unbounded
            changed[number] = replace(model, families=families, unbounded=unbounded)
    return changed


def _shared_family(fits: Mapping[int, ChannelFit], model: Model) -> str | None:
    """By the channels' total evidence, among the families that all of them tried."""
    tried = [fit.posterior.log_evidence for fit in fits.values()]
    common = [psf for psf in model.families if all(psf.name in evidence for evidence in tried)]
    totals = {psf: sum(evidence[psf.name] for evidence in tried) for psf in common}
    return preferred(totals).name if totals else None
