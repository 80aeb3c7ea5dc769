"""Turn an image and its options into a checked job: a layout, and a model for each channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_myopic.inference.fitting import Model
from napari_myopic.model.frequencies import Frequencies, Spacing
from napari_myopic.model.priors import is_number, span
from napari_myopic.model.psf.base import Field, PSFModel
from napari_myopic.model.psf.candidates import Optics, candidates
from napari_myopic.model.psf.measured import MeasuredPSF, prepare
from napari_myopic.model.psf.widefield import WidefieldPSF
from napari_myopic.model.spectrum import DifferenceSpectrum, LearnedSpectrum, Spectrum
from napari_myopic.pipeline.layout import Layout, as_array, named_axes
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.result import Fit, labelled

FEWEST_PLANES = 5


@dataclass(frozen=True, eq=False)
class Job:
    image: Any
    layout: Layout
    options: Options
    models: list[Model]
    """One for each channel; none when a fit is reused."""
    notes: list[str]


def plan(image: Any, options: Options) -> Job:
    """Everything that can be refused without reading a pixel is refused here."""
    axes, image = named_axes(image) if options.axes is None else options.axes, as_array(image)
    layout = Layout.of(image.shape, axes)
    spacing = _spacing_by_axis(options.spacing, layout.spatial)
    if options.fit is not None:
        layout = replace(layout, planewise=options.fit._channels[0].grid.ndim == 2)
        _check_reuse(options.fit, layout, spacing)
        _check_same_prior(options.fit, options.prior)
        notes = ["The fit is 2-D, so the stack was restored plane by plane."]
        return Job(
            image, layout, options, [], notes if layout.planewise and layout.size("Z") > 1 else []
        )

    count = len(layout.channels)
    psfs, optics = (
        _psf_per_channel(options.psf, layout),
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
        notes.append(f"The stack was restored plane by plane, because {reason}")
    elif options.planewise:
        layout = replace(layout, planewise=True)
    steps = tuple(spacing.get(axis, 1.0) for axis in layout.blurred)
    grid = Field(layout.frame_shape, steps, calibrated=bool(spacing))
    spectrum, models = _spectrum(options.prior, layout, grid), []
    for channel, (psf, known) in enumerate(zip(psfs, optics, strict=True)):
        families, remarks = _families(psf, known, layout, grid)
        label = f"channel {channel}" if any(other is not psf for other in psfs) else ""
        notes += [labelled(label, remark) for remark in remarks]
        hyperpriors = options.hyperpriors or {}
        models.append(
            Model(families, spectrum, grid, options.is_periodic, hyperpriors, options.gibbs)
        )
    return Job(image, layout, options, models, list(dict.fromkeys(notes)))


def _spacing_by_axis(spacing: Any, axes: str, name: str = "spacing") -> dict[str, float]:
    if spacing is None:
        return {}
    if np.ndim(spacing) != 1 or len(spacing) != len(axes):
        raise ValueError(
            f"{name} is {spacing!r}, but the spatial axes are {axes}. Give {len(axes)} pixel sizes "
            "in micrometres, in that order."
        )
    if not all(is_number(step) and 0 < step < np.inf for step in spacing):
        raise ValueError(f"{name} is {spacing!r}. Give positive, finite sizes in micrometres.")
    return dict(zip(axes, map(float, spacing), strict=True))


def _check_reuse(fit: Fit, layout: Layout, spacing: dict[str, float]) -> None:
    grid = fit._channels[0].grid
    if grid.ndim != len(layout.blurred):
        raise ValueError("The fit is of a z-stack, but this image is 2-D. Fit it afresh.")
    wanted = len(layout.channels) * (layout.size("T") if fit._is_per_time else 1)
    if len(fit._channels) != wanted:
        raise ValueError(
            f"The fit holds {len(fit._channels)} channel(s), but this image needs {wanted}. "
            "Check the axes, or fit it afresh."
        )
    if spacing and grid.calibrated:
        steps = tuple(spacing[axis] for axis in layout.blurred)
        if not np.allclose(steps, grid.spacing, rtol=0.01):
            raise ValueError(
                f"The fit was made at a pixel size of {grid.spacing} µm, but this image has "
                f"{steps}. Fit it afresh."
            )


def _check_same_prior(fit: Fit, prior: str | np.ndarray) -> None:
    """A fit holds its image prior. "smooth" and "sharp" only say how to restore with it."""
    if isinstance(prior, str) and prior in ("smooth", "sharp"):
        return
    for channel in fit._channels:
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


def _psf_per_channel(psf: Any, layout: Layout) -> list[Any]:
    count, has_channels = len(layout.channels), bool(layout.channels[0])
    if isinstance(psf, list | tuple):
        is_nested_numbers = all(isinstance(row, list | tuple) or np.ndim(row) == 1 for row in psf)
        psf = np.asarray(psf) if is_nested_numbers or all(map(is_number, psf)) else psf
    if (
        has_channels
        and len(getattr(psf, "shape", ())) == len(layout.spatial) + 1
        and len(psf) == count
    ):
        psf = list(psf)
    return _per_channel("psf", psf, count)


def _reason_for_planes(
    layout: Layout, spacing: dict[str, float], psfs: Sequence[Any], optics: Sequence[Optics | None]
) -> str | None:
    depth = layout.size("Z")
    is_given = [
        getattr(psf, "fwhm_z", None) is not None or not isinstance(psf, PSFModel | None)
        for psf in psfs
    ]
    if depth == 1 or any(is_given):
        return None
    if depth < FEWEST_PLANES:
        return (
            f"{depth} planes are too few to show the blur along z. If they are channels, say so "
            "in the axes."
        )
    if not spacing:
        return None
    known = [*optics, *(_nominal_optics(psf) for psf in psfs if isinstance(psf, WidefieldPSF))]
    depths = [widths[1] for given in known if given and (widths := given._finest_widths())]
    # Without optics: a well-sampled PSF is some nine pixels long, and under 1 µm at high NA.
    coarse = 2 * max(depths) if depths else max(12 * max(spacing["Y"], spacing["X"]), 1.0)
    if spacing["Z"] > coarse:
        return (
            f"its z step ({spacing['Z']:.3g} µm) is far coarser than the blur. Use finer steps "
            "for 3-D."
        )
    return None


def _nominal_optics(psf: WidefieldPSF) -> Optics:
    aperture, wavelength = psf.numerical_aperture, psf.wavelength
    return Optics(*(None if given is None else span(given)[0] for given in (aperture, wavelength)))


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
) -> tuple[list[PSFModel], list[str]]:
    has_optics = optics is not None and (optics.numerical_aperture or optics.wavelength)
    if psf is not None and optics is not None:
        raise ValueError("Give either psf or optics: a PSF model takes its optics as arguments.")
    if psf is None or isinstance(psf, PSFModel):
        if grid.ndim == 2 and "Z" not in layout.axes and getattr(psf, "fwhm_z", None) is not None:
            raise ValueError(
                "The PSF has an fwhm_z, but the image is 2-D. Leave it out, or check the axes."
            )
        families = candidates(optics, grid) if psf is None else [psf]
        if (has_optics or getattr(psf, "_has_optics", False)) and not grid.calibrated:
            return families, [
                "The optics were not used, because the pixel size is unknown. Give it too."
            ]
        return families, []

    given = psf if isinstance(psf, MeasuredPSF) else MeasuredPSF(psf)
    bead = np.asarray(given.image)
    if bead.dtype.kind not in "iufbc":
        raise TypeError(f"psf must be None, a PSF model or an image of a bead, not {psf!r}.")
    axes = "".join(axis for axis in layout.spatial if axis in layout.blurred)
    if bead.ndim == len(layout.spatial) > grid.ndim and bead.shape[layout.spatial.index("Z")] == 1:
        bead = bead.squeeze(layout.spatial.index("Z"))
    if bead.ndim != grid.ndim:
        remedy = (
            "restore plane by plane"
            if bead.ndim == 2
            else "its plane of best focus, or check the axes"
        )
        raise ValueError(
            f"The PSF has {bead.ndim} dimensions, but the image is deconvolved in {grid.ndim} "
            f"({axes}). Give a {grid.ndim}-D PSF, or {remedy}."
        )
    own = _spacing_by_axis(given.spacing, axes, "The PSF's spacing")
    sizes: Spacing = (
        tuple(own[axis] for axis in layout.blurred) if own and grid.calibrated else grid.spacing
    )
    kernel, notes = prepare(
        layout.to_working_order(bead), np.divide(sizes, grid.spacing), grid.shape
    )
    if own and not grid.calibrated:
        notes.append(
            "The image's pixel size is unknown, so it was taken to be the PSF's. If not, give it."
        )
    return [kernel], notes
