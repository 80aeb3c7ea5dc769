"""The layers that Measure PSF adds: the PSF, and a point on each bead."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Points

from napari_myopic.beads.spots import REMOVED, USED
from napari_myopic.widget import layers
from napari_myopic.widget.bead_work import Measurement
from napari_myopic.widget.source import WHOLE, is_upright

FINDINGS = "napari_myopic_findings"
"""The metadata key for what there was to say of a measured PSF."""
IN_USE = "in use"
"""The one that marks a PSF with which a run was made, and that a new measurement must leave be."""
_USED, _LEFT_OUT, _ADDED = "#1fd68a", "#ff5c5c", "#ffd23f"


@dataclass(frozen=True, eq=False)
class BeadLayers:
    psf: Image
    points: Points
    placed: np.ndarray
    """Where we put the points, as (y, x)."""
    is_used: np.ndarray
    was_edited: bool

    def wanted(self, viewer: Any, axes: str) -> np.ndarray | None:
        """The beads that the user has kept or added, or None if the choice is still ours."""
        if self.points not in viewer.layers:
            return None
        axes = axes[-self.points.ndim :]
        now = self.points.data[:, [axes.index("Y"), axes.index("X")]]
        is_ours = np.isclose(now[:, None], self.placed, atol=1e-3).all(axis=2)
        if not self.was_edited and is_ours.any(axis=1).all() and is_ours.any(axis=0).all():
            return None
        return now[~is_ours[:, ~self.is_used].any(axis=1)]


def show_measurement(
    viewer: Any, measurement: Measurement, earlier: BeadLayers | None, fellows: list[Any]
) -> BeadLayers:
    """`fellows` marks the channels that were measured together."""
    request, beads = (
        measurement.request,
        [b for b in measurement.distilled.beads if b.fate != REMOVED],
    )
    source, axes, own = request.layer, request.layer_axes, request.image.axes
    psf = measurement.kernel.transpose([own.index(axis) for axis in axes if axis in own])
    psf = psf[tuple(slice(None) if axis in own else None for axis in axes)]
    data, settings = layers.beside(viewer, source, axes, psf, own, len(fellows))
    metadata = {
        layers.ROLE: layers.MEASURED,
        WHOLE: measurement.psf,
        FINDINGS: measurement.findings,
        "set": fellows,
    }
    look = {
        "name": f"{request.name} PSF",
        "colormap": "magma",
        "visible": True,
        "metadata": metadata,
    }
    is_spare = earlier is not None and IN_USE not in earlier.psf.metadata
    shown = layers.show(
        viewer, data, settings | look, earlier.psf if earlier and is_spare else None
    )

    places = np.zeros((len(beads), source.ndim))
    centres = np.reshape([bead.centre for bead in beads], (-1, len(own)))
    places[:, [axes.index(axis) for axis in own]] = centres
    if request.channel is not None:
        places[:, axes.index("C")] = request.channel
    widths, unit = measurement.lengths(np.reshape([bead.widths for bead in beads], centres.shape))
    is_used = np.array([bead.fate == USED for bead in beads], bool)
    features = {"used": is_used, "fate": [bead.fate for bead in beads]}
    features |= {f"fwhm_{a.lower()}_{unit}": w.round(2) for a, w in zip(own, widths.T, strict=True)}
    placement = layers.placement(source)
    if axes.endswith("YX") and len(axes) > 2 and is_upright(source):
        # Flat, so that every bead's ring shows whichever plane is in view.
        features |= {"plane": centres[:, 0].round(2)} if "Z" in own else {}
        flat = ("scale", "translate", "units", "axis_labels")
        places, placement = places[:, -2:], {name: placement[name][-2:] for name in flat}
    marks = {
        "data": places,
        "features": features,
        "size": 4 * float(np.median([bead.widths[-1] for bead in beads] or [3])),
        "border_color": [_USED if used else _LEFT_OUT for used in is_used] or _USED,
    }
    # In place: with Mesa, napari can crash at the next drawing after a Points layer is removed.
    if earlier and earlier.points in viewer.layers and earlier.points.ndim == places.shape[1]:
        points = earlier.points
        for name, value in marks.items():
            setattr(points, name, value)
    else:
        points = viewer.add_points(
            name=f"{request.name} beads",
            face_color="transparent",
            border_width=0.1,
            metadata={layers.ROLE: "beads"},
            **marks,
            **placement,
        )
    points.selected_data = set()
    points.current_border_color = _ADDED
    return BeadLayers(shown, points, centres[:, -2:], is_used, request.wanted is not None)
