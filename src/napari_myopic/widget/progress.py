"""The progress bar, with the time that is left."""

import time

from qtpy.QtWidgets import QProgressBar

_LEAST_SECONDS, _LEAST_SHARE = 1.5, 0.02
"""Before both have passed, an estimate would be wild."""


def time_left(elapsed: float, fraction: float) -> str:
    if elapsed < _LEAST_SECONDS or fraction < _LEAST_SHARE:
        return ""
    seconds = elapsed * (1 - fraction) / fraction
    if seconds > 90:
        return f"about {seconds / 60:.0f} min left"
    step = 1 if seconds < 20 else 5
    return f"about {max(step * round(seconds / step), 1)} s left"


class ProgressBar(QProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("How much of the work is done.")
        self._started = 0.0

    def start(self) -> None:
        self._started = time.monotonic()
        self.setValue(0)
        self.setFormat("%p%")

    def advance(self, fraction: float) -> None:
        self.setValue(round(100 * fraction))
        left = time_left(time.monotonic() - self._started, fraction)
        self.setFormat(f"%p%, {left}" if left else "%p%")
