"""Unsupervised myopic deconvolution of microscope images.

Names load on first use, so that napari can list the plugin without paying for its imports.
"""

import lazy_loader

from napari_myopic.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
