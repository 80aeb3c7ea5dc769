"""Reproduce the paper's tables 1 to 3 and its figures, with both samplers."""

import time
from collections.abc import Iterator

import numpy as np
from common import hardware, output, print_table
from matplotlib.figure import Figure
from scipy import fft, optimize

from napari_myopic import GaussianPSF, Gibbs, Interval, Result, deconvolve, samples
from napari_myopic.model.psf.base import FWHM_PER_SIGMA as FWHM
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.plots.posterior import draw_chains, draw_joint

MYOPIC = GaussianPSF(
    Interval(FWHM * 19**0.5, FWHM * 21**0.5),
    Interval(FWHM * 6**0.5, FWHM * 8**0.5),
    Interval(np.pi / 4, np.pi / 2),
)
TRUE = {
    "noise precision": 0.5,
    "prior precision": 2.0,
    "w_alpha": 20.0,
    "w_beta": 7.0,
    "angle": np.pi / 3,
}
RANGES = ((0.05, 1.5), (0.3, 8), (12, 28), (2, 14), (0.5, 1.6))
PAPER_MODEL = {"prior": "laplacian", "boundary": "periodic"}
U, V = np.meshgrid(fft.fftfreq(128), fft.rfftfreq(128), indexing="ij")


def wiener_hunt(data: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Eq. 32, written out afresh, for the parameters in the order of `TRUE`."""
    noise, prior, along, across, angle = parameters
    cos, sin = np.cos(angle), np.sin(angle)
    blur = np.exp(
        -2 * np.pi**2 * (along * (U * cos + V * sin) ** 2 + across * (V * cos - U * sin) ** 2)
    )
    laplacian = (4 - 2 * np.cos(2 * np.pi * U) - 2 * np.cos(2 * np.pi * V)) / 8
    return fft.irfft2(fft.rfft2(data) * noise * blur / (noise * blur**2 + prior * laplacian**2))


def error(image: np.ndarray, truth: np.ndarray) -> float:
    """Eq. 48, in per cent."""
    return float(100 * np.linalg.norm(image - truth) / np.linalg.norm(truth))


def draws(result: Result) -> list[np.ndarray]:
    """In the order and the units of `TRUE`: the paper's widths are variances."""
    found = {name: estimate.samples for name, estimate in result.parameters.items()}
    widths = [(found[name] / FWHM) ** 2 for name in ("fwhm_a", "fwhm_b")]
    return [found["noise_precision"], found["prior_precision"], *widths, found["angle"]]


def run_all(data: np.ndarray) -> Iterator[tuple[str, Result]]:
    # Burn-ins and least lengths are those that the paper reports.
    for case, psf, burn_in, length in (
        ("non-myopic", samples.PAPER_PSF, 200, 921),
        ("myopic", MYOPIC, 4000, 18_715),
    ):
        for name, sampler in (
            ("Gibbs", Gibbs(burn_in=burn_in, min_iterations=length)),
            ("collapsed", "collapsed"),
        ):
            start = time.perf_counter()
            result = deconvolve(data, psf, sampler=sampler, **PAPER_MODEL)
            chains = result.fit.diagnostics["chains"]["noise_precision"].shape
            least = min(result.fit.diagnostics["effective_samples"].values())
            print(
                f"{case}, {name}: {chains} draws, {least:.0f} effective, "
                f"{time.perf_counter() - start:.1f} s"
            )
            yield f"{case}, {name}", result


def tables(truth: np.ndarray, data: np.ndarray, results: dict[str, Result]) -> None:
    true = np.array(list(TRUE.values()))
    best = optimize.minimize(
        lambda logs: error(wiener_hunt(data, np.exp(logs)), truth), np.log(true)
    ).fun
    rows = [
        [name, f"{error(r.image, truth):.3f}", f"{r.std.mean():.2f}"] for name, r in results.items()
    ]
    others = {
        "data": error(data, truth),
        "true parameters": error(wiener_hunt(data, true), truth),
        "best": best,
    }
    print_table(
        ["", "error (%)", "std"], rows + [[name, f"{e:.3f}", ""] for name, e in others.items()]
    )
    print_table(
        ["", *TRUE],
        (
            [name, *(f"{d.mean():.3g} ± {d.std():.2g}" if np.ptp(d) else "" for d in draws(r))]
            for name, r in results.items()
        ),
    )
    rates = results["myopic, Gibbs"].fit.diagnostics["acceptance"]
    print_table(
        ["acceptance (%)", *rates], [["", *(f"{100 * rate:.2f}" for rate in rates.values())]]
    )


def radial_spectrum(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ring = np.round(128 * np.hypot(U, V)).astype(int).ravel()
    power = np.bincount(ring, abs(fft.rfft2(image, norm="ortho")).ravel() ** 2) / np.bincount(ring)
    return np.arange(1, 40) / 128, power[1:40]


def figure_of(truth: np.ndarray, data: np.ndarray, results: dict[str, Result]) -> Figure:
    figure = Figure(figsize=(12, 11), layout="constrained")
    pictures, sweeps, posterior = figure.subfigures(3, 1, height_ratios=(2.6, 2, 6))
    myopic = results["myopic, Gibbs"]
    *panels, spectra = pictures.subplots(1, 4, width_ratios=(1, 1, 1, 1.5))
    for panel, (name, image) in zip(
        panels, {"truth": truth, "data": data, "myopic": myopic.image}.items(), strict=True
    ):
        panel.imshow(image, cmap="gray", vmin=truth.min(), vmax=truth.max())
        panel.set(title=name, xticks=[], yticks=[])
        spectra.semilogy(*radial_spectrum(image), label=name)
    spectra.semilogy(*radial_spectrum(results["non-myopic, Gibbs"].image), ":", label="non-myopic")
    spectra.set(xlabel="frequency (cycles per pixel)", ylabel="power", ylim=(1e-2, None))
    spectra.legend()

    means = np.array([d.mean() for d in draws(myopic)])
    for index, (axes, name) in enumerate(
        zip(sweeps.subplots(1, 5, sharey=True), TRUE, strict=True)
    ):
        values = np.linspace(*RANGES[index], 60)
        axes.plot(
            values,
            [
                error(wiener_hunt(data, np.where(np.arange(5) == index, v, means)), truth)
                for v in values
            ],
        )
        axes.axvline(means[index], color="k", linestyle=":")
        axes.set(xlabel=name, ylabel="" if index else "error (%)")

    known, chains, joint = posterior.subfigures(1, 3, width_ratios=(1, 1.2, 0.9))
    draw_chains(known, image_fit_of(results["non-myopic, Gibbs"].fit).channels[0])
    draw_chains(chains, image_fit_of(myopic.fit).channels[0])
    for axes, name in zip(joint.subplots(2), ("fwhm_a", "fwhm_b"), strict=True):
        draw_joint(axes, image_fit_of(myopic.fit).channels[0], name)
    for part, title in (
        (known, "non-myopic"),
        (chains, "myopic"),
        (joint, "myopic: joint histograms"),
    ):
        part.suptitle(title)
    return figure


def main() -> None:
    print(hardware())
    truth, data = samples.cloud(np.random.default_rng(0))
    results = dict(run_all(data))
    print()
    tables(truth, data, results)
    figure_of(truth, data, results).savefig(output("paper.png"), dpi=85)


if __name__ == "__main__":
    main()
