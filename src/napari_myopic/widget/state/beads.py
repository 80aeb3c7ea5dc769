"""The chosen bead layers as `Beads`, the worker's job for Measure PSF, and its report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from napari.layers import Image

from napari_myopic.beads.distilling import Distilled, kernel_from_beads
from napari_myopic.beads.registration import alignment_from
from napari_myopic.beads.spots import USED
from napari_myopic.choices.suitability import order_like
from napari_myopic.choices.to_psf import Beads
from napari_myopic.files.image_file import Acquisition, Channel, ImageFile
from napari_myopic.findings import NOTE, Finding, labelled
from napari_myopic.judge.sentences import sentence
from napari_myopic.layout import MOST_GUESSED_CHANNELS, as_array
from napari_myopic.model.alignment import Alignment
from napari_myopic.model.optics import focal_widths
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.model.psf.measured import MeasuredPSF
from napari_myopic.pipeline.aligning import shift_in_words
from napari_myopic.runtime.progress import in_turn, share
from napari_myopic.widget.layers.placing import ROLE, Layers, finest
from napari_myopic.widget.layers.source import WHOLE
from napari_myopic.widget.state.knowledge import Knowledge
from napari_myopic.widget.state.model import DockModel
from napari_myopic.widget.state.request import layer_data_expression

FINDINGS = "napari_myopic_findings"
"""The metadata key for what there was to say of a measured PSF."""
IN_USE = "in use"
"""The one that marks a PSF with which a run was made, and that a new measurement must leave be."""


@dataclass(frozen=True, eq=False)
class BeadRequest:
    """For one channel."""

    layer: Image
    layer_axes: str
    channel: int | None
    """Along the layer's own C axis."""
    beads: Beads
    wanted: np.ndarray | None = None
    """The (y, x) of the beads to use, if the user has chosen them."""

    @property
    def name(self) -> str:
        return self.layer.name + ("" if self.channel is None else f" channel {self.channel}")

    def expression(self, psf: MeasuredPSF) -> str:
        """Python that makes `psf` of these beads."""
        text = layer_data_expression(self.layer)
        if WHOLE in self.layer.metadata:
            text = f"viewer.layers[{self.layer.name!r}].metadata[{WHOLE!r}].data"
        if self.channel is not None:
            text += f"[{':, ' * self.layer_axes.index('C')}{self.channel}]"
        return f"MeasuredPSF({text}, {psf.spacing!r}, {psf.bead_diameter!r})"


def bead_requests(
    layers: Layers, image: Layers, model: DockModel, knowledge: Knowledge
) -> list[BeadRequest]:
    """One for each channel of the bead `layers`, in the order of the `image`'s channels. What the
    beads' file does not say is taken from the image."""
    if not layers:
        raise ValueError("No beads are chosen. Open an image of beads, and choose it under Bead.")
    about = knowledge.about_all(image) if image else Acquisition("")
    requests = [each for x in layers for each in _channels(x, about, model, knowledge)]
    own = [r.layer.name if r.channel is None else r.beads.channel.name for r in requests]
    order = order_like(own, [each.name for each in (image if len(image) > 1 else about.channels)])
    requests = [requests[place] for place in order]
    for number, request in enumerate(requests):
        beads = request.beads.completed(about.sizes)
        known = beads.image if "X" in beads.image.sizes else replace(beads.image, sizes=about.sizes)
        if beads.channel.optics is None and len(about.channels) == len(requests):
            channel = replace(about.channels[number], bead_removed=beads.channel.bead_removed)
            known = replace(known, channels=(channel,))
        requests[number] = replace(request, beads=replace(beads, image=known))
    return requests


def _channels(
    layer: Image, of_image: Acquisition, model: DockModel, knowledge: Knowledge
) -> list[BeadRequest]:
    if (image := layer.metadata.get(WHOLE)) is None:
        about = knowledge.about(layer)
        image = ImageFile.of(as_array(finest(layer)), about)
        is_few = about.axes == "ZYX" and image.count("Z") <= MOST_GUESSED_CHANNELS
        if is_few and about.is_guessed and "Z" not in of_image.axes:
            image = replace(image, axes="CYX", channels=())
    if len(image.axes) != image.data.ndim:
        raise ValueError(f'"{layer.name}" has {image.data.ndim} axes, not {image.axes}. Type them.')
    is_fitted = layer.metadata.get(ROLE) == "PSF"
    each = Beads.each_of(image, None if is_fitted else model.bead_nanometres / 1000 or None)
    said = layer.metadata.get(FINDINGS, ())
    return [
        BeadRequest(layer, image.axes, number if "C" in image.axes else None, beads.noting(said))
        for number, beads in enumerate(each)
    ]


@dataclass(frozen=True, eq=False)
class MeasuredBeads:
    request: BeadRequest
    distilled: Distilled
    kernel: np.ndarray

    @property
    def findings(self) -> tuple[Finding, ...]:
        return *self.distilled.findings, *self.request.beads.image.notes

    def lengths(self, pixels: np.ndarray) -> tuple[np.ndarray, str]:
        spacing = self.request.beads.spacing
        return (pixels, "px") if spacing is None else (1000 * pixels * spacing, "nm")

    @property
    def psf(self) -> ImageFile:
        beads = self.request.beads
        channel = replace(beads.channel, bead_removed=beads.diameter or beads.channel.bead_removed)
        return replace(beads.image, data=self.kernel, origin={}, channels=(channel,), notes=())


def measure_beads(requests: Sequence[BeadRequest]) -> list[MeasuredBeads]:
    def measured(request: BeadRequest) -> MeasuredBeads:
        beads = request.beads
        given = MeasuredPSF(np.asarray(beads.image.data), beads.spacing, beads.diameter)
        try:
            psf, found = kernel_from_beads(given, wanted=request.wanted)
        except ValueError as error:
            raise ValueError(
                labelled(request.name if len(requests) > 1 else "", str(error))
            ) from error
        return MeasuredBeads(request, found, psf.kernel)

    return in_turn(measured, requests)


def measure_with_shift(
    requests: Sequence[BeadRequest],
) -> tuple[list[MeasuredBeads], Alignment | None, str]:
    """And the channels' alignment if they allow one, with a report of it or of why not."""
    with share(0, 0.7):
        measured = measure_beads(requests)
    images = [request.beads.image for request in requests]
    if len(images) < 2 or len({image.data.shape for image in images}) > 1:
        return measured, None, ""
    try:
        with share(0.7, 1):
            alignment = alignment_from([np.asarray(image.data) for image in images])
    except ValueError as error:
        return measured, None, f"The colours cannot be aligned. {error}"
    sizes = tuple(images[0].sizes.get(a) if a in images[0].axes else None for a in "ZYX")
    names = tuple(request.beads.channel.name for request in requests)
    names = names if all(names) and len(set(names)) == len(names) else ()
    alignment, lines = replace(alignment, sizes=sizes, names=names), []
    for number, request in enumerate(requests[1:], 1):
        words = "shifted by {shift}; {left} would remain.".format(
            **shift_in_words(alignment, number, {}, True)
        )
        lines.append(labelled(request.name, words))
    return measured, alignment, "\n".join(lines)


def joined(kernels: Sequence[ImageFile]) -> ImageFile:
    """As the channels of one image, with their centres on each other."""
    sides = np.max([kernel.data.shape for kernel in kernels], axis=0)
    padded = [np.pad(k.data, np.outer((sides - k.data.shape) // 2, [1, 1])) for k in kernels]
    channels = tuple((kernel.channels or (Channel(),))[0] for kernel in kernels)
    data, axes = np.array(padded, np.float32), f"C{kernels[0].axes}"
    return replace(kernels[0], data=data, axes=axes, channels=channels).squeezed()


def bead_report(measurement: MeasuredBeads) -> str:
    """The PSF's widths, the beads' scatter about them, and the diffraction limit."""
    beads, image = measurement.distilled.beads, measurement.request.beads.image
    widths, unit = measurement.lengths(measured_widths(measurement.kernel))
    used = [bead.widths for bead in beads if bead.fate == USED]
    scatter = measurement.lengths(np.std(used, axis=0, ddof=1))[0] if len(used) > 1 else None
    optics = next(iter(image.optics), None)
    limits = focal_widths(optics) if optics and optics.wavelength and unit == "nm" else None
    digits, lines = 0 if unit == "nm" else 2, []
    for number, axis in reversed(list(enumerate(image.axes))):
        line = f"{axis.lower()} {widths[number]:.{digits}f}"
        line += "" if scatter is None else f" ± {scatter[number]:.{digits}f}"
        limit = "" if limits is None else f" (limit {1000 * limits[int(axis == 'Z')]:.0f})"
        lines.append(f"{line} {unit}{limit}")
    count = f"{len(used)} of {len(beads)} beads" if beads else "A kernel"
    advice = " For the diffraction limit, give the NA, emission and pixel size."
    advice = advice if limits is None else ""
    cautions = "".join(f" {sentence(f)}" for f in measurement.findings if f.weight != NOTE)
    return f"{count}. FWHM {', '.join(lines)}.{advice}{cautions}"
