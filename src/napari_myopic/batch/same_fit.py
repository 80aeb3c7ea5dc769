"""One fit for a folder: pool it, keep it for a resumed run, and tell which images belong."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_myopic.batch.outputs import OutputFolder
from napari_myopic.batch.settings import RecordedSettings
from napari_myopic.choices.suitability import optics_differ, paired, places_of
from napari_myopic.files import atomic
from napari_myopic.files.fit_file import fit_in, read_record, record_text
from napari_myopic.files.image_file import ImageFile
from napari_myopic.inference.choice import Model
from napari_myopic.inference.fit import ImageFit
from napari_myopic.inference.mode import find_mode, log_width_variance
from napari_myopic.inference.tuning import LEAST_NOISE
from napari_myopic.layout import Layout, spacing_by_axis
from napari_myopic.model.optics import Optics
from napari_myopic.model.psf.base import family_of
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.options import Options
from napari_myopic.pipeline.fitting import fit_all
from napari_myopic.pipeline.job import Job, in_nm, plan, with_planes_settled
from napari_myopic.runtime.progress import checkpoint, share
from napari_myopic.survey.sample import most_structured_part
from napari_myopic.survey.surveyor import Survey


@dataclass(frozen=True)
class Setup:
    """What images must have in common, by their files' word, to share a fit."""

    is_stack: bool
    spacing: tuple[float, ...]
    """Empty if it is not known."""
    names: tuple[str, ...]
    lenses: tuple[tuple[float | None, float | None], ...]
    """Each channel's aperture and wavelength."""

    @classmethod
    def of(cls, image: ImageFile, options: Options) -> "Setup":
        layout = Layout.of(image.data.shape, image.axes)
        sizes = spacing_by_axis(options.spacing, layout.spatial)
        optics = [own or Optics() for own in image.optics]
        spacing = tuple(sizes[axis] for axis in layout.blurred if sizes)
        lenses = tuple((own.numerical_aperture, own.wavelength) for own in optics)
        return cls(layout.size("Z") > 1, spacing, tuple(c.name for c in image.channels), lenses)

    def order_in(self, usual: "Setup") -> list[int] | None:
        """The places of its channels among the `usual` ones."""
        if len(self.names) != len(usual.names):
            return None
        is_named = len(self.names) > 1 and all(self.names) and all(usual.names)
        if is_named and self.names != usual.names:
            return places_of(self.names, usual.names)
        return list(range(len(self.names)))

    def unlike(self, usual: "Setup") -> str:
        """Why it cannot share the `usual` fit, or nothing."""
        if self.is_stack != usual.is_stack:
            return f"it is {'a stack' if self.is_stack else '2-D'}, and they are not"
        if (order := self.order_in(usual)) is None:
            return "it has other channels"
        are_known = self.spacing and usual.spacing
        if are_known and not np.allclose(self.spacing, usual.spacing, rtol=0.005):
            return f"its pixels are {in_nm(self.spacing)}, and theirs {in_nm(usual.spacing)}"
        for lens, place in zip(self.lenses, order, strict=True):
            if words := optics_differ(Optics(*lens), Optics(*usual.lenses[place])):
                return "its optics are {own}, and theirs {theirs}".format(**words)
        return ""


UNUSABLE = (ValueError, TypeError, OSError)
"""What a bad input raises. It is left out of the pool, and reported when its turn comes."""
MOST_IMAGES = {2: 16, 3: 8}
"""By dimension. More would cost memory, and add little."""
_TILE = {2: (512, 512), 3: (104, 160, 160)}
_OTHER_BLUR = 1.35
"""Under one blur, the fitted widths of different scenes seldom differ by this factor."""
Width = tuple[float, float]
"""The log of a blur's lateral width in pixels, and its std. NaN where there is no signal."""


@dataclass(frozen=True, eq=False)
class Pool:
    fit: ImageFit
    setup: Setup
    widths: list[float | None]
    """See `usual_widths`."""

    def options_for(self, image: ImageFile, options: Options) -> tuple[Options, str]:
        """With the pooled fit; or as they are, and why the image does not belong."""
        setup = Setup.of(image, options)
        if reason := setup.unlike(self.setup):
            return options, reason
        is_2d = self.fit.channels[0].grid.ndim == 2
        job = plan(image.data, replace(options, planewise=is_2d))
        usual = [self.widths[place] for place in setup.order_in(self.setup) or ()]
        if reason := other_blur(rough_widths(job), usual):
            return options, reason
        return replace(options, fit=paired(self.fit, image), psf=None, optics=None), ""


class _Member(NamedTuple):
    """With its channels in the pool's order."""

    job: Job
    widths: list[Width]
    tiles: list[np.ndarray]


def pool_for(images: Iterable[tuple[ImageFile, Options]], output: OutputFolder) -> Pool | None:
    """The one that an earlier run left in the output folder, or else a new one. None if no input
    can be used."""
    path, settings = output.folder / "fit" / "same_fit.json", output.settings
    if path.exists() and not output.overwrite:
        return _saved_pool(path, settings)
    if (pool := new_pool(list(images))) is not None:
        about = {"settings": settings.values, "setup": asdict(pool.setup), "widths": pool.widths}
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_text(path, record_text(pool.fit, pool.fit.findings, about))
    return pool


def _saved_pool(path: Path, settings: RecordedSettings) -> Pool:
    record = read_record(path)
    if not settings.were_used(record.get("settings", {}), path.stat().st_mtime_ns):
        raise ValueError(
            f"{path} was pooled with other settings. Choose another output folder, or give "
            "--overwrite on the command line."
        )
    setup = record["setup"] | {"names": tuple(record["setup"]["names"])}
    return Pool(fit_in(record, path), Setup(**setup), record["widths"])


def new_pool(images: list[tuple[ImageFile, Options]]) -> Pool | None:
    """On images that are spread evenly over those with the commonest setup."""
    if not (setups := [Setup.of(*each) for each in images]):
        return None
    counts = Counter(setups)
    usual = max(counts, key=lambda one: sum(n for s, n in counts.items() if not s.unlike(one)))
    alike = [n for n, setup in enumerate(setups) if not setup.unlike(usual)]
    most = min(MOST_IMAGES[2 + usual.is_stack], len(alike))
    members: list[_Member] = []
    for place in np.linspace(0, len(alike) - 1, most).astype(int):
        image, options = images[alike[place]]
        if members:  # The first decides for all whether stacks are restored plane by plane.
            options = replace(options, planewise=members[0].job.layout.planewise)
        with suppress(*UNUSABLE):
            order = np.argsort(setups[alike[place]].order_in(usual) or []).tolist()
            members.append(_member(image, options, order))
    if not members:
        return None
    widths = usual_widths([member.widths for member in members])
    kept = [m for m in members if not other_blur(m.widths, widths)] or members
    with share(0.5, 1, ", on all the images"):
        fit = pooled_fit(kept[0].job, [member.tiles for member in kept])
    return Pool(fit.named(usual.names), usual, widths)


def _member(image: ImageFile, options: Options, order: list[int]) -> _Member:
    job = with_planes_settled(plan(image.data, options), image.data)
    widths, tiles = rough_widths(job), best_tiles(job)
    job = replace(job, models=[job.models[c] for c in order])
    return _Member(job, [widths[c] for c in order], [tiles[c] for c in order])


def rough_widths(job: Job) -> list[Width]:
    """For each channel, by a Gaussian, so that every image is measured alike."""
    widths = []
    for frames, model in zip(job.groups, job.models, strict=True):
        survey = job.surveyor.survey(frames)
        checkpoint("Comparing the images' blur")
        widths.append(_rough_width(survey, model))
    return widths


def _rough_width(survey: Survey, model: Model) -> Width:
    if (sample := survey.sample()) is None:
        return math.nan, math.nan
    data, psf = sample.periodogram(model.grid.spacing, 1)[0], family_of(GaussianPSF(), model.grid)
    mode = find_mode(model.posterior(data, psf, (sample.unit * LEAST_NOISE) ** 2))
    if not mode.has_signal:
        return math.nan, math.nan
    variance = log_width_variance(mode)[-2:].mean()
    return float(np.log(mode.widths[-2:]).mean()), float(variance**0.5)


def usual_widths(each: Sequence[Sequence[Width]]) -> list[float | None]:
    """For each channel, the median over the images. Of two it is the narrower, since a soft
    specimen can widen a blur, but none can narrow it."""
    channels = ([log for log, _ in own if not math.isnan(log)] for own in zip(*each, strict=True))
    return [sorted(logs)[(len(logs) - 1) // 2] if logs else None for logs in channels]


def other_blur(widths: Sequence[Width], usual: Sequence[float | None]) -> str:
    """Why an image does not belong, if its blur is clearly not the usual one."""
    for (log, std), expected in zip(widths, usual, strict=True):
        if expected is not None and abs(log - expected) > math.log(_OTHER_BLUR) + 2 * std:
            return f"its blur is {math.exp(log - expected):.1f} times as wide as theirs"
    return ""


def best_tiles(job: Job) -> list[np.ndarray]:
    """One for each channel."""
    tiles = []
    for frames in job.groups:
        tile = job.surveyor.survey(frames).images[0]
        tiles.append(tile[most_structured_part(tile, _TILE[tile.ndim])].copy())
    job.surveyor.release_tiles()
    return tiles


def pooled_fit(job: Job, tiles: Sequence[Sequence[np.ndarray]]) -> ImageFit:
    """`job` is that of the first image, and `tiles` are each image's `best_tiles`."""
    shape = tuple(np.min([own[0].shape for own in tiles], axis=0).tolist())
    surveys = []
    for channel in zip(*tiles, strict=True):
        # Stacks stay in register along z, since their PSF may change with depth.
        stacks = (tile[: shape[0]] if tile.ndim == 3 else tile for tile in channel)
        cut = [np.ascontiguousarray(tile[most_structured_part(tile, shape)]) for tile in stacks]
        surveys.append(Survey(sorted(cut, key=_contrast, reverse=True), is_periodic=False))
    fit = fit_all(job, surveys)
    return replace(fit, pooled=len(tiles))


def _contrast(tile: np.ndarray) -> float:
    return float(np.nan_to_num(tile, posinf=0, neginf=0).std())
