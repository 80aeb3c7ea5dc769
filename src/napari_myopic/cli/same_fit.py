"""--same-fit: pool one fit over the inputs, keep it for a resumed run, and tell which belong."""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_myopic.cli.choices import chosen_series, described, options_for
from napari_myopic.cli.imaging_setup import Setup
from napari_myopic.files import atomic
from napari_myopic.files.fit_file import fit_in, read_record, record_text
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.inputs import Input
from napari_myopic.files.settings import Settings
from napari_myopic.files.suitability import paired
from napari_myopic.inference.fit import ImageFit
from napari_myopic.options import Options
from napari_myopic.pipeline import pooling
from napari_myopic.pipeline.job import Job, plan, with_planes_settled
from napari_myopic.runtime.progress import share

_UNUSABLE = (ValueError, TypeError, OSError)
"""Such an input is left out here, and reported when its turn comes."""


@dataclass(frozen=True, eq=False)
class Pool:
    fit: ImageFit
    setup: Setup
    widths: list[float | None]
    """See `pooling.usual_widths`."""

    def options_for(self, image: ImageFile, options: Options) -> tuple[Options, str]:
        """With the pooled fit; or as they are, and why the image does not belong."""
        setup = Setup.of(image, options)
        if reason := setup.unlike(self.setup):
            return options, reason
        is_2d = self.fit.channels[0].grid.ndim == 2
        job = plan(image.data, replace(options, planewise=is_2d))
        usual = [self.widths[place] for place in setup.order_in(self.setup) or ()]
        if reason := pooling.other_blur(pooling.rough_widths(job), usual):
            return options, reason
        return replace(options, fit=paired(self.fit, image), psf=None, optics=None), ""


class _Member(NamedTuple):
    """With its channels in the pool's order."""

    job: Job
    widths: list[pooling.Width]
    tiles: list[np.ndarray]


def pool_for(
    inputs: Sequence[Input], flags: argparse.Namespace, options: Options, settings: Settings
) -> Pool | None:
    """The one that an earlier run left in the output folder, or else a new one. None if no input
    can be used."""
    path = flags.output / "fit" / "same_fit.json"
    if path.exists() and not flags.overwrite:
        return _saved_pool(path, settings)
    pool = _new_pool(list(_usable(inputs, flags, options)))
    if pool is not None:
        about = {
            "settings": dict(settings.values),
            "setup": asdict(pool.setup),
            "widths": pool.widths,
        }
        path.parent.mkdir(exist_ok=True)
        atomic.write_text(path, record_text(pool.fit, pool.fit.findings, about))
    return pool


def _saved_pool(path: Path, settings: Settings) -> Pool:
    record = read_record(path)
    if not settings.were_used(record.get("settings"), path.stat().st_mtime_ns):
        raise ValueError(
            f"{path} was pooled with other settings. Choose another output folder, or give "
            "--overwrite on the command line."
        )
    setup = record["setup"] | {"names": tuple(record["setup"]["names"])}
    return Pool(fit_in(record, path), Setup(**setup), record["widths"])


def _usable(
    inputs: Sequence[Input], flags: argparse.Namespace, options: Options
) -> Iterator[tuple[ImageFile, Options]]:
    covered: set[Path] = set()
    for each in (each for each in inputs if each.path.resolve() not in covered):
        with suppress(*_UNUSABLE):
            for image in chosen_series(each.read(), flags.series):
                covered |= image.parts
                if not (image.refusal or any(c.is_restored for c in image.channels)):
                    yield options_for(described(image, flags), flags, options)


def _new_pool(images: list[tuple[ImageFile, Options]]) -> Pool | None:
    """On images that are spread evenly over those with the commonest setup."""
    if not (setups := [Setup.of(*each) for each in images]):
        return None
    counts = Counter(setups)
    usual = max(counts, key=lambda one: sum(n for s, n in counts.items() if not s.unlike(one)))
    alike = [n for n, setup in enumerate(setups) if not setup.unlike(usual)]
    most = min(pooling.MOST_IMAGES[2 + usual.is_stack], len(alike))
    members: list[_Member] = []
    for place in np.linspace(0, len(alike) - 1, most).astype(int):
        image, options = images[alike[place]]
        if members:  # The first decides for all whether stacks are restored plane by plane.
            options = replace(options, planewise=members[0].job.layout.planewise)
        with suppress(*_UNUSABLE):
            order = np.argsort(setups[alike[place]].order_in(usual) or []).tolist()
            members.append(_member(image, options, order))
    if not members:
        return None
    widths = pooling.usual_widths([member.widths for member in members])
    kept = [m for m in members if not pooling.other_blur(m.widths, widths)] or members
    with share(0.5, 1, ", on all the images"):
        fit = pooling.pooled_fit(kept[0].job, [member.tiles for member in kept])
    return Pool(fit.named(usual.names), usual, widths)


def _member(image: ImageFile, options: Options, order: list[int]) -> _Member:
    job = with_planes_settled(plan(image.data, options), image.data)
    widths, tiles = pooling.rough_widths(job), pooling.best_tiles(job)
    job = replace(job, models=[job.models[c] for c in order])
    return _Member(job, [widths[c] for c in order], [tiles[c] for c in order])
