"""Turn an image and its options into a checked job: a layout, and a model for each channel."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.choice import Model
from napari_myopic.judge.sentences import label, labelled
from napari_myopic.model.findings import Finding
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import span
from napari_myopic.model.psf.base import Field, PSFModel
from napari_myopic.model.psf.candidates import (
    Optics,
    candidates,
    focal_widths,
    missing_optics,
)
from napari_myopic.model.psf.measured import KernelPSF
from napari_myopic.model.psf.widefield import WidefieldPSF
from napari_myopic.model.spectrum import DifferenceSpectrum, LearnedSpectrum, Spectrum
from napari_myopic.model.steps import Steps
from napari_myopic.pipeline.given_psf import measured_kernel, split_by_channel
from napari_myopic.pipeline.layout import Frame, Layout, as_array, named_axes, spacing_by_axis
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.restoration import ImageFit
from napari_myopic.pipeline.survey import survey
from napari_myopic.restore.block import Restorer
from napari_myopic.restore.sharp import SharpRestorer
from napari_myopic.restore.smooth import SmoothRestorer

FEWEST_PLANES = 5


@dataclass(frozen=True, eq=False)
class Job:
    image: Any
    layout: Layout
    options: Options
    models: list[Model]
    """One for each channel; none when a fit is reused."""
    notes: list[Finding]
    _restorers: dict[tuple[ChannelFit, float], Restorer] = field(default_factory=dict)

    def survey(self, frames: list[Frame]) -> Steps[list[np.ndarray]]:
        return survey(self.image, self.layout, frames, self.options.is_periodic)

    def restorer(self, fit: ChannelFit, strength: float) -> Restorer:
        """Kept, so that the filter which a trial designed also serves the whole image."""
        kind = SharpRestorer if self.options.is_sharp else SmoothRestorer
        fresh = kind(fit, self.options.is_periodic, float(strength))
        return self._restorers.setdefault((fit, strength), fresh)

    @property
    def may_split_planes(self) -> bool:
        """Whether it is a stack, and the user has left open how to restore it."""
        psfs = [model.families[0] for model in self.models if not model.is_automatic]
        is_open = self.options.planewise is None and self.options.fit is None
        return is_open and "Z" in self.layout.blurred and not any(map(_is_3d, psfs))


def plan(image: Any, options: Options) -> Steps[Job]:
    """Everything that can be refused without reading a pixel of the image is refused here."""
    axes, image = named_axes(image) if options.axes is None else options.axes, as_array(image)
    layout = Layout.of(image.shape, axes)
    spacing = spacing_by_axis(options.spacing, layout.spatial)
    if options.fit is not None:
        layout = replace(layout, planewise=options.fit.channels[0].grid.ndim == 2)
        _check_reuse(options.fit, layout, spacing)
        _check_same_prior(options.fit, options.prior)
        notes = [Finding("fit_is_2d")]
        return Job(
            image, layout, options, [], notes if layout.planewise and layout.size("Z") > 1 else []
        )

    count = len(layout.channels)
    psfs, optics = (
        _per_channel("psf", split_by_channel(options.psf, layout), count),
        _per_channel("optics", options.optics, count),
    )
    for given in optics:
        if not isinstance(given, Optics | None):
            raise TypeError(
                f"optics must be an Optics(...), or one for each channel, not {given!r}."
            )
    notes = []
    if options.planewise is None and (reason := _reason_for_planes(layout, spacing, psfs, optics)):
        layout = replace(layout, planewise=True)
        notes.append(reason)
    elif options.planewise:
        layout = replace(layout, planewise=True)
    steps = tuple(spacing.get(axis, 1.0) for axis in layout.blurred)
    grid = Field(layout.frame_shape, steps, calibrated=bool(spacing))
    spectrum, models = _spectrum(options.prior, layout, grid), []
    chosen: dict[tuple[int, Optics | None], tuple[list[PSFModel], list[Finding]]] = {}
    for channel, (psf, known) in enumerate(zip(psfs, optics, strict=True)):
        own = channel if any(other is not psf for other in psfs) else None
        if (key := (id(psf), known)) not in chosen:  # Beads that serve all are averaged once.
            try:
                chosen[key] = yield from _families(psf, known, layout, grid)
            except ValueError as error:
                raise ValueError(labelled(label(own, None), str(error))) from error
        families, remarks = chosen[key]
        notes += [note for r in remarks if (note := replace(r, channel=own)) not in notes]
        if known and known.modality == "transmitted":
            notes.append(Finding("transmitted_light", channel=channel if count > 1 else None))
        has_optics = _has_optics(psf, known)
        model = Model(
            families, spectrum, grid, options.is_periodic, options.hyperpriors or {}, options.gibbs,
            psf is None, _without_optics(psf, grid) if has_optics and grid.calibrated else (),
            missing_optics(families[-1], known, grid),
        )  # fmt: skip
        models.append(model)
    return Job(image, layout, options, models, notes)


def _has_optics(psf: Any, optics: Optics | None) -> bool:
    is_given = bool(optics and (optics.numerical_aperture or optics.wavelength))
    return is_given or getattr(psf, "_has_optics", False)


def _without_optics(psf: Any, grid: Field) -> list[PSFModel]:
    if psf is None:
        return candidates(None, grid)
    names = "numerical_aperture", "wavelength", "excitation_wavelength"
    return [replace(psf, **{name: None for name in names if hasattr(psf, name)})]


def _is_3d(psf: Any) -> bool:
    """Whether the user's PSF says something about the blur along z."""
    is_model = isinstance(psf, PSFModel | None) and not isinstance(psf, KernelPSF)
    return not is_model or getattr(psf, "fwhm_z", None) is not None


def _check_reuse(fit: ImageFit, layout: Layout, spacing: dict[str, float]) -> None:
    grid = fit.channels[0].grid
    if grid.ndim != len(layout.blurred):
        raise ValueError("The fit is of a z-stack, but this image is 2-D. Fit it afresh.")
    wanted = len(layout.channels) * (layout.size("T") if fit.is_per_time else 1)
    if len(fit.channels) != wanted:
        raise ValueError(
            f"The fit holds {len(fit.channels)} channel(s), but this image needs {wanted}. "
            "Check the axes, or fit it afresh."
        )
    if spacing and grid.calibrated:
        steps = tuple(spacing[axis] for axis in layout.blurred)
        if not np.allclose(steps, grid.spacing, rtol=0.01):
            raise ValueError(
                f"The fit was made at a pixel size of {grid.spacing} µm, but this image has "
                f"{steps}. Fit it afresh."
            )


def _check_same_prior(fit: ImageFit, prior: str | np.ndarray) -> None:
    """A fit holds its image prior. "smooth" and "sharp" only say how to restore with it."""
    if isinstance(prior, str) and prior in ("smooth", "sharp"):
        return
    for channel in fit.channels:
        own = getattr(channel.chains.spectrum, "operator", "learned") if channel.chains else prior
        if not np.array_equal(own, prior):
            raise ValueError(
                "The fit was made with another prior. Leave the prior out, or fit afresh."
            )


def _per_channel(name: str, given: Any, count: int) -> list[Any]:
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries, but the image has {count} channel(s). Give one for "
            "each channel, or a single one for all."
        )
    return list(given)


def _reason_for_planes(
    layout: Layout, spacing: dict[str, float], psfs: Sequence[Any], optics: Sequence[Optics | None]
) -> Finding | None:
    depth = layout.size("Z")
    if depth == 1 or any(map(_is_3d, psfs)):
        return None
    if depth < FEWEST_PLANES:
        return Finding("few_planes", {"count": depth})
    if not spacing:
        return None
    known = [*optics, *(_nominal_optics(psf) for psf in psfs if isinstance(psf, WidefieldPSF))]
    depths = [focus[1] for given in known if given and (focus := focal_widths(given)) is not None]
    # Without optics: a well-sampled PSF is some nine pixels long, and under 1 µm at high NA.
    coarse = 2 * max(depths) if depths else max(12 * max(spacing["Y"], spacing["X"]), 1.0)
    if spacing["Z"] > coarse:
        return Finding("coarse_planes", {"step": spacing["Z"]})
    return None


def _nominal_optics(psf: WidefieldPSF) -> Optics:
    aperture, wavelength = (
        None if given is None else span(given)[0]
        for given in (psf.numerical_aperture, psf.wavelength)
    )
    return Optics(aperture, wavelength)


def _spectrum(prior: Any, layout: Layout, grid: Field) -> Spectrum:
    if isinstance(prior, str):
        return LearnedSpectrum() if prior in ("smooth", "sharp") else DifferenceSpectrum(prior)
    kernel = np.asarray(prior)
    if kernel.ndim != grid.ndim or kernel.dtype.kind not in "iuf" or not np.isfinite(kernel).all():
        raise ValueError(
            f"A kernel given as the prior must be a finite, real, {grid.ndim}-D array."
        )
    kernel = layout.to_working_order(kernel.astype(float))
    gain = abs(
        Frequencies.of_half_spectrum((12,) * grid.ndim, grid.spacing).response(kernel)
    ).ravel()
    if gain[1:].min() <= 1e-9 * gain.max():
        raise ValueError(
            "The prior's kernel ignores some frequencies other than zero, which leaves the image "
            'unbounded there. Use a kernel like the Laplacian, or prior="gradient".'
        )
    return DifferenceSpectrum(kernel)


def _families(
    psf: Any, optics: Optics | None, layout: Layout, grid: Field
) -> Steps[tuple[list[PSFModel], list[Finding]]]:
    if psf is not None and optics is not None:
        raise ValueError("Give either psf or optics: a PSF model takes its optics as arguments.")
    if psf is None or isinstance(psf, PSFModel):
        if grid.ndim == 2 and "Z" not in layout.axes and getattr(psf, "fwhm_z", None) is not None:
            raise ValueError(
                "The PSF has an fwhm_z, but the image is 2-D. Leave it out, or check the axes."
            )
        families = candidates(optics, grid) if psf is None else [psf]
        if _has_optics(psf, optics) and not grid.calibrated:
            return families, [Finding("optics_unused")]
        return families, []

    kernel, notes = yield from measured_kernel(psf, layout, grid)
    return [kernel], notes
