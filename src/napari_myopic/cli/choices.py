"""How the flags and a file's tags become `deconvolve`'s options."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.cli.flags import MODELS
from napari_myopic.cli.psf_file import Beads, read_beads
from napari_myopic.files.acquisition import (
    UNLABELLED,
    Channel,
    calibration,
    known_sizes,
)
from napari_myopic.files.fit_file import load_fit
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.microscopes import Microscope
from napari_myopic.files.suitability import about_the_fit, about_the_image, about_the_optics, paired
from napari_myopic.findings import Finding
from napari_myopic.inference.gibbs import Gibbs
from napari_myopic.layout import Layout
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import Gamma, Interval
from napari_myopic.model.psf.base import FAMILIES
from napari_myopic.model.psf.candidates import with_optics
from napari_myopic.model.psf.measured import check_diameter
from napari_myopic.options import Options
from napari_myopic.pipeline.result import image_fit_of


def _assigned(texts: list[str] | None) -> dict[str, list[float]]:
    pairs = (text.split("=") for text in texts or ())
    return {name: [float(part) for part in numbers.split(":")] for name, numbers in pairs}


def _checked_names(flag: str, given: dict[str, Any], kind: type) -> dict[str, Any]:
    names = [field.name for field in fields(kind) if field.init]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{flag} has no {unknown[0]} here. Choose from {', '.join(names)}.")
    return given


def _psfs(choice: str | Path, parameters: dict[str, Any], diameter: float | None) -> list[Any]:
    """One PSF, or one for each channel of a bead image."""
    if isinstance(choice, str) and choice != "auto":
        kind = FAMILIES[choice].model_type
        return [kind(**_checked_names("--psf-parameter", parameters, kind))]
    if parameters:
        raise ValueError(f"--psf-parameter needs a model: give --psf {', '.join(MODELS)}.")
    if isinstance(choice, str):
        return [None]
    try:
        return read_beads(choice, diameter)
    except ValueError as error:
        raise ValueError(
            f"--psf {choice} is neither a model nor a usable bead image. {error} "
            f"The models are {', '.join(MODELS)}."
        ) from error


def takes_optics(choice: str | Path) -> bool:
    """Of one value of --psf."""
    return choice == "auto" or (isinstance(choice, str) and FAMILIES[choice].takes_optics)


def _flag_optics(flags: argparse.Namespace, count: int) -> list[dict[str, Any]]:
    each: dict[str, list[Any]] = {
        "numerical_aperture": [flags.na],
        "wavelength": flags.wavelength or [None],
        "immersion_index": [flags.immersion_index],
        "sample_index": [flags.sample_index],
        "excitation_wavelength": flags.excitation_wavelength or [None],
        "pinhole": [flags.pinhole],
        "modality": [flags.modality],
    }
    if any(len(values) not in (1, count) for values in each.values()):
        raise ValueError(f"The image has {count} channel(s). Give one wavelength, or one for each.")
    return [
        {
            name: value
            for name, values in each.items()
            if (value := values[c % len(values)]) is not None
        }
        for c in range(count)
    ]


def _stated_optics(flags: argparse.Namespace) -> tuple[Optics, ...]:
    count = max(len(flags.wavelength or [0]), len(flags.excitation_wavelength or [0]))
    return tuple(Optics(**given) for given in _flag_optics(flags, count))


def microscope_of(flags: argparse.Namespace) -> Microscope:
    return Microscope(_stated_optics(flags), flags.spacing[-1] if flags.spacing else None)


def shared_options(flags: argparse.Namespace) -> Options:
    """What every input has in common, checked before any is read."""
    parameters = {
        name: ends[0] if len(ends) == 1 else Interval(*ends)
        for name, ends in _assigned(flags.psf_parameter).items()
    }
    check_diameter(flags.bead_diameter)
    if flags.bead_diameter and not any(isinstance(choice, Path) for choice in flags.psf):
        raise ValueError("--bead-diameter needs an image of beads: give it with --psf.")
    psfs = [psf for choice in flags.psf for psf in _psfs(choice, parameters, flags.bead_diameter)]
    if any(optics != Optics() for optics in _stated_optics(flags)) and (
        flags.fit or not all(map(takes_optics, flags.psf))
    ):
        raise ValueError(
            "The optics have no use with --fit, a bead, or a PSF that takes none, such as the "
            "Gaussian. Leave one out."
        )
    if flags.same_fit and (flags.fit or flags.fit_each_time or flags.boundary == "periodic"):
        raise ValueError(
            "One fit for all files cannot go with a loaded fit, a fit for each time point, or "
            "periodic edges. Leave one out."
        )
    if flags.spacing and not all(0 < size < np.inf for size in flags.spacing):
        raise ValueError("--spacing takes positive sizes in micrometres.")
    sampler = flags.sampler
    if gibbs := _checked_names("--gibbs", _assigned(flags.gibbs), Gibbs):
        sampler = Gibbs(
            **{name: v[0] if name == "tolerance" else int(v[0]) for name, v in gibbs.items()}
        )
    return Options(
        psf=psfs[0] if len(psfs) == 1 else psfs,
        prior=flags.prior,
        strength=flags.strength,
        boundary=flags.boundary,
        sampler=sampler,
        rng=flags.seed,
        hyperpriors={
            name: Gamma(*numbers) for name, numbers in _assigned(flags.hyperprior).items()
        },
        planewise=flags.planewise,
        fit_each_time=flags.fit_each_time,
        fit=image_fit_of(load_fit(flags.fit)) if flags.fit else None,
        lazy=True if flags.scheduler else None,
    )


def chosen_series(images: list[ImageFile], wanted: list[int] | None) -> list[ImageFile]:
    if wanted is None:
        return images
    if not all(0 <= number < len(images) for number in wanted):
        raise ValueError(f"It has {len(images)} series. Give --series from 0 to {len(images) - 1}.")
    return [images[number] for number in dict.fromkeys(wanted)]


def described(image: ImageFile, flags: argparse.Namespace) -> ImageFile:
    """`image` with the user's axes and sizes in place of the file's, and what had to be assumed."""
    if flags.axes is None and UNLABELLED in image.axes:
        if image.axes.count(UNLABELLED) > 1 or "Z" in image.axes:
            raise ValueError(
                f"The file does not say what its axes are (shape {image.data.shape}). Give --axes."
            )
        image = image.noting("axes_assumed")
    layout = Layout.of(image.data.shape, flags.axes or image.axes.replace(UNLABELLED, "Z"))
    image = replace(image, axes=layout.axes)
    if flags.microscope is not None:
        image = flags.microscope.applied_to(image, image.count("C"), flags.ignore_optics)
    sizes = {**image.sizes, **(flags.sizes or {})}
    if flags.spacing is not None:
        if len(flags.spacing) != len(layout.spatial):
            raise ValueError(
                f"--spacing needs one size for each of {layout.spatial}, in that order."
            )
        sizes |= dict(zip(layout.spatial, flags.spacing, strict=True))
    settled = {
        "alpha_assumed": flags.axes,
        "channels_assumed": flags.axes,
        "z_step_assumed": flags.spacing or "Z" in (flags.sizes or {}) or "Z" not in layout.axes,
    }
    notes = tuple(note for note in image.notes if not settled.get(note.kind))
    return replace(image, sizes=sizes, notes=notes)


def options_for(
    image: ImageFile, flags: argparse.Namespace, options: Options
) -> tuple[ImageFile, Options]:
    """`options` with one image's axes, sizes and optics, and the image as its outputs are to
    describe it. The flags overrule the file."""
    sizes = image.sizes if flags.spacing else known_sizes(image.sizes)
    spacing, notes = calibration(sizes, image.axes, bool(flags.planewise))
    notes += [Finding("xz_section")] * image.is_xz + about_the_image(image)
    image = replace(image, notes=(*image.notes, *notes))
    options = replace(options, axes=image.axes, spacing=spacing)
    if options.fit is not None:
        fit = paired(options.fit, image)
        image = replace(image, notes=(*image.notes, *about_the_fit(fit, image)))
        return image, replace(options, fit=fit)
    count = len(Layout.of(image.data.shape, image.axes).channels)
    channels = image.channels if len(image.channels) == count else (Channel(),) * count
    given = _flag_optics(flags, count)
    is_ignored = flags.ignore_optics and flags.microscope is None
    from_file = [(not is_ignored and c.optics) or Optics() for c in channels]
    optics = [replace(known, **own) for known, own in zip(from_file, given, strict=True)]
    if count == image.count("C"):
        each = (None if known == Optics() else known for known in optics)
        image = replace(image, channels=tuple(map(_with_optics, channels, each)))
    if image.is_xz:
        optics = [Optics()] * count
    elif spacing is None:  # A file's numbers are no use then, and the user asked for none of them.
        kinds = (Optics(modality=known.modality) for known in optics)
        optics = [replace(kind, **own) for kind, own in zip(kinds, given, strict=True)]
    psfs = options.psf if isinstance(options.psf, list) else [options.psf] * count
    if len(psfs) != count:
        raise ValueError(f"The image has {count} channel(s). Give one --psf, or one for each.")
    found = [
        replace(finding, channel=number if isinstance(options.psf, list) else None)
        for number, psf in enumerate(psfs if isinstance(options.psf, list) else psfs[:1])
        if isinstance(psf, Beads)
        for finding in psf.distilled.findings
    ]
    found += about_the_optics(
        image, [psf.optics if isinstance(psf, Beads) else None for psf in psfs]
    )
    made = {psf: psf.for_image(image) for psf in psfs if isinstance(psf, Beads)}
    found += [note for _, notes in made.values() for note in notes]
    psfs = [made[psf][0] if isinstance(psf, Beads) else psf for psf in psfs]
    return replace(image, notes=(*image.notes, *found)), replace(
        options,
        psf=[with_optics(psf, known) for psf, known in zip(psfs, optics, strict=True)],
        optics=[known if psf is None else None for psf, known in zip(psfs, optics, strict=True)],
    )


def _with_optics(channel: Channel, optics: Optics | None) -> Channel:
    return replace(channel, optics=optics)
