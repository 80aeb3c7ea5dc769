"""Whether an image, and a PSF or a fit that was made elsewhere, go together by what they state:
their optics, and the names of their channels.
"""

from collections.abc import Sequence
from itertools import takewhile

from napari_myopic.files.image_file import Acquisition
from napari_myopic.findings import Finding
from napari_myopic.inference.fit import ImageFit
from napari_myopic.model.optics import Optics

_ALIKE = 1.12
"""Apertures or wavelengths within this factor give nearly one blur. Filters' centres and dyes'
peaks differ by less."""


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
    of_the_psfs = [c.chains.psf.nominal_optics if c.chains else None for c in fit.first_time]
    found = about_the_optics(image, of_the_psfs)
    if len(fit.names) > 1 and names and all(names) and places_of(names, fit.names) is None:
        words = {"own": ", ".join(names), "theirs": ", ".join(fit.names)}
        found.append(Finding("other_channels", words))
    return found


def _shared(words: Sequence[Sequence[str]]) -> int:
    return sum(1 for _ in takewhile(lambda each: len(set(each)) == 1, zip(*words, strict=False)))


def common_start(names: Sequence[str]) -> str:
    words = [name.split(" ") for name in names]
    return " ".join(words[0][: _shared(words)])


def _own_words(names: Sequence[str]) -> list[str]:
    words = [name.casefold().split(" ") for name in names]
    start, end = _shared(words), _shared([each[::-1] for each in words])
    return [" ".join(each[start : len(each) - end]) for each in words]


def places_of(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where the `wanted` channels are among `names`, if each is there once. Words that all of one
    image's channels share, such as its file's name, do not count."""
    plain = [[name.casefold() for name in each] for each in (wanted, names)]
    for want, have in (plain, map(_own_words, (wanted, names))):
        if len(set(want)) == len(want) and all(name and have.count(name) == 1 for name in want):
            return [have.index(name) for name in want]
    return None


def order_like(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The places in `names` of the `wanted` channels. Unless they match, the order stays."""
    order = places_of(wanted, names) if len(names) == len(wanted) else None
    return order or list(range(len(names)))
