"""The flags, and how they become `deconvolve`'s options."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic import __version__
from napari_myopic.files.batch import described
from napari_myopic.files.fit_file import load_fit
from napari_myopic.files.image_file import ImageFile, known_sizes, spacing_for
from napari_myopic.files.reading import read_images
from napari_myopic.inference.gibbs import Gibbs
from napari_myopic.model.priors import Gamma, Interval
from napari_myopic.model.psf.base import FAMILIES
from napari_myopic.model.psf.candidates import Optics, with_optics
from napari_myopic.model.psf.measured import MeasuredPSF
from napari_myopic.pipeline.layout import Layout
from napari_myopic.pipeline.options import BOUNDARIES, PRIORS, SAMPLERS, Options

_MODELS = ("gaussian", "widefield", "confocal", "spinning-disk")


def _psf(text: str) -> str | Path:
    return text if text in ("auto", *_MODELS) else Path(text)


def _assignment(text: str) -> str:
    name, _, numbers = text.partition("=")
    try:
        if name and 1 <= len([float(part) for part in numbers.split(":")]) <= 2:
            return text
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER or NAME=NUMBER:NUMBER")


def _assigned(texts: list[str] | None) -> dict[str, list[float]]:
    pairs = (text.split("=") for text in texts or ())
    return {name: [float(part) for part in numbers.split(":")] for name, numbers in pairs}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-myopic",
        description="Deconvolve microscope images, estimating the PSF from each image.",
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="TIFF, PNG, OME-Zarr, ND2, CZI, or a folder of them",
    )
    add("-o", "--output", required=True, type=Path, metavar="DIR", help="the folder to write in")
    add(
        "--format",
        choices=("tiff", "zarr"),
        default="tiff",
        help="OME-TIFF (the default) or OME-Zarr",
    )
    add("--overwrite", action="store_true", help="redo and replace earlier outputs")
    add(
        "--prior",
        choices=PRIORS,
        default="smooth",
        help="smooth (the default), sharp, or one of the paper's",
    )
    add(
        "--strength",
        type=float,
        default=1.0,
        metavar="X",
        help="below 1 is gentler than the automatic choice, and above 1 stronger",
    )
    add("--fit", type=Path, metavar="FILE", help="reuse a saved fit, or an earlier output's .json")
    add("--scheduler", metavar="ADDRESS", help="restore on this dask.distributed cluster")
    add("--quiet", action="store_true", help="show no progress bar")
    add("--version", action="version", version=__version__)

    add = parser.add_argument_group("the image (by default, as its file says)").add_argument
    add("--axes", help="a letter of TCZYXS for each axis, such as ZCYX")
    add(
        "--spacing",
        type=float,
        nargs="+",
        metavar="UM",
        help="micrometres per pixel, for each spatial axis",
    )
    add("--series", type=int, nargs="+", metavar="N", help="only these series or positions, from 0")
    add("--planewise", action=argparse.BooleanOptionalAction, help="treat a stack plane by plane")
    add("--fit-each-time", action="store_true", help="give each time point its own fit")

    add = parser.add_argument_group(
        "the PSF (by default, estimated within the file's optics)"
    ).add_argument
    add(
        "--psf",
        type=_psf,
        nargs="+",
        default=["auto"],
        metavar="PSF",
        help=f"auto, {', '.join(_MODELS)} or a bead image; one for all channels, or one each",
    )
    add(
        "--psf-parameter",
        type=_assignment,
        action="append",
        metavar="NAME=LOW[:HIGH]",
        help="fix or bound a parameter of the chosen model, such as fwhm_a=2:4",
    )
    add("--na", type=float, help="the objective's numerical aperture")
    add(
        "--wavelength",
        type=float,
        nargs="+",
        metavar="UM",
        help="emission, for all channels or for each",
    )
    add(
        "--excitation-wavelength",
        type=float,
        nargs="+",
        metavar="UM",
        help="likewise, for a confocal",
    )
    add("--immersion-index", type=float, metavar="N", help="air 1.0, water 1.33, oil 1.52")
    add("--pinhole", type=float, metavar="AU", help="a confocal's pinhole, in Airy units")
    add("--ignore-optics", action="store_true", help="do not use the optics in the file")

    add = parser.add_argument_group("the paper's options").add_argument
    add(
        "--boundary",
        choices=BOUNDARIES,
        default="open",
        help="open (the default) or periodic edges",
    )
    add(
        "--sampler",
        choices=SAMPLERS,
        default="collapsed",
        help="collapsed (the default) or the paper's",
    )
    add(
        "--gibbs",
        type=_assignment,
        action="append",
        metavar="NAME=VALUE",
        help="such as burn_in=4000",
    )
    add(
        "--hyperprior",
        type=_assignment,
        action="append",
        metavar="NAME=SHAPE:SCALE",
        help="a Gamma prior, such as noise_precision=2:0.5",
    )
    add("--seed", "--rng", type=int, default=0, help="of the sampler (default 0)")
    return parser


def _checked_names(flag: str, given: dict[str, Any], kind: type) -> dict[str, Any]:
    names = [field.name for field in fields(kind) if field.init]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{flag} has no {unknown[0]} here. Choose from {', '.join(names)}.")
    return given


def _psfs(choice: str | Path, parameters: dict[str, Any]) -> list[Any]:
    """One PSF, or one for each channel of a bead image."""
    if isinstance(choice, str) and choice != "auto":
        return [FAMILIES[choice](**_checked_names("--psf-parameter", parameters, FAMILIES[choice]))]
    if parameters:
        raise ValueError(f"--psf-parameter needs a model: give --psf {', '.join(_MODELS)}.")
    if isinstance(choice, str):
        return [None]
    try:
        images = read_images(choice)
        if len(images) > 1:
            raise ValueError("It holds several images. Save the bead alone.")
        bead, _ = described(images[0], None, None)
    except ValueError as error:
        raise ValueError(
            f"--psf {choice} is neither a model nor a usable bead image. {error}"
        ) from error
    pixels, spacing = np.asarray(bead.data), spacing_for(known_sizes(bead.sizes), bead.axes)
    channels = np.moveaxis(pixels, bead.axes.index("C"), 0) if "C" in bead.axes else [pixels]
    return [MeasuredPSF(channel, spacing) for channel in channels]


def _flag_optics(flags: argparse.Namespace, count: int) -> list[dict[str, float]]:
    each: dict[str, list[Any]] = {
        "numerical_aperture": [flags.na],
        "wavelength": flags.wavelength or [None],
        "immersion_index": [flags.immersion_index],
        "excitation_wavelength": flags.excitation_wavelength or [None],
        "pinhole": [flags.pinhole],
    }
    if any(len(values) not in (1, count) for values in each.values()):
        raise ValueError(f"The image has {count} channel(s). Give one wavelength, or one for each.")
    return [
        {name: values[c % len(values)] for name, values in each.items() if values[0] is not None}
        for c in range(count)
    ]


def shared_options(flags: argparse.Namespace) -> Options:
    """What every input has in common, checked before any is read."""
    parameters = {
        name: ends[0] if len(ends) == 1 else Interval(*ends)
        for name, ends in _assigned(flags.psf_parameter).items()
    }
    psfs = [psf for choice in flags.psf for psf in _psfs(choice, parameters)]
    given = _flag_optics(
        flags, max(len(flags.wavelength or [0]), len(flags.excitation_wavelength or [0]))
    )
    if any(Optics(**optics) != Optics() for optics in given) and (
        flags.fit or any(isinstance(choice, Path) or choice == "gaussian" for choice in flags.psf)
    ):
        raise ValueError(
            "The optics have no use with --fit, a bead or a Gaussian PSF. Leave one out."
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
        fit=load_fit(flags.fit) if flags.fit else None,
        lazy=True if flags.scheduler else None,
    )


def options_for(image: ImageFile, flags: argparse.Namespace, options: Options) -> Options:
    """`options` with one image's optics: the file's, overruled by the flags."""
    if options.fit is not None:
        return options
    count = len(Layout.of(image.data.shape, image.axes).channels)
    from_file = (
        image.optics if len(image.optics) == count and not flags.ignore_optics else [None] * count
    )
    if options.spacing is None:  # A file's optics are no use then, and the user asked for none.
        from_file = [None] * count
    optics = [
        replace(known or Optics(), **given)
        for known, given in zip(from_file, _flag_optics(flags, count), strict=True)
    ]
    psfs = options.psf if isinstance(options.psf, list) else [options.psf] * count
    if len(psfs) != count:
        raise ValueError(f"The image has {count} channel(s). Give one --psf, or one for each.")
    return replace(
        options,
        psf=[with_optics(psf, known) for psf, known in zip(psfs, optics, strict=True)],
        optics=[known if psf is None else None for psf, known in zip(psfs, optics, strict=True)],
    )
