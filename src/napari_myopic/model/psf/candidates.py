"""Which PSF families to try when the user names none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_myopic.model.priors import Interval, is_number
from napari_myopic.model.psf import pupil
from napari_myopic.model.psf.base import Field, PSFModel
from napari_myopic.model.psf.confocal import ConfocalPSF
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.model.psf.spinning_disk import SpinningDiskPSF
from napari_myopic.model.psf.widefield import DEEPEST_SHEET, WidefieldPSF

APERTURE_TOLERANCE = 0.15
"""An objective may fall this far short of its engraved aperture, and never exceeds it."""
MODALITIES = (
    "widefield", "confocal", "spinning-disk", "two-photon", "sted", "sim", "light-sheet",
    "transmitted",
)  # fmt: skip
_FINEST = {"confocal": 0.7, "spinning-disk": 0.7, "two-photon": 0.7, "sim": 0.4, "sted": 0.1}
"""Times the diffraction limit. Multiplying two foci narrows them by up to the root of two, SIM a
little more than halves the width, and STED reaches some 20 nm."""
_SHORTEST_EMISSION, _SHORTEST_TWO_PHOTON = 0.45, 0.7
"""In micrometres, for when the wavelength is unknown."""
_WIDEST = 2.5
"""Times the diffraction limit: the most blur that a working microscope has."""


@dataclass(frozen=True)
class Optics:
    """What is known of the microscope. It bounds the PSF, whose family is still chosen by evidence.

    Wavelengths are in micrometres, and the diameter of a confocal's pinhole in Airy units.
    `modality` is "widefield", "confocal", "spinning-disk", "two-photon", "sted", "sim" (also for
    Airyscan and its like), "light-sheet" or "transmitted". A pinhole alone implies a confocal.
    """

    numerical_aperture: float | None = None
    wavelength: float | None = None
    immersion_index: float | None = None
    excitation_wavelength: float | None = None
    pinhole: float | None = None
    modality: str | None = None

    def __post_init__(self) -> None:
        for name, value in _numbers(self).items():
            if value is not None and not is_number(value):
                raise TypeError(
                    f"Optics takes a plain number for {name}, not {value!r}. For an Interval, "
                    "use WidefieldPSF or ConfocalPSF."
                )
        ConfocalPSF(**_numbers(self))
        if self.modality not in (None, *MODALITIES):
            raise ValueError(
                f"modality is {self.modality!r}. Choose one of {', '.join(MODALITIES)}."
            )


def _numbers(optics: Optics) -> dict[str, Any]:
    return {name: value for name, value in vars(optics).items() if name != "modality"}


def _modality(optics: Optics) -> str | None:
    return optics.modality or (None if optics.pinhole is None else "confocal")


def focal_widths(optics: Optics) -> np.ndarray | None:
    """The lateral and axial FWHM of the objective's focus, for the light that forms the image."""
    if optics.numerical_aperture is None:
        return None
    wavelength = optics.wavelength or _SHORTEST_EMISSION
    if optics.modality == "two-photon":
        wavelength = max(optics.excitation_wavelength or 0, _SHORTEST_TWO_PHOTON)
    lens = np.array(optics.numerical_aperture), np.array(wavelength)
    index = np.array(optics.immersion_index or max(1.0, 1.08 * optics.numerical_aperture))
    return np.array([pupil.lateral_fwhm(*lens), pupil.axial_fwhm(*lens, index)])


def finest_widths(optics: Optics) -> np.ndarray | None:
    """The lateral and axial FWHM that this kind of microscope can reach. A STED's are not set by
    its lens."""
    focus, modality = focal_widths(optics), _modality(optics)
    return None if focus is None or modality == "sted" else _FINEST.get(modality or "", 1) * focus


def _bounded_gaussian(optics: Optics, focus: np.ndarray) -> GaussianPSF:
    modality = _modality(optics)
    least = _FINEST.get(modality or "", 1)
    lateral, axial = (Interval(least * width, _WIDEST * width) for width in focus.tolist())
    return GaussianPSF(lateral, lateral, None, None if modality == "light-sheet" else axial)


def candidates(optics: Optics | None, field: Field) -> list[PSFModel]:
    """The plainest first."""
    optics = optics or Optics()
    known, modality, gaussian = _numbers(optics), _modality(optics), GaussianPSF()
    if field.calibrated and (focus := focal_widths(optics)) is not None:
        aperture = known["numerical_aperture"]
        known["numerical_aperture"] = Interval((1 - APERTURE_TOLERANCE) * aperture, aperture)
        gaussian = _bounded_gaussian(optics, focus)
    widefield = WidefieldPSF(known["numerical_aperture"], optics.wavelength, optics.immersion_index)
    confocal: PSFModel = ConfocalPSF(**known)
    physical: dict[str | None, Sequence[PSFModel]] = {
        "confocal": [confocal],
        "spinning-disk": [confocal, SpinningDiskPSF(**known)][: field.ndim - 1],
        "light-sheet": [replace(widefield, haze_depth=Interval(1, DEEPEST_SHEET))],
        **dict.fromkeys(("two-photon", "sim", "sted"), ()),  # No pupil of ours describes these.
    }
    # Files say "widefield" by default, so that rules nothing out. In one plane, a confocal differs
    # too little from a widefield to be told from it.
    others = [widefield, confocal][: field.ndim - 1]
    return [gaussian, *physical.get(modality, others)]


def missing_optics(psf: PSFModel, optics: Optics | None, field: Field) -> str:
    """Which of the words "aperture wavelength size" the user could still give."""
    known = {
        "aperture": getattr(optics or psf, "numerical_aperture", None),
        "wavelength": getattr(optics or psf, "wavelength", None),
        "size": field.calibrated,
    }
    return " ".join(name for name, value in known.items() if not value)


def with_optics(psf: Any, optics: Optics) -> Any:
    """A physical model with the gaps in it filled from `optics`; any other PSF as it is."""
    if not isinstance(psf, WidefieldPSF):
        return psf
    gaps = {name: value for name, value in vars(optics).items() if getattr(psf, name, 0) is None}
    return replace(psf, **gaps)
