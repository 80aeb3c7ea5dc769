"""What images must have in common, by their files' word, to share a fit."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.files.channel_names import places_of
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.suitability import optics_differ
from napari_myopic.layout import Layout
from napari_myopic.model.optics import Optics
from napari_myopic.options import Options
from napari_myopic.pipeline.job import in_nm


@dataclass(frozen=True)
class Setup:
    is_stack: bool
    spacing: tuple[float, ...]
    """Empty if it is not known."""
    names: tuple[str, ...]
    lenses: tuple[tuple[float | None, float | None], ...]
    """Each channel's aperture and wavelength."""

    @classmethod
    def of(cls, image: ImageFile, options: Options) -> "Setup":
        layout = Layout.of(image.data.shape, image.axes)
        count, sizes = (
            len(layout.channels),
            dict(zip(layout.spatial, options.spacing or (), strict=False)),
        )
        is_named = len(image.channels) == count
        optics = [own or Optics() for own in (image.optics if is_named else [None] * count)]
        return cls(
            layout.size("Z") > 1,
            tuple(sizes[axis] for axis in layout.blurred if sizes),
            tuple(channel.name for channel in image.channels) if is_named else ("",) * count,
            tuple((own.numerical_aperture, own.wavelength) for own in optics),
        )

    def order_in(self, usual: "Setup") -> list[int] | None:
        """The places of its channels among the `usual` ones."""
        if len(self.names) != len(usual.names):
            return None
        is_named = len(self.names) > 1 and all(self.names) and all(usual.names)
        in_order = list(range(len(self.names)))
        return (
            places_of(self.names, usual.names)
            if is_named and self.names != usual.names
            else in_order
        )

    def unlike(self, usual: "Setup") -> str:
        """Why it cannot share the `usual` fit, or nothing."""
        if self.is_stack != usual.is_stack:
            return f"it is {'a stack' if self.is_stack else '2-D'}, and they are not"
        if (order := self.order_in(usual)) is None:
            return "it has other channels"
        if (
            self.spacing
            and usual.spacing
            and not np.allclose(self.spacing, usual.spacing, rtol=0.005)
        ):
            return f"its pixels are {in_nm(self.spacing)}, and theirs {in_nm(usual.spacing)}"
        for lens, place in zip(self.lenses, order, strict=True):
            if words := optics_differ(Optics(*lens), Optics(*usual.lenses[place])):
                return "its optics are {own}, and theirs {theirs}".format(**words)
        return ""
