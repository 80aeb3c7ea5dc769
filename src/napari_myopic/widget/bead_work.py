"""What the worker does for Measure PSF, and what there is to say of the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from napari.layers import Image

from napari_myopic.beads.cleaning import prepare
from napari_myopic.beads.distilling import Distilled, distil
from napari_myopic.beads.spots import USED
from napari_myopic.files.acquisition import Channel, spacing_for
from napari_myopic.files.image_file import ImageFile
from napari_myopic.findings import NOTE, Finding, labelled
from napari_myopic.judge.sentences import sentence
from napari_myopic.model.optics import focal_widths
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.pipeline.models import diameter_in_pixels
from napari_myopic.runtime.progress import share


@dataclass(frozen=True, eq=False)
class BeadRequest:
    """For one channel."""

    layer: Image
    layer_axes: str
    channel: int | None
    """Along the layer's own C axis."""
    image: ImageFile
    """As (z, y, x) or (y, x)."""
    diameter: float | None
    wanted: np.ndarray | None = None

    @property
    def name(self) -> str:
        return self.layer.name + f" channel {self.channel}" * (self.channel is not None)

    @property
    def channel_name(self) -> str:
        is_named = self.channel is not None and self.image.channels
        return self.image.channels[0].name if is_named else self.layer.name


@dataclass(frozen=True, eq=False)
class Measurement:
    request: BeadRequest
    distilled: Distilled
    kernel: np.ndarray
    findings: tuple[Finding, ...]

    def lengths(self, pixels: np.ndarray) -> tuple[np.ndarray, str]:
        image = self.request.image
        spacing = spacing_for(image.sizes, image.axes)
        return (pixels, "px") if spacing is None else (1000 * pixels * spacing, "nm")

    @property
    def psf(self) -> ImageFile:
        image = self.request.image
        channel = (image.channels or (Channel(),))[0]
        channel = replace(channel, bead_removed=self.request.diameter or channel.bead_removed)
        return replace(image, data=self.kernel, origin={}, channels=(channel,), notes=())


def measure(requests: Sequence[BeadRequest]) -> list[Measurement]:
    measured = []
    for number, request in enumerate(requests):
        spacing = spacing_for(request.image.sizes, request.image.axes)
        try:
            diameter = diameter_in_pixels(request.diameter, spacing)
            with share(number / len(requests), (number + 1) / len(requests)):
                found = distil(np.asarray(request.image.data), spacing, request.wanted)
            psf, notes = prepare(found.image, np.ones(found.image.ndim), None, diameter)
        except ValueError as error:
            raise ValueError(labelled(request.name * (len(requests) > 1), str(error))) from error
        measured.append(
            Measurement(request, found, psf.kernel, (*found.findings, *notes, *request.image.notes))
        )
    return measured


def psf_image(measured: Sequence[Measurement]) -> ImageFile:
    return joined([measurement.psf for measurement in measured])


def joined(kernels: Sequence[ImageFile]) -> ImageFile:
    """As the channels of one image, with their centres on each other."""
    sides = np.max([kernel.data.shape for kernel in kernels], axis=0)
    padded = [np.pad(k.data, np.outer((sides - k.data.shape) // 2, [1, 1])) for k in kernels]
    channels = tuple((kernel.channels or (Channel(),))[0] for kernel in kernels)
    data, axes = np.array(padded, np.float32), f"C{kernels[0].axes}"
    return replace(kernels[0], data=data, axes=axes, channels=channels).squeezed()


def report(measurement: Measurement) -> str:
    """The PSF's widths, the beads' scatter about them, and the diffraction limit."""
    beads, image = measurement.distilled.beads, measurement.request.image
    widths, unit = measurement.lengths(measured_widths(measurement.kernel))
    used = [bead.widths for bead in beads if bead.fate == USED]
    scatter = measurement.lengths(np.std(used, axis=0, ddof=1))[0] if len(used) > 1 else None
    optics = next(iter(image.optics), None)
    limits = focal_widths(optics) if optics and optics.wavelength and unit == "nm" else None
    digits, lines = 0 if unit == "nm" else 2, []
    for number, axis in reversed(list(enumerate(image.axes))):
        line = f"{axis.lower()} {widths[number]:.{digits}f}"
        line += "" if scatter is None else f" ± {scatter[number]:.{digits}f}"
        lines.append(
            f"{line} {unit}"
            + ("" if limits is None else f" (limit {1000 * limits[int(axis == 'Z')]:.0f})")
        )
    count = f"{len(used)} of {len(beads)} beads" if beads else "A kernel"
    advice = " For the diffraction limit, give the NA, emission and pixel size." * (limits is None)
    cautions = "".join(f" {sentence(f)}" for f in measurement.findings if f.weight != NOTE)
    return f"{count}. FWHM {', '.join(lines)}.{advice}{cautions}"
