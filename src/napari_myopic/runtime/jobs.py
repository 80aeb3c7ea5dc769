"""Run independent jobs at once, and report their progress as that of one."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, Generic

from napari_myopic.runtime.machine import at_work, cores, waiting
from napari_myopic.runtime.progress import Cancelled, Item, T, checkpoint, share, watched_by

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
    run_tasks(tasks, results.append, room)
    return results


def run_tasks(tasks: Iterable[Task[T]], take: Callable[[T], Any], room: float) -> None:
    """As many at once as there are cores, and as fit in `room` bytes. One always runs.

    The caller's thread draws the `tasks` and hands each result to `take`, both in the tasks' order.
    An error or a cancel stops every task at its next checkpoint, and waits for that.
    """
    tasks, done = iter(tasks), 0.0
    first = deque(islice(tasks, 2))
    is_alone = len(first) < 2 or cores() == 1 or min(task.memory for task in first) > room / 2
    # Popped, so that a finished task's data can be freed.
    tasks = chain((first.popleft() for _ in range(len(first))), tasks)
    if not is_alone:
        return _at_once(tasks, take, room)
    with at_work():
        for task in tasks:
            with share(done, done := min(done + task.share, 1)):
                take(task.work())


class _Running(Generic[T]):
    def __init__(self, task: Task[T], pool: ThreadPoolExecutor, stop: threading.Event) -> None:
        self.task, self._stop, self.stage, self.done = task, stop, "Starting", 0.0
        self.future = pool.submit(self._run)

    def _run(self) -> T:
        with at_work(), watched_by(self._note):
            result = self.task.work()
        self.done = 1.0
        return result

    def _note(self, stage: str, done: float) -> None:
        if self._stop.is_set():
            raise Cancelled
        self.stage, self.done = stage, max(done, self.done)


def _at_once(tasks: Iterator[Task[T]], take: Callable[[T], Any], room: float) -> None:
    most, stop, done = cores(), threading.Event(), 0.0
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
