"""A widefield microscope: the Airy pattern in 2-D, a scalar pupil with its missing cone in 3-D."""

from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Spacing
from napari_myopic.model.priors import (
    Given,
    Interval,
    LogUniform,
    Priors,
    Values,
    check_given,
    column,
    prior_or,
    span,
)
from napari_myopic.model.psf import pupil
from napari_myopic.model.psf.base import Field, PSFModel, excess_over, gaussian_transfer
from napari_myopic.model.psf.lattice import Lattice

TYPICAL_SINE = 0.8
"""NA over the immersion index when the optics are unknown; the PSF's shape barely feels it."""
DEEPEST_HAZE = 12.0
"""In axial FWHMs: the envelope must die out within the pupil's defocus grid."""
DEEPEST_SHEET = 3.0
"""In axial FWHMs. Sectioning microscopes are fitted a haze of under 2, and widefield ones over 4.
No stack shows how far that really goes, but physics does: every plane holds the same light."""
HAZE_RADIUS, LEAST_HAZE_PIXELS = 24, 60
"""In lateral FWHMs, and in pixels. Haze from further out is folded back in, so that no plane loses
any."""
MOST_ABERRATION = 0.12
_PUPIL = pupil.Pupil(depth=54, step=1.5, radius=130, band=2)
_DEEP_PUPIL = pupil.Pupil(depth=270, step=1.5, radius=1100, band=2, resolution=256)
SINE_STEP, ABERRATION_STEP = 0.02, 0.005
_PLANES = Lattice(
    lambda *shape: _PUPIL.planes(_PUPIL.intensity(*shape)), (SINE_STEP, ABERRATION_STEP)
)


@dataclass(frozen=True)
class WidefieldPSF(PSFModel):
    """A diffraction-limited blur. Each parameter is a number, an `Interval`, or left free.

    Without optics or without `spacing`, the diffraction widths themselves are fitted.

    Parameters
    ----------
    numerical_aperture, immersion_index
        Of the objective, and of the medium that it dips into.
    wavelength
        Of the emission, in micrometres.
    spherical_aberration
        In waves rms, for a z-stack. Left free, both signs are averaged unless the image shows one.
    blur, blur_z
        FWHM of a Gaussian for what the model lacks, in the unit of `spacing` (or pixels).
    haze_depth
        How far out-of-focus light carries: the FWHM of a flat-topped envelope along z, in axial
        diffraction widths, from 1 (a light sheet) to 12. Left free and found to be over 3, the
        haze is taken to have no end.
    """

    numerical_aperture: Given = None
    wavelength: Given = None
    immersion_index: Given = None
    spherical_aberration: Given = None
    blur: Given = None
    blur_z: Given = None
    haze_depth: Given = None

    family = "widefield"

    def __post_init__(self) -> None:
        check_optics(self.numerical_aperture, self.wavelength, self.immersion_index)
        check_given("spherical_aberration", self.spherical_aberration, -0.5, 0.5, " (waves rms)")
        check_given("blur", self.blur, 0, 1e9)
        check_given("blur_z", self.blur_z, 0, 1e9)
        check_given("haze_depth", self.haze_depth, 1, DEEPEST_HAZE, " (axial widths)")

    @property
    def _has_optics(self) -> bool:
        return self.numerical_aperture is not None or self.wavelength is not None

    def _priors(self, field: Field) -> Priors:
        priors = self._diffraction_priors(field)
        # Left free, the extra blur is sampled as a multiple of the diffraction width.
        if self.blur is None:
            priors["relative_blur"] = Interval(0, 1.2 if "wavelength" in priors else 2)
        else:
            priors["blur"] = prior_or(self.blur, 0.0)
        if field.ndim == 3:
            if self.blur_z is None:
                priors["relative_blur_z"] = Interval(0, 1.5)
            else:
                priors["blur_z"] = prior_or(self.blur_z, 0.0)
            priors["spherical_aberration"] = prior_or(
                self.spherical_aberration, Interval(0, MOST_ABERRATION)
            )
        return priors | self._own_priors(field)

    def _diffraction_priors(self, field: Field) -> Priors:
        if not (field.calibrated and self._has_optics):
            priors: Priors = {"size": field.lateral_widths()}
            return priors | ({"size_z": field.axial_widths()} if field.ndim == 3 else {})
        index = 1.56 if self.immersion_index is None else span(self.immersion_index)[0]
        aperture = prior_or(self.numerical_aperture, LogUniform(0.1, 0.97 * index))
        priors = {
            "numerical_aperture": aperture,
            "wavelength": prior_or(self.wavelength, Interval(0.4, 0.75)),
        }
        if field.ndim == 3:
            least = 1.0 if self.numerical_aperture is None else span(self.numerical_aperture)[1]
            unknown = Interval(max(1.0, 1.02 * least), max(1.56, 1.05 * least))
            priors["immersion_index"] = prior_or(self.immersion_index, unknown)
        return priors

    def _own_priors(self, field: Field) -> Priors:
        if field.ndim == 2:
            return {}
        return {"haze_depth": prior_or(self.haze_depth, LogUniform(1, DEEPEST_HAZE))}

    def _named(self, sampled: Values) -> Values:
        named = dict(sampled)
        if "numerical_aperture" in named:
            optics = named["numerical_aperture"], named["wavelength"]
            named["diffraction_fwhm"] = pupil.lateral_fwhm(*optics)
            if "immersion_index" in named:
                index = np.maximum(named["immersion_index"], optics[0])
                named["diffraction_fwhm_z"] = pupil.axial_fwhm(*optics, index)
        for axis in ("", "_z"):
            if f"size{axis}" in named:
                # The whole width is sampled, since the data fix it far better than its two parts.
                relative = named.get(f"relative_blur{axis}", 0)
                named[f"diffraction_fwhm{axis}"] = named.pop(f"size{axis}") / np.hypot(1, relative)
            if f"relative_blur{axis}" in named:
                relative = named.pop(f"relative_blur{axis}")
                named[f"blur{axis}"] = relative * named[f"diffraction_fwhm{axis}"]
        return named

    def _equivalents(self, values: Values) -> Values:
        if self.spherical_aberration is not None or "spherical_aberration" not in values:
            return values
        both = {name: np.repeat(draws, 2) for name, draws in values.items()}
        both["spherical_aberration"][1::2] *= -1
        return both

    def _settled(self, draws: Values, choice: int) -> tuple[PSFModel, Values]:
        sign = (1, -1)[choice]
        settled = replace(self, spherical_aberration=Interval(*sorted((0, sign * MOST_ABERRATION))))
        return settled, draws | {"spherical_aberration": sign * draws["spherical_aberration"]}

    def _transfer(self, values: Values, at: Frequencies) -> np.ndarray:
        """Pixels that are too coarse fold the frequencies beyond their band back into it."""
        lateral = self._is_aliased(values, "", max(at.spacing[-2:]))
        axial = at.ndim == 3 and self._is_aliased(values, "_z", at.spacing[0])
        if not (lateral or axial):
            return self._continuous(values, at)
        each = self._continuous(values, at.with_aliases(axial, lateral))
        total = each.reshape(len(each), 1 + axial, -1, 1 + 3 * lateral, len(at.y) + 1).sum(
            axis=(1, 3)
        )
        return total[:, : len(at.z), :-1] / total[:, -1:, -1:].real

    def _is_aliased(self, values: Values, axis: str, pixel: float) -> bool:
        # The band ends near one cycle per diffraction width, unless the extra blur ends it first.
        is_narrow = values[f"diffraction_fwhm{axis}"] < 1.9 * pixel
        return bool(np.any(is_narrow & (values[f"blur{axis}"] < 2 * pixel)))

    def _continuous(self, values: Values, at: Frequencies) -> np.ndarray:
        extra = gaussian_transfer(column(values["blur"]), at.radius)
        if at.ndim == 3:
            axial = gaussian_transfer(column(values["blur_z"]), at.axial)
            extra = extra * axial
        return self._diffraction(values, at) * extra

    def _diffraction(self, values: Values, at: Frequencies) -> np.ndarray:
        width = values["diffraction_fwhm"]
        if at.ndim == 2:
            return pupil.airy_transfer(2 * np.pi / pupil.AIRY_FWHM * column(width) * at.radius)
        optics, planes = unsectioned(values, values["haze_depth"])
        return optics.transfer(planes, width, values["diffraction_fwhm_z"], at)

    def _has_endless_haze(self, values: Values) -> bool:
        return self.haze_depth is None and bool(values["haze_depth"].mean() > DEEPEST_SHEET)

    def _kernel_with_haze(self, values: Values, field: Field) -> np.ndarray | None:
        if field.ndim == 2 or not self._has_endless_haze(values):
            return None
        deepest = _DEEP_PUPIL.depth / pupil.AXIAL_FWHM * values["diffraction_fwhm_z"]
        planes = np.minimum(np.floor(deepest / field.spacing[0]), field.shape[0]).clip(3) - 1
        values = values | {"haze_end": (planes + 0.5) * field.spacing[0]}
        return self._kernel(values, field.spacing, tuple(2 * side - 1 for side in field.shape))

    def _excess_widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        names = ("blur_z", "blur", "blur")[-len(spacing) :]
        return np.stack([excess_over(getattr(self, n), values[n]) for n in names], 1) / spacing

    def _widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        widths = [np.hypot(values["diffraction_fwhm"], 1.1 * values["blur"])] * 2
        if len(spacing) == 3:
            core = values["diffraction_fwhm_z"] / np.hypot(
                1, 0.7 / values.get("haze_depth", 1.0) ** 2
            )
            widths.insert(0, np.hypot(core, values["blur_z"]))
        return np.stack(widths, 1) / spacing

    def _reach(self, values: Values, spacing: Spacing) -> np.ndarray:
        if "haze_end" in values:
            radius = HAZE_RADIUS * values["diffraction_fwhm"] + 2 * values["blur"]
            radius = np.maximum(radius, LEAST_HAZE_PIXELS * spacing[-1])
            return np.stack([values["haze_end"] - 0.6 * spacing[0], radius, radius], 1) / spacing
        haze = values.get("haze_depth", 1.0)
        reach = [np.maximum(6, 2.5 * haze) * values["diffraction_fwhm"] + 2 * values["blur"]] * 2
        if len(spacing) == 3:
            reach.insert(0, np.hypot(np.maximum(0.8 * haze, 1.5) * values["diffraction_fwhm_z"],
                                     2 * values["blur_z"]))  # fmt: skip
        return np.stack(reach, 1) / spacing


def unsectioned(values: Values, haze_depth: np.ndarray) -> tuple[pupil.Pupil, np.ndarray]:
    """The planes of a widefield blur: undimmed up to "haze_end" from the focus if `values` hold
    that, and otherwise fading within `haze_depth`."""
    shapes = aperture_sine(values), values["spherical_aberration"]
    if "haze_end" not in values:
        fading = np.square(np.square(2 * _PUPIL.defocus / column(haze_depth * pupil.AXIAL_FWHM)))
        return _PUPIL, _PLANES(*shapes) * np.exp2(-np.minimum(fading, 60))
    deep = _DEEP_PUPIL
    planes = np.stack([deep.planes(deep.intensity(*shape)) for shape in zip(*shapes, strict=True)])
    end = column(values["haze_end"] / values["diffraction_fwhm_z"]) * pupil.AXIAL_FWHM
    return deep, planes * np.clip((end - abs(deep.defocus)) / deep.step + 0.5, 0, 1)


def aperture_sine(values: Values) -> np.ndarray:
    if "immersion_index" not in values:
        return np.full(len(values["diffraction_fwhm"]), TYPICAL_SINE)
    return np.minimum(values["numerical_aperture"] / values["immersion_index"], 0.999)


def check_wavelength(name: str, wavelength: Given) -> None:
    check_given(name, wavelength, 0.1, 5, " (micrometres: 520 nm is 0.52)")


def check_optics(aperture: Given, wavelength: Given, index: Given) -> None:
    check_given("numerical_aperture", aperture, 0.01, 1.8)
    check_wavelength("wavelength", wavelength)
    check_given("immersion_index", index, 1, 2, " (air 1.0, water 1.33, oil 1.52)")
    if aperture is not None and index is not None and span(aperture)[0] >= span(index)[1]:
        raise ValueError(
            f"The numerical aperture ({aperture}) must be below the immersion index ({index}). "
            "Check both: air is 1.0, water 1.33 and oil 1.52."
        )
