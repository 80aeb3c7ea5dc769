"""Long work is a generator of progress steps, so that any caller can show it or stop it."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Progress:
    stage: str
    fraction: float


Steps = Generator[Progress, None, T]


def finish(steps: Steps[T]) -> T:
    """Run to the end, unwatched."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def as_part(steps: Steps[T], start: float, end: float, suffix: str = "") -> Steps[T]:
    """Report `steps` as the stretch from `start` to `end` of a longer job."""
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as done:
                return done.value
            yield Progress(step.stage + suffix, start + (end - start) * step.fraction)
