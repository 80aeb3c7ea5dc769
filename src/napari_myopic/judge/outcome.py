"""Findings from what was tallied while restoring, and from the result's assessment."""

from napari_myopic.findings import Finding
from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.tuning import POINTS_EXPONENT
from napari_myopic.judge import tuning
from napari_myopic.judge.assessment import Assessment
from napari_myopic.restore.tally import Tally


def defects_met(tally: Tally, frame_size: int) -> list[Finding]:
    counts = tally.counts.copy()
    counts["blank_frames"] = counts.pop("blank", 0) // frame_size
    return [Finding(kind, {"count": count}) for kind, count in counts.items() if count]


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
