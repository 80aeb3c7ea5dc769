"""The first view: which layers are the image and which the beads, the PSF and the prior."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.choices.to_options import MODELS
from napari_myopic.widget.layers.channels import sample_of, split_channels
from napari_myopic.widget.layers.placing import MEASURED, ROLE, Layers, is_output
from napari_myopic.widget.layers.source import Guess, is_sibling
from napari_myopic.widget.sections.advanced import AdvancedSection
from napari_myopic.widget.sections.beads import BeadSection
from napari_myopic.widget.sections.controls import (
    Row,
    Section,
    choice,
    form,
    show_row,
    show_text,
    text_label,
)
from napari_myopic.widget.sections.microscope import MicroscopeSection
from napari_myopic.widget.state.model import FROM_BEADS
from napari_myopic.widget.state.planning import sizes_in_words
from napari_myopic.widget.state.session import Session


class Picker(Section):
    def __init__(self, session: Session, on_change: Callable[[], None]) -> None:
        super().__init__(session)
        self._on_change, self._selected, self._are_beads_picked = on_change, Layers(), False
        self.image = choice(
            self._image_choices,
            "The image to sharpen. It follows the selected layers, and is never changed.",
        )
        self.bead = choice(
            self._bead_choices, "Small beads, imaged as the sample was; or a PSF that you have."
        )
        self.image.changed.connect(self._on_image)
        self.bead.changed.connect(self.pick_beads)
        session.selected.connect(self._on_selection)
        self.model.events.psf.connect(self.refresh)

    def _images(self) -> list[Image]:
        return [layer for layer in self.viewer.layers if isinstance(layer, Image)]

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
        return _named([*((x,) for x in sources), *self._sets(sources), self.model.source])

    def _bead_choices(self, _: Any) -> list[tuple[str, Layers]]:
        usable = [x for x in self._images() if x.metadata.get(ROLE) in (None, "PSF", MEASURED)]
        return _named([*((x,) for x in usable), *self._bead_sets(), self.model.beads]) or [
            ("none", ())
        ]

    def _on_selection(self, selected: Sequence[Image]) -> None:
        """Selecting the beads does not make them the image."""
        self._selected = chosen = tuple(layer for layer in self._sources() if layer in selected)
        if chosen and not (self.model.are_beads(chosen) and self.model.source):
            self.model.source = chosen
        self.refresh()

    @property
    def described(self) -> Layers:
        """Those that typed sizes and optics are meant for: the beads, while they are selected."""
        are_beads = self._selected and self.model.are_beads(self._selected)
        return self._selected if are_beads else self.model.source

    def pick_beads(self, layers: Layers) -> None:
        self.model.beads, self._are_beads_picked = layers, bool(layers)
        self.refresh()

    def _on_image(self, layers: Layers) -> None:
        self.model.source, self._selected = layers, ()
        if set(layers) & set(self.model.beads):  # The user has said that these are no beads.
            others = [own for own in self._bead_sets() if not set(own) & set(layers)]
            self._are_beads_picked = bool(others)
            self.model.beads = others[-1] if others else layers
        self.refresh()

    def refresh(self) -> None:
        present, sources = self._images(), self._sources()
        kept = tuple(layer for layer in self.model.source if layer in present)
        self.model.source = kept or tuple(sources[-1:])
        self.model.beads = tuple(x for x in self.model.beads if x in present)
        if self.model.psf == FROM_BEADS:
            if not (self._are_beads_picked and self.model.beads):
                self.model.beads = self._likeliest_beads()
            others = self._sets([layer for layer in sources if layer not in self.model.beads])
            if set(self.model.source) <= set(self.model.beads) and others:
                self.model.source = others[-1]
        for control, value in ((self.image, self.model.source), (self.bead, self.model.beads)):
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
    each = dict.fromkeys(filter(None, sets))
    return [(f"{len(x)} layers: {x[0].name}, …" if x[1:] else x[0].name, x) for x in each]


def _is_named_as_beads(layer: Image) -> bool:
    return bool(re.search("bead|psf", layer.name, re.IGNORECASE))


def _likeness(layer: Image) -> tuple[bool, bool, float]:
    """To beads: by its making, by its name, and by how little of it is bright."""
    values = sample_of(layer.data[-1] if layer.multiscale else layer.data)
    brightest = values.reshape(-1, *values.shape[-2:]).max(axis=0).astype(float)
    low, high = np.nanquantile(brightest, [0.1, 0.9995])
    share = float(np.mean(brightest > low + (high - low) / 5))
    return is_output(layer), _is_named_as_beads(layer), -share


_PSFS = [
    ("Estimate from the image", "auto"),
    *((f"Estimate: {name.replace('-', ' ').replace('gauss', 'Gauss')}", name) for name in MODELS),
    ("Measured: a bead layer", FROM_BEADS),
]
_OVERRULED_BY = {"scale": "ZYX", "units": "ZYX", "axis_labels": ["axes"], "data": ""}
"""For each event of a layer: what was typed, and now yields to the layer's own word."""


class ImageSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._shown, self._described = Layers(), Layers()
        self.picker = Picker(session, self._on_pick)
        self.microscope, self.advanced = MicroscopeSection(session), AdvancedSection(session)
        self._beads = BeadSection(session, self.picker.bead, self.picker.pick_beads)
        psf = choice(_PSFS, "The microscope's blur: how it draws a single point of light.")
        prior = choice(
            [("Sharp", "sharp"), ("Smooth", "smooth")],
            "Sharp gives the best restoration, for most samples. Smooth is faster and linear, but "
            "rings around points.",
        )
        self._summary = text_label(name="summary")
        self._split = self.button(
            "Split channels",
            "Replace this layer by a calibrated, coloured one for each channel.",
            lambda: split_channels(
                self.viewer, self._shown[0], self.knowledge.about(self._shown[0])
            ),
        )
        rows: list[Row] = [("Image", self.picker.image), self._summary, self._split]
        rows += [("PSF", self.bound("psf", psf)), self._beads.native]
        self.native = form([*rows, ("Result", self.bound("prior", prior))])
        self.knowledge.edited.connect(self._describe)
        session.closed.connect(self._watch)

    def _on_pick(self) -> None:
        first = self.session.first_image
        described = next(iter(self.knowledge.images(self.picker.described)), ())
        if (first, described) != (self._shown, self._described):
            if not any(is_sibling(a, b) or a.data is b.data for a in first for b in self._shown):
                self.model.strength = 1.0
            self._watch(first)
            self._described = described
            self.microscope.show(described, are_beads=described != first)
        self._describe()

    def _watch(self, layers: Layers = ()) -> None:
        for name in _OVERRULED_BY:
            for layer in self._shown:
                getattr(layer.events, name).disconnect(self._on_layer)
            for layer in layers:
                getattr(layer.events, name).connect(self._on_layer)
        self._shown = layers

    def _on_layer(self, event: Any) -> None:
        self.knowledge.forget(event.source, _OVERRULED_BY[event.type])
        self.microscope.show(self._described, are_beads=self._described != self._shown)
        self._describe()

    def _describe(self) -> None:
        self._beads.native.setVisible(self.model.psf == FROM_BEADS)
        about = self.knowledge.about_all(self._shown, is_strict=False) if self._shown else Guess("")
        show_row(self._split, "C" in about.axes and len(about.channels) > 1)
        spatial = set(about.axes) & set("ZYX")
        self.advanced.show_unit(bool(spatial) and spatial <= set(about.sizes))
        count, others = len(self._shown), len(self.model.source) - len(self._shown)
        words = f"{count} channels. {_summary(about)}" if count > 1 else _summary(about)
        words += f" {others} more layer(s) differ, and are run apart." if others else ""
        show_text(self._summary, words if self._shown else "Open an image to begin.")


def _summary(about: Guess) -> str:
    aperture = next((o.numerical_aperture for o in about.optics if o and o.numerical_aperture), 0)
    lens = f", NA {aperture:g}" if aperture else ""
    return f"Axes {about.axes} ({about.basis}), {sizes_in_words(about)}{lens}."
