"""The first view: which layers are the image, what it is, its PSF's origin, and the prior."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image

from napari_myopic.files.fit_file import load_fit
from napari_myopic.pipeline.result import Fit, alignment_in, image_fit_of
from napari_myopic.widget.layers.channels import sample_of, split_channels
from napari_myopic.widget.layers.placing import MEASURED, ROLE, Layers, finest, is_output
from napari_myopic.widget.layers.source import Guess, is_sibling
from napari_myopic.widget.sections.advanced import AdvancedSection
from napari_myopic.widget.sections.beads import BeadSection
from napari_myopic.widget.sections.controls import (
    Row,
    Section,
    choice,
    form,
    in_a_row,
    show_row,
    show_text,
    text_label,
)
from napari_myopic.widget.sections.microscope import MicroscopeSection
from napari_myopic.widget.state.model import (
    FROM_ALL,
    FROM_BEADS,
    FROM_FIRST_CHANNEL,
    FROM_ITSELF,
    KeptFit,
)
from napari_myopic.widget.state.planning import sizes_in_words
from napari_myopic.widget.state.request import Run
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
        self.model.events.psf_from.connect(self.refresh)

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
        if self.model.psf_from == FROM_BEADS:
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
        if len(sets) == 1 and len(set(map(_is_named_as_beads, sets[0]))) > 1:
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


_ORIGINS = [
    ("Each image itself", FROM_ITSELF),
    ("All images together", FROM_ALL),
    ("The first channel, for all", FROM_FIRST_CHANNEL),
    ("Beads", FROM_BEADS),
]
_LOAD = "A saved fit…"
_ANSWERS = {"Z": "Z-stack", "T": "Time series", "C": "Channels"}
_OVERRULED_BY = {"scale": "ZYX", "units": "ZYX", "axis_labels": ["axes"], "data": ""}
"""For each event of a layer: what was typed, and now yields to the layer's own word."""


class PSFOrigin(Section):
    """The one choice of where the PSF comes from."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._of_runs: dict[Run, KeptFit] = {}
        self._loaded: list[KeptFit] = []
        self.control = choice(
            self._entries,
            "The PSF is the microscope's blur. To compare intensities, give all images one fit: "
            "made on them together, on the first channel, on an earlier result, or saved.",
        )
        self.control.changed.connect(lambda value: session.attempt(self._on_choice, value))
        self.follow(self._show, "psf_from")
        session.layers_changed.connect(self._show)

    def _entries(self, _: Any) -> list[tuple[str, Any]]:
        chosen = [self.model.psf_from] if isinstance(self.model.psf_from, KeptFit) else []
        entries: list[tuple[str, Any]] = list(_ORIGINS)
        for kept in dict.fromkeys([*self._of_runs.values(), *self._loaded, *chosen]):
            name = f"The fit of {kept.origin.name}"
            if not kept.expression(self.viewer):
                name = f"The earlier fit of {kept.origin.name}"
            elif name in dict(entries):  # Two folders may hold a fit of one name.
                name = f"The fit of {kept.origin}"
            entries.append((name, kept))
        return [*entries, (_LOAD, _LOAD)]

    def _show(self) -> None:
        self._of_runs = {
            run: self._of_runs.get(run) or KeptFit(run.result.fit, run.restored[0])
            for run in self.model.runs
            if not run.is_preview
        }
        with self.control.changed.blocked():
            self.control.reset_choices()
            self.control.value = self.model.psf_from

    def _on_choice(self, value: Any) -> None:
        try:
            if value != _LOAD:
                self.model.psf_from = value
            elif path := self.ask_to_open("Load a fit", "Fits (*.json)"):
                self._load(path)
        finally:
            self._show()

    def _load(self, path: Path) -> None:
        kept = KeptFit(image_fit_of(load_fit(path)), path)
        self._loaded = [*(other for other in self._loaded if other.origin != path), kept]
        self.model.psf_from, words = kept, f"Every run now uses the fit in {path.name}."
        if len(kept.fit.first_time) > 1 and not kept.fit.names:
            words += " Its channels are taken from the bottom of the layer list up."
        self.session.tell(words)


class ImageSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._shown, self._described = Layers(), Layers()
        self.picker = Picker(session, self._on_pick)
        self.microscope, self.advanced = MicroscopeSection(session), AdvancedSection(session)
        self._beads = BeadSection(session, self.picker.bead, self.picker.pick_beads)
        self._origin = PSFOrigin(session)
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
        self._question = text_label(name="question")
        self._answers = {
            letter: self.button(
                text, f"Take that axis for {letter}.", partial(self._answer, letter)
            )
            for letter, text in _ANSWERS.items()
        }
        self._asking = form([self._question, in_a_row(*self._answers.values())])
        rows: list[Row] = [("Image", self.picker.image), self._summary, self._asking, self._split]
        rows += [("Microscope", self.microscope.fields["modality"])]
        rows += [("PSF from", self._origin.control), self._beads.native]
        tip = "Move each channel onto the first one's grid, to undo the shift that beads showed."
        self._aligns = self.bound("aligns", CheckBox(text="Align the colours", tooltip=tip))
        self.native = form([*rows, self._aligns, ("Result", self.bound("prior", prior))])
        self.follow(self._offer_alignment, "alignment")
        self.follow(self._take_the_fits_alignment, "psf_from")
        self.knowledge.edited.connect(self._describe)
        session.closed.connect(self._watch)

    def _offer_alignment(self) -> None:
        self._aligns.native.setVisible(self.model.alignment is not None)

    def _take_the_fits_alignment(self) -> None:
        if isinstance(kept := self.model.psf_from, KeptFit) and kept.fit.alignment:
            self.model.offer_saved(alignment_in(Fit(kept.fit)))

    def _on_pick(self) -> None:
        first = self.session.first_image
        described = next(iter(self.knowledge.images(self.picker.described)), ())
        if (first, described) != (self._shown, self._described):
            if not any(is_sibling(a, b) or a.data is b.data for a in first for b in self._shown):
                self.model.strength = 1.0
            self._watch(first)
            self.session.unanswered = None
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
        self._beads.native.setVisible(self.model.psf_from == FROM_BEADS)
        about = self.knowledge.about_all(self._shown, is_strict=False) if self._shown else Guess("")
        show_row(self._split, "C" in about.axes and len(about.channels) > 1)
        self._ask()
        spatial = set(about.axes) & set("ZYX")
        self.advanced.show_unit(bool(spatial) and spatial <= set(about.sizes))
        count, others = len(self._shown), len(self.model.source) - len(self._shown)
        words = f"{count} channels. {_summary(about)}" if count > 1 else _summary(about)
        words += f" {others} more layer(s) differ, and are run apart." if others else ""
        show_text(self._summary, words if self._shown else "Open an image to begin.")

    def _ask(self) -> None:
        self._asking.setVisible(bool(layers := self.knowledge.in_doubt(self.model.source)))
        if layers:
            axes = self.knowledge.about(layers[0], is_strict=False).axes
            count = finest(layers[0]).shape[axes.index("Z")]
            show_text(
                self._question, f'Nothing says what the {count} planes of "{layers[0].name}" are:'
            )
            self._answers["C"].native.setVisible("C" not in axes)

    def _answer(self, letter: str) -> None:
        waiting = self.session.unanswered
        self.microscope.set_depth_axis(self.knowledge.in_doubt(self.model.source), letter)
        self.session.unanswered = None
        if waiting is not None:
            waiting()


def _summary(about: Guess) -> str:
    aperture = next((o.numerical_aperture for o in about.optics if o and o.numerical_aperture), 0)
    lens = f", NA {aperture:g}" if aperture else ""
    return f"Axes {about.axes} ({about.basis}), {sizes_in_words(about)}{lens}."
