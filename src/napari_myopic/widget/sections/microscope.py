"""The section that shows, and lets the user change, the axes, the pixel sizes and the optics."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QInputDialog

from napari_myopic.files import microscopes
from napari_myopic.model.optics import Optics
from napari_myopic.widget.layers.placing import Layers
from napari_myopic.widget.sections.controls import (
    Section,
    choice,
    in_a_row,
    optional_number,
    reveal,
    show_text,
    text_label,
)
from napari_myopic.widget.state.session import Session

_UNKNOWN = "?"
_LABELS = {
    "axes": "Axes", "X": "Pixel size", "Z": "Z step", "numerical_aperture": "Aperture (NA)",
    "immersion_index": "Immersion index", "wavelength": "Emission (nm)", "Y": "Pixel size y",
    "sample_index": "Specimen index", "excitation_wavelength": "Excitation (nm)",
    "pinhole": "Pinhole",
}  # fmt: skip
_USUAL = "axes", "X", "Z", "numerical_aperture", "wavelength"
_MODALITIES = [
    ("unknown", None),
    ("Widefield", "widefield"),
    ("Confocal", "confocal"),
    ("Spinning disk", "spinning-disk"),
    ("Two-photon", "two-photon"),
    ("STED", "sted"),
    ("SIM or Airyscan", "sim"),
    ("Light sheet", "light-sheet"),
    ("Transmitted light", "transmitted"),
]
_MEDIA = {
    "Water or buffer": 1.333,
    "Culture medium": 1.34,
    "Live cells": 1.36,
    "Fluoromount-G": 1.4,
    "Vectashield": 1.45,
    "Glycerol, or cured ProLong Gold": 1.47,
    "ProLong Glass": 1.52,
}
_WAVELENGTH_NAMES = {"wavelength": "Emission", "excitation_wavelength": "Excitation"}


class MicroscopeSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._layers: Layers = ()
        self._is_filling, self._shown_x = False, 0.0
        self.saved = choice(
            self._saved_choices,
            "Optics that you saved. Their wavelengths and pixel size only fill what is unknown.",
        )
        self.fields: dict[str, Any] = {
            "axes": LineEdit(
                tooltip="One letter for each slider and image axis, in order: T time, C channel, "
                "Z depth, Y, X, and S for colour."
            ),
            **{
                axis: optional_number(1e7, 1, f"The distance between neighbouring {what}.", " nm")
                for axis, what in (("X", "columns"), ("Y", "rows"), ("Z", "planes"))
            },
            "modality": choice(
                _MODALITIES, "In a stack, it decides whether there is a haze to undo."
            ),
            "numerical_aperture": optional_number(1.8, 0.05, "The NA engraved on the objective."),
            "immersion_index": optional_number(2, 0.01, "Air 1.0, water 1.33, oil 1.52."),
            "sample_index": optional_number(2, 0.01, "The specimen's refractive index."),
            "wavelength": LineEdit(tooltip="The dye's emission, one for each channel: 520, 610."),
            "excitation_wavelength": LineEdit(tooltip="The laser line, one for each channel."),
            "pinhole": optional_number(6, 0.1, "For a confocal: the pinhole's diameter.", " Airy"),
        }
        planewise = choice(
            [("Decide from the z step", None), ("As one volume", False), ("Plane by plane", True)],
            "Planes that lie far apart share no blur, and are better treated one by one.",
        )
        each_time = choice(
            [("One PSF for all", False), ("A PSF for each", True)],
            "One PSF keeps time points comparable. Fit each only if the focus drifts.",
        )
        save = self.button(
            "Save…", "Keep these optics under a name, also for --microscope.", self._save
        )
        self.medium = choice(
            [("other, or unknown", 0), *_MEDIA.items()],
            "What the specimen lies in. If unlike the immersion, the blur grows with depth.",
        )
        labelled = {name: (label, self.fields[name]) for name, label in _LABELS.items()}
        self._heading = text_label()
        self.rows = [self._heading, ("Saved optics", in_a_row(self.saved, save))]
        self.rows += [labelled[name] for name in _USUAL]
        self.rows.append(("Specimen in", self.medium))
        self.specialist_rows = [row for name, row in labelled.items() if name not in _USUAL]
        self.specialist_rows.append(("Z-stack", self.bound("planewise", planewise)))
        self.specialist_rows.append(("Time points", self.bound("fit_each_time", each_time)))
        for name, field in self.fields.items():
            field.changed.connect(partial(self._on_field, name))
        for name in _WAVELENGTH_NAMES:
            self.fields[name].native.setPlaceholderText("unknown")
        self.medium.changed.connect(self._on_medium)
        self.fields["sample_index"].changed.connect(self._name_medium)
        self.saved.changed.connect(lambda: session.attempt(self._on_saved))

    def _saved_choices(self, _: Any) -> list[tuple[str, str | None]]:
        names: list[str] = []
        with suppress(ValueError):  # A damaged file is reported when it is to be written.
            names = microscopes.microscope_names()
        return [("none", None), *((name, name) for name in names)]

    def show(self, layers: Layers, are_beads: bool) -> None:
        show_text(
            self._heading, "These describe the beads, which are selected." if are_beads else ""
        )
        self._layers = layers
        self._fill()

    def _fill(self) -> None:
        layers = self._layers
        if not layers:
            return
        about, typed = self.knowledge.about_all(layers, False), self.knowledge.typed(layers[0])
        known = [optics or Optics() for optics in about.optics] or [Optics()]
        # A transmitted channel says least of the microscope.
        lens = vars(next((o for o in known if o.modality != "transmitted"), known[0])) | typed
        values = {
            "axes": about.axes,
            **{axis: min(1000 * about.sizes.get(axis, 0), 1e7) for axis in "ZYX"},
            **{name: lens[name] or 0 for name in microscopes.OBJECTIVE},
            "modality": lens["modality"],
            **{name: _listed([getattr(o, name) for o in known]) for name in _WAVELENGTH_NAMES},
        }
        self._is_filling = True
        try:
            for name, value in values.items():
                self.fields[name].value = value
            self._shown_x = self.fields["X"].value
            self.saved.reset_choices()
            chosen = typed.get("microscope_name")
            self.saved.value = chosen if chosen in self.saved.choices else None
        finally:
            self._is_filling = False
        self._announce()

    def _on_field(self, name: str, value: Any) -> None:
        if self._is_filling or not self._layers:
            return
        if name in _WAVELENGTH_NAMES:
            with suppress(ValueError):  # Half typed. A run objects if it stays so.
                self.knowledge.remember_each(self._layers, name, self._wavelengths(name))
        elif name == "axes":
            letters = "".join(value.upper().replace(",", " ").split())
            self.knowledge.remember(self._layers, name, letters)
        elif name == "modality" and value:
            self.session.attempt(self._set_kind, value)
        else:
            if name == "X" and self.fields["Y"].value in (0, self._shown_x):  # Pixels are square.
                self.fields["Y"].value = value
            self._shown_x = self.fields["X"].value
            value = value / 1000 if name in ("Z", "Y", "X") else value
            self.knowledge.remember(self._layers, name, value or None)
        self._announce()

    def _on_medium(self, index: float) -> None:
        self.fields["sample_index"].value = index

    def _name_medium(self, index: float) -> None:
        with self.medium.changed.blocked():
            self.medium.value = round(index, 3) if round(index, 3) in _MEDIA.values() else 0

    def _on_saved(self) -> None:
        if self._is_filling or not self._layers:
            return
        name = self.saved.value
        microscope = name and microscopes.load_microscope(name)
        if microscope and microscope.alignment:
            self.model.offer_saved(microscope.alignment)
        self.knowledge.remember(self._layers, "microscope", microscope)
        self.knowledge.remember(self._layers, "microscope_name", name)
        self._fill()

    def _save(self) -> None:
        if self.model.mistyped or not self._layers:
            raise ValueError(self.model.mistyped or "Open an image, and type its optics first.")
        about = self.knowledge.about_all(self._layers)
        optics = tuple(known or Optics() for known in about.optics)
        microscope = microscopes.Microscope(
            optics, about.sizes.get("X"), self.model.alignment if self.model.aligns else None
        )
        name, is_given = QInputDialog.getText(self._window, "Save the microscope", "Its name:")
        taken = [name] if name in microscopes.microscope_names() else []
        if is_given and self.may_replace(taken):
            microscopes.save_microscope(name, microscope, overwrite=True)
            self.knowledge.remember(self._layers, "microscope_name", name)
            self._fill()
            self.session.tell(f'Saved the microscope "{name}".')

    def _set_kind(self, modality: str) -> None:
        """It also holds for other images from the same microscope, if they name no kind."""
        self.knowledge.remember_kind(self._layers, modality)
        if (name := self.saved.value) and modality != "transmitted":
            saved = microscopes.load_microscope(name)
            optics = tuple(
                replace(each, modality=each.modality or modality) for each in saved.optics
            )
            if optics != saved.optics:
                microscopes.save_microscope(name, replace(saved, optics=optics), overwrite=True)

    def set_depth_axis(self, layers: Layers, letter: str) -> None:
        """Say what the axis that was taken for Z is."""
        axes = self.knowledge.about(layers[0], is_strict=False).axes
        # If another axis was taken for time, the two change places.
        axes = axes.translate(str.maketrans("Z" + letter, letter + "Z"))
        self.knowledge.remember(layers, "axes", axes)
        self._fill()

    def _announce(self) -> None:
        self.model.mistyped = ""
        try:
            for name in _WAVELENGTH_NAMES:
                self._wavelengths(name)
        except ValueError as error:
            self.model.mistyped = str(error)
        self.knowledge.edited.emit()

    def open_at(self, name: str | None = None) -> None:
        """With a field focused: by default, the first that would bound the PSF if it were known."""
        axes = self.fields["axes"].value
        wanted = "numerical_aperture", "wavelength", *(axis for axis in "XYZ" if axis in axes)
        empty = (n for n in wanted if not (value := self.fields[n].value) or _UNKNOWN in str(value))
        reveal(self.fields[name or next(empty, wanted[0])])

    def _wavelengths(self, name: str) -> list[float | None]:
        text = self.fields[name].value
        count = len(self.knowledge.about_all(self._layers, is_strict=False).channels)
        parts = re.findall(r"[^\s,;]+", text.lower().replace("nm", " ")) or [_UNKNOWN]
        try:
            lengths = [None if part == _UNKNOWN else float(part) / 1000 for part in parts]
        except ValueError:
            lengths = [0.0]
        if len(lengths) not in (1, count) or not all(w is None or 0.1 <= w <= 5 for w in lengths):
            raise ValueError(
                f'{_WAVELENGTH_NAMES[name]} reads "{text}". Give one wavelength in nm, or one for '
                f"each of the {count} channel(s), such as 520, 610. Write {_UNKNOWN} for an "
                "unknown one."
            )
        return lengths * (count // len(lengths))


def _listed(wavelengths: list[float | None]) -> str:
    if not any(wavelengths):
        return ""
    return ", ".join(f"{1000 * length:.4g}" if length else _UNKNOWN for length in wavelengths)
