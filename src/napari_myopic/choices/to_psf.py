"""An image of beads or a saved PSF, from a file or a layer, as the `psf` of a run."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_myopic.beads.distilling import AveragedPSF, distil
from napari_myopic.files.image_file import Channel, ImageFile, known_sizes, spacing_for
from napari_myopic.files.reading import read_images
from napari_myopic.findings import Finding
from napari_myopic.model.psf.measured import MeasuredPSF


@dataclass(frozen=True, eq=False)
class Beads:
    """One channel of such an image."""

    image: ImageFile
    """As (z, y, x) or (y, x). Its notes go to every result that is restored with it."""
    diameter: float | None
    """In micrometres, if the beads' own size is still to be removed."""
    is_averaged: bool = False

    @classmethod
    def each_of(cls, image: ImageFile, diameter: float | None) -> list["Beads"]:
        if not set(image.squeezed().axes) <= set("CZYX"):
            raise ValueError(
                f"The beads' axes are {image.axes}. Give one stack or plane of each channel."
            )
        parts = (replace(part, notes=()).squeezed() for part in image.positions("C"))
        return [cls(part.ordered("ZYX"), diameter).removed_once() for part in parts]

    @property
    def channel(self) -> Channel:
        return self.image.channels[0] if self.image.channels else Channel()

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return spacing_for(self.image.sizes, self.image.axes)

    def noting(self, findings: Iterable[Finding]) -> "Beads":
        notes = *self.image.notes, *(each for each in findings if each not in self.image.notes)
        return replace(self, image=replace(self.image, notes=notes))

    def removed_once(self) -> "Beads":
        """A saved PSF says whether the beads' size is gone from it, and never loses it twice."""
        if not (removed := self.channel.bead_removed):
            return self
        if self.diameter and not math.isclose(self.diameter, removed, rel_tol=1e-3):
            raise ValueError(
                f"Beads of {1000 * removed:.4g} nm were removed from this PSF already. Give that "
                "diameter or none, or measure the beads again."
            )
        note = Finding("bead_removed", {"nanometres": 1000 * removed})
        return replace(self, diameter=None).noting([note])

    def averaged(self) -> "Beads":
        found = distil(np.asarray(self.image.data), self.spacing)
        image = replace(self.image, data=found.image, notes=(*found.findings, *self.image.notes))
        return Beads(image, self.diameter, is_averaged=True)

    def completed(self, image_sizes: Mapping[str, float]) -> "Beads":
        """If it states only some sizes: its pixels are square, and its z step is the image's."""
        sizes = self.image.sizes
        side = sizes.get("X") or sizes.get("Y")
        likely = {"X": side, "Y": side, "Z": image_sizes.get("Z")} if side else {}
        added = {a: size for a in self.image.axes if a not in sizes and (size := likely.get(a))}
        if not added:
            return self
        lengths = " and ".join(f"{1000 * size:.4g}" for size in added.values())
        axes = " and ".join(added).lower()
        image = self.image.noting("psf_size_partial", axes=axes, sizes=lengths)
        return replace(self, image=replace(image, sizes={**sizes, **added}))

    def as_psf(self, image_axes: str) -> MeasuredPSF:
        """With its axes in the image's order."""
        own = self.image.ordered("".join(sorted(self.image.axes, key=image_axes.find)))
        kind = AveragedPSF if self.is_averaged else MeasuredPSF
        return kind(own.data, spacing_for(own.sizes, own.axes), self.diameter)


def read_beads(path: Path, diameter: float | None) -> list[Beads]:
    """Averaged, so that a folder's images need not each do that."""
    images = read_images(path)
    if len(images) > 1 or images[0].refusal:
        raise ValueError(images[0].refusal or "It holds several images. Save the beads alone.")
    image = replace(images[0].squeezed(), sizes=known_sizes(images[0].sizes))
    # Writers take a kernel's three or four planes for colours, and Fiji may call them times.
    is_planes = image.axes == "SYX" or "channels_assumed" in [note.kind for note in image.notes]
    if image.axes in ("QYX", "TYX") or (is_planes and image.axes[1:] == "YX"):
        image = replace(image, axes="ZYX")
    return [beads.averaged() for beads in Beads.each_of(image, diameter)]
