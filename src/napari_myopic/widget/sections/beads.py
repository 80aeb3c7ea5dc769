"""The controls for a measured PSF, and the layers that they add: the PSF, and rings on beads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Points

from napari_myopic.beads.spots import REMOVED, USED
from napari_myopic.files.atomic import file_stem
from napari_myopic.files.saving import save_image
from napari_myopic.findings import labelled
from napari_myopic.model.alignment import Alignment
from napari_myopic.widget.io.writer import refuse_sources
from napari_myopic.widget.layers.placing import (
    MEASURED,
    ROLE,
    Layers,
    beside,
    bring_into_view,
    fit_sliders,
    is_output,
    is_wholly_in_view,
    placement,
    set_aside,
    show_layer,
)
from napari_myopic.widget.layers.source import WHOLE, is_upright
from napari_myopic.widget.sections.controls import (
    Section,
    form,
    in_a_row,
    optional_number,
    show_text,
    text_label,
)
from napari_myopic.widget.state.beads import (
    FINDINGS,
    IN_USE,
    MeasuredBeads,
    bead_report,
    joined,
    measure_with_shift,
)
from napari_myopic.widget.state.session import Session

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
    viewer: Any, measurement: MeasuredBeads, earlier: BeadLayers | None, fellows: list[Any]
) -> BeadLayers:
    """`fellows` marks the channels that were measured together."""
    request = measurement.request
    beads = [bead for bead in measurement.distilled.beads if bead.fate != REMOVED]
    source, axes, own = request.layer, request.layer_axes, request.beads.image.axes
    psf = measurement.kernel.transpose([own.index(axis) for axis in axes if axis in own])
    psf = psf[tuple(slice(None) if axis in own else None for axis in axes)]
    data, settings = beside(viewer, source, axes, psf, own, len(fellows))
    metadata = {ROLE: MEASURED, WHOLE: measurement.psf, FINDINGS: measurement.findings}
    settings["metadata"] = metadata | {"set": fellows}
    look = {"name": f"{request.name} PSF", "colormap": "magma", "visible": True}
    is_spare = earlier is not None and IN_USE not in earlier.psf.metadata
    shown = show_layer(viewer, data, settings | look, earlier.psf if earlier and is_spare else None)

    places = np.zeros((len(beads), source.ndim))
    centres = np.reshape([bead.centre for bead in beads], (-1, len(own)))
    places[:, [axes.index(axis) for axis in own]] = centres
    if request.channel is not None:
        places[:, axes.index("C")] = request.channel
    widths, unit = measurement.lengths(np.reshape([bead.widths for bead in beads], centres.shape))
    is_used = np.array([bead.fate == USED for bead in beads], bool)
    features = {"used": is_used, "fate": [bead.fate for bead in beads]}
    features |= {f"fwhm_{a.lower()}_{unit}": w.round(2) for a, w in zip(own, widths.T, strict=True)}
    grid = placement(source)
    if axes.endswith("YX") and len(axes) > 2 and is_upright(source):
        # Flat, so that every bead's ring shows whichever plane is in view.
        features |= {"plane": centres[:, 0].round(2)} if "Z" in own else {}
        flat = ("scale", "translate", "units", "axis_labels")
        places, grid = places[:, -2:], {name: grid[name][-2:] for name in flat}
    size = 4 * float(np.median([bead.widths[-1] for bead in beads] or [3]))
    colours = [_USED if used else _LEFT_OUT for used in is_used] or _USED
    marks = {"data": places, "features": features, "size": size, "border_color": colours}
    # In place: with Mesa, napari can crash at the next drawing after a Points layer is removed.
    if earlier and earlier.points in viewer.layers and earlier.points.ndim == places.shape[1]:
        points = earlier.points
        for name, value in marks.items():
            setattr(points, name, value)
    else:
        look = {"face_color": "transparent", "border_width": 0.1, "metadata": {ROLE: "beads"}}
        points = viewer.add_points(name=f"{request.name} beads", **look, **marks, **grid)
    points.selected_data = set()
    points.current_border_color = _ADDED
    return BeadLayers(shown, points, centres[:, -2:], is_used, request.wanted is not None)


class BeadSection(Section):
    def __init__(self, session: Session, chooser: Any, pick: Callable[[Layers], None]) -> None:
        super().__init__(session)
        self._pick = pick
        self._shown: dict[tuple[Image, int | None], BeadLayers] = {}
        tip = "If it is given, the beads' own size is removed from the PSF."
        diameter = self.bound("bead_nanometres", optional_number(5000, 10, tip, " nm"))
        diameter.native.setDecimals(0)
        self._report = text_label(name="beads")
        tip = "Find and average the beads. Delete or add points, and press again to correct it."
        buttons = in_a_row(
            self.button("Measure PSF", tip, self._measure),
            self.button("Save PSF…", "Keep the measured PSF for later images.", self._save),
            self.button("Open PSF…", "Use a saved PSF, or a file of beads.", self._open),
        )
        self.native = form([("Bead", chooser), ("Bead diameter", diameter), buttons, self._report])
        session.listen(self.viewer.layers.events.removed, self._forget)

    def _origins(self) -> Layers:
        """The bead layers behind what is chosen, which may be the PSFs measured from them."""
        chosen = self.model.beads
        behind = (layer for (layer, _), shown in self._shown.items() if shown.psf in chosen)
        return tuple(dict.fromkeys(x for x in behind if x in self.viewer.layers)) or chosen

    def _measure(self) -> None:
        if any(map(is_output, origins := self._origins())):
            raise ValueError("That is a PSF already. Choose an image of beads under Bead.")
        requests = self.session.bead_requests(origins)
        for number, each in enumerate(requests):
            if shown := self._shown.get((each.layer, each.channel)):
                requests[number] = replace(each, wanted=shown.wanted(self.viewer, each.layer_axes))
        self.session.work(partial(measure_with_shift, requests), self._show, origins)

    def _show(self, found: tuple[list[MeasuredBeads], Alignment | None, str]) -> None:
        measured, alignment, shifts = found
        self.model.aligns &= alignment is not None
        self.model.alignment = self.model.measured_alignment = alignment
        keys, viewer = [(m.request.layer, m.request.channel) for m in measured], self.viewer
        for key in self._shown.keys() & keys:
            self._shown[key].psf.visible = False
        point = viewer.dims.point
        for key, measurement in zip(keys, measured, strict=True):
            self._shown[key] = show_measurement(viewer, measurement, self._shown.get(key), keys)
        viewer.dims.point = point
        psfs = tuple(self._shown[key].psf for key in keys)
        if is_wholly_in_view(keys[0][0], viewer):
            bring_into_view(viewer, [keys[0][0], *psfs])
        self._pick(psfs)
        lines = (labelled(m.request.name if psfs[1:] else "", bead_report(m)) for m in measured)
        show_text(self._report, "\n".join([*lines, shifts]).strip())
        self.session.tell("")

    def _save(self) -> None:
        chosen = self.model.beads
        if not chosen or not all(WHOLE in layer.metadata for layer in chosen):
            raise ValueError('There is no PSF to save yet. Press "Measure PSF" first.')
        image = joined([each.beads.image for each in self.session.bead_requests(chosen)])
        if "X" in image.sizes and "Z" in set(image.axes) - set(image.sizes):
            raise ValueError(
                "The beads' z step is unknown, and a PSF without it cannot be used later. Select "
                'the beads, give it under "Restore", and measure them again.'
            )
        name = f"{file_stem(chosen[0].name)}.ome.tif"
        if not (typed := self.ask_to_save("Save the PSF", name, "OME-TIFF (*.ome.tif)")):
            return
        path = typed if typed.suffix.lower() in (".tif", ".tiff") else Path(f"{typed}.ome.tif")
        refuse_sources([path], self.viewer.layers)
        if path == typed or not path.exists() or self.may_replace([path.name]):
            work = partial(save_image, path, image, "tiff")
            self.session.work(work, lambda _: self.session.tell(f"Saved {path}."))

    def _open(self) -> None:
        if path := self.ask_to_open("Open a PSF or beads"):
            chosen, point = self.model.source, self.viewer.dims.point
            opened = self.viewer.open(str(path), plugin="napari-myopic")
            shown = tuple(layer for layer in opened if layer.visible)
            for layer in opened:
                set_aside(layer)
            fit_sliders(self.viewer)
            if len(point) == self.viewer.dims.ndim:
                self.viewer.dims.point = point
            self._pick(shown)
            self.viewer.layers.selection = chosen
            show_text(self._report, "")

    def _forget(self, event: Any) -> None:
        self._shown = {key: x for key, x in self._shown.items() if key[0] is not event.value}
