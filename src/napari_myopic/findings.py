"""What a run has to say about its result, as values. `judge.sentences` puts them into words."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

NOTE, CAUTION, DO_NOT_MEASURE = WEIGHTS = "note", "caution", "do not measure"

_KINDS = {
    NOTE: (
        "axes_assumed", "size_unknown", "optics_unused", "optics_set_aside", "psf_size_assumed",
        "psf_corrected", "few_planes", "coarse_planes", "unrelated_planes", "fit_is_2d", "sheared",
        "empty", "only_noise", "already_sharp", "denoised_only", "not_white", "plainer_model",
        "rough_error_bar", "missing", "zeros", "hot", "saturated", "clipped", "blank_frames",
        "ringing", "z_step_assumed", "alpha_assumed", "xz_section", "incomplete", "planes_dropped",
        "channels_assumed", "beads_averaged", "bead_removed", "depth_fitted", "z_stretched",
        "index_unused", "psf_size_partial", "index_missing", "looks_like_planes", "detector_tail",
        "aligned", "airyscan_summed",
    ),
    CAUTION: (
        "undetermined", "at_bound", "poor_mixing", "unconverged", "psf_lopsided", "other_noise",
        "points_ring", "transmitted_light", "bead_saturated", "psf_uneven", "other",
        "kind_unknown", "looks_sectioned", "stack_assumed", "planes_jitter", "few_levels",
        "blur_grows", "too_strong", "other_optics", "other_channels", "not_of_the_pool",
        "cut_short", "detail_lost", "more_blurred", "less_blurred", "no_signal", "resliced",
        "wider_than_optics", "looks_restored", "one_focus", "colour_mosaic", "crop_not_placed",
        "depth_not_aligned", "deconvolved_before",
    ),
    DO_NOT_MEASURE: (
        "psf_too_wide", "poor_prediction", "structured_residual", "light_changed", "deep_troughs",
        "failed", "already_restored",
    ),
}  # fmt: skip
WEIGHT_OF = {kind: weight for weight, kinds in _KINDS.items() for kind in kinds}


@dataclass(frozen=True)
class Finding:
    """One thing that a run has to say.

    Attributes
    ----------
    kind
        A name that stays the same between releases, such as "undetermined".
    details
        The numbers and names that its sentence quotes.
    channel, time
        What it concerns. None where the image has no such axis, or it concerns all of them.
    """

    kind: str
    details: Mapping[str, Any] = field(default_factory=dict)
    channel: int | None = None
    time: int | None = None

    @property
    def weight(self) -> str:
        """One of "note", "caution" and "do not measure"."""
        return WEIGHT_OF[self.kind]


def label(channel: int | None, time: int | None) -> str:
    """As in "channel 1"; empty when there is only one."""
    parts = {"time": time, "channel": channel}
    return " ".join(f"{name} {index}" for name, index in parts.items() if index is not None)


def labelled(name: str, words: str) -> str:
    """A user's own name for a channel keeps its case."""
    name = re.sub("^(channel|time) ", lambda start: start[0].title(), name)
    return f"{name}: {words}" if name else words


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """The weightiest first."""
    return sorted(findings, key=lambda finding: -WEIGHTS.index(finding.weight))


def rounded(value: float, digits: int) -> str:
    """To so many significant digits, and without an exponent where that can be helped."""
    return f"{float(f'{value:.{digits}g}'):g}"


def encodable(text: str) -> str:
    """A file's name may hold bytes that are no text, which no encoder or font takes."""
    return text.encode(errors="replace").decode()
