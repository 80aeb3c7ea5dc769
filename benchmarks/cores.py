"""How much all the cores gain over one, and a camera-sized stack. Needs Linux."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from common import hardware, in_turns, print_table, timed_command
from speed import image_of

ALL = sorted(os.sched_getaffinity(0))
IN_PYTHON = """
import sys, time, tifffile
from napari_myopic import deconvolve
stack = tifffile.imread(sys.argv[1])
deconvolve(stack[:16, :64, :64], prior="sharp")
start = time.perf_counter()
deconvolve(stack, prior="sharp")
print(time.perf_counter() - start)
"""


def saved(path: Path, image: np.ndarray, axes: str) -> Path:
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, image, imagej=True, metadata={"axes": axes})
    return path


def pinned(cores: list[int], *arguments: object) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, cores)), sys.executable, *map(str, arguments)]


def command(cores: list[int], source: Path, folder: Path) -> list[str]:
    flags = "-o", folder / "out", "--prior", "sharp", "--overwrite", "--quiet"
    return pinned(cores, "-m", "napari_myopic", source, *flags)


def row(name: str, one: float, every: float) -> list[str]:
    """The serial share is that of one core's time, by Amdahl's law."""
    serial = (every / one - 1 / len(ALL)) / (1 - 1 / len(ALL))
    return [name, f"{one:.1f} s", f"{every:.1f} s", f"{one / every:.2f}", f"{serial:.0%}"]


def at_once(commands: list[list[str]]) -> float:
    """The mean of the seconds that they print."""
    processes = [subprocess.Popen(each, stdout=subprocess.PIPE) for each in commands]
    return float(np.mean([float(process.communicate()[0]) for process in processes]))


def gains(folder: Path, stack: np.ndarray) -> Iterator[list[str]]:
    path = saved(folder / "stack.tif", stack, "ZYX")
    runs = [pinned(cores, "-c", IN_PYTHON, path) for cores in (ALL[:1], ALL)]
    apart = [pinned([core], "-c", IN_PYTHON, path) for core in ALL]
    times = [[*map(at_once, ([runs[0]], [runs[1]], apart))] for _ in range(3)]
    one, every, each = np.median(times, axis=0)
    yield row("`deconvolve`, 64 x 512 x 512", one, every)
    # Cores share a cache and the memory, so even work that is wholly parallel gains less.
    yield row("the machine's limit: that run on each core at once", one, each / len(ALL))

    quarters = stack[:32].reshape(32, 2, 256, 2, 256).swapaxes(2, 3).reshape(32, 4, 256, 256)
    for number in range(4):
        saved(folder / "four" / f"field_{'abcd'[number]}.tif", quarters[:, number], "ZYX")
    sources = {
        "a file of 40 x 512 x 512": saved(folder / "file.tif", stack[:40], "ZYX"),
        "4 channels of 32 x 256 x 256": saved(folder / "channels.tif", quarters, "ZCYX"),
        "a folder of 4 such stacks": folder / "four",
    }
    for name, source in sources.items():
        jobs = (partial(timed_command, command(cores, source, folder)) for cores in (ALL[:1], ALL))
        yield row(f"the command, {name}", *in_turns(*jobs, 2))


def main() -> None:
    print(hardware())
    stack = image_of((64, 512, 512))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if len(ALL) > 1:
            header = ["work", "one core", f"{len(ALL)} cores", "speed-up", "serial share"]
            print_table(header, gains(folder, stack))
        camera = np.pad(stack[:40], [(0, 0), (0, 1536), (0, 1536)], "symmetric")
        source = saved(folder / "camera.tif", camera, "ZYX")
        elapsed, peak = timed_command(command(ALL, source, folder))
        print(f'40 x 2048 x 2048, "sharp": {elapsed:.0f} s, and {peak:.1f} GiB at its peak')


if __name__ == "__main__":
    main()
