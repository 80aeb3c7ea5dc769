"""A run's outcome, and the findings from what was tallied and assessed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from napari_myopic.findings import Finding, ranked
from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.inference.tuning import POINTS_EXPONENT
from napari_myopic.judge import tuning
from napari_myopic.judge.assessment import Assessment
from napari_myopic.restore.block import Tally
from napari_myopic.restore.problem.regulariser import Setting


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """All that there is to say of a restoration, without its pixels."""

    fit: ImageFit
    findings: tuple[Finding, ...] = ()
    """The weightiest first."""
    settings: tuple[Setting, ...] = ()
    """What "sharp" chose for each of the fit's channels."""
    assessments: tuple[Assessment, ...] = ()
    """For each of the fit's channels. An older record has none."""

    def with_findings(self, more: Sequence[Finding]) -> Self:
        """An assumption about the axes is a caution where it changed the result."""
        is_3d = self.fit.channels[0].grid.ndim == 3 and not self.is_unchanged
        more = [Finding("stack_assumed") if f.kind == "axes_assumed" and is_3d else f for f in more]
        return replace(self, findings=tuple(ranked([*more, *self.findings])))

    @property
    def is_unchanged(self) -> bool:
        return all(channel.unchanged for channel in self.fit.channels)


def defects_met(tally: Tally, frame_size: int) -> list[Finding]:
    counts = tally.counts.copy()
    counts["blank_frames"] = counts.pop("blank", 0) // frame_size
    return [Finding(kind, {"count": count}) for kind, count in counts.items() if count]


def defects_seen(tally: Tally) -> list[Finding]:
    """A lazy run has restored nothing yet, so it can only speak of the tiles that the fit saw."""
    return [Finding(kind, {"count": n, "is_partial": True}) for kind, n in tally.counts.items()]


def ringing(tally: Tally, fit: ChannelFit) -> list[Finding]:
    """Around lines and edges rings are a blemish. Among points, they can outweigh the gain."""
    deepest = tuning.DEEPEST_TROUGH * tally.peak
    if not deepest / 2 < tally.trough <= deepest:
        return []
    slopes = fit.chains.spectrum.slope(fit.chains.draws) if fit.chains else None
    is_of_points = slopes is not None and slopes.mean() < POINTS_EXPONENT
    kind = "points_ring" if is_of_points else "ringing"
    return [Finding(kind, {"share": tally.trough / tally.peak})]


def structure_lost(assessment: Assessment, cause: str) -> list[Finding]:
    """`cause` is the likeliest: see `sentences.CAUSES`."""
    if assessment.lost <= tuning.MOST_LOST:
        return []
    kind = "structured_residual" if assessment.lost > 4 * tuning.MOST_LOST else "detail_lost"
    return [Finding(kind, {"share": assessment.lost, "cause": cause})]


def harms(tally: Tally) -> list[Finding]:
    found = []
    if abs(tally.light_gained) > tuning.MOST_LIGHT_CHANGE * tally.light > 0:
        found.append(Finding("light_changed", {"ratio": 1 + tally.light_gained / tally.light}))
    if tally.trough > tuning.DEEPEST_TROUGH * tally.peak > 0:
        found.append(Finding("deep_troughs", {"share": tally.trough / tally.peak}))
    return found
