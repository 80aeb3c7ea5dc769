"""Restore every input that the flags name, and tell how each fared."""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_myopic.cli.choices import chosen_series, described, options_for
from napari_myopic.cli.same_fit import Pool, pool_for
from napari_myopic.files.batch import Batch
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.inputs import inputs_of
from napari_myopic.files.settings import Settings
from napari_myopic.findings import Finding
from napari_myopic.pipeline import memory
from napari_myopic.pipeline.options import Options
from napari_myopic.runtime.jobs import Task, run_tasks
from napari_myopic.runtime.progress import Progress, Steps, as_part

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
    pool, pooling = None, flags.same_fit / (len(inputs) + 2)
    if flags.same_fit:
        pool = yield from as_part(pool_for(inputs, flags, options, batch.settings), 0, pooling)

    def restored(path: Path, image: ImageFile) -> Steps[Outcome]:
        try:
            steps = _restore_one(path, image, batch, flags, options, pool)
            return (yield from as_part(steps, 0, 1, f": {path.name}"))
        except Exception as error:
            is_expected = isinstance(error, ValueError | TypeError | OSError)
            kind = "" if is_expected else f"{type(error).__name__}: "
            return Outcome(path, image.series, FAILED, error=f"{kind}{error}")

    def tasks() -> Iterator[Task[Outcome]]:
        covered: set[Path] = set()
        for each in inputs:
            if (path := each.path).resolve() in covered:
                yield Task(_known(Outcome(path, "", IN_A_SET)), 1 / len(inputs))
                continue
            try:
                images = chosen_series(each.read(), flags.series)
            except ValueError as error:
                yield Task(_known(Outcome(path, "", FAILED, error=str(error))), 1 / len(inputs))
                continue
            for image in images:
                covered |= image.parts
                held = memory.run_bytes(math.prod(image.data.shape), options)
                yield Task(restored(path, image), 1 / len(inputs) / len(images), held)

    yield from as_part(run_tasks(tasks(), tell, memory.room_for_jobs()), pooling, 1)


def _known(outcome: Outcome) -> Steps[Outcome]:
    yield Progress("Reading", 1.0)
    return outcome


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
        yield Progress("Reading", 0.0)  # The first step, so names go to the inputs in their order.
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
