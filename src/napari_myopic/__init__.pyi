from .files.fit_file import load_fit as load_fit
from .files.fit_file import save_fit as save_fit
from .inference.gibbs import Gibbs as Gibbs
from .model.optics import Optics as Optics
from .model.priors import Gamma as Gamma
from .model.priors import Interval as Interval
from .model.psf.confocal import ConfocalPSF as ConfocalPSF
from .model.psf.gaussian import GaussianPSF as GaussianPSF
from .model.psf.measured import MeasuredPSF as MeasuredPSF
from .model.psf.spinning_disk import SpinningDiskPSF as SpinningDiskPSF
from .model.psf.widefield import WidefieldPSF as WidefieldPSF
from .pipeline.api import deconvolve as deconvolve
from .pipeline.result import Fit as Fit
from .pipeline.result import Result as Result

__all__: list[str]
__version__: str
