"""Sentences about what a restoration came across."""

from collections.abc import Mapping

_FILLED = (
    "They were left out, filled in from their neighbours, and show as uncertain in the std map"
)
_SENTENCES = {
    "missing": "{count} pixel(s) are NaN or infinite. {filled}; do not measure there.",
    "border": (
        "{count} pixel(s) form a border of zeros, as registration leaves. {filled}; crop them off."
    ),
    "hot": "{count} hot pixel(s) were found. {filled}; if they are real, use finer pixels.",
    "saturated": (
        "{count} pixel(s) are saturated. {filled}; do not measure there, and lower the exposure."
    ),
    "clipped": "{count} pixel(s) are saturated. Do not measure there, and lower the exposure.",
}


def defect_notes(counts: Mapping[str, int], blank_frames: int, where: str = "") -> list[str]:
    notes = [
        where + sentence.format(count=counts[kind], filled=_FILLED)
        for kind, sentence in _SENTENCES.items()
        if counts.get(kind)
    ]
    if blank_frames:
        notes.append(
            f"{blank_frames} frame(s) are empty (black or constant) and were left as they are. "
            "Check the acquisition."
        )
    return notes
