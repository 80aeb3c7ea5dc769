"""The first view's choices, and the requests that all the forms add up to."""

from dataclasses import replace
from typing import Any

from napari.layers import Image

from napari_myopic.files.acquisition import calibration
from napari_myopic.model.findings import Finding
from napari_myopic.model.psf.base import FAMILIES
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.result import Fit
from napari_myopic.widget import request as requests
from napari_myopic.widget.advanced_form import AdvancedForm
from napari_myopic.widget.controls import choice, form, show_row, show_text, text_label
from napari_myopic.widget.layers import is_output
from napari_myopic.widget.microscope_form import MicroscopeForm
from napari_myopic.widget.source import Guess, channel_count, finest, guess

_WHEN_TO_USE = {
    "sharp": "The best restoration, for most samples.",
    "smooth": "Faster and linear, but it rings around points.",
}
_WATCHED_EVENTS = ("scale", "units", "axis_labels", "data")


class Settings:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._watched: Image | None = None
        self._guess: Guess | None = None
        self.microscope, self.advanced = MicroscopeForm(), AdvancedForm()
        self.image = choice(
            self._sources,
            "The image to sharpen. It follows the selected layer, and is never changed.",
        )
        self.psf = choice(
            [
                ("Estimate from the image", "auto"),
                ("Estimate: widefield", "widefield"),
                ("Estimate: confocal", "confocal"),
                ("Estimate: spinning disk", "spinning-disk"),
                ("Estimate: Gaussian", "gaussian"),
                ("Measured: a bead layer", "bead"),
            ],
            "The PSF is the microscope's blur: how it draws a single point of light.",
        )
        self.bead = choice(
            self._images, "An image of one small bead, taken as the sample was. It may be raw."
        )
        self.prior = choice(
            [("Sharp", "sharp"), ("Smooth", "smooth")],
            "Sharp knows that light is never negative, and keeps edges. Smooth is a linear filter.",
        )
        self.summary, self._hint = text_label(name="summary"), text_label()
        self.native = form(
            [
                ("Image", self.image),
                self.summary,
                ("PSF", self.psf),
                ("Bead", self.bead),
                ("Result", self.prior),
                self._hint,
            ]
        )
        self.image.changed.connect(self._on_image)
        self.advanced.prior.changed.connect(self._on_smoothness)
        for control in (
            self.psf,
            self.prior,
            self.microscope.axes,
            self.microscope.aperture,
            *self.microscope.sizes.values(),
        ):
            control.changed.connect(self._describe)
        self.refresh_layers()
        self.follow_selection()

    def _images(self, _: Any = None) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Image)]

    def _sources(self, _: Any = None) -> list[tuple[str, Image]]:
        return [(name, layer) for name, layer in self._images() if not is_output(layer)]

    def refresh_layers(self) -> None:
        with self.image.changed.blocked():
            self.image.reset_choices()
        self.bead.reset_choices()
        self._on_image()

    def follow_selection(self) -> None:
        active = self._viewer.layers.selection.active
        if any(active is layer for _, layer in self._sources()):
            self.refresh_layers()
            self.image.value = active

    def _on_image(self) -> None:
        if self.image.value is not self._watched:
            self.watch(self.image.value)
            self._guess = None
            self._reguess()
        self._describe()

    def _on_smoothness(self) -> None:
        """The paper's priors are all smooth ones."""
        if self.advanced.prior.value:
            self.prior.value = "smooth"

    def watch(self, layer: Image | None) -> None:
        for name in _WATCHED_EVENTS:
            if self._watched is not None:
                getattr(self._watched.events, name).disconnect(self._reguess)
            if layer is not None:
                getattr(layer.events, name).connect(self._reguess)
        self._watched = layer

    def _reguess(self, _: Any = None) -> None:
        # What the user typed stays until the layer itself says something new.
        if self._watched is not None and (found := guess(self._watched)) != self._guess:
            self._guess = found
            self.microscope.show(found)
            self._describe()

    def _describe(self) -> None:
        show_text(
            self.summary,
            self.microscope.summary() if self._watched is not None else "Open an image to begin.",
        )
        show_text(self._hint, _WHEN_TO_USE[self.prior.value])
        show_row(self.bead, self.psf.value == "bead")
        spatial = set(self.microscope.typed_axes()) & set("ZYX")
        self.advanced.show_unit(bool(spatial) and spatial <= set(self.microscope.typed_sizes()))

    def _about(self, layer: Image) -> Guess:
        """The form for the layer that it shows. Another takes from it only what it lacks."""
        shown = self._watched
        if layer is shown:
            return self.microscope.read(
                channel_count(finest(layer).shape, self.microscope.typed_axes())
            )
        own = guess(layer)
        if shown is None or finest(shown).shape != finest(layer).shape:
            return own
        return replace(
            own,
            axes=self.microscope.typed_axes(),
            sizes={**self.microscope.typed_sizes(), **own.sizes},
        )

    def request(
        self, layer: Any, fit: Fit | None = None, fit_expression: str = ""
    ) -> requests.Request:
        """Raises ValueError or TypeError for what the user must correct."""
        requests.check_layer(layer)
        data, about, advanced = finest(layer), self._about(layer), self.advanced
        planewise = self.microscope.planewise.value
        spacing, notes = calibration(about.sizes, about.axes, planewise is True)
        notes += [Finding("xz_section")] * about.is_xz
        if advanced.prior.value and self.prior.value == "sharp":
            raise ValueError(
                '"Sharp" learns the smoothness. Set it back under Advanced, or choose "Smooth".'
            )
        blur: dict[str, Any]
        if fit is not None:
            blur, expressions = {"fit": fit}, {"fit": fit_expression}
        else:
            blur, expressions = self._blur(about, data.shape, spacing is not None)
        options = Options(
            axes=about.axes,
            spacing=spacing,
            prior=advanced.prior.value or self.prior.value,
            boundary=advanced.boundary.value,
            sampler=advanced.sampler.value,
            rng=advanced.seed.value,
            planewise=planewise,
            fit_each_time=self.microscope.each_time.value,
            **blur,
        )
        return requests.Request(
            layer, data, about, options, tuple(notes), expressions=tuple(expressions.items())
        )

    def _blur(
        self, about: Guess, shape: tuple[int, ...], is_calibrated: bool
    ) -> tuple[dict[str, Any], dict[str, str]]:
        kind, bounded = self.psf.value, self.advanced.gaussian(is_calibrated)
        if bounded != GaussianPSF() and kind not in ("auto", "gaussian"):
            raise ValueError(
                "The bounds under Advanced are for a Gaussian PSF. Clear them, or choose it."
            )
        if kind == "bead":
            bead, expression = requests.bead_psf(self.bead.value)
            if self.bead.value is self._watched and len(self._images()) == 1:
                raise ValueError(
                    "The bead layer is the image itself. Open an image of a bead, and choose it."
                )
            return {"psf": bead}, {"psf": expression}
        if kind == "gaussian" or bounded != GaussianPSF():
            return {"psf": bounded}, {}
        model = FAMILIES[kind]() if kind in FAMILIES else None
        return requests.psf_and_optics(model, about, shape), {}
