"""The channels of one image share an objective and, as a rule, a kind of microscope."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from napari_myopic.inference.amortised.prediction import Prediction, pooled
from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.decisions.choice import Model, preferred

WAVELENGTH_RANGE = 1.6
"""From the bluest dye to the reddest, and so from the narrowest PSF to the widest. That is 700 nm
over 440."""


def with_predictions(
    models: Sequence[Model], predictions: Sequence[Prediction | None]
) -> list[Model]:
    """Each channel's model, with what the network makes of it and of the others."""
    shared = iter(pooled([prediction for prediction in predictions if prediction]))
    return [
        replace(model, prediction=next(shared)) if prediction else model
        for model, prediction in zip(models, predictions, strict=True)
    ]


def agreed_models(fits: Sequence[ChannelFit], models: Sequence[Model]) -> dict[int, Model]:
    """By channel, a narrower model for each fit that is at odds with the others.

    A soft specimen passes for a wide blur, but none passes for a narrow one. So the narrowest PSF
    that is well determined bounds the rest.
    """
    free = {
        number: fit.chains
        for number, (fit, model) in enumerate(zip(fits, models, strict=True))
        if fit.chains and not fit.unchanged and model.is_automatic
    }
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
    totals = {
        psf: sum(evidence[psf.name] for evidence in tried)
        for psf in model.families
        if all(psf.name in evidence for evidence in tried)
    }
    return preferred(totals).name if totals else None
