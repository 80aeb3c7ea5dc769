"""Real organelles' shapes under microscopes drawn at random: "sharp" beside Richardson-Lucy.

Give a seed to repeat a run. Without one the microscopes are new, so none can have been tuned on.
"""

import secrets
import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from common import PUBLIC_DATA, print_table
from scipy import fft, ndimage
from stacks import SHAPE, decibels, lucy_iterates, std_figures

from napari_myopic import Optics, deconvolve, samples

KERNEL = (61, 95, 95)
OBJECTIVES = (1.45, 1.515), (1.3, 1.515), (1.2, 1.333), (0.95, 1.0), (0.75, 1.0)
"""The numerical aperture and the immersion index."""
MICROSCOPES_EACH = 2


@dataclass(frozen=True)
class Microscope:
    """Simulated without the plugin's PSF models, and with aberrations that they lack."""

    aperture: float
    index: float
    wavelength: float
    pinhole: float | None
    spacing: tuple[float, float, float]
    aberrations: np.ndarray
    """Spherical, astigmatism and coma, in waves rms."""

    @classmethod
    def random(cls, rng: np.random.Generator, is_confocal: bool) -> "Microscope":
        aperture, index = OBJECTIVES[rng.integers(len(OBJECTIVES))]
        wavelength = rng.uniform(0.45, 0.68)
        pixel = rng.uniform(0.25, 0.45) * 0.51 * wavelength / aperture
        step = rng.uniform(0.3, 0.5) * 0.89 * wavelength / (index - (index**2 - aperture**2) ** 0.5)
        pinhole = rng.uniform(0.7, 1.5) if is_confocal else None
        flaws = rng.normal(0, (0.035, 0.015, 0.015))
        return cls(aperture, index, wavelength, pinhole, (step, pixel, pixel), flaws)

    def kernel(self) -> np.ndarray:
        psf = self._intensity(self.wavelength)
        if self.pinhole:
            offsets = fft.fftfreq(psf.shape[1], 1 / psf.shape[1]) * self.spacing[1]
            radius = self.pinhole * 0.61 * self.wavelength / self.aperture
            hole = np.hypot(offsets[:, None], offsets) <= radius
            psf = fft.irfft2(fft.rfft2(psf) * fft.rfft2(hole))
            psf *= self._intensity(0.93 * self.wavelength)
        psf = np.roll(psf, KERNEL[1] // 2, (1, 2))[:, : KERNEL[1], : KERNEL[2]]
        return np.maximum(psf, 0) / psf.sum()

    def _intensity(self, wavelength: float) -> np.ndarray:
        """Of a scalar pupil, on a grid wide enough that little haze wraps around."""
        along = fft.fftfreq(256, self.spacing[1]) * wavelength / self.aperture
        point = along[:, None] + 1j * along
        square = np.minimum(abs(point) ** 2, 1)
        zernikes = (
            5**0.5 * 6 * (square**2 - square),
            6**0.5 * (point**2).real,
            8**0.5 * (3 * square - 2) * point.real,
        )
        depths = (np.arange(KERNEL[0]) - KERNEL[0] // 2)[:, None, None] * self.spacing[0]
        defocus = depths * np.sqrt(self.index**2 - self.aperture**2 * square) / wavelength
        waves = np.tensordot(self.aberrations, zernikes, 1) + defocus
        return abs(fft.ifft2((abs(point) <= 1) * np.exp(2j * np.pi * waves))) ** 2


def specimen(block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A layer of turned copies of a block of shapes, unevenly stained."""
    turned = [[np.rot90(block, rng.integers(4), (1, 2)) for _ in range(3)] for _ in range(3)]
    shape = np.add(SHAPE, KERNEL) - 1
    layer = np.block([turned])[:, : shape[1], : shape[2]].astype(float)
    stain = ndimage.gaussian_filter(rng.normal(size=layer.shape[1:]), 20)
    layer = layer * np.exp(0.3 * stain / stain.std()) + 0.005
    return np.pad(layer, [((shape[0] - len(layer)) // 2,) * 2, (0, 0), (0, 0)])


def figures(block: np.ndarray, is_confocal: bool, rng: np.random.Generator) -> list[float]:
    scope = Microscope.random(rng, is_confocal)
    photons = np.exp(rng.uniform(*np.log((25, 400) if is_confocal else (500, 8000))))
    kernel = scope.kernel()
    truth, data = samples.photograph(specimen(block, rng), kernel, photons, rng)
    kind = "confocal" if is_confocal else "widefield"
    optics = Optics(scope.aperture, scope.wavelength, scope.index, None, scope.pinhole, kind)
    told = {}, {"spacing": scope.spacing, "optics": optics}, {"psf": kernel}
    results = [deconvolve(data, axes="ZYX", prior="sharp", **options) for options in told]
    before, *ours = (decibels(image, truth) for image in (data, *(r.image for r in results)))
    lucy = max(decibels(image, truth) for image in lucy_iterates(data, kernel))
    gains = [ours[0] - before, ours[1] - before]
    return [*gains, *np.subtract(ours, lucy), *std_figures(results[1], truth)]


def main() -> None:
    if not (path := PUBLIC_DATA / "organelles" / "urocell.npz").exists():
        sys.exit("The organelles' shapes are absent. Set MYOPIC_DATA to the folder that has them.")
    seed = int(sys.argv[1]) if sys.argv[1:] else secrets.randbelow(10**6)
    print(f"seed {seed}")
    rng, found = np.random.default_rng(seed), defaultdict(list)
    for block in [*np.load(path).values()] * MICROSCOPES_EACH:
        for kind in ("widefield", "confocal"):
            found[kind].append(figures(block, kind == "confocal", rng))
    names = (
        *(f"gain over the data, told {told} (dB)" for told in ("nothing", "the optics")),
        *(f"beside Richardson-Lucy, told {t} (dB)" for t in ("nothing", "the optics", "the PSF")),
        "coverage of the 95% band, told the optics",
        "std over error, told the optics",
    )
    rows = []
    for number, name in enumerate(names):
        form = "+.1f" if "dB" in name else ".2f"
        each = (np.array(cases)[:, number] for cases in found.values())
        rows.append(
            [name, *(f"{v.mean():{form}} ({v.min():{form}} to {v.max():{form}})" for v in each)]
        )
    print_table(["mean and range", *found], rows)


if __name__ == "__main__":
    main()
