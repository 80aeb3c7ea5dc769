"""Tell a kernel, a single bead and a field of beads apart, and turn the last into a kernel."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_myopic.beads import tuning
from napari_myopic.beads.averaging import averaged
from napari_myopic.beads.cleaning import checked, out_of_fft_order, prepare
from napari_myopic.beads.spots import (
    CUT,
    NOTHING,
    REMOVED,
    SATURATED,
    USED,
    BeadField,
    Spot,
    change_across_field,
    fates_of,
)
from napari_myopic.findings import Finding
from napari_myopic.model.frequencies import Spacing, as_volume
from napari_myopic.model.psf.base import Field, measured_widths
from napari_myopic.model.psf.measured import KernelPSF, MeasuredPSF
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.defects import hot_pixels, pixel_noise, roughly_filled

_CLEAN = 2e-5
"""Of the peak: the noise of a computed kernel, once it is rounded to 16 bits."""
_REMEDY = "Give an image of small, separate beads, or let the PSF be estimated."


@dataclass(frozen=True, eq=False)
class Bead:
    centre: np.ndarray
    widths: np.ndarray
    """The FWHM along each axis. Both are in pixels."""
    fate: str
    """One of those in `spots`."""


@dataclass(frozen=True, eq=False)
class Distilled:
    image: np.ndarray
    """One bead: the average, or the image as given if it held no more."""
    beads: tuple[Bead, ...] = ()
    findings: tuple[Finding, ...] = ()


class AveragedPSF(MeasuredPSF):
    """One whose image `distil` has already returned, as it does once for a whole folder."""


def kernel_from_beads(
    psf: MeasuredPSF, grid: Field | None = None, wanted: np.ndarray | None = None
) -> tuple[KernelPSF, Distilled]:
    """The whole way from beads, as (z, y, x) or (y, x), to a kernel on the `grid` or else on their
    own pixels. What is `Distilled` holds the findings of every step."""
    sizes, diameter, zoom = psf.spacing, None, np.ones(psf.image.ndim)
    if psf.bead_diameter is not None:
        if sizes is None:
            raise ValueError(
                "The beads' diameter cannot be used while the pixel size is unknown. Give that too."
            )
        diameter = psf.bead_diameter / np.array(sizes)
    is_averaged = isinstance(psf, AveragedPSF)
    found = Distilled(psf.image) if is_averaged else distil(psf.image, sizes, wanted)
    if sizes and grid and grid.calibrated:
        zoom = np.divide(sizes, grid.spacing)
    kernel, notes = prepare(found.image, zoom, grid.shape if grid else None, diameter)
    return kernel, replace(found, findings=(*found.findings, *notes))


def distil(
    image: np.ndarray, spacing: Spacing | None = None, wanted: np.ndarray | None = None
) -> Distilled:
    """`image` is (y, x) or (z, y, x). `wanted` holds the (y, x) of the beads to use, if the user
    has chosen them. Raises ValueError if there is no bead."""
    given = checked(image, np.float32)
    if max(given.shape[-2:]) < tuning.SMALLEST_FIELD or min(given.shape[-2:]) < 3:
        return Distilled(image)
    natural = as_volume(out_of_fft_order(given)[0])
    noise = pixel_noise(natural)
    checkpoint("Finding beads")
    hot = hot_pixels(natural, noise)
    volume = natural if hot is None else roughly_filled(natural, hot)
    field = BeadField(volume)
    spots = field.spots()
    fates = fates_of(spots, volume.shape) if spots else []
    if wanted is not None:
        spots, fates = _as_chosen(field, spots, fates, wanted)
    used = [spot for spot, fate in zip(spots, fates, strict=True) if fate == USED]
    if len(used) < 2 and wanted is None:
        if _is_kernel(natural):
            return Distilled(image, _beads(spots[:1], [USED], image.ndim))
        if len(spots) == 1:
            return _single(image, spots[0], spacing)
    whole = sum(fate not in (CUT, SATURATED) for fate in fates)
    if not used or (wanted is None and len(used) < tuning.LEAST_USED * whole):
        raise ValueError(_refusal(fates))
    _check_size(np.median([spot.widths for spot in used], axis=0), spacing)
    others = [spot for spot, fate in zip(spots, fates, strict=True) if fate != USED]
    kernel = averaged(volume, noise, used, others)
    # A Gaussian's widths tell the beads apart well, but are not quite a PSF's.
    correction = measured_widths(kernel) / np.mean([spot.widths for spot in used], axis=0)
    beads = _beads(spots, fates, image.ndim, correction)
    return Distilled(kernel if image.ndim == 3 else kernel[0], beads, _findings(used, fates))


def _is_kernel(volume: np.ndarray) -> bool:
    """Whether it was computed or cleaned, and so may have any shape: it is its own mirror image, or
    else its light gathers in the middle, and it has no noise or a sum of 1."""
    plane = np.maximum(volume[volume.max(axis=(1, 2)).argmax()], 0)
    if np.ptp(plane) == 0 or abs(plane - np.flip(plane)).max() < 0.01 * np.ptp(plane):
        return volume.max() <= 1 or np.ptp(plane) > 0
    middle = tuple(slice(side // 4, side - side // 4) for side in plane.shape)
    # The median sixth difference is 20 times any noise, and next to nothing for a smooth shape.
    is_clean = np.median(abs(np.diff(plane, 6))) < 20 * _CLEAN * plane.max()
    is_gathered = plane[middle].sum() > plane.sum() / 2
    return bool(is_gathered and (is_clean or abs(volume.sum() - 1) < 1e-3))


def _single(image: np.ndarray, spot: Spot, spacing: Spacing | None) -> Distilled:
    widest = np.maximum(np.divide(image.shape[-2:], 3), tuning.WIDEST_IN_PIXELS)
    fills_frame = (spot.widths[1:] > widest).any()
    if fills_frame or (spot.misfit > tuning.LARGEST_MISFIT and not spot.is_saturated):
        raise ValueError(
            f"The PSF's image holds one object, which is no bead by its size or shape. {_REMEDY}"
        )
    _check_size(spot.widths, spacing)
    flaws = (Finding("bead_saturated"),) if spot.is_saturated else ()
    return Distilled(image, _beads([spot], [USED], image.ndim), flaws)


def _as_chosen(
    field: BeadField, spots: list[Spot], fates: list[str], wanted: np.ndarray
) -> tuple[list[Spot], list[str]]:
    """The user overrules every reason but those that leave no whole bead to average."""
    spots, chosen = list(spots), set()
    for place in np.clip(np.round(wanted), 0, np.subtract(field.volume.shape[1:], 1)).astype(int):
        distances = [np.linalg.norm((s.centre[1:] - place) / field.widths[1:]) for s in spots]
        if min(distances, default=np.inf) < tuning.APART / 2:
            chosen.add(int(np.argmin(distances)))
        else:  # Too faint to have been found, or nothing at all: its shape must tell.
            spots.append(field.spot_at(field.peak_at(place)))
    added = fates_of(spots, field.volume.shape)[len(fates) :] if spots else []
    fates = [REMOVED if fate == USED else fate for fate in fates]
    for number in chosen:
        fates[number] = fates[number] if fates[number] in (CUT, SATURATED) else USED
    return spots, fates + [USED if fate == USED else NOTHING for fate in added]


def _beads(
    spots: Sequence[Spot], fates: Sequence[str], ndim: int, correction: np.ndarray | int = 1
) -> tuple[Bead, ...]:
    pairs = zip(spots, fates, strict=False)
    return tuple(Bead(s.centre[-ndim:], (correction * s.widths)[-ndim:], fate) for s, fate in pairs)


def _counted(fates: Sequence[str]) -> str:
    return ", ".join(f"{n} {fate}" for fate, n in Counter(fates).most_common() if fate != USED)


def _refusal(fates: Sequence[str]) -> str:
    if not fates:
        return f"The PSF's image shows no bead: no spot stands out from the rest. {_REMEDY}"
    return (
        f"The PSF's image is not one of separate beads: of its {len(fates)} bright spots, "
        f"{fates.count(USED)} could be one (the rest: {_counted(fates)}). {_REMEDY}"
    )


def _check_size(widths: np.ndarray, spacing: Spacing | None) -> None:
    pixels = widths[1:].min()
    size = pixels * spacing[-1] if spacing else 0
    if size > tuning.LARGEST_BEAD[0] and pixels > tuning.LARGEST_BEAD[1]:
        raise ValueError(
            f"The spots in the PSF's image are {size:.1f} µm wide: no beads. {_REMEDY}"
        )


def _findings(used: Sequence[Spot], fates: Sequence[str]) -> tuple[Finding, ...]:
    counts = {"count": len(used), "found": len(fates), "names": _counted(fates) or "none"}
    change = change_across_field(used)
    uneven = [Finding("psf_uneven", {"share": change})] if change > tuning.UNEVEN else []
    return Finding("beads_averaged", counts), *uneven
