"""What the benchmarks share: where they read and write, and how they time and print."""

import os
import platform
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import psutil

OUTPUT = Path(__file__).parent / "output"
PUBLIC_DATA = Path(os.environ.get("MYOPIC_DATA", Path(__file__).parents[2] / "shared" / "data"))


def output(name: str) -> Path:
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def seconds(job: Callable[[], object], repeats: int = 3) -> float:
    """The best of `repeats` runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(ours: Callable[[], object], theirs: Callable[[], object], turns: int) -> list[float]:
    """The best time of each. They take turns, since a shared machine's speed drifts."""
    return np.min([[seconds(job, 1) for job in (ours, theirs)] for _ in range(turns)], 0).tolist()


def timed_command(command: Sequence[object]) -> tuple[float, float]:
    """Seconds, and the process's peak resident memory in GiB."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 2**30


def hardware() -> str:
    return (
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}"
    )
