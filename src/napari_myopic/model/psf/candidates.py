"""Which PSF families to try when the user names none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.model.optics import FINEST, Optics, focal_widths, kind_of, numbers_of
from napari_myopic.model.priors import Interval
from napari_myopic.model.psf.base import Field, PSFModel, arguments_of
from napari_myopic.model.psf.confocal import ConfocalPSF
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.model.psf.spinning_disk import SpinningDiskPSF
from napari_myopic.model.psf.widefield import DEEPEST_SHEET, WidefieldPSF

APERTURE_TOLERANCE = 0.02
"""An objective may fall this far short of its engraved aperture, and never exceeds it."""
WIDEST = 2.5
"""Times the diffraction limit: the most blur that a working microscope has."""


def _bounded_gaussian(optics: Optics, focus: np.ndarray) -> GaussianPSF:
    modality = kind_of(optics)
    least = FINEST.get(modality or "", 1)
    lateral, axial = (Interval(least * width, WIDEST * width) for width in focus.tolist())
    return GaussianPSF(lateral, lateral, None, None if modality == "light-sheet" else axial)


def candidates(optics: Optics | None, field: Field) -> list[PSFModel]:
    """The plainest first."""
    optics = optics or Optics()
    known, modality, gaussian = numbers_of(optics), kind_of(optics), GaussianPSF()
    if field.calibrated and (focus := focal_widths(optics)) is not None:
        aperture = known["numerical_aperture"]
        known["numerical_aperture"] = Interval((1 - APERTURE_TOLERANCE) * aperture, aperture)
        gaussian = _bounded_gaussian(optics, focus)
    lens = known["numerical_aperture"], optics.wavelength, optics.immersion_index
    widefield = WidefieldPSF(*lens, sample_index=optics.sample_index)
    confocal: PSFModel = ConfocalPSF(**known)
    is_stack = field.ndim == 3
    physical: dict[str | None, Sequence[PSFModel]] = {
        "confocal": [confocal],
        "spinning-disk": [confocal, SpinningDiskPSF(**known)] if is_stack else [confocal],
        "light-sheet": [replace(widefield, haze_depth=Interval(1, DEEPEST_SHEET))],
        **dict.fromkeys(("two-photon", "sim", "sted"), ()),  # No pupil of ours describes these.
    }
    if modality == "widefield":
        return [widefield]
    # In one plane, a confocal differs too little from a widefield to be told from it.
    others = [widefield, confocal] if is_stack else [widefield]
    pupils = list(physical.get(modality, others))
    # Known optics fix a pupil's width, which a Gaussian would only get around.
    return pupils if pupils and gaussian != GaussianPSF() else [gaussian, *pupils]


def with_optics(psf: Any, optics: Optics) -> Any:
    """A model with the gaps in it filled from `optics`; a measured PSF, or None, as it is."""
    if not isinstance(psf, PSFModel):
        return psf
    given = arguments_of(psf)
    return replace(psf, **{n: v for n, v in numbers_of(optics).items() if given.get(n, 0) is None})


def without_optics(psf: PSFModel) -> PSFModel:
    """With the aperture and the wavelengths, which bound its width, left free."""
    names = arguments_of(psf).keys() & {"numerical_aperture", "wavelength", "excitation_wavelength"}
    return replace(psf, **dict.fromkeys(names))
