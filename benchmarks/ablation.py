"""Switch each hand-set rule off in turn, and see what it was worth.

    python benchmarks/ablation.py [SEED [WORD ...]]

Without a seed the microscopes are new. Words pick the rules whose names hold them.
"""

import csv
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
import tifffile
from common import PUBLIC_DATA, print_table
from quality import best_when_reblurred, correlation_with
from random_microscopes import KERNEL, Microscope, specimen
from rules import RULES, Rule
from scipy import ndimage, stats
from skimage import data as photographs
from stacks import SHAPE, error_of, filaments, tissue

from napari_myopic import Fit, Optics, Result, deconvolve, samples
from napari_myopic.beads.cleaning import prepare
from napari_myopic.beads.distilling import distil
from napari_myopic.model.frequencies import transfer_of
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.runtime import machine

FIGURES = {
    "2-D (dB)": ".2f",
    "stacks (dB)": ".2f",
    "real (dB)": ".2f",
    "beads (dB)": ".2f",
    "light (%)": ".1f",
    "std (nats)": ".2f",
    "width (nats)": ".2f",
}
SIDES, PART = (236, 236), np.s_[4:-4, 12:-12, 12:-12]
SCENES: list[Callable[[np.random.Generator], np.ndarray]] = [
    lambda rng: samples.filaments(rng, SIDES, 20),
    lambda rng: samples.puncta(rng, SIDES, 120),
    lambda rng: samples.cells(rng, SIDES),
    lambda rng: photographs.coins()[: SIDES[0], : SIDES[1]].astype(float),
]


@dataclass(frozen=True, eq=False)
class Case:
    group: str
    data: np.ndarray
    truth: np.ndarray | None = None
    kernel: np.ndarray | None = None
    score: Callable[[np.ndarray], float] | None = None
    """Of a real image: its correlation with a better one of the same field."""
    optics: Optics | None = None
    """A stack's kind of microscope, so that the rules for haze have their turn."""

    def fitted(self, draw: int) -> Fit:
        axes = "ZYX"[-self.data.ndim :]
        return deconvolve(self.data, axes=axes, optics=self.optics, rng=draw, lazy=True).fit


def planes(seed: int, noise: np.random.Generator) -> Iterator[Case]:
    rng = np.random.default_rng((seed, 2))
    for number in range(6 * len(SCENES)):
        kernel = Microscope.random(rng, number % 3 == 0).kernel()[KERNEL[0] // 2, 25:-25, 25:-25]
        scene, photons = SCENES[number % len(SCENES)](rng), 10 ** rng.uniform(1, 4)
        truth, data = samples.photograph(scene, kernel / kernel.sum(), photons, noise)
        yield Case("2-D", data, truth, kernel)


def volumes(seed: int, noise: np.random.Generator) -> Iterator[Case]:
    rng, shape = np.random.default_rng((seed, 3)), tuple(np.add(SHAPE, KERNEL) - 1)
    path = PUBLIC_DATA / "organelles" / "urocell.npz"
    makers = [partial(specimen, block) for block in np.load(path).values()] if path.exists() else []
    makers += [partial(make, shape=shape) for make in (filaments, tissue)]
    for make in makers:
        for is_confocal in (False, True):
            kernel = Microscope.random(rng, is_confocal).kernel()
            photons = np.exp(rng.uniform(*np.log((25, 400) if is_confocal else (500, 8000))))
            truth, data = samples.photograph(make(rng), kernel, photons, noise)
            optics = Optics(modality="confocal" if is_confocal else "widefield")
            yield Case("stacks", data[PART], truth[PART], kernel, optics=optics)


def slides(seed: int, noise: np.random.Generator) -> Iterator[Case]:
    """Beads at random, of which two touch; and, at every third, a single faint one."""
    rng = np.random.default_rng((seed, 4))
    for number in range(12):
        kernel, is_single = Microscope.random(rng, number % 2 == 0).kernel(), number % 3 == 0
        scene = np.zeros(np.add((41, 41, 41) if is_single else (41, 200, 200), KERNEL) - 1)
        middle = np.array(scene.shape) // 2
        places = [*rng.integers((-2, -100, -100), (3, 100, 100), (12, 3)), (0, 3, 5)]
        for place in [(0, 0, 0)] + ([] if is_single else places):
            scene[*(middle + place)] += rng.uniform(0.5, 1)
        photons = 10 ** rng.uniform(1.3, 2.8)
        yield Case("beads", samples.photograph(scene, kernel, photons, noise)[1], kernel=kernel)


def psf_figures(case: Case) -> dict[str, float]:
    """Of the PSF that a slide gives. Its OTF's modulus does not depend on where it is centred."""
    bead = distil(case.data).image
    psf = prepare(bead, np.ones(3), None, None)[0].kernel
    found, true = (
        abs(transfer_of(kernel[tuple(map(slice, cuts, kernel.shape - cuts))], (41, 64, 64)))
        for kernel in (psf, case.kernel)
        for cuts in [np.maximum(np.array(kernel.shape) // 2 - (16, 30, 30), 0)]
    )
    return {"beads (dB)": 10 * np.log10(true.var() / np.mean(error_of(found, true)[0] ** 2))}


def real_images() -> Iterator[Case]:
    table = PUBLIC_DATA / "real-pairs" / "pairs.tsv"
    lines = table.read_text().splitlines() if table.exists() else []
    for pair in csv.DictReader(lines, delimiter="\t"):
        paths = (table.with_name(f"{pair['name']}_{kind}.tif") for kind in ("data", "finer"))
        data, finer = (tifffile.imread(path)[:320, :320] for path in paths)
        score = partial(best_when_reblurred, correlation_with(finer, 8), float(pair["sigma"]))
        yield Case("real", data, score=score)
    for path in sorted(PUBLIC_DATA.glob("low-light/*_faint.tif")):
        bright = tifffile.imread(path.with_name(path.name.replace("_faint", "_bright")))
        yield Case("real", tifffile.imread(path), score=partial(_filtered, bright))


def _filtered(bright: np.ndarray, image: np.ndarray) -> float:
    score = correlation_with(bright, 8)
    return max(score(ndimage.gaussian_filter(image, sigma)) for sigma in (0, 0.7, 1, 1.5, 2, 3))


@cache
def cases(seed: int, draw: int) -> list[Case]:
    """Each `draw` has the same microscopes and scenes, under other noise."""
    noise = np.random.default_rng((seed, draw, 1))
    return [*planes(seed, noise), *volumes(seed, noise), *real_images(), *slides(seed, noise)]


def figures(case: Case, result: Result) -> dict[str, float]:
    """Higher is better in each. Nats are log densities of the truth under the error bars."""
    if case.score:
        return {"real (dB)": -10 * np.log10(1 - case.score(result.image) ** 2)}
    error, scale = error_of(result.image, case.truth)
    width = result.parameters.get("width_x")
    found = {
        f"{case.group} (dB)": 10 * np.log10(case.truth.var() / np.mean(error**2)),
        "std (nats)": stats.t.logpdf(error, 5, np.median(error), scale * result.std).mean(),
    }
    if width is not None:
        true = measured_widths(case.kernel)[-1]
        found["width (nats)"] = stats.t.logpdf(true, 5, width.mean, width.std + 1e-3)
    if case.group == "2-D":
        light = (np.sum(image - samples.CAMERA_OFFSET) for image in (result.image, case.truth))
        found["light (%)"] = -100 * abs(np.divide(*light) - 1)
    return found


_fitted_once = cache(Case.fitted)


def table(seed: int, rule: Rule, draw: int = 0) -> np.ndarray:
    """(case, figure), with NaN where a figure or the rule does not apply."""
    machine.CORES, rows = 1, []
    for case in cases(seed, draw):
        found = {}
        if case.group in rule.groups:
            is_kept = case.group != "beads" and not rule.changes_the_fit
            fit = _fitted_once(case, draw) if is_kept else None
            with ExitStack() as patches:
                for name, value in rule.off.items():
                    patches.enter_context(patch(f"napari_myopic.{name}", value))
                if case.group == "beads":
                    found = psf_figures(case)
                else:
                    options = {"axes": "ZYX"[-case.data.ndim :], "prior": "sharp"}
                    fit = fit or case.fitted(draw)
                    found = figures(case, deconvolve(case.data, fit=fit, **options))
        rows.append([found.get(name, np.nan) for name in FIGURES])
    return np.array(rows)


def _table_without(seed: int, name: str) -> np.ndarray:
    return table(seed, RULES[name])


def row(name: str, gains: np.ndarray) -> list[str]:
    """The mean gains, and the most that any one image gains."""
    cells = [
        f"{np.nanmean(column):+{form}}" if np.isfinite(column).any() else ""
        for column, form in zip(gains.T, FIGURES.values(), strict=True)
    ]
    return [name, *cells, f"{np.nanmax(gains[:, :4]):.1f}"]


def main() -> None:
    seed = int(sys.argv[1]) if sys.argv[1:] else secrets.randbelow(10**6)
    names = [name for name in RULES if any(word in name for word in sys.argv[2:] or [""])]
    print(f"seed {seed}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    groups = tuple({group for name in names for group in RULES[name].groups})
    with get_context("spawn").Pool(machine.CORES) as pool:
        whole, redrawn = pool.map(partial(table, seed, Rule({}, groups)), (0, 1))
        halves = (whole - redrawn) ** 2 / 2
        spread = np.sqrt(np.nansum(halves, axis=0)) / np.isfinite(halves).sum(axis=0).clip(1)

        def rows() -> Iterator[list[str]]:
            cells = (
                f"{value:{form}}" for value, form in zip(spread, FIGURES.values(), strict=True)
            )
            yield ["the spread between seeds", *cells, f"{np.nanmax(halves[:, :4]) ** 0.5:.1f}"]
            tables = pool.imap(partial(_table_without, seed), names)
            for name, without in zip(names, tables, strict=True):
                yield row(name, whole - without)

        print_table(["what a rule gains", *FIGURES, "at most (dB)"], rows())


if __name__ == "__main__":
    main()
