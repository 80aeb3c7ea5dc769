"""Run independent jobs at once, and report their progress as that of one."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, Generic

from napari_myopic.runtime.cores import at_work, cores, waiting
from napari_myopic.runtime.progress import Progress, Steps, T, as_part

_SECONDS_BETWEEN_REPORTS = 0.05


@dataclass(frozen=True)
class Task(Generic[T]):
    steps: Steps[T]
    share: float
    """Of the progress."""
    memory: float = 0
    """The most bytes that it holds."""


def side_by_side(
    jobs: Sequence[Steps[T]], memory_each: float = 0, room: float = math.inf
) -> Steps[list[T]]:
    """The results of jobs that are about equally long."""
    results: list[T] = []
    tasks = (Task(steps, 1 / len(jobs), memory_each) for steps in jobs)
    yield from run_tasks(tasks, results.append, room)
    return results


def run_tasks(tasks: Iterable[Task[T]], take: Callable[[T], Any], room: float) -> Steps[None]:
    """As many at once as there are cores, and as fit in `room` bytes. One always runs.

    The caller's thread makes each task's first step and hands each result to `take`, both in the
    tasks' order. An error or a cancel stops every task at its next step, and waits for that.
    """
    tasks = iter(tasks)
    first = deque(islice(tasks, 2))
    is_alone = len(first) < 2 or cores() == 1 or min(task.memory for task in first) > room / 2
    # Popped, so that a finished task's data can be freed.
    tasks = chain((first.popleft() for _ in range(len(first))), tasks)
    yield from _in_turn(tasks, take) if is_alone else _at_once(tasks, take, room)


def _in_turn(tasks: Iterator[Task[T]], take: Callable[[T], Any]) -> Steps[None]:
    done = 0.0
    with at_work():
        for task in tasks:
            take((yield from as_part(task.steps, done, min(done + task.share, 1))))
            done += task.share


@dataclass(eq=False)
class _Running(Generic[T]):
    task: Task[T]
    latest: Progress = field(default_factory=lambda: Progress("Starting", 0.0))
    result: Future[T] = field(default_factory=Future)

    def step(self) -> None:
        try:
            self.latest = next(self.task.steps)
        except StopIteration as end:
            self.latest = Progress(self.latest.stage, 1.0)
            self.result.set_result(end.value)
        except BaseException as error:
            self.result.set_exception(error)

    def run(self, stop: threading.Event) -> None:
        with at_work(), closing(self.task.steps):
            while not (self.result.done() or stop.is_set()):
                self.step()


def _at_once(tasks: Iterator[Task[T]], take: Callable[[T], Any], room: float) -> Steps[None]:
    most, stop, done = cores(), threading.Event(), 0.0
    started: deque[_Running[T]] = deque()
    with waiting(), ThreadPoolExecutor(most, "napari-myopic-job") as pool:
        try:
            task = next(tasks, None)
            while task or started:
                busy = [each for each in started if not each.result.done()]
                held = sum(each.task.memory for each in busy)
                for each in started:
                    if each.result.done():
                        each.result.result()  # An error need not wait for its turn.
                if started and started[0].result.done():
                    done += started[0].task.share
                    take(started.popleft().result.result())
                elif task and (not busy or (len(busy) < most and held + task.memory <= room)):
                    started.append(running := _Running(task))
                    running.step()
                    pool.submit(running.run, stop)
                    task = next(tasks, None)
                else:
                    partly = sum(each.task.share * each.latest.fraction for each in started)
                    yield Progress(started[0].latest.stage, min(done + partly, 1))
                    wait([each.result for each in busy], _SECONDS_BETWEEN_REPORTS, FIRST_COMPLETED)
        finally:
            stop.set()
