"""Whether an image, and a PSF or a fit that was made elsewhere, go together by what they state."""

from collections.abc import Mapping, Sequence

from napari_myopic.files.acquisition import Acquisition
from napari_myopic.files.channel_names import places_of
from napari_myopic.findings import Finding
from napari_myopic.inference.fit import ImageFit
from napari_myopic.model.optics import Optics

_ALIKE = 1.12
"""Apertures or wavelengths within this factor give nearly one blur. Filters' centres and dyes'
peaks differ by less."""


def about_the_image(image: Acquisition) -> list[Finding]:
    return [Finding("already_restored")] * any(channel.is_restored for channel in image.channels)


def optics_differ(own: Optics | None, theirs: Optics | None) -> dict[str, str]:
    """Both in words, if they clearly do."""
    if own is None or theirs is None:
        return {}
    pairs = [(getattr(own, n), getattr(theirs, n)) for n in ("numerical_aperture", "wavelength")]
    if all(not (a and b) or max(a / b, b / a) <= _ALIKE for a, b in pairs):
        return {}
    return {"own": _in_words(own), "theirs": _in_words(theirs)}


def _in_words(optics: Optics) -> str:
    aperture, wavelength = optics.numerical_aperture, optics.wavelength
    words = aperture and f"NA {aperture:.3g}", wavelength and f"{1000 * wavelength:.0f} nm"
    return ", ".join(word for word in words if word)


def about_the_optics(image: Acquisition, of_the_psfs: Sequence[Optics | None]) -> list[Finding]:
    """There is one PSF for each channel, or one for all."""
    count = len(image.channels)
    if len(of_the_psfs) not in (1, count):
        return []
    return [
        Finding("other_optics", words, number if count > 1 else None)
        for number, own in enumerate(image.optics)
        if (words := optics_differ(own, of_the_psfs[number % len(of_the_psfs)]))
    ]


def paired(fit: ImageFit, image: Acquisition) -> ImageFit:
    """With the channels that have the image's names, in its order. Else they go by their order."""
    order = places_of([channel.name for channel in image.channels], fit.names)
    return fit.picked(order) if order and order != list(range(len(fit.names))) else fit


def about_the_fit(fit: ImageFit, image: Acquisition) -> list[Finding]:
    """Of one whose channels are in the image's order."""
    names = [channel.name for channel in image.channels]
    found = about_the_optics(
        image, [c.chains.psf.optics if c.chains else None for c in fit.first_time]
    )
    if len(fit.names) > 1 and names and all(names) and places_of(names, fit.names) is None:
        words = {"own": ", ".join(names), "theirs": ", ".join(fit.names)}
        found.append(Finding("other_channels", words))
    return found


def with_sizes_completed(
    psf: Acquisition, image_sizes: Mapping[str, float]
) -> tuple[dict[str, float], list[Finding]]:
    """For a PSF that states only some. Pixels are square, and the z step is the image's."""
    sizes = dict(psf.sizes)
    if not (side := sizes.get("X") or sizes.get("Y")):
        return sizes, []
    likely = {"X": side, "Y": side, "Z": image_sizes.get("Z")}
    added = {a: size for a in psf.axes if a not in sizes and (size := likely.get(a))}
    words = {
        "axes": " and ".join(added).lower(),
        "sizes": " and ".join(f"{1000 * size:.4g}" for size in added.values()),
    }
    return sizes | added, [Finding("psf_size_partial", words)] * bool(added)
