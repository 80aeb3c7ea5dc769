"""What is noted of each restored block, in a form that adds up over tiles and frames."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Tally:
    """Intensities are in the image's units."""

    counts: Counter[str] = field(default_factory=Counter)
    """The pixels of each kind of defect; "blank" if the block held nothing."""
    light: float = 0.0
    """The data's sum above the background, and no less than the noise could fake."""
    light_gained: float = 0.0
    peak: float = 0.0
    """Of the restoration, above the background."""
    trough: float = 0.0
    """How far the restoration goes below zero, or below the data if they are negative."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.counts + other.counts,
            self.light + other.light,
            self.light_gained + other.light_gained,
            max(self.peak, other.peak),
            max(self.trough, other.trough),
        )
