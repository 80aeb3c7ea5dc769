"""The file of beads, or the kernel, that --psf names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_myopic.beads.distilling import Distilled, distil
from napari_myopic.files.acquisition import Acquisition, known_sizes, spacing_for
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.psf_files import diameter_to_remove, notes_on
from napari_myopic.files.reading import read_images
from napari_myopic.files.suitability import with_sizes_completed
from napari_myopic.findings import Finding
from napari_myopic.model.optics import Optics
from napari_myopic.model.psf.measured import MeasuredPSF


@dataclass(frozen=True, eq=False)
class Beads:
    """One channel of a --psf file, averaged once for all inputs."""

    distilled: Distilled
    axes: str
    sizes: Mapping[str, float]
    diameter: float | None
    optics: Optics | None

    def for_image(self, image: ImageFile) -> tuple[MeasuredPSF, list[Finding]]:
        """With its axes in the image's order."""
        axes = "".join(sorted(self.axes, key=lambda axis: image.axes.find(axis)))
        pixels = self.distilled.image.transpose([self.axes.index(axis) for axis in axes])
        sizes, notes = with_sizes_completed(Acquisition(axes, self.sizes), known_sizes(image.sizes))
        return MeasuredPSF(pixels, spacing_for(sizes, axes), self.diameter), notes


def read_beads(path: Path, diameter: float | None) -> list[Beads]:
    """One for each channel."""
    return [_beads(channel, diameter) for channel in _bead_channels(path)]


def _bead_channels(path: Path) -> list[ImageFile]:
    images = read_images(path)
    if len(images) > 1 or images[0].refusal:
        raise ValueError(images[0].refusal or "It holds several images. Save the beads alone.")
    image = images[0].squeezed()
    # Writers take a kernel's three or four planes for colours, and Fiji may call them times.
    is_planes = image.axes == "SYX" or "channels_assumed" in [note.kind for note in image.notes]
    if image.axes in ("QYX", "TYX") or (is_planes and image.axes[1:] == "YX"):
        image = replace(image, axes="ZYX")
    if not set(image.axes) <= set("CZYX"):
        raise ValueError(f"Its axes are {image.axes}. Save one stack or plane of each channel.")
    return [channel.ordered("ZYX") for channel in image.positions("C")]


def _beads(image: ImageFile, diameter: float | None) -> Beads:
    sizes = known_sizes(image.sizes)
    distilled = distil(np.asarray(image.data), spacing_for(sizes, image.axes))
    distilled = replace(distilled, findings=(*distilled.findings, *notes_on(image)))
    optics = next(iter(image.optics), None)
    return Beads(distilled, image.axes, sizes, diameter_to_remove(image, diameter), optics)
