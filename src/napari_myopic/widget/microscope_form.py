"""The section that shows, and lets the user change, the axes, the pixel sizes and the optics."""

import re
from dataclasses import replace
from typing import Any

from magicgui.widgets import LineEdit

from napari_myopic.files.acquisition import Channel
from napari_myopic.model.priors import is_number
from napari_myopic.model.psf.candidates import Optics
from napari_myopic.widget.controls import Fold, choice, optional_number
from napari_myopic.widget.source import Guess

_UNKNOWN = "?"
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


class MicroscopeForm:
    def __init__(self) -> None:
        self.axes = LineEdit(
            tooltip="One letter for each slider and image axis, in order: T time, C channel, "
            "Z depth, Y, X, and S for colour."
        )
        self.sizes = {
            axis: optional_number(1e7, 1, f"The distance between neighbouring {between}.", " nm")
            for axis, between in (("X", "columns"), ("Y", "rows"), ("Z", "planes"))
        }
        self.modality = choice(_MODALITIES, "The kind of microscope sets how fine its blur can be.")
        self.aperture = optional_number(1.8, 0.05, "The NA engraved on the objective.")
        self.index = optional_number(2, 0.01, "Of the immersion: air 1.0, water 1.33, oil 1.52.")
        self.emission = LineEdit(
            tooltip="The dye's emission in nm, one for each channel: 520, 610."
        )
        self.excitation = LineEdit(
            tooltip="For a confocal: the laser line in nm, one for each channel."
        )
        self.pinhole = optional_number(6, 0.1, "For a confocal: the pinhole's diameter.", " Airy")
        self.planewise = choice(
            [("Decide from the z step", None), ("As one volume", False), ("Plane by plane", True)],
            "Planes that lie far apart share no blur, and are better treated one by one.",
        )
        self.each_time = choice(
            [("One PSF for all", False), ("A PSF for each", True)],
            "One PSF keeps time points comparable. Fit each only if the focus drifts.",
        )
        for field in (self.emission, self.excitation):
            field.native.setPlaceholderText("unknown")
        self.fold = Fold(
            "Axes and microscope",
            "What is known of the image. None of it is required.",
            [
                ("Axes", self.axes),
                *((f"Pixel size {axis.lower()}", box) for axis, box in self.sizes.items()),
                ("Microscope", self.modality),
                ("Aperture (NA)", self.aperture),
                ("Immersion index", self.index),
                ("Emission (nm)", self.emission),
                ("Excitation (nm)", self.excitation),
                ("Pinhole", self.pinhole),
                ("Z-stack", self.planewise),
                ("Time points", self.each_time),
            ],
        )
        self._shown = Guess("")

    def show(self, found: Guess) -> None:
        self._shown = found
        self.axes.value = found.axes
        for axis, box in self.sizes.items():
            box.value = min(1000 * found.sizes.get(axis, 0), box.max)
        known = [optics or Optics() for optics in found.optics] or [Optics()]
        self.modality.value = known[0].modality
        self.aperture.value = known[0].numerical_aperture or 0
        self.index.value = known[0].immersion_index or 0
        self.pinhole.value = known[0].pinhole or 0
        self.emission.value = _listed([optics.wavelength for optics in known])
        self.excitation.value = _listed([optics.excitation_wavelength for optics in known])

    def typed_axes(self) -> str:
        return "".join(self.axes.value.upper().replace(",", " ").split())

    def typed_sizes(self) -> dict[str, float]:
        sizes = {axis: size for axis, size in self._shown.sizes.items() if axis == "T"}
        for axis, box in self.sizes.items():
            shown = self._shown.sizes.get(axis, 0)
            if box.value:  # Where the form only rounds the file's size, keep that exactly.
                sizes[axis] = shown if abs(box.value - 1000 * shown) < 1e-3 else box.value / 1000
        return sizes

    def read(self, channels: int) -> Guess:
        """The form as it stands. Raises ValueError for what cannot be understood."""
        emission = _wavelengths("Emission", self.emission.value, channels)
        excitation = _wavelengths("Excitation", self.excitation.value, channels)
        shown = self._shown.channels
        first = (shown[0].optics if shown else None) or Optics()
        typed: dict[str, Any] = {
            "numerical_aperture": self.aperture.value or None,
            "immersion_index": self.index.value or None,
            "pinhole": self.pinhole.value or None,
            "modality": self.modality.value,
        }
        # One field shows the first channel's value. Left alone, each channel keeps its own.
        changed = {
            name: value for name, value in typed.items() if _differ(value, getattr(first, name))
        }
        each = []
        for number, (emitted, excited) in enumerate(zip(emission, excitation, strict=True)):
            channel = shown[number] if len(shown) == channels else Channel(optics=first)
            lengths: dict[str, Any] = {"wavelength": emitted, "excitation_wavelength": excited}
            optics = replace(channel.optics or Optics(), **changed, **lengths)
            each.append(replace(channel, optics=optics))
        return replace(
            self._shown, axes=self.typed_axes(), sizes=self.typed_sizes(), channels=tuple(each)
        )

    def summary(self) -> str:
        axes, sizes = self.typed_axes(), self.typed_sizes()
        basis = self._shown.basis if axes == self._shown.axes else "as typed"
        wanted = [axis for axis in "XYZ" if axis in axes]
        lengths = [f"{1000 * sizes[axis]:.4g}" if axis in sizes else _UNKNOWN for axis in wanted]
        pixels = (
            f"pixels {' x '.join(lengths)} nm" if set(wanted) & set(sizes) else "pixel size unknown"
        )
        aperture = f", NA {self.aperture.value:g}" if self.aperture.value else ""
        return f"Axes {axes} ({basis}), {pixels}{aperture}."


def _differ(typed: Any, shown: Any) -> bool:
    """Beyond the rounding of a field."""
    return abs(typed - shown) > 6e-4 if is_number(typed) and is_number(shown) else typed != shown


def _listed(wavelengths: list[float | None]) -> str:
    if not any(wavelengths):
        return ""
    return ", ".join(f"{1000 * length:.6g}" if length else _UNKNOWN for length in wavelengths)


def _wavelengths(name: str, text: str, channels: int) -> list[float | None]:
    parts = re.findall(r"[^\s,;]+", text.lower().replace("nm", " ")) or [_UNKNOWN]
    try:
        lengths = [None if part == _UNKNOWN else float(part) / 1000 for part in parts]
    except ValueError:
        lengths = [0.0]
    if len(lengths) not in (1, channels) or not all(w is None or 0.1 <= w <= 5 for w in lengths):
        raise ValueError(
            f'{name} reads "{text}". Give one wavelength in nm, or one for each of the {channels} '
            f"channel(s), such as 520, 610. Write {_UNKNOWN} for an unknown one."
        )
    return lengths * (channels // len(lengths))
