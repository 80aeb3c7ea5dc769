"""Time and memory beside the peers, in one run. Needs the `benchmark` extra."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import tifffile
from common import PUBLIC_DATA, hardware, in_turns, output, print_table, seconds
from paper import MYOPIC, PAPER_MODEL
from scipy import fft
from skimage import restoration

from napari_myopic import GaussianPSF, Gibbs, WidefieldPSF, deconvolve, samples

PLANE_PSF = samples.kernel_of_psf(GaussianPSF(7, 4.7, 1.05), (1, 1), (41, 41))
STACK_PSF = samples.kernel_of_psf(
    WidefieldPSF(1.3, 0.52, 1.52, 0.03, 0.08, 0.1, 4), (0.15, 0.07, 0.07), (31,) * 3
)
FIRST_CLICK = """
import time, numpy as np, {ready}
image = np.load("{path}")
start = time.perf_counter()
import {module}
from napari_myopic import deconvolve
deconvolve(image, prior="sharp")
first = time.perf_counter()
deconvolve(image, prior="sharp")
print(2 * first - start - time.perf_counter())
"""


def image_of(shape: tuple[int, ...]) -> np.ndarray:
    rng, kernel = np.random.default_rng(0), PLANE_PSF if len(shape) == 2 else STACK_PSF
    full = tuple(np.add(shape, kernel.shape) - 1)
    if len(shape) == 2:
        return samples.photograph(samples.cells(rng, full), kernel, 1500, rng)[1]
    count = int(np.prod(full) // 25_000)
    scene = samples.filaments(rng, full, count) + 10 * samples.puncta(rng, full, 3 * count)
    return samples.photograph(scene, kernel, 1500, rng)[1]


def peak_bytes(job: Callable[[], object]) -> int:
    """Of arrays allocated while it runs, the outputs included."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def round_trip(image: np.ndarray, workers: int = -1) -> float:
    """The seconds of a unit of work that carries over between machines."""
    single = image.astype(np.float32)
    return seconds(lambda: fft.irfftn(fft.rfftn(single, workers=workers), workers=workers), 10)


def in_round_trips(name: str, stack: np.ndarray, workers: int) -> list[str]:
    """The median of five runs of "sharp", each beside a round trip on so many `workers`."""
    job = partial(deconvolve, stack, axes="ZYX", prior="sharp")
    times, units = np.transpose([(seconds(job, 1), round_trip(stack, workers)) for _ in range(5)])
    least, median, most = np.quantile(times / units, (0, 0.5, 1))
    trips = f"{median:.0f} FFT round trips ({least:.0f} to {most:.0f})"
    return [f'{name}, "sharp"', f"{np.median(times):.1f} s", "", trips]


def race(name: str, ours: float, peer: str, theirs: float) -> list[str]:
    return [name, f"{ours:.2f} s", f"{peer}: {theirs:.2f} s", f"{theirs / ours:.1f} times as fast"]


def samples_a_second(data: np.ndarray, sampler: str | Gibbs) -> float:
    results = []
    time = seconds(
        lambda: results.append(deconvolve(data, MYOPIC, sampler=sampler, **PAPER_MODEL)), 1
    )
    return min(results[0].fit.diagnostics["effective_samples"].values()) / time


def first_clicks(ready: str, module: str) -> list[float]:
    """The time that a first run adds: with nothing compiled yet, and with the loops cached."""
    np.save(path := output("first_click.npy"), image_of((256, 256)))
    code = FIRST_CLICK.format(ready=ready, module=module, path=path.as_posix())
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", code]
        cold, *cached = (float(subprocess.check_output(command, env=environment)) for _ in range(4))
    return [cold, min(cached)]


def rows() -> Iterator[list[str]]:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    frame, stack = image_of((2048, 2048)), image_of((64, 512, 512))
    single, small = frame.astype(np.float32), frame[:1024, :1024]
    wiener = partial(restoration.unsupervised_wiener, single, PLANE_PSF, clip=False, rng=0)
    ours, theirs = in_turns(partial(deconvolve, frame), wiener, 7)
    trip = round_trip(frame)
    name = f"2048 x 2048, defaults ({ours / trip:.0f} FFT round trips)"
    yield race(name, ours, "`unsupervised_wiener`", theirs)
    lucy = partial(restoration.richardson_lucy, small.astype(float), PLANE_PSF, 50, clip=False)
    ours, theirs = in_turns(partial(deconvolve, small, prior="sharp"), lucy, 3)
    yield race('1024 x 1024, "sharp"', ours, "`richardson_lucy`, 50 iterations", theirs)
    fish = partial(doRLDeconvolutionFromNpArrays, stack, STACK_PSF, niter=10, method="cpu")
    ours, theirs = in_turns(partial(deconvolve, stack), fish, 4)
    yield race("64 x 512 x 512, defaults", ours, "RedLionfish, 10 iterations", theirs)
    yield in_round_trips("64 x 512 x 512", stack, workers=-1)
    if PUBLIC_DATA.is_dir():
        embryo = tifffile.imread(PUBLIC_DATA / "epfl-celegans/FITC_crop.tif")[36:68]
        yield in_round_trips("a real 32 x 256 x 256", embryo, workers=1)

    cloud = samples.cloud(np.random.default_rng(0))[1]
    ours, theirs = (
        samples_a_second(cloud, s) for s in ("collapsed", Gibbs(tolerance=0, max_iterations=10_000))
    )
    yield [
        "the paper's myopic case",
        f"{ours:.0f} effective samples/s",
        f"Gibbs: {theirs:.2f}",
        f"{ours / theirs:.0f} times as many",
    ]

    for prior in ("smooth", "sharp"):
        peak = peak_bytes(partial(deconvolve, stack, prior=prior))
        yield [
            f'peak memory, 64 x 512 x 512, "{prior}"',
            f"{peak / 2**20:.0f} MiB",
            "the volume as float32: 64 MiB",
            f"{peak / (4 * stack.size):.1f} times",
        ]

    large = np.tile(frame, (2, 5))
    jobs = [partial(deconvolve, image) for image in (frame, large)]
    time, memory = ([measure(job) for job in jobs] for measure in (seconds, peak_bytes))
    growth = f"{time[1] / time[0]:.1f} times the time, {memory[1] / memory[0]:.1f} the memory"
    yield ["4096 x 10240, defaults", f"{time[1]:.2f} s", "2048 x 2048", growth]
    cold, cached = first_clicks("sys", "napari_myopic")
    yield ["first run's imports, in a script", f"{cached:.2f} s", "", ""]
    napari = "napari.layers, napari.qt, napari.components"
    cached = first_clicks(napari, "napari_myopic.widget.dock")[1]
    yield ["the same, with napari loaded", f"{cached:.2f} s", "", ""]
    yield ["compilation, once after installing", f"{cold:.0f} s", "", ""]


if __name__ == "__main__":
    print(hardware())
    print_table(["work", "ours", "beside", "ratio"], rows())
