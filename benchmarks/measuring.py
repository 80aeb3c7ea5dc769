"""`measure` on generated spots: whether its error bars hold, and how long it takes."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from common import hardware, print_table, seconds
from scipy import ndimage

from napari_myopic import ConfocalPSF, Optics, WidefieldPSF, deconvolve, samples

SPACING, APART, LENS = (0.25, 0.09, 0.09), (10, 15, 15), (1.3, 0.52, 1.52, 0.03, 0.05, 0.1)
CASES = {
    "2-D": (WidefieldPSF(1.3, 0.52, blur=0.1), (32, 32), 500),
    "confocal stack": (ConfocalPSF(*LENS, pinhole=1), (3, 19, 18), 100),
    "widefield stack": (WidefieldPSF(*LENS, haze_depth=12), (3, 19, 18), 2000),
}


def field(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About a thousand spots, whose light spans a factor of 30: that light, labels and data."""
    (psf, counts, photons), rng = CASES[name], np.random.default_rng(7)
    ndim = len(counts)
    apart = np.array(APART[-ndim:])
    places = (np.indices(counts).reshape(ndim, -1).T + 1) * apart
    places += rng.integers(-1, 2, places.shape)
    numbers = np.zeros(np.add(counts, 1) * apart, int)
    numbers[*places.T] = np.arange(1, len(places) + 1)
    kernel = samples.kernel_of_psf(psf, SPACING[-ndim:], (61, 121, 121)[-ndim:])
    scene = np.r_[0, 30 ** rng.random(len(places))][numbers]
    scene = ndimage.gaussian_filter(np.pad(scene, [(n // 2,) * 2 for n in kernel.shape]), 0.6)
    truth, data = samples.photograph(scene, kernel, photons, rng)
    distance, nearest = ndimage.distance_transform_edt(numbers == 0, 1 / apart, return_indices=True)
    labels = numbers[*nearest] * (distance < 0.3)
    light = ndimage.sum_labels(truth - samples.CAMERA_OFFSET, labels, numbers[*places.T])
    return light, labels, data


def rows() -> Iterator[list[str]]:
    for name, prior in product(CASES, ("sharp", "smooth")):
        light, labels, data = field(name)
        optics = Optics(modality="widefield") if name == "widefield stack" else None
        restore = partial(deconvolve, data, prior=prior, axes="ZYX"[-data.ndim :], optics=optics)
        result = restore()
        table = result.measure(labels)
        factor = np.median(table["net"] / light)
        errors = (table["net"] - factor * light) / table["net_std"]
        halves = np.array_split(errors[light.argsort()], 2)
        yield [
            f"{name}, {prior}",
            " and ".join(f"{np.sqrt(np.mean(half**2)):.1f}" for half in halves),
            f"{np.median(table['net_std'] / abs(table['net'])):.1%}",
            f"{factor:.2f}",
            f"{seconds(partial(result.measure, labels), 2) / seconds(restore, 1):.1f}",
        ]


if __name__ == "__main__":
    print(hardware())
    header = ["error over its bar, faint and bright", "median bar", "shared factor"]
    print_table(["spots", *header, "time over the restoration's"], rows())
