"""The command line's flags."""

import argparse
from pathlib import Path

from napari_myopic.files.microscopes import Microscope, load_microscope
from napari_myopic.model.optics import MODALITIES
from napari_myopic.model.psf.base import FAMILIES
from napari_myopic.options import BOUNDARIES, PRIORS, SAMPLERS
from napari_myopic.version import __version__

MODELS = tuple(name for name, family in FAMILIES.items() if not family.is_known)


def _psf(text: str) -> str | Path:
    return text if text in ("auto", *MODELS) else Path(text)


def _microscope(name: str) -> Microscope:
    try:
        return load_microscope(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _assignment(text: str) -> str:
    name, _, numbers = text.partition("=")
    try:
        if name and 1 <= len([float(part) for part in numbers.split(":")]) <= 2:
            return text
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER or NAME=NUMBER:NUMBER")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-myopic",
        description="Deconvolve microscope images, estimating the PSF from each image.",
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        type=Path,
        metavar="INPUT",
        help="TIFF, OME-Zarr, ND2, CZI, LIF, DV, ICS, PNG, JPEG or what bioio reads; or a folder",
    )
    add("-o", "--output", type=Path, metavar="DIR", help="the folder to write in")
    add(
        "--format",
        choices=("tiff", "zarr"),
        default="tiff",
        help="OME-TIFF (the default) or OME-Zarr",
    )
    add("--bits", type=int, choices=(32, 16), default=32, help="of the restored image (default 32)")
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
    add(
        "--same-fit",
        action="store_true",
        help="make one fit on all the inputs together, so that their results can be compared",
    )
    add("--scheduler", metavar="ADDRESS", help="restore on this dask.distributed cluster")
    add("--quiet", action="store_true", help="show no progress bar, and no library's log")
    add("--version", action="version", version=__version__)

    add = parser.add_argument_group("the image (by default, as its file says)").add_argument
    add(
        "--stack",
        action="store_true",
        help="the files are planes or channels: assemble them by the numbers in their names",
    )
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
        help=f"auto, {', '.join(MODELS)} or an image of beads; one for all channels, or one each",
    )
    add(
        "--psf-parameter",
        type=_assignment,
        action="append",
        metavar="NAME=LOW[:HIGH]",
        help="fix or bound a parameter of the chosen model, such as fwhm_a=2:4",
    )
    add("--bead-diameter", type=float, metavar="UM", help="remove the beads' own size from the PSF")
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
    add(
        "--sample-index",
        type=float,
        metavar="N",
        help="the specimen's refractive index, for a PSF that changes with depth: water 1.33",
    )
    add("--pinhole", type=float, metavar="AU", help="a confocal's pinhole, in Airy units")
    add("--modality", choices=MODALITIES, help="the kind of microscope")
    add("--microscope", type=_microscope, metavar="NAME", help="the optics saved under this name")
    add("--save-microscope", metavar="NAME", help="save the optics and --spacing that are given")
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
    # By axis, as the widget gives them: a folder may hold both planes and stacks.
    parser.set_defaults(sizes=None)
    return parser
