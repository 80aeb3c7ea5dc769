"""Unsupervised myopic deconvolution of microscope images.

Names load on first use, so that napari can list the plugin without paying for its imports.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_myopic.version import __version__ as __version__

if TYPE_CHECKING:
    from napari_myopic.files.fit_file import load_fit, save_fit
    from napari_myopic.inference.gibbs import Gibbs
    from napari_myopic.model.optics import Optics
    from napari_myopic.model.priors import Gamma, Interval
    from napari_myopic.model.psf.confocal import ConfocalPSF
    from napari_myopic.model.psf.gaussian import GaussianPSF
    from napari_myopic.model.psf.measured import MeasuredPSF
    from napari_myopic.model.psf.spinning_disk import SpinningDiskPSF
    from napari_myopic.model.psf.widefield import WidefieldPSF
    from napari_myopic.pipeline.api import deconvolve
    from napari_myopic.pipeline.result import Fit, Result

__all__ = [
    "ConfocalPSF",
    "Fit",
    "Gamma",
    "GaussianPSF",
    "Gibbs",
    "Interval",
    "MeasuredPSF",
    "Optics",
    "Result",
    "SpinningDiskPSF",
    "WidefieldPSF",
    "deconvolve",
    "load_fit",
    "save_fit",
]

_HOMES = {
    "ConfocalPSF": "model.psf.confocal",
    "Fit": "pipeline.result",
    "Gamma": "model.priors",
    "GaussianPSF": "model.psf.gaussian",
    "Gibbs": "inference.gibbs",
    "Interval": "model.priors",
    "MeasuredPSF": "model.psf.measured",
    "Optics": "model.optics",
    "Result": "pipeline.result",
    "SpinningDiskPSF": "model.psf.spinning_disk",
    "WidefieldPSF": "model.psf.widefield",
    "deconvolve": "pipeline.api",
    "load_fit": "files.fit_file",
    "save_fit": "files.fit_file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
