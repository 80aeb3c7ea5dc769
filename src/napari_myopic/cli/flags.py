"""The command line's flags, and the batch that they ask for."""

import argparse
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from napari_myopic.batch.folder import Batch
from napari_myopic.batch.settings import ASSIGNED, FLAG_OF, assignment
from napari_myopic.choices.to_options import MODELS, Choices, Stated
from napari_myopic.files.microscopes import Microscope, load_microscope
from napari_myopic.files.saving import SUFFIXES
from napari_myopic.model.optics import MODALITIES
from napari_myopic.options import BOUNDARIES, PRIORS, SAMPLERS
from napari_myopic.pipeline.spot_finding import FALSE_SHARE
from napari_myopic.runtime.progress import T
from napari_myopic.version import __version__


def _psf(text: str) -> str | Path:
    return text if text in ("auto", *MODELS) else Path(text)


def _microscope(name: str) -> Microscope:
    try:
        return load_microscope(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _assignment(text: str) -> tuple[str, tuple[float, ...]]:
    with suppress(ValueError):
        name, numbers = assignment(text)
        if name and len(numbers) <= 2:
            return name, numbers
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER or NAME=NUMBER:NUMBER")


def build_parser() -> argparse.ArgumentParser:
    about = "Deconvolve microscope images, estimating the PSF from each image."
    parser = argparse.ArgumentParser(prog="napari-myopic", description=about)
    add = parser.add_argument
    about = "TIFF, OME-Zarr, ND2, CZI, LIF, DV, ICS, PNG, JPEG or what bioio reads; or a folder"
    add("inputs", nargs="*", type=Path, metavar="INPUT", help=about)
    add("-o", "--output", type=Path, metavar="DIR", help="the folder to write in")
    add("--format", choices=SUFFIXES, default="tiff", help="OME-TIFF (the default) or OME-Zarr")
    add("--bits", type=int, choices=(32, 16), default=32, help="of the restored image (default 32)")
    add("--overwrite", action="store_true", help="redo and replace earlier outputs")
    add("--prior", choices=PRIORS, default="smooth", help="smooth (default), sharp, or the paper's")
    about = "below 1 is gentler than the automatic choice, and above 1 stronger"
    add("--strength", type=float, default=1.0, metavar="X", help=about)
    add("--fit", type=Path, metavar="FILE", help="reuse a saved fit, or an earlier output's .json")
    about = "make one fit on all the inputs together, so that their results can be compared"
    add("--same-fit", action="store_true", help=about)
    about = "also write spots.csv and counts.csv. It implies --same-fit"
    add("--find-spots", action="store_true", help=about)
    about = f"the share of those spots that may be false (default {FALSE_SHARE})"
    add("--false-share", type=float, default=FALSE_SHARE, metavar="X", help=about)
    add("--scheduler", metavar="ADDRESS", help="restore on this dask.distributed cluster")
    add("--quiet", action="store_true", help="show no progress bar, and no library's log")
    add("--version", action="version", version=__version__)

    add = parser.add_argument_group("the image (by default, as its file says)").add_argument
    add_lengths = partial(add, type=float, nargs="+", metavar="UM")
    about = "the files are planes or channels: assemble them by the numbers in their names"
    add("--stack", action="store_true", help=about)
    add("--axes", help="a letter of TCZYXS for each axis, such as ZCYX")
    add_lengths("--spacing", help="micrometres per pixel, for each spatial axis")
    add("--series", type=int, nargs="+", metavar="N", help="only these series or positions, from 0")
    add("--planewise", action=argparse.BooleanOptionalAction, help="treat a stack plane by plane")
    add("--fit-each-time", action="store_true", help="give each time point its own fit")

    add = parser.add_argument_group("the PSF (by default, fitted within the optics)").add_argument
    about = f"auto, {', '.join(MODELS)} or an image of beads; one for all channels, or one each"
    add("--psf", type=_psf, nargs="+", default=["auto"], metavar="PSF", help=about)
    about = "fix or bound a parameter of the chosen model, such as fwhm_a=2:4"
    add("--psf-parameter", type=_assignment, action="append", metavar="NAME=LOW[:HIGH]", help=about)
    add("--bead-diameter", type=float, metavar="UM", help="remove the beads' own size from the PSF")
    about = "undo the chromatic shift that this image of multicolour beads, or this fit, shows"
    add("--align", type=Path, metavar="FILE", help=about)
    about = "do not use the alignment that is saved with --fit or --microscope"
    add("--no-align", action="store_const", const=False, dest="align", help=about)
    add("--na", type=float, help="the objective's numerical aperture")
    add_lengths = partial(add, type=float, nargs="+", metavar="UM")
    add_lengths("--wavelength", help="emission, for all channels or for each")
    add_lengths("--excitation-wavelength", help="likewise, for a confocal")
    add("--immersion-index", type=float, metavar="N", help="air 1.0, water 1.33, oil 1.515")
    about = "the specimen's refractive index, for a PSF that changes with depth: water 1.33"
    add("--sample-index", type=float, metavar="N", help=about)
    add("--pinhole", type=float, metavar="AU", help="a confocal's pinhole, in Airy units")
    add("--modality", choices=MODALITIES, help="the kind of microscope")
    add("--microscope", type=_microscope, metavar="NAME", help="the optics saved under this name")
    add("--save-microscope", metavar="NAME", help="save the optics, --spacing and --align given")
    add("--ignore-optics", action="store_true", help="do not use the optics in the file")

    add = parser.add_argument_group("the paper's options").add_argument
    assign = partial(add, type=_assignment, action="append")
    add("--boundary", choices=BOUNDARIES, default="open", help="open (default) or periodic edges")
    add("--sampler", choices=SAMPLERS, default="collapsed", help="collapsed (default) or gibbs")
    assign("--gibbs", metavar="NAME=VALUE", help="such as burn_in=4000")
    about = "a Gamma prior, such as noise_precision=2:0.5"
    assign("--hyperprior", metavar="NAME=SHAPE:SCALE", help=about)
    add("--seed", "--rng", type=int, default=0, help="of the sampler (default 0)")
    return parser


def stated_by(flags: argparse.Namespace) -> Stated:
    optics = {n: value for n, f in FLAG_OF.items() if (value := getattr(flags, f)) is not None}
    return _filled(Stated, flags, optics=optics)


def batch_of(flags: argparse.Namespace) -> Batch:
    numbers = {name: dict(getattr(flags, name) or ()) for name in ASSIGNED}
    choices = _filled(Choices, flags, stated=stated_by(flags), **numbers)
    return _filled(Batch, flags, choices=choices, lazy=True if flags.scheduler else None)


def _filled(kind: type[T], flags: argparse.Namespace, **others: Any) -> T:
    """With the flags that are named as its fields."""
    return kind(**{n: v for n, v in vars(flags).items() if n in kind.__annotations__} | others)
