"""How long work tells of its progress, and is cancelled.

The work itself only says what it is doing, with `checkpoint`, or with `counted` in its main loop.
Its caller says with `share` how much of the whole that is. Whoever shows the progress runs it all
`watched_by` a function, which may raise `Cancelled`. Unwatched, none of these does anything.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

T = TypeVar("T")
Item = TypeVar("Item")
Watcher = Callable[[str, float], None]
"""Is told the stage and the share that is done. That share may fall back, so show its maximum."""


class Cancelled(BaseException):
    """Not an `Exception`, so that nothing takes it for the failure of one image."""


class _Thread(threading.local):
    watcher: Watcher | None = None


_thread = _Thread()


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    outer, _thread.watcher = _thread.watcher, watcher
    try:
        yield
    finally:
        _thread.watcher = outer


def checkpoint(stage: str, done: float = 0.0) -> None:
    """A cancel takes effect only here, so call it at least once a second."""
    if _thread.watcher:
        _thread.watcher(stage, done)


def counted(items: Sequence[Item], stage: str) -> Iterator[Item]:
    for number, item in enumerate(items):
        checkpoint(stage, number / len(items))
        yield item


def share(start: float, end: float, suffix: str = "") -> AbstractContextManager[None]:
    """The block is this stretch of a longer job. `suffix` is added to the names of its stages."""
    if (outer := _thread.watcher) is None:
        return watched_by(None)
    return watched_by(lambda stage, done: outer(stage + suffix, start + (end - start) * done))


def uncounted() -> AbstractContextManager[None]:
    """For a short block that must not move the bar, though it calls something that counts."""
    return share(0, 0)


def in_turn(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """`work` of each item, each as an equal share."""
    results = []
    for number, item in enumerate(items):
        with share(number / len(items), (number + 1) / len(items)):
            results.append(work(item))
    return results
