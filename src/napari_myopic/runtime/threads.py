"""Work on several cores, at two levels: the rows of one array, and whole jobs side by side."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from typing import Any, Generic

import numpy as np

from napari_myopic.runtime.machine import CORES, at_work, cores, on_one_core, waiting
from napari_myopic.runtime.progress import Cancelled, Item, T, checkpoint, share, watched_by

PIXELS_AT_ONCE = 2**17
"""So many stay in the processor's cache. Fewer would cost more in calls than in arithmetic."""
_SHARES_PER_CORE = 16
"""So that a core that is slow, or late, holds up the others little."""


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(CORES, thread_name_prefix="napari-myopic")


def _submitted(pool: ThreadPoolExecutor, work: Callable[[], T]) -> Future[T]:
    """Once the main thread has ended, pools take no more work. It is then done here and now."""
    with suppress(RuntimeError):
        if threading.main_thread().is_alive():
            return pool.submit(work)
    future: Future[T] = Future()
    future.set_result(work())
    return future


def in_shares(work: Callable[[int], T], count: int) -> list[T]:
    """`work` of every number below `count`. Each thread takes the next number when it is free."""
    helpers = min(cores(), count) - 1
    if helpers < 1:
        return [*map(work, range(count))]
    numbers, results = iter(range(count)), {}

    def do_share() -> None:
        with on_one_core():  # A share that waited for the pool could wait for itself.
            for number in numbers:
                results[number] = work(number)

    others = [_submitted(_pool(os.getpid()), do_share) for _ in range(helpers)]
    do_share()
    for other in others:
        if not other.cancel():  # One that has not woken yet has nothing left to do.
            other.result()
    return [results[number] for number in range(count)]


def over_rows(loop: Callable[..., Any], volume: np.ndarray, *arguments: Any) -> list[Any]:
    """Call `loop(first, last, volume, *arguments)` on shares of the rows of a (z, y, x) array."""
    rows = volume.shape[0] * volume.shape[1]
    count = max(min(_SHARES_PER_CORE * cores(), volume.size // PIXELS_AT_ONCE), 1)
    ends = [rows * n // count for n in range(count + 1)]
    return in_shares(lambda n: loop(ends[n], ends[n + 1], volume, *arguments), count)


def in_runs(work: Callable[[slice], Any], shape: tuple[int, ...]) -> None:
    """On every core, over runs of the planes of an array of this `shape`."""
    depth, count = shape[0], min(-(-math.prod(shape) // PIXELS_AT_ONCE), shape[0])
    in_shares(lambda n: work(slice(depth * n // count, depth * (n + 1) // count)), count)


def by_planes(
    function: Callable[..., np.ndarray], *arrays: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """`function(*arrays)` as float32, for a function that treats each plane alone. It is faster
    even on one core, since the function's temporary arrays stay in the cache."""
    result = np.empty(arrays[0].shape, np.float32) if out is None else out

    def fill(some: slice) -> None:
        result[some] = function(*(array[some] for array in arrays))

    in_runs(fill, result.shape)
    return result


_SECONDS_BETWEEN_REPORTS = 0.05


@dataclass(frozen=True)
class Task(Generic[T]):
    work: Callable[[], T]
    share: float
    """Of the progress."""
    memory: float = 0
    """The most bytes that it holds."""


def side_by_side(
    work: Callable[[Item], T], items: Sequence[Item], memory_each: float = 0, room: float = math.inf
) -> list[T]:
    """`work` of each item. They should take about equally long."""
    results: list[T] = []
    tasks = (Task(partial(work, item), 1 / len(items), memory_each) for item in items)
    # The last of three on two cores would leave one idle, so a few more than fit all run at once.
    run_tasks(tasks, results.append, room, len(items) if len(items) < 2 * cores() else None)
    return results


def run_tasks(
    tasks: Iterable[Task[T]], take: Callable[[T], Any], room: float, most: int | None = None
) -> None:
    """As many at once as there are cores, or as `most` says, and as fit in `room` bytes. One
    always runs.

    The caller's thread draws the `tasks` and hands each result to `take`, both in the tasks' order.
    An error or a cancel stops every task at its next checkpoint, and waits for that.
    """
    tasks, done = iter(tasks), 0.0
    first = deque(islice(tasks, 2))
    is_alone = len(first) < 2 or cores() == 1 or min(task.memory for task in first) > room / 2
    # Popped, so that a finished task's data can be freed.
    tasks = chain((first.popleft() for _ in range(len(first))), tasks)
    if not is_alone:
        return _at_once(tasks, take, room, most or cores())
    with at_work():
        for task in tasks:
            with share(done, done := min(done + task.share, 1)):
                take(task.work())


class _Running(Generic[T]):
    def __init__(self, task: Task[T], pool: ThreadPoolExecutor, stop: threading.Event) -> None:
        self.task, self._stop, self.stage, self.done = task, stop, "Starting", 0.0
        self.future = _submitted(pool, self._run)

    def _run(self) -> T:
        with at_work(), watched_by(self._note):
            result = self.task.work()
        self.done = 1.0
        return result

    def _note(self, stage: str, done: float) -> None:
        if self._stop.is_set():
            raise Cancelled
        self.stage, self.done = stage, max(done, self.done)


def _at_once(tasks: Iterator[Task[T]], take: Callable[[T], Any], room: float, most: int) -> None:
    stop, done = threading.Event(), 0.0
    started: deque[_Running[T]] = deque()
    with waiting(), ThreadPoolExecutor(most, "napari-myopic-job") as pool:
        try:
            task = next(tasks, None)
            while task or started:
                busy = [each for each in started if not each.future.done()]
                held = sum(each.task.memory for each in busy)
                for each in started:
                    if each.future.done():
                        each.future.result()  # An error need not wait for its turn.
                if started:
                    partly = sum(each.task.share * each.done for each in started)
                    checkpoint(started[0].stage, min(done + partly, 1))
                if started and started[0].future.done():
                    done += started[0].task.share
                    take(started.popleft().future.result())
                elif task and (not busy or (len(busy) < most and held + task.memory <= room)):
                    started.append(_Running(task, pool, stop))
                    task = next(tasks, None)
                else:
                    wait([each.future for each in busy], _SECONDS_BETWEEN_REPORTS, FIRST_COMPLETED)
        finally:
            stop.set()
