"""What the stages hand on for a whole image. Users see these through `result`'s classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.judge.assessment import Assessment
from napari_myopic.judge.sentences import label, ranked
from napari_myopic.model.frequencies import Shape
from napari_myopic.pipeline.origin import Origin
from napari_myopic.restore.problem.regulariser import Setting


@dataclass(frozen=True, eq=False)
class ImageFit:
    channels: tuple[ChannelFit, ...]
    arrangement: Shape
    """Of `channels`: (), (channels,), (times,) or (times, channels)."""
    is_per_time: bool = False
    notes: tuple[Finding, ...] = ()
    names: tuple[str, ...] = ()
    """Of the channels, if each has one."""
    pooled: int = 0
    """How many images it was made on, if on several."""

    def named(self, names: Sequence[str]) -> "ImageFit":
        """A fit keeps the names that it was first given."""
        is_whole = len(names) == len(self.first_time) and all(names)
        return replace(self, names=tuple(names)) if is_whole and not self.names else self

    def picked(self, order: Sequence[int]) -> "ImageFit":
        """With only these channels, in this order."""
        count = len(self.first_time)
        channels = (
            self.channels[t + c] for t in range(0, len(self.channels), count) for c in order
        )
        notes = (
            note if note.channel is None else replace(note, channel=order.index(note.channel))
            for note in self.notes
            if note.channel in (None, *order)
        )
        return replace(
            self,
            channels=tuple(channels),
            arrangement=(*self.arrangement[: self.is_per_time], *[len(order)] * (len(order) > 1)),
            notes=tuple(notes),
            names=tuple(self.names[c] for c in order),
        )

    @property
    def first_time(self) -> tuple[ChannelFit, ...]:
        """One for each channel, whether or not each time point has its own."""
        return self.channels[
            : len(self.channels) // (self.arrangement[0] if self.is_per_time else 1)
        ]

    @property
    def places(self) -> list[tuple[int | None, int | None]]:
        """The channel and the time of each of `channels`."""
        has_channels = len(self.arrangement) > self.is_per_time
        return [
            (index[-1] if has_channels else None, index[0] if self.is_per_time else None)
            for index in np.ndindex(*self.arrangement)
        ]

    @property
    def labels(self) -> list[str]:
        return [label(*place) for place in self.places]

    @property
    def findings(self) -> list[Finding]:
        return ranked([*self.notes, *self.placed([c.findings for c in self.channels])])

    def placed(self, by_channel: Sequence[Sequence[Finding]]) -> list[Finding]:
        return [
            replace(finding, channel=channel, time=time)
            for (channel, time), found in zip(self.places, by_channel, strict=True)
            for finding in found
        ]


@dataclass(frozen=True, eq=False)
class Restoration:
    image: Any
    std: Any
    psf: np.ndarray
    psf_axes: str
    fit: ImageFit
    findings: tuple[Finding, ...] = ()
    """The weightiest first."""
    settings: tuple[Setting, ...] = ()
    """What "sharp" chose for each of the fit's channels."""
    origin: Origin | None = None
    assessments: tuple[Assessment, ...] = ()
    """For each of the fit's channels. An older record has none."""

    def with_findings(self, more: Sequence[Finding]) -> "Restoration":
        """An assumption about the axes is a caution where it changed the result."""
        is_3d = self.fit.channels[0].grid.ndim == 3 and not self.is_unchanged
        more = [Finding("stack_assumed") if f.kind == "axes_assumed" and is_3d else f for f in more]
        return replace(self, findings=tuple(ranked([*more, *self.findings])))

    @property
    def is_unchanged(self) -> bool:
        return all(channel.unchanged for channel in self.fit.channels)
