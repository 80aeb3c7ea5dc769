"""The controls for a measured PSF: choose beads, measure them, and keep the PSF."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtWidgets import QFileDialog

from napari_myopic.files.acquisition import Acquisition, spacing_for
from napari_myopic.files.atomic import file_stem
from napari_myopic.files.channel_names import order_like
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.psf_files import diameter_removed, diameter_to_remove, notes_on
from napari_myopic.files.saving import save_image
from napari_myopic.files.suitability import about_the_optics, with_sizes_completed
from napari_myopic.findings import Finding
from napari_myopic.layout import as_array
from napari_myopic.model.psf.measured import MeasuredPSF
from napari_myopic.widget import controls, layers
from napari_myopic.widget.bead_layers import FINDINGS, IN_USE, BeadLayers, show_measurement
from napari_myopic.widget.bead_work import BeadRequest, Measurement, joined, measure, report
from napari_myopic.widget.controls import Dock, button, form, show_text, side_by_side, text_label
from napari_myopic.widget.knowledge import Knowledge
from napari_myopic.widget.picker import Layers, Picker
from napari_myopic.widget.request import Request, layer_data_expression
from napari_myopic.widget.sliders import fit_sliders, set_aside
from napari_myopic.widget.source import WHOLE, finest
from napari_myopic.widget.writer import refuse_sources

_PSF_FILTER = "OME-TIFF (*.ome.tif)"


class BeadSection:
    def __init__(
        self, dock: Dock, viewer: Any, picker: Picker, knowledge: Knowledge, use: Callable[[], None]
    ) -> None:
        self._dock, self._viewer, self._picker, self._knowledge = dock, viewer, picker, knowledge
        self._use, self._folder = use, Path.home()
        self._shown: dict[tuple[Image, int | None], BeadLayers] = {}
        self._diameter = controls.optional_number(
            5000, 10, "If it is given, the beads' own size is removed from the PSF.", " nm"
        )
        self._diameter.native.setDecimals(0)
        self._report = text_label(name="beads")
        buttons = (
            button(
                "Measure PSF",
                "Find and average the beads. Delete or add points, and press again to correct it.",
                dock.attempt(self._measure),
            ),
            button(
                "Save PSF…", "Keep the measured PSF for later images.", dock.attempt(self._save)
            ),
            button("Open PSF…", "Use a saved PSF, or a file of beads.", dock.attempt(self._open)),
        )
        rows = [("Bead", picker.bead), ("Bead diameter", self._diameter)]
        self.native = form([*rows, side_by_side(*buttons), self._report])

    def words(self) -> str:
        first = min(self.request(), key=lambda beads: beads.name)
        size = 1000 * (first.diameter or diameter_removed(first.image) or 0)
        return first.layer.name + f" less {size:g} nm" * bool(size)

    def _channels(self, layer: Image) -> list[BeadRequest]:
        """What the layer's file does not say is taken from the image, as the beads were."""
        is_whole = WHOLE in layer.metadata
        if is_whole:
            image = layer.metadata[WHOLE]
        else:
            image = ImageFile.of(as_array(finest(layer)), self._knowledge.about(layer))
            if layer.ndim == 3 and self._knowledge.about(layer).basis.startswith("guessed"):
                is_stack = any(
                    "Z" in self._knowledge.about(x, False).axes for x in self._picker.chosen
                )
                image = replace(image, axes="ZYX") if is_stack else image
        if len(image.axes) != image.data.ndim or set(image.squeezed().axes) - set("CZYX"):
            raise ValueError(
                f'"{layer.name}" has the axes {image.axes}. Beads need one stack or plane for each '
                "channel."
            )
        is_fitted = layer.metadata.get(layers.ROLE) == "PSF"
        asked = None if is_fitted else self._diameter.value / 1000 or None
        parts = [part.squeezed().ordered("ZYX") for part in image.positions("C")]
        numbers = range(len(parts)) if "C" in image.axes else [None]
        return [
            BeadRequest(layer, image.axes, n, part, diameter_to_remove(part, asked))
            for n, part in zip(numbers, parts, strict=True)
        ]

    def request(self, beads: Layers | None = None) -> list[BeadRequest]:
        """One for each channel."""
        if not (beads := beads or self._picker.beads):
            raise ValueError(
                "No beads are chosen. Open an image of beads, and choose it under Bead."
            )
        requests = [request for layer in beads for request in self._channels(layer)]
        image_layers = next(iter(self._knowledge.images(self._picker.chosen)), ())
        about = self._knowledge.about_all(image_layers) if image_layers else Acquisition("")
        requests = _paired(requests, image_layers, about)
        for number, request in enumerate(requests):
            image = request.image
            sizes, notes = with_sizes_completed(image, about.sizes)
            image = replace(image, sizes=sizes if "X" in sizes else about.sizes, notes=tuple(notes))
            if not any(image.optics) and len(about.channels) == len(requests):
                own = replace(about.channels[number], bead_removed=diameter_removed(image))
                image = replace(image, channels=(own,))
            requests[number] = replace(request, image=image)
        return requests

    def psf_for(self, request: Request) -> tuple[Any, str, list[Finding]]:
        """The `psf` option, the Python that makes it, and what was said when it was measured."""
        if set(request.layers) & set(self._picker.beads):
            raise ValueError(
                "The bead layer is the image itself. Open an image of beads, and choose it."
            )
        psfs, texts, notes = [], [], []
        each = _paired(self.request(), request.layers, request.about)
        _check_channels(each, len(request.about.channels))
        for number, beads in enumerate(each):
            if layers.is_output(beads.layer):
                beads.layer.metadata[IN_USE] = True
            order = "".join(sorted(beads.image.axes, key=request.about.axes.find))
            spacing = spacing_for(beads.image.sizes, order)
            psfs.append(MeasuredPSF(beads.image.ordered(order).data, spacing, beads.diameter))
            texts.append(f"MeasuredPSF({_expression(beads)}, {spacing!r}, {beads.diameter!r})")
            found = [
                *beads.layer.metadata.get(FINDINGS, ()),
                *notes_on(beads.image),
                *beads.image.notes,
            ]
            notes += [replace(f, channel=number if len(each) > 1 else None) for f in found]
        notes += about_the_optics(request.about, [next(iter(b.image.optics), None) for b in each])
        return (
            (psfs[0], texts[0], notes) if len(psfs) == 1 else (psfs, f"[{', '.join(texts)}]", notes)
        )

    def _origins(self) -> Layers:
        """The bead layers behind what is chosen, which may be the PSFs measured from them."""
        chosen = self._picker.beads
        behind = (layer for (layer, _), shown in self._shown.items() if shown.psf in chosen)
        return tuple(dict.fromkeys(x for x in behind if x in self._viewer.layers)) or chosen

    def _measure(self) -> None:
        self._use()
        if any(map(layers.is_output, origins := self._origins())):
            raise ValueError("That is a PSF already. Choose an image of beads under Bead.")
        requests = [
            replace(r, wanted=shown.wanted(self._viewer, r.layer_axes))
            if (shown := self._shown.get((r.layer, r.channel)))
            else r
            for r in self.request(origins)
        ]
        self._dock.work(partial(measure, requests), self._show, origins)

    def _show(self, measured: list[Measurement]) -> None:
        keys, viewer = [(m.request.layer, m.request.channel) for m in measured], self._viewer
        for key in self._shown.keys() & keys:
            self._shown[key].psf.visible = False
        point = viewer.dims.point
        for key, measurement in zip(keys, measured, strict=True):
            self._shown[key] = show_measurement(viewer, measurement, self._shown.get(key), keys)
        viewer.dims.point = point
        psfs = tuple(self._shown[key].psf for key in keys)
        if layers.is_wholly_in_view(keys[0][0], viewer):
            layers.bring_into_view(viewer, [keys[0][0], *psfs])
        self._picker.pick_beads(psfs)
        names = [f"{m.request.name}: " * (len(measured) > 1) for m in measured]
        show_text(
            self._report, "\n".join(n + report(m) for n, m in zip(names, measured, strict=True))
        )
        self._dock.tell("")

    def _save(self) -> None:
        chosen = self._picker.beads
        if not chosen or not all(WHOLE in layer.metadata for layer in chosen):
            raise ValueError('There is no PSF to save yet. Press "Measure PSF" first.')
        image = joined([request.image for request in self.request()])
        if "X" in image.sizes and "Z" in set(image.axes) - set(image.sizes):
            raise ValueError(
                "The beads' z step is unknown, and a PSF without it cannot be used later. Select "
                'the beads, give it under "Axes and microscope", and measure them again.'
            )
        start = self._folder / f"{file_stem(chosen[0].name)}.ome.tif"
        name, _ = QFileDialog.getSaveFileName(self.native, "Save the PSF", str(start), _PSF_FILTER)
        if not name:
            return
        path = Path(name if name.lower().endswith((".tif", ".tiff")) else f"{name}.ome.tif")
        refuse_sources([path], self._viewer.layers)
        # The dialog has asked about the name that was typed.
        if controls.may_replace(self.native, [path.name] * (path != Path(name) and path.exists())):
            self._folder = path.parent
            self._dock.work(
                partial(save_image, path, image, "tiff"),
                lambda _: self._dock.tell(f"Saved {path}."),
            )

    def _open(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self.native, "Open a PSF or beads", str(self._folder))
        if name:
            self._folder, chosen = Path(name).parent, self._picker.chosen
            point = self._viewer.dims.point
            opened = self._viewer.open(name, plugin="napari-myopic")
            shown = tuple(layer for layer in opened if layer.visible)
            for layer in opened:
                set_aside(layer)
            fit_sliders(self._viewer)
            if len(point) == self._viewer.dims.ndim:
                self._viewer.dims.point = point
            self._picker.pick_beads(shown)
            self._viewer.layers.selection = chosen
            show_text(self._report, "")

    def forget(self, gone: Any) -> None:
        self._shown = {key: shown for key, shown in self._shown.items() if key[0] is not gone}


def _paired(beads: list[BeadRequest], image: Layers, about: Acquisition) -> list[BeadRequest]:
    names = [each.name for each in (image if len(image) > 1 else about.channels)]
    return [beads[n] for n in order_like([each.channel_name for each in beads], names)]


def _check_channels(beads: list[BeadRequest], count: int) -> None:
    """One PSF may serve every channel, unless it is one channel's own."""
    measured = len(beads[0].layer.metadata.get("set", ())) > 1
    if len(beads) != count and (len(beads) > 1 or measured):
        raise ValueError(
            f"There are PSFs for {len(beads)} channel(s), and {count} to restore. Select the same "
            "channels under Image and under Bead."
        )


def _expression(beads: BeadRequest) -> str:
    text = layer_data_expression(beads.layer)
    if WHOLE in beads.layer.metadata:
        text = f"viewer.layers[{beads.layer.name!r}].metadata[{WHOLE!r}].data"
    if beads.channel is None:
        return text
    return f"{text}[{':, ' * beads.layer_axes.index('C')}{beads.channel}]"
