"""What is known of each layer: what it and its file say, and what the user has typed for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Image
from psygnal import Signal

from napari_myopic.choices.to_options import Stated
from napari_myopic.files.microscopes import OBJECTIVE, WAVELENGTHS
from napari_myopic.model.optics import kind_of
from napari_myopic.widget.layers.placing import Layers, finest
from napari_myopic.widget.layers.source import Guess, guess, is_sibling

Instrument = tuple[float | None, ...]
"""The pixel size and the NA, by which images from one microscope are recognised."""


class Knowledge:
    """Typed values are kept by name: "axes", "Z", "Y" and "X", the fields of `Optics`, and
    "microscope" for a saved one. None stands for a field that was cleared."""

    edited = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._typed: WeakKeyDictionary[Image, dict[str, Any]] = WeakKeyDictionary()
        self._kinds: dict[Instrument, str] = {}

    def typed(self, layer: Image) -> dict[str, Any]:
        return self._typed.setdefault(layer, {})

    def remember(self, layers: Sequence[Image], name: str, value: Any) -> None:
        """For `layers` and the other channels of their image, which share all but a wavelength."""
        others = (x for x in self._viewer.layers if is_sibling(x, layers[0]) and x not in layers)
        for layer in [*layers, *others]:
            is_transmitted = any(o and o.modality == "transmitted" for o in guess(layer).optics)
            is_own_kind = name == "modality" and (is_transmitted or value == "transmitted")
            if not is_own_kind or layer is layers[0] or (layer in layers and not is_transmitted):
                self.typed(layer)[name] = value
            if name == "microscope":
                self.forget(layer, OBJECTIVE)
            if name == "axes":  # They may have other channels.
                by_channel = [n for n in WAVELENGTHS if len(self.typed(layer).get(n, ())) > 1]
                self.forget(layer, by_channel)

    def remember_kind(self, layers: Sequence[Image], modality: str) -> None:
        """For `layers`, and for any image with their pixel size and NA that names no kind."""
        self.remember(layers, "modality", modality)
        instrument = _instrument(self.about(layers[0], is_strict=False))
        if instrument[0] and modality != "transmitted":
            self._kinds[instrument] = modality

    def remember_each(self, layers: Sequence[Image], name: str, values: Sequence[Any]) -> None:
        """One value for each channel of `layers`."""
        for number, layer in enumerate(layers):
            self.typed(layer)[name] = tuple(values) if len(layers) == 1 else (values[number],)

    def hand_over(self, layers: Sequence[Image], views: Sequence[Image]) -> None:
        for layer, view in zip(layers, views, strict=True):
            self._typed[view] = self.typed(layer)

    def forget(self, layer: Image, names: Sequence[str]) -> None:
        for name in names:
            self.typed(layer).pop(name, None)

    def stated(self, layer: Image) -> Stated:
        typed = self.typed(layer)
        sizes = {axis: typed[axis] for axis in "ZYX" if axis in typed}
        optics = {name: typed[name] for name in (*OBJECTIVE, *WAVELENGTHS) if name in typed}
        return Stated(typed.get("axes"), sizes, optics=optics, microscope=typed.get("microscope"))

    def about(self, layer: Image, is_strict: bool = True) -> Guess:
        """With a `Channel` for each channel and colour. Optics that cannot be raise ValueError, or
        else are left as the file has them."""
        found, stated, shape = guess(layer), self.stated(layer), finest(layer).shape
        found = found if stated.axes is None else replace(found, basis="as typed")
        try:
            found = stated.applied_to(found, shape)
        except ValueError:
            if is_strict:
                raise
            return replace(stated, optics={}).applied_to(found, shape)
        kind = None if "modality" in stated.optics else self._kinds.get(_instrument(found))
        if kind and not any(optics and kind_of(optics) for optics in found.optics):
            return Stated(optics={"modality": kind}).applied_to(found, shape)
        return found

    def about_all(self, layers: Sequence[Image], is_strict: bool = True) -> Guess:
        """The first layer's description, with the channels of all."""
        each = [self.about(layer, is_strict) for layer in layers]
        return replace(each[0], channels=tuple(c for about in each for c in about.channels))

    def in_doubt(self, layers: Sequence[Image]) -> Layers:
        """The first image among `layers` of which nothing says whether it is a z-stack."""
        each = self.images(layers)
        return next(
            (x for x in each if self.about(x[0], False).is_in_doubt(finest(x[0]).shape)), ()
        )

    def images(self, layers: Sequence[Image]) -> list[Layers]:
        """Grouped, where they are the channels of one image."""
        groups: dict[Image, Layers] = {}
        for layer in layers:
            first = next((other for other in groups if self._are_channels(other, layer)), layer)
            groups[first] = *groups.get(first, ()), layer
        return list(groups.values())

    def _are_channels(self, first: Image, other: Image) -> bool:
        if not is_sibling(first, other, same_file=False):
            return False
        one, two = (self.about(layer, is_strict=False) for layer in (first, other))
        return not set("CS") & set(one.axes) and (one.axes, one.sizes) == (two.axes, two.sizes)


def _instrument(about: Guess) -> Instrument:
    apertures = (optics.numerical_aperture for optics in about.optics if optics)
    return about.sizes.get("X"), next(apertures, None)
