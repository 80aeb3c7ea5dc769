"""Our two priors, told nothing, beside scikit-image's methods, told the PSF."""

import csv
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import tifffile
from common import PUBLIC_DATA, output, print_table
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import restoration

from napari_myopic import GaussianPSF, WidefieldPSF, deconvolve, samples

METHODS = ("data", "smooth", "sharp", "unsupervised Wiener", "Richardson-Lucy")
LUCY_STEPS = (2, 5, 10, 20, 50, 100, 200)
SHAPE, SPACING = (300, 300), (0.05, 0.05)
PSF = WidefieldPSF(1.3, 0.52, blur=0.08)
PHOTONS = (10, 100, 1000, 10_000)
SCENES = {
    "filaments": lambda rng: samples.filaments(rng, SHAPE, 30),
    "puncta": lambda rng: samples.puncta(rng, SHAPE, 200),
    "cells": lambda rng: samples.cells(rng, SHAPE),
}
Score = Callable[[np.ndarray], float]


def restorations(
    data: np.ndarray, kernel: np.ndarray, offset: float, score: Score, psf: object = None
) -> list[np.ndarray]:
    """Peers get mirrored edges and the true offset; Richardson-Lucy stops at its best score."""
    padded = np.pad(data.astype(float) - offset, 16, "symmetric")
    inside = (slice(16, -16),) * data.ndim
    smooth = deconvolve(data, psf)
    wiener = np.full(data.shape, np.nan)  # scikit-image's is for 2-D only.
    if data.ndim == 2:
        wiener = (
            restoration.unsupervised_wiener(padded, kernel, clip=False, rng=0)[0][inside] + offset
        )
    lucy = (
        restoration.richardson_lucy(np.maximum(padded, 0), kernel, n, clip=False)[inside] + offset
        for n in LUCY_STEPS
    )
    return [
        data,
        smooth.image,
        deconvolve(data, fit=smooth.fit, prior="sharp").image,
        wiener,
        max(lucy, key=score),
    ]


def row(name: str, measure: str, images: list[np.ndarray], score: Score, digits: int) -> list[str]:
    scores = np.array([score(image) for image in images])
    cells = ["" if np.isnan(s) else f"{s:.{digits}f}" for s in scores]
    cells[np.nanargmax(scores)] = f"**{cells[np.nanargmax(scores)]}**"
    return [name, measure, *cells]


def simulated(figure: Figure) -> Iterator[list[str]]:
    kernel = samples.kernel_of_psf(PSF, SPACING, (45, 45))
    for panels, (name, make) in zip(figure.subplots(len(SCENES), 6), SCENES.items(), strict=True):
        for photons in PHOTONS:
            rng = np.random.default_rng(1)
            truth, data = samples.photograph(make(rng), kernel, photons, rng)

            def ratio(image: np.ndarray, truth: np.ndarray = truth) -> float:
                return 10 * np.log10(np.var(truth) / np.mean((image - truth) ** 2))

            images = restorations(data, kernel, samples.CAMERA_OFFSET, ratio)
            yield row(f"{name}, {photons:,} photons", "dB", images, ratio, 1)
            if photons == 1000:
                for panel, title, image in zip(
                    panels, ("truth", *METHODS), (truth, *images), strict=True
                ):
                    panel.imshow(
                        image[:110, :110], cmap="gray", vmin=0, vmax=np.quantile(truth, 0.995)
                    )
                    panel.set(title=title if name == "filaments" else "", xticks=[], yticks=[])


def std_rows() -> Iterator[list[str]]:
    """Over all the simulated scenes: how the std map compares with the true error."""
    kernel = samples.kernel_of_psf(PSF, SPACING, (45, 45))
    for prior in ("smooth", "sharp"):
        figures = []
        for make, photons in product(SCENES.values(), PHOTONS):
            rng = np.random.default_rng(1)
            truth, data = samples.photograph(make(rng), kernel, photons, rng)
            result = deconvolve(data, prior=prior)
            error, std = (result.image - truth).ravel(), result.std.ravel()
            fifths = [np.mean(part**2) for part in np.array_split(error[std.argsort()], 5)]
            ratios = np.mean(std**2) / np.mean(error**2), fifths[-1] / fifths[0]
            figures.append([np.mean(abs(error) <= 1.96 * std), *np.sqrt(ratios)])
        spans = np.quantile(figures, [0.5, 0, 1], axis=0).T
        yield [prior, *(f"{mid:.2f} ({low:.2f} to {high:.2f})" for mid, low, high in spans)]


def correlation_with(reference: np.ndarray, margin: int) -> Score:
    inside = tuple(slice(margin, side - margin) for side in reference.shape)
    return lambda image: np.corrcoef(image[inside].ravel(), reference[inside].ravel())[0, 1]


def public() -> Iterator[list[str]]:
    if not PUBLIC_DATA.is_dir():
        print("The public images are absent: set MYOPIC_DATA to include them.")
        return
    for name, shift in (("factin1", (0.35, 0.3)), ("microtubules1", (0.25, 0.25))):
        data, sim = (
            tifffile.imread(PUBLIC_DATA / f"biosr-pairs/{name}_{k}.tif")
            for k in ("widefield", "sim")
        )
        score = correlation_with(ndimage.shift(sim, shift, mode="nearest"), 16)
        # No PSF was measured, so the peers are given our estimate.
        yield row(
            f"BioSR {name}",
            "correlation",
            restorations(data, deconvolve(data).psf, 0, score),
            score,
            3,
        )
    data, kernel, truth = (
        tifffile.imread(PUBLIC_DATA / f"epfl-bars-25pct/{k}.tif")
        for k in ("data", "kernel", "actual")
    )
    score, centred = correlation_with(truth, 0), deconvolve(data, kernel).psf
    for name, psf in (("EPFL bars", None), ("EPFL bars, all told the PSF", kernel)):
        yield row(name, "correlation", restorations(data, centred, 0, score, psf), score, 3)


def real_pairs() -> Iterator[list[str]]:
    """The finer image has a blur of its own, so a result is scored at its best re-blur."""
    folder = PUBLIC_DATA / "real-pairs"
    if not folder.is_dir():
        return
    for pair in csv.DictReader((folder / "pairs.tsv").read_text().splitlines(), delimiter="\t"):
        name, sigma = pair["name"], float(pair["sigma"])
        data, finer = (tifffile.imread(folder / f"{name}_{k}.tif") for k in ("data", "finer"))
        score = partial(best_when_reblurred, correlation_with(finer, 8), sigma)
        kernel = samples.kernel_of_psf(GaussianPSF(*[2.3548 * sigma] * 2, 0), (1, 1), (49, 49))
        offset = 0.9 * np.quantile(ndimage.gaussian_filter(data.astype(float), 3), 0.001)
        yield row(name, "correlation", restorations(data, kernel, offset, score), score, 3)


def faint_frames() -> Iterator[list[str]]:
    """Against a long exposure of the same field. That is as blurred as the data, so each image is
    scored after its best Gaussian filter. The data's score is then that filter's own."""
    for path in sorted((PUBLIC_DATA / "low-light").glob("*_faint.tif")):
        name = path.stem.removesuffix("_faint")
        data, bright = map(tifffile.imread, (path, path.with_name(f"{name}_bright.tif")))
        correlation = correlation_with(bright, 8)
        filtered, sharp = (
            max(correlation(ndimage.gaussian_filter(image, s)) for s in np.arange(0, 3.1, 0.25))
            for image in (data.astype(float), deconvolve(data, prior="sharp").image)
        )
        scores = -10 * np.log10(1 - np.square([correlation(data), filtered, sharp]))
        yield [name, *(f"**{s:.1f}**" if s == scores.max() else f"{s:.1f}" for s in scores)]


def best_when_reblurred(score: Score, sigma: float, image: np.ndarray) -> float:
    return max(
        score(ndimage.gaussian_filter(image.astype(float), share * sigma))
        for share in (0, 0.2, 0.35, 0.5)
    )


def main() -> None:
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    print_table(["image", "measure", *METHODS], [*simulated(figure), *public()])
    print_table(["pair", "measure", *METHODS], real_pairs())
    print_table(["frame", "data", "Gaussian filter", "sharp"], faint_frames())
    print_table(["prior", "coverage of the 95% band", "std over error", "contrast"], std_rows())
    figure.savefig(output("quality.png"), dpi=85)


if __name__ == "__main__":
    main()
