"""The dock's one model: the source, the choices, the PSF's origin and the current result."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from napari.layers import Image
from psygnal import SignalGroupDescriptor

from napari_myopic.choices.to_options import Choices
from napari_myopic.inference.fit import ImageFit
from napari_myopic.model.alignment import Alignment
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.pipeline.spot_finding import FALSE_SHARE
from napari_myopic.widget.layers.placing import MEASURED, ROLE, Layers
from napari_myopic.widget.state.request import Run, fit_expression

FROM_ITSELF, FROM_ALL, FROM_FIRST_CHANNEL, FROM_BEADS = "itself", "all", "first channel", "beads"
"""Where the PSF comes from, unless it is a `KeptFit`."""
_NUMBER = r"(-?\d+(?:[.,]\d*)?|-?[.,]\d+)"
_BOUNDS = re.compile(rf"{_NUMBER}(?:\s*(?:to|-|\u2013|:)\s*{_NUMBER})?")


@dataclass(frozen=True, eq=False)
class KeptFit:
    """A fit that was made earlier, and can be applied to other images."""

    fit: ImageFit
    origin: Image | Path
    """The result's layer, or the file that it was loaded from."""

    def expression(self, viewer: Any) -> str:
        """Python that gives it. Empty if its layer has gone, or shows another result by now."""
        if isinstance(self.origin, Path):
            return f"load_fit({str(self.origin)!r})"
        shown = self.origin.metadata.get("fit") if self.origin in viewer.layers else None
        return fit_expression(self.origin) if shown and image_fit_of(shown) is self.fit else ""


@dataclass(eq=False)
class DockModel:
    """Setting a field emits the signal of that name in `events`."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()

    source: Layers = ()
    """The layers to restore."""
    psf_from: str | KeptFit = FROM_ITSELF
    family: str = "auto"
    """Or one of `MODELS`, for a PSF that is fitted."""
    beads: Layers = ()
    bead_nanometres: float = 0
    alignment: Alignment | None = None
    """On offer: from the beads that were measured, or from the chosen fit or microscope."""
    aligns: bool = False
    measured_alignment: Alignment | None = None
    bounds: Mapping[str, str] = field(default_factory=dict)
    """On a Gaussian's parameters, as typed."""

    prior: str = "sharp"
    smoothness: str | None = None
    """One of the paper's priors, in place of "smooth"."""
    strength: float = 1.0
    boundary: str = "open"
    sampler: str = "collapsed"
    seed: int = 0
    planewise: bool | None = None
    fit_each_time: bool = False
    mistyped: str = ""
    """What is wrong with a field that has been left half typed."""
    bits: int = 32
    files_are_planes: bool = False
    finds_spots: bool = False
    """In a folder."""
    false_percent: float = 100 * FALSE_SHARE
    folder: Path | None = None
    """Where the last file dialog ended."""

    runs: tuple[Run, ...] = ()
    """All that have layers in the viewer, the latest last."""
    run: Run | None = None
    """The one that is selected."""
    kept: frozenset[Run] = frozenset()
    """Those whose layers a rerun must not replace."""
    is_busy: bool = False
    status: str = ""
    is_failed: bool = False

    @property
    def run_with_data(self) -> Run | None:
        return self.run if self.run and self.run.has_data else None

    @property
    def runs_on_show(self) -> list[Run]:
        """The whole results whose layers are visible, or else the selected one."""
        whole = [run for run in self.runs if run.has_data and not run.is_preview]
        visible = [run for run in whole if any(layer.visible for layer in run.restored)]
        return visible or [run for run in whole if run is self.run]

    def offer_saved(self, alignment: Alignment) -> None:
        """That of a fit or a microscope, unless the user has chosen one that was just measured."""
        if not (self.aligns and self.alignment is self.measured_alignment):
            self.alignment, self.aligns = alignment, True

    def are_beads(self, layers: Layers) -> bool:
        """The chosen beads or PSFs, or the layers that these were measured on."""
        measured = (x for x in self.beads if x.metadata.get(ROLE) == MEASURED)
        origins = (layer for psf in measured for layer, _ in psf.metadata["set"])
        return self.psf_from == FROM_BEADS and set(layers) <= {*self.beads, *origins}

    def choices(self, is_calibrated: bool) -> Choices:
        """But for the beads, and for what is stated of the image."""
        if self.mistyped:
            raise ValueError(self.mistyped)
        if self.smoothness and self.prior == "sharp":
            raise ValueError(
                '"Sharp" learns the smoothness. Set Smoothness back, or choose "Smooth".'
            )
        same = "strength", "boundary", "sampler", "seed", "planewise", "fit_each_time"
        given = {name: getattr(self, name) for name in same}
        given["align"] = self.alignment if self.aligns or not self.alignment else False
        choices = Choices(prior=self.smoothness or self.prior, **given)
        if isinstance(self.psf_from, KeptFit):
            return replace(choices, fit=self.psf_from.fit)
        if self.psf_from == FROM_BEADS:
            return choices
        if not self.bounds:
            return replace(choices, psf=[self.family])
        if self.family not in ("auto", "gaussian"):
            raise ValueError(
                "The bounds are for a Gaussian PSF. Clear them, or choose that PSF model."
            )
        length = 1e-3 if is_calibrated else 1.0
        units = dict.fromkeys(self.bounds, length) | {"angle": math.pi / 180}
        bounds = {name: _ends(text, units[name]) for name, text in self.bounds.items()}
        return replace(choices, psf=["gaussian"], psf_parameter=bounds)


def _ends(text: str, unit: float) -> list[float]:
    if not (match := _BOUNDS.fullmatch(text)):
        raise ValueError(f'"{text}" is not a bound. Write a number, or a range such as 2 to 4.')
    ends = [unit * float(end.replace(",", ".")) for end in match.groups() if end]
    if len(ends) == 2 and ends[0] >= ends[1]:
        raise ValueError(
            f'The interval "{text}" is inverted or empty. Write the smaller number first.'
        )
    return ends
