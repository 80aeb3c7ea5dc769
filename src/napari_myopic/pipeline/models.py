"""From the user's PSF, optics and prior, to all that is assumed of each channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.beads.distilling import kernel_from_beads
from napari_myopic.findings import Finding, label, labelled
from napari_myopic.inference.choice import Model
from napari_myopic.inference.exploring import CollapsedSampler, GibbsSampler
from napari_myopic.layout import Layout, spacing_by_axis
from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.optics import Optics, focal_shift, focal_widths, kind_of, lacks_for_depth
from napari_myopic.model.priors import is_number
from napari_myopic.model.psf.base import Field, PSFModel, family_of
from napari_myopic.model.psf.candidates import candidates, without_optics
from napari_myopic.model.psf.measured import KernelPSF, MeasuredPSF
from napari_myopic.model.spectrum import DifferenceSpectrum, LearnedSpectrum, Spectrum
from napari_myopic.options import Options


def models_for(
    psfs: Sequence[Any],
    optics: Sequence[Optics | None],
    layout: Layout,
    grid: Field,
    options: Options,
) -> tuple[list[Model], list[Finding]]:
    """One for each channel, and what there is to say of them."""
    spectrum = _spectrum(options.prior, layout, grid)
    models: list[Model] = []
    notes: list[Finding] = []
    prepared: dict[int, tuple[PSFModel | None, list[Finding]]] = {}
    for channel, (given, known) in enumerate(zip(psfs, optics, strict=True)):
        own = channel if any(other is not given for other in psfs) else None
        if id(given) not in prepared:  # Beads that serve every channel are averaged once.
            try:
                prepared[id(given)] = _as_model(given, layout, grid)
            except ValueError as error:
                raise ValueError(labelled(label(own, None), str(error))) from error
        psf, remarks = prepared[id(given)]
        known = family_of(psf, grid).optics if psf else known
        if _bounds_the_width(known) and not grid.calibrated:
            remarks = [*remarks, Finding("optics_unused")]
        notes += [note for r in remarks if (note := replace(r, channel=own)) not in notes]
        model = _model(psf, known, spectrum, grid, options)
        said = {note.kind for note in notes}  # Once is enough for all the channels.
        notes += [note for note in _on_the_specimen(known, model) if note.kind not in said]
        if known and known.modality == "transmitted":
            notes.append(Finding("transmitted_light", channel=channel if len(psfs) > 1 else None))
        models.append(model)
    return models, notes


def _on_the_specimen(optics: Optics | None, model: Model) -> list[Finding]:
    """Of a stack whose specimen's refractive index was given."""
    grid = model.grid
    if optics is None or optics.sample_index is None or grid.ndim == 2:
        return []
    thickness = (grid.shape[0] - 1) * grid.spacing[0] if grid.calibrated else 0
    factor = round(focal_shift(optics, thickness), 2)
    found = [Finding("z_stretched", {"factor": factor})] if factor != 1 else []
    if factor == 1 and optics.immersion_index is not None:
        return found
    needs = [f"the {name.replace('_', ' ')}" for name in lacks_for_depth(optics)]
    needs += ["the pixel size"] if not grid.calibrated else []
    if not any(psf.takes_optics for psf in model.families):
        needs.append("a widefield or confocal microscope")
    if model.is_periodic or not (model.spectrum.is_learned and model.sampler.is_self_tuning):
        needs.append("the usual prior, edges and sampler")
    return found + ([Finding("index_unused", {"names": " and ".join(needs)})] if needs else [])


def _as_model(psf: Any, layout: Layout, grid: Field) -> tuple[PSFModel | None, list[Finding]]:
    if not isinstance(psf, PSFModel | None):
        return measured_kernel(psf, layout, grid)
    if psf and "Z" not in layout.axes and family_of(psf, grid).is_depth_given:
        raise ValueError(
            "The PSF has a width along z, but the image is 2-D. Leave it out, or check the axes."
        )
    return psf, []


def _bounds_the_width(optics: Optics | None) -> bool:
    return bool(optics and (optics.numerical_aperture or optics.wavelength))


def _model(
    psf: PSFModel | None, optics: Optics | None, spectrum: Spectrum, grid: Field, options: Options
) -> Model:
    unbounded: list[PSFModel] = []
    if _bounds_the_width(optics) and grid.calibrated:
        kind_alone = optics and Optics(modality=kind_of(optics))
        unbounded = [without_optics(psf)] if psf else candidates(kind_alone, grid)
    focus = focal_widths(optics) if optics and grid.calibrated else None
    lens = optics or Optics()
    known = {"aperture": lens.numerical_aperture, "wavelength": lens.wavelength}
    known["size"] = grid.calibrated
    return Model(
        families=[family_of(each, grid) for each in ([psf] if psf else candidates(optics, grid))],
        spectrum=spectrum,
        is_periodic=options.is_periodic,
        hyperpriors=options.hyperpriors or {},
        sampler=GibbsSampler(options.gibbs) if options.gibbs else CollapsedSampler(),
        is_automatic=psf is None,
        unbounded=[family_of(each, grid) for each in unbounded],
        missing=" ".join(name for name, value in known.items() if not value),
        knows_the_specimen=bool(optics and optics.sample_index),
        ideal_width=0.0 if focus is None else float(focus[0]) / min(grid.spacing[-2:]),
    )


def _spectrum(prior: Any, layout: Layout, grid: Field) -> Spectrum:
    if isinstance(prior, str):
        return LearnedSpectrum() if prior in ("smooth", "sharp") else DifferenceSpectrum(prior)
    kernel = np.asarray(prior)
    if kernel.ndim != grid.ndim or kernel.dtype.kind not in "iuf" or not np.isfinite(kernel).all():
        raise ValueError(
            f"A kernel given as the prior must be a finite, real, {grid.ndim}-D array."
        )
    kernel = layout.to_working_order(kernel.astype(float))
    at = Frequencies.of_half_spectrum((12,) * grid.ndim, grid.spacing)
    gain = abs(at.response(kernel)).ravel()
    if gain[1:].min() <= 1e-9 * gain.max():
        raise ValueError(
            "The prior's kernel ignores some frequencies other than zero, which leaves the image "
            'unbounded there. Use a kernel like the Laplacian, or prior="gradient".'
        )
    return DifferenceSpectrum(kernel)


def split_by_channel(psf: Any, layout: Layout) -> Any:
    """A list, if `psf` has an axis for the channels: the first, or where the image has it."""
    if isinstance(psf, list | tuple):
        is_nested_numbers = all(isinstance(row, list | tuple) or np.ndim(row) == 1 for row in psf)
        psf = np.asarray(psf) if is_nested_numbers or all(map(is_number, psf)) else psf
    image = psf.image if isinstance(psf, MeasuredPSF) else psf
    shape, count = getattr(image, "shape", ()), len(layout.channels)
    if not layout.channels[0] or len(shape) != len(layout.spatial) + 1:
        return psf
    order = [axis for axis in layout.axes if axis in "CSZYX"]
    own = next(number for number, axis in enumerate(order) if axis in "CS")
    axis = next((n for n in (0, own) if shape[n] == count), None)
    if axis is None:
        raise ValueError(
            f"The PSF has {len(shape)} dimensions (shape {shape}), but none for the image's "
            f"{count} channel(s). Give one PSF for all, or one for each."
        )
    parts = list(np.moveaxis(np.asarray(image), axis, 0))
    return [replace(psf, image=part) for part in parts] if isinstance(psf, MeasuredPSF) else parts


def measured_kernel(psf: Any, layout: Layout, grid: Field) -> tuple[KernelPSF, list[Finding]]:
    given = psf if isinstance(psf, MeasuredPSF) else MeasuredPSF(psf)
    axes = "".join(axis for axis in layout.spatial if axis in layout.blurred)
    bead = _in_working_order(given.image, layout, axes)
    own = spacing_by_axis(given.spacing, axes, "The PSF's spacing")
    sizes = tuple(own[axis] for axis in layout.blurred) if own else None
    sizes = sizes or (grid.spacing if grid.calibrated else None)
    kernel, found = kernel_from_beads(replace(given, image=bead, spacing=sizes), grid)
    assumed = [Finding("psf_size_assumed")] if own and not grid.calibrated else []
    return kernel, [*found.findings, *assumed]


def _in_working_order(image: Any, layout: Layout, axes: str) -> np.ndarray:
    bead = np.asarray(image)
    if bead.dtype.kind not in "iufbc":
        raise TypeError(f"psf must be None, a PSF model or an image of a bead, not {image!r}.")
    if bead.ndim == len(layout.spatial) > len(axes) and bead.shape[layout.spatial.index("Z")] == 1:
        bead = bead.squeeze(layout.spatial.index("Z"))
    if bead.ndim != len(axes):
        of_a_stack = "its plane of best focus, or check the axes"
        remedy = "restore plane by plane" if bead.ndim == 2 else of_a_stack
        raise ValueError(
            f"The PSF has {bead.ndim} dimensions, but the image is deconvolved in {len(axes)} "
            f"({axes}). Give a {len(axes)}-D PSF, or {remedy}."
        )
    return layout.to_working_order(bead)
