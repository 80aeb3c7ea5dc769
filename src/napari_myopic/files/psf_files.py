"""What a saved PSF says of its making."""

import math

from napari_myopic.files.acquisition import Acquisition
from napari_myopic.findings import Finding


def diameter_to_remove(beads: Acquisition, asked: float | None) -> float | None:
    """Of one channel. The beads' size is never removed twice."""
    if not (removed := diameter_removed(beads)):
        return asked
    if asked and not math.isclose(asked, removed, rel_tol=1e-3):
        raise ValueError(
            f"Beads of {1000 * removed:.4g} nm were removed from this PSF already. Give that "
            "diameter or none, or measure the beads again."
        )
    return None


def diameter_removed(beads: Acquisition) -> float | None:
    return beads.channels[0].bead_removed if beads.channels else None


def notes_on(beads: Acquisition) -> list[Finding]:
    removed = diameter_removed(beads)
    return [Finding("bead_removed", {"nanometres": 1000 * removed})] if removed else []
