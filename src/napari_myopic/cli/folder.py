"""Restore every input that the flags name, and tell how each fared."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_myopic.cli.choices import chosen_series, described, options_for
from napari_myopic.cli.same_fit import Pool, pool_for
from napari_myopic.files.batch import Batch
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.inputs import inputs_of
from napari_myopic.files.settings import Settings
from napari_myopic.model.findings import Finding
from napari_myopic.model.steps import Steps, as_part
from napari_myopic.pipeline.options import Options

RESTORED, UNCHANGED, DONE, FAILED, IN_A_SET = (
    "restored", "unchanged", "already done", "failed", "part of a set",
)  # fmt: skip
_NOT_SETTINGS = (
    "inputs",
    "output",
    "overwrite",
    "quiet",
    "scheduler",
    "series",
    "save_microscope",
    "stack",
)
"""Flags that do not change a result."""
_ONLY_IF_CHANGED: dict[str, Any] = {
    "strength": 1,
    "modality": None,
    "sample_index": None,
    "bead_diameter": None,
    "bits": 32,
    "microscope": None,
    "sizes": None,
    "same_fit": False,
}
"""Flags that some records lack, with their defaults. Those records must still count as done."""


@dataclass(frozen=True)
class Outcome:
    path: Path
    series: str
    state: str
    findings: Sequence[Finding] = ()
    error: str = ""
    verdict: str = ""


def restore_all(
    paths: list[Path], flags: argparse.Namespace, options: Options, tell: Callable[[Outcome], Any]
) -> Steps[None]:
    """One bad file does not stop the rest."""
    inputs, settings = inputs_of(paths, flags.stack), _settings(flags)
    kept = settings.files.union(map(Path.resolve, paths))
    batch = Batch(flags.output, flags.format, flags.bits, settings, flags.overwrite, kept)
    covered: set[Path] = set()
    pool, pooling = None, flags.same_fit / (len(inputs) + 2)
    if flags.same_fit:
        pool = yield from as_part(pool_for(inputs, flags, options, batch.settings), 0, pooling)
    for number, each in enumerate(inputs):
        if (path := each.path).resolve() in covered:
            tell(Outcome(path, "", IN_A_SET))
            continue
        try:
            images = chosen_series(each.read(), flags.series)
        except ValueError as error:
            tell(Outcome(path, "", FAILED, error=str(error)))
            continue
        for index, image in enumerate(images):
            covered |= image.parts
            shares = ((number + i / len(images)) / len(inputs) for i in (index, index + 1))
            start, end = (pooling + (1 - pooling) * share for share in shares)
            try:
                steps = _restore_one(path, image, batch, flags, options, pool)
                outcome = yield from as_part(steps, start, end, f": {path.name}")
            except Exception as error:
                is_expected = isinstance(error, ValueError | TypeError | OSError)
                kind = "" if is_expected else f"{type(error).__name__}: "
                outcome = Outcome(path, image.series, FAILED, error=f"{kind}{error}")
            tell(outcome)


def _settings(flags: argparse.Namespace) -> Settings:
    return Settings.of(
        {
            name: value
            for name, value in vars(flags).items()
            if name not in _NOT_SETTINGS and _ONLY_IF_CHANGED.get(name, ...) != value
        }
    )


def _restore_one(
    path: Path,
    image: ImageFile,
    batch: Batch,
    flags: argparse.Namespace,
    options: Options,
    pool: Pool | None,
) -> Steps[Outcome]:
    if image.refusal:
        raise ValueError(image.refusal)
    home = image.home or path
    with batch.claim(home, image) as stem:
        image, state = described(image, flags), DONE
        if not batch.is_done(home, image, stem):
            image, options = options_for(image, flags, options)
            if pool is not None:
                options, reason = yield from as_part(pool.options_for(image, options), 0, 0)
                image = image.noting("not_of_the_pool", reason=reason) if reason else image
            result = yield from batch.restore(home, image, stem, options)
            state = UNCHANGED if result.is_unchanged else RESTORED
    verdict, findings = batch.said_of(stem)
    return Outcome(path, image.series, state, findings, verdict=verdict)
