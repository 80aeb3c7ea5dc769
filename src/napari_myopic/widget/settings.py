"""The first view's choices, and the requests that all the forms add up to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image

from napari_myopic.cli.flags import MODELS
from napari_myopic.files.acquisition import calibration
from napari_myopic.files.channel_names import order_like
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.suitability import about_the_fit, about_the_image
from napari_myopic.findings import Finding
from napari_myopic.inference.fit import ImageFit
from napari_myopic.layout import Layout, as_array
from napari_myopic.model.optics import Optics
from napari_myopic.model.psf.base import FAMILIES
from napari_myopic.model.psf.candidates import with_optics
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.widget.advanced_form import AdvancedForm
from napari_myopic.widget.bead_section import BeadSection
from napari_myopic.widget.channel_layers import split_channels
from napari_myopic.widget.controls import (
    Dock,
    button,
    choice,
    form,
    show_row,
    show_text,
    text_label,
)
from napari_myopic.widget.knowledge import Knowledge
from napari_myopic.widget.layers import is_output
from napari_myopic.widget.microscope_form import MicroscopeForm
from napari_myopic.widget.picker import Layers, Picker
from napari_myopic.widget.request import Request
from napari_myopic.widget.source import ABOUT, Guess, channel_of, finest, is_sibling

BEADS = "bead"
_PSFS = [
    ("Estimate from the image", "auto"),
    *((f"Estimate: {name.replace('-', ' ').replace('gauss', 'Gauss')}", name) for name in MODELS),
    ("Measured: a bead layer", BEADS),
]
_OVERRULED_BY = {"scale": "ZYX", "units": "ZYX", "axis_labels": ["axes"], "data": ""}
"""For each event of a layer: what was typed, and now yields to the layer's own word."""


class Settings:
    def __init__(self, dock: Dock, viewer: Any, on_other_image: Callable[[], None]) -> None:
        self._on_other_image = on_other_image
        self._viewer, self._shown, self._described = viewer, Layers(), Layers()
        self.knowledge, self.picker = Knowledge(viewer), Picker(viewer, self._on_pick)
        self.microscope = MicroscopeForm(dock, self.knowledge, self._describe)
        self.advanced = AdvancedForm()
        self.psf = choice(_PSFS, "The microscope's blur: how it draws a single point of light.")
        self.beads = BeadSection(dock, viewer, self.picker, self.knowledge, self.use_beads)
        self.prior = choice(
            [("Sharp", "sharp"), ("Smooth", "smooth")],
            "Sharp gives the best restoration, for most samples. Smooth is faster and linear, but "
            "rings around points.",
        )
        self.summary = text_label(name="summary")
        self._split = button(
            "Split channels",
            "Replace this layer by a calibrated, coloured one for each channel.",
            dock.attempt(self._split_channels),
        )
        self.native = form(
            [
                ("Image", self.picker.image),
                self.summary,
                self._split,
                ("PSF", self.psf),
                self.beads.native,
                ("Result", self.prior),
            ]
        )
        self.advanced.prior.changed.connect(self._on_smoothness)
        self.psf.changed.connect(lambda kind: self.picker.want_beads(kind == BEADS))

    def use_beads(self) -> None:
        self.psf.value = BEADS

    def _on_smoothness(self) -> None:
        """The paper's priors are all smooth ones."""
        if self.advanced.prior.value:
            self.prior.value = "smooth"

    def _on_pick(self) -> None:
        first, described = (
            next(iter(self.knowledge.images(layers)), ())
            for layers in (self.picker.chosen, self.picker.described)
        )
        if (first, described) != (self._shown, self._described):
            if not any(is_sibling(a, b) or a.data is b.data for a in first for b in self._shown):
                self._on_other_image()
            self.watch(first)
            self._described = described
            self.microscope.show(described, are_beads=described != first)
        self._describe()

    def watch(self, layers: Layers) -> None:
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
        self.beads.native.setVisible(self.psf.value == BEADS)
        about = self.knowledge.about_all(self._shown, is_strict=False) if self._shown else Guess("")
        show_row(self._split, "C" in about.axes and len(about.channels) > 1)
        spatial = set(about.axes) & set("ZYX")
        self.advanced.show_unit(bool(spatial) and spatial <= set(about.sizes))
        count, others = len(self._shown), len(self.picker.chosen) - len(self._shown)
        words = f"{count} channels. " * (count > 1) + _summary(about)
        words += f" {others} more layer(s) differ, and are run apart." * bool(others)
        show_text(self.summary, words if self._shown else "Open an image to begin.")

    def _split_channels(self) -> None:
        split_channels(self._viewer, self._shown[0], self.knowledge.about(self._shown[0]))

    def shared_options(self, strength: float) -> Options:
        """All that does not depend on the image."""
        advanced = self.advanced
        self.microscope.check()
        if advanced.prior.value and self.prior.value == "sharp":
            raise ValueError(
                '"Sharp" learns the smoothness. Set it back under Advanced, or choose "Smooth".'
            )
        return Options(
            prior=advanced.prior.value or self.prior.value,
            strength=strength,
            boundary=advanced.boundary.value,
            sampler=advanced.sampler.value,
            rng=advanced.seed.value,
            planewise=self.microscope.planewise.value,
            fit_each_time=self.microscope.each_time.value,
        )

    def psf_model(self, is_calibrated: bool) -> Any:
        """None if the family is ours to choose, or beads are to be used."""
        kind, bounded = self.psf.value, self.advanced.gaussian(is_calibrated)
        if bounded == GaussianPSF():
            return FAMILIES[kind].model_type() if kind in FAMILIES else None
        if kind not in ("auto", "gaussian"):
            raise ValueError(
                "The bounds under Advanced are for a Gaussian PSF. Clear them, or choose it."
            )
        return bounded

    def requests(
        self,
        strength: float,
        fit: ImageFit | None = None,
        fit_expression: str = "",
    ) -> list[Request]:
        """One for each chosen image. Raises ValueError or TypeError for what must be corrected."""
        if not (chosen := self.picker.chosen):
            raise _nothing_to_run(self._viewer.layers.selection.active)
        is_for_one = fit is not None and len(fit.first_time) == 1
        images = [(layer,) for layer in chosen] if is_for_one else self.knowledge.images(chosen)
        if fit is not None and fit.names:
            images = [
                tuple(own[n] for n in order_like([layer.name for layer in own], fit.names))
                for own in images
            ]
        requests = [self._request(layers, self.shared_options(strength)) for layers in images]
        if fit is None:
            return list(map(self._with_blur, requests))
        given: dict[str, Any] = {"expressions": {"fit": fit_expression}}
        return [
            replace(
                r,
                options=replace(r.options, fit=fit),
                notes=(*r.notes, *about_the_fit(fit, _as_named(r))),
                settings=_settings(r, "reused fit"),
                **given,
            )
            for r in requests
        ]

    def _request(self, layers: Layers, options: Options) -> Request:
        arrays, about = (
            [as_array(finest(layer)) for layer in layers],
            self.knowledge.about_all(layers),
        )
        data = arrays[0]
        Layout.of(data.shape, about.axes)
        if len(about.channels) == len(layers):
            about = replace(about, channels=tuple(map(channel_of, layers, about.channels)))
        if len(layers) > 1:
            data = da.stack([as_dask(array, about.axes) for array in arrays])
            about = replace(about, axes=f"C{about.axes}")
        spacing, notes = calibration(about.sizes, about.axes, options.planewise is True)
        # A z step says as much as a label would.
        if about.basis.startswith("guessed") and "Z" in about.axes and "Z" not in about.sizes:
            notes.append(Finding("axes_assumed"))
        notes += about_the_image(about)
        options = replace(options, axes=about.axes, spacing=spacing, lazy=_laziness(layers, data))
        return Request(
            layers, data, about, options, (*notes, *[Finding("xz_section")] * about.is_xz)
        )

    def _with_blur(self, request: Request) -> Request:
        options, about = request.options, request.about
        model = self.psf_model(options.spacing is not None)
        if self.psf.value == BEADS:
            psf, expression, notes = self.beads.psf_for(request)
            return replace(
                request,
                options=replace(options, psf=psf),
                notes=(*request.notes, *notes),
                expressions={"psf": expression},
                settings=_settings(request, self.beads.words()),
            )
        optics = [(not about.is_xz and known) or Optics() for known in about.optics]
        each = optics if model is None else [with_optics(model, known) for known in optics]
        value = each[0] if all(other == each[0] for other in each) else each
        blur = {"psf": value} if model else {"optics": None if value == Optics() else value}
        words = self.psf.value.replace("auto", "estimated PSF")
        words += f" {self.advanced.bounds_in_words()}".rstrip()
        return replace(
            request, options=replace(options, **blur), settings=_settings(request, words)
        )


def _as_named(request: Request) -> Guess:
    """With its channels under the names that a fit of it would hold."""
    channels = request.about.channels
    if len(channels) != len(request.fit_names):
        return request.about
    pairs = zip(channels, request.fit_names, strict=True)
    return replace(request.about, channels=tuple(replace(c, name=name) for c, name in pairs))


def _nothing_to_run(active: Any) -> Exception:
    if isinstance(active, Image) and is_output(active):
        return ValueError(
            f'"{active.name}" has been deconvolved already. Open the raw image to do that again.'
        )
    if active is None or isinstance(active, Image):
        return ValueError("There is no image to deconvolve. Open one, or try File > Open Sample.")
    return TypeError(
        f'"{active.name}" is a {type(active).__name__} layer, which has no blur to undo. '
        "Select an image layer."
    )


def _laziness(layers: Sequence[Image], data: Any) -> bool | None:
    """A lazy result holds up the window at each new tile, so a file that fits in memory gets none.
    Of the user's own lazy arrays, the cost of reading is unknown."""
    is_cheap = all(ABOUT in x.metadata or isinstance(finest(x), np.ndarray) for x in layers)
    voxels = math.prod(data.shape)
    is_large = not isinstance(data, np.ndarray) and voxels > budget.LAZY_VOXELS
    return False if is_cheap and is_large and budget.has_ample_room(voxels) else None


def _lengths(about: Guess) -> str:
    wanted = [axis for axis in "XYZ" if axis in about.axes]
    if not set(wanted) & set(about.sizes):
        return "pixel size unknown"
    each = (f"{1000 * about.sizes[axis]:.4g}" if axis in about.sizes else "?" for axis in wanted)
    return f"pixels {' x '.join(each)} nm"


def _summary(about: Guess) -> str:
    aperture = next((o.numerical_aperture for o in about.optics if o and o.numerical_aperture), 0)
    lens = f", NA {aperture:g}" * bool(aperture)
    return f"Axes {about.axes} ({about.basis}), {_lengths(about)}{lens}."


def _settings(request: Request, psf: str) -> dict[str, str]:
    options, about = request.options, request.about
    optics = [vars(known or Optics()) for known in about.optics]

    def listed(name: str, title: str, factor: int = 1) -> str:
        values = (f"{factor * own[name]:.4g}" for own in optics if own[name])
        return f"{title} {' '.join(dict.fromkeys(values)) or 'unknown'}"

    return {
        "prior": str(options.prior),
        "strength": f"strength {options.strength:g}",
        "psf": psf,
        "axes": request.layer_axes,
        "sizes": _lengths(about),
        "modality": optics[0]["modality"] or "any microscope",
        "aperture": listed("numerical_aperture", "NA"),
        "emission": listed("wavelength", "emission", 1000),
        "excitation": listed("excitation_wavelength", "excitation", 1000),
        "index": listed("immersion_index", "index"),
        "specimen": listed("sample_index", "specimen index"),
        "pinhole": listed("pinhole", "pinhole"),
        "planes": {None: "planes as found", True: "by plane", False: "as a volume"}[
            options.planewise
        ],
        "times": "a PSF for each time" if options.fit_each_time else "one PSF",
        "edges": f"{options.boundary} edges",
        "sampler": str(options.sampler),
        "seed": f"seed {options.rng}",
    }
