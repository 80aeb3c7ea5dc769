"""Which layers are the image, and which the beads."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.widget import display
from napari_myopic.widget.controls import choice
from napari_myopic.widget.layers import MEASURED, ROLE, is_output
from napari_myopic.widget.source import is_sibling

Layers = tuple[Image, ...]


class Picker:
    def __init__(self, viewer: Any, on_change: Callable[[], None]) -> None:
        self._viewer, self._on_change = viewer, on_change
        self.chosen: Layers = ()
        self.beads: Layers = ()
        self._selected: Layers = ()
        self._wants_beads = self._are_beads_picked = False
        self.image = choice(
            self._image_choices,
            "The image to sharpen. It follows the selected layers, and is never changed.",
        )
        self.bead = choice(
            self._bead_choices, "Small beads, imaged as the sample was; or a PSF that you have."
        )
        self.image.changed.connect(self._on_image)
        self.bead.changed.connect(self.pick_beads)

    def _images(self) -> list[Image]:
        return [layer for layer in self._viewer.layers if isinstance(layer, Image)]

    def _sources(self) -> list[Image]:
        return [layer for layer in self._images() if not is_output(layer)]

    def _sets(self, layers: Sequence[Image]) -> list[Layers]:
        """The channels of each image, together."""
        return list(dict.fromkeys(tuple(x for x in layers if is_sibling(x, y)) for y in layers))

    def _bead_sets(self) -> list[Layers]:
        measured = [x for x in self._images() if x.metadata.get(ROLE) == MEASURED]
        by_set = {id(x.metadata["set"]): x.metadata["set"] for x in measured}
        psfs = [tuple(x for x in measured if x.metadata["set"] is own) for own in by_set.values()]
        return [*self._sets(self._sources()), *psfs]

    def _image_choices(self, _: Any) -> list[tuple[str, Layers]]:
        sources = self._sources()
        return _named([*((x,) for x in sources), *self._sets(sources), self.chosen])

    def _bead_choices(self, _: Any) -> list[tuple[str, Layers]]:
        usable = [x for x in self._images() if x.metadata.get(ROLE) in (None, "PSF", MEASURED)]
        return _named([*((x,) for x in usable), *self._bead_sets(), self.beads]) or [("none", ())]

    def follow(self, selected: Sequence[Image]) -> None:
        """Selecting the beads does not make them the image."""
        self._selected = chosen = tuple(layer for layer in self._sources() if layer in selected)
        if chosen and not (self.are_beads(chosen) and self.chosen):
            self.chosen = chosen
        self.refresh()

    @property
    def described(self) -> Layers:
        """Those that typed sizes and optics are meant for: the beads, while they are selected."""
        return self._selected if self._selected and self.are_beads(self._selected) else self.chosen

    def are_beads(self, layers: Layers) -> bool:
        """The chosen beads or PSFs, or the layers that these were measured on."""
        measured = (x for x in self.beads if x.metadata.get(ROLE) == MEASURED)
        origins = (layer for psf in measured for layer, _ in psf.metadata["set"])
        return self._wants_beads and set(layers) <= {*self.beads, *origins}

    def want_beads(self, is_wanted: bool) -> None:
        self._wants_beads = is_wanted
        self.refresh()

    def pick_beads(self, layers: Layers) -> None:
        self.beads, self._are_beads_picked = layers, bool(layers)
        self.refresh()

    def _on_image(self, layers: Layers) -> None:
        self.chosen, self._selected = layers, ()
        if set(layers) & set(self.beads):  # The user has said that these are no beads.
            others = [own for own in self._bead_sets() if not set(own) & set(layers)]
            self.beads, self._are_beads_picked = others[-1] if others else layers, bool(others)
        self.refresh()

    def refresh(self) -> None:
        present, sources = self._images(), self._sources()
        self.chosen = tuple(x for x in self.chosen if x in present) or tuple(sources[-1:])
        self.beads = tuple(x for x in self.beads if x in present)
        if self._wants_beads:
            if not (self._are_beads_picked and self.beads):
                self.beads = self._likeliest_beads()
            others = self._sets([layer for layer in sources if layer not in self.beads])
            if set(self.chosen) <= set(self.beads) and others:
                self.chosen = others[-1]
        for control, value in ((self.image, self.chosen), (self.bead, self.beads)):
            with control.changed.blocked():
                control.reset_choices()
                if value:
                    control.value = value
        self._on_change()

    def _likeliest_beads(self) -> Layers:
        sets = self._bead_sets()
        if len(sets) == 1 and len(sets[0]) > 1 and any(map(_is_named_as_beads, sets[0])):
            sets = [(layer,) for layer in sets[0]]  # A sample and beads of one shape.
        return max(reversed(sets), key=lambda own: _likeness(own[0]), default=())


def _named(sets: Sequence[Layers]) -> list[tuple[str, Layers]]:
    return [
        (own[0].name if len(own) == 1 else f"{len(own)} layers: {own[0].name}, …", own)
        for own in dict.fromkeys(filter(None, sets))
    ]


def _is_named_as_beads(layer: Image) -> bool:
    return bool(re.search("bead|psf", layer.name, re.IGNORECASE))


def _likeness(layer: Image) -> tuple[bool, bool, float]:
    """To beads: by its making, by its name, and by how little of it is bright."""
    values = display.sample_of(layer.data[-1] if layer.multiscale else layer.data)
    brightest = values.reshape(-1, *values.shape[-2:]).max(axis=0).astype(float)
    low, high = np.nanquantile(brightest, [0.1, 0.9995])
    share = float(np.mean(brightest > low + (high - low) / 5))
    return is_output(layer), _is_named_as_beads(layer), -share
