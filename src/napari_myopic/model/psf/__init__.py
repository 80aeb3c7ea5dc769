"""PSF families, one to a file, behind the interface in `base`."""

from napari_myopic.model.psf import confocal, gaussian, measured, spinning_disk, widefield

__all__ = ["confocal", "gaussian", "measured", "spinning_disk", "widefield"]
