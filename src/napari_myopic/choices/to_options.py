"""What a user chooses and states, as plain values, and the `Options` that they give an image."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any, Literal

from napari_myopic.choices.suitability import about_the_fit, about_the_optics, paired
from napari_myopic.choices.to_alignment import in_order_of, read_alignment
from napari_myopic.choices.to_psf import Beads, read_beads
from napari_myopic.files.fit_file import load_fit
from napari_myopic.files.image_file import UNLABELLED, Channel, ImageFile, calibration, known_sizes
from napari_myopic.files.microscopes import (
    WAVELENGTHS,
    AnyAcquisition,
    Microscope,
    with_optics_given,
)
from napari_myopic.findings import Finding
from napari_myopic.inference.fit import ImageFit
from napari_myopic.inference.gibbs import Gibbs
from napari_myopic.layout import Layout
from napari_myopic.model.alignment import Alignment
from napari_myopic.model.frequencies import Shape
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import Gamma, Interval
from napari_myopic.model.psf.base import FAMILIES
from napari_myopic.model.psf.candidates import with_optics
from napari_myopic.model.psf.measured import check_diameter
from napari_myopic.options import Options
from napari_myopic.pipeline.result import image_fit_of

MODELS = tuple(name for name, family in FAMILIES.items() if not family.is_known)
"""The PSF families that can be asked for by name."""
Numbers = Mapping[str, Sequence[float]]
"""One or two for each name: a value, the ends of a range, or a Gamma's shape and scale."""


@dataclass(frozen=True)
class Stated:
    """What the user says of an image, which overrules its file. In the mappings, None makes a value
    unknown."""

    axes: str | None = None
    sizes: Mapping[str, float | None] = field(default_factory=dict)
    """In micrometres by axis, which suits a folder of both planes and stacks."""
    spacing: Sequence[float] | None = None
    """Or in the order of the image's spatial axes."""
    optics: Mapping[str, Any] = field(default_factory=dict)
    """By the fields of `Optics`. A wavelength is a sequence: one for all channels, or one each."""
    microscope: Microscope | None = None
    ignore_optics: bool = False

    def optics_of(self, number: int, count: int) -> dict[str, Any]:
        """For one of `count` channels."""
        lengths = {name: self.optics[name] for name in WAVELENGTHS if name in self.optics}
        if any(len(each) not in (1, count) for each in lengths.values()):
            raise ValueError(
                f"The image has {count} channel(s). Give one wavelength, or one for each."
            )
        return {**self.optics, **{name: each[number % len(each)] for name, each in lengths.items()}}

    @property
    def usual_optics(self) -> tuple[Optics, ...]:
        """Without an image: for as many channels as there are wavelengths."""
        count = max(len(self.optics.get(name, [None])) for name in WAVELENGTHS)
        return tuple(Optics(**self.optics_of(number, count)) for number in range(count))

    def sizes_along(self, axes: str) -> Mapping[str, float | None]:
        if self.spacing is None:
            return self.sizes
        if len(self.spacing) != len(spatial := "".join(a for a in axes if a in "ZYX")):
            raise ValueError(f"--spacing needs one size for each of {spatial}, in that order.")
        return {**self.sizes, **dict(zip(spatial, self.spacing, strict=True))}

    def applied_to(self, about: AnyAcquisition, shape: Shape) -> AnyAcquisition:
        """With a `Channel` for each channel and colour. The order is: what the user states, the
        saved microscope, and the file."""
        axes = about.axes if self.axes is None else self.axes.upper()
        channels = _one_each(about.channels, dict(zip(axes, shape, strict=False)))
        if self.ignore_optics:
            channels = tuple(replace(channel, optics=None) for channel in channels)
        about = replace(about, axes=axes, channels=channels)
        if self.microscope is not None:
            about = self.microscope.applied_to(about)
        sizes = {a: size for a, size in {**about.sizes, **self.sizes_along(axes)}.items() if size}
        given = (self.optics_of(number, len(channels)) for number in range(len(channels)))
        channels = tuple(map(with_optics_given, about.channels, given))
        return replace(about, sizes=sizes, channels=channels)

    def of_file(self, image: ImageFile) -> ImageFile:
        """`applied_to` a file, with a note of what still had to be assumed."""
        if self.axes is None and UNLABELLED in image.axes:
            if image.axes.count(UNLABELLED) > 1 or "Z" in image.axes:
                raise ValueError(
                    f"The file does not say what its axes are (shape {image.data.shape}). "
                    "Give --axes."
                )
            image = replace(image, axes=image.axes.replace(UNLABELLED, "Z")).noting("axes_assumed")
        axes = Layout.of(image.data.shape, self.axes or image.axes).axes
        settled = {"alpha_assumed", "channels_assumed"} if self.axes else set()
        if "Z" in self.sizes_along(axes) or "Z" not in axes:
            settled.add("z_step_assumed")
        notes = tuple(note for note in image.notes if note.kind not in settled)
        return self.applied_to(replace(image, notes=notes), image.data.shape)


def _one_each(channels: tuple[Channel, ...], sides: Mapping[str, int]) -> tuple[Channel, ...]:
    """Under other axes than the file's, only the optics of a single channel still hold."""
    if len(channels) != (count := sides.get("C", 1)):
        optics = channels[0].optics if len(channels) == 1 else None
        is_restored = any(channel.is_restored for channel in channels)
        channels = (Channel(optics=optics, is_restored=is_restored),) * count
    return tuple(channel for channel in channels for _ in range(min(sides.get("S", 1), 3)))


@dataclass(frozen=True)
class Choices:
    """Each is named as its flag is, and as records hold it."""

    psf: Sequence[str | Path | Beads] = ("auto",)
    """Either "auto", one of `MODELS`, or beads: for all channels, or for each."""
    psf_parameter: Numbers = field(default_factory=dict)
    bead_diameter: float | None = None
    fit: Path | ImageFit | None = None
    prior: str = "smooth"
    strength: float = 1.0
    boundary: str = "open"
    sampler: str = "collapsed"
    gibbs: Numbers = field(default_factory=dict)
    hyperprior: Numbers = field(default_factory=dict)
    seed: int = 0
    planewise: bool | None = None
    fit_each_time: bool = False
    align: Path | Alignment | Literal[False] | None = None
    """None takes that of the fit or else of the saved microscope, if either has one."""
    stated: Stated = field(default_factory=Stated)

    @property
    def takes_optics(self) -> bool:
        takers = ["auto", *(name for name in MODELS if FAMILIES[name].takes_optics)]
        return self.fit is None and all(psf in takers for psf in self.psf)

    @cached_property
    def shared_options(self) -> Options:
        """What every image has in common, checked before any is read. Its `psf` may be `Beads`."""
        check_diameter(self.bead_diameter)
        if self.bead_diameter and not any(isinstance(choice, Path) for choice in self.psf):
            raise ValueError("--bead-diameter needs an image of beads: give it with --psf.")
        psfs = [psf for choice in self.psf for psf in self._psfs(choice)]
        if any(each != Optics() for each in self.stated.usual_optics) and not self.takes_optics:
            raise ValueError(
                "The optics have no use with --fit, a bead, or a PSF that takes none, such as the "
                "Gaussian. Leave one out."
            )
        if not all(0 < size < math.inf for size in self.stated.spacing or ()):
            raise ValueError("--spacing takes positive sizes in micrometres.")
        gibbs = {n: v[0] if n == "tolerance" else int(v[0]) for n, v in self.gibbs.items()}
        return Options(
            psf=psfs[0] if len(psfs) == 1 else psfs,
            prior=self.prior,
            strength=self.strength,
            boundary=self.boundary,
            sampler=_built(Gibbs, gibbs, "--gibbs") if gibbs else self.sampler,
            rng=self.seed,
            hyperpriors={name: Gamma(*pair) for name, pair in self.hyperprior.items()} or None,
            planewise=self.planewise,
            fit_each_time=self.fit_each_time,
            fit=image_fit_of(load_fit(self.fit)) if isinstance(self.fit, Path) else self.fit,
            align=read_alignment(self.align, self.stated.axes)
            if isinstance(self.align, Path)
            else self.align,
        )

    def _align_for(self, image: ImageFile) -> Any:
        align, fit = self.shared_options.align, self.shared_options.fit
        is_open = align is None and not (fit and fit.alignment) and len(image.channels) > 1
        if is_open and self.stated.microscope:
            align = self.stated.microscope.alignment
        return in_order_of(image, align) if align else align

    def _psfs(self, choice: str | Path | Beads) -> list[Any]:
        """One, or one for each channel of a file of beads."""
        if isinstance(choice, str) and choice != "auto":
            given = {n: Interval(*v) if v[1:] else v[0] for n, v in self.psf_parameter.items()}
            return [_built(FAMILIES[choice].model_type, given, "--psf-parameter")]
        if self.psf_parameter:
            raise ValueError(f"--psf-parameter needs a model: give --psf {', '.join(MODELS)}.")
        if not isinstance(choice, Path):
            return [None if choice == "auto" else choice]
        try:
            return read_beads(choice, self.bead_diameter)
        except ValueError as error:
            raise ValueError(
                f"--psf {choice} is neither a model nor a usable bead image. {error} "
                f"The models are {', '.join(MODELS)}."
            ) from error

    def options_for(self, image: ImageFile) -> tuple[Options, tuple[Finding, ...]]:
        """For an image to which what is stated has been applied; and what there is to say of it."""
        stated = self.stated.sizes_along(image.axes)
        sizes = known_sizes(image.sizes) | {axis: size for axis, size in stated.items() if size}
        spacing, notes = calibration(sizes, image.axes, bool(self.planewise))
        if image.is_xz:
            notes.append(Finding("xz_section"))
        if any(channel.is_restored for channel in image.channels):
            notes.append(Finding("already_restored"))
        options = replace(
            self.shared_options, axes=image.axes, spacing=spacing, align=self._align_for(image)
        )
        if options.fit is not None:
            fit = paired(options.fit, image)
            return replace(options, fit=fit), (*image.notes, *notes, *about_the_fit(fit, image))

        count = len(image.channels)
        psfs = list(options.psf) if isinstance(options.psf, list) else [options.psf]
        if len(psfs) not in (1, count):
            raise ValueError(f"The image has {count} channel(s). Give one --psf, or one for each.")
        of_beads = [psf.channel.optics if isinstance(psf, Beads) else None for psf in psfs]
        notes += about_the_optics(image, of_beads)
        for number, psf in enumerate(psfs):
            if isinstance(psf, Beads):
                beads, channel = psf.completed(sizes), number if len(psfs) > 1 else None
                notes += [replace(note, channel=channel) for note in beads.image.notes]
                psfs[number] = beads.as_psf(image.axes)
        # The blur of a section along z is not the one that optics give a plane.
        known = [None if image.is_xz else optics for optics in image.optics]
        pairs = list(zip(cycle(psfs), known))
        psf = _one_or_each([with_optics(psf, optics or Optics()) for psf, optics in pairs])
        optics = _one_or_each([optics if psf is None else None for psf, optics in pairs])
        return replace(options, psf=psf, optics=optics), (*image.notes, *notes)


def _built(kind: type, given: Mapping[str, Any], flag: str) -> Any:
    names = [each.name for each in fields(kind) if each.init]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{flag} has no {unknown[0]} here. Choose from {', '.join(names)}.")
    return kind(**given)


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else values
