"""Restore every input that the flags name, and tell how each fared."""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari_myopic.cli.choices import chosen_series, described, options_for
from napari_myopic.cli.same_fit import pool_for
from napari_myopic.files.batch import Batch
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.inputs import inputs_of
from napari_myopic.files.settings import Settings
from napari_myopic.findings import Finding
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.runtime.jobs import Task, run_tasks
from napari_myopic.runtime.machine import room_for_jobs
from napari_myopic.runtime.progress import share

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
class InputOutcome:
    path: Path
    series: str
    state: str
    findings: Sequence[Finding] = ()
    error: str = ""
    verdict: str = ""


def restore_all(
    paths: list[Path],
    flags: argparse.Namespace,
    options: Options,
    tell: Callable[[InputOutcome], Any],
) -> None:
    """One bad file does not stop the rest."""
    inputs, settings = inputs_of(paths, flags.stack), _settings(flags)
    kept = settings.files.union(map(Path.resolve, paths))
    batch = Batch(flags.output, flags.format, flags.bits, settings, flags.overwrite, kept)
    pool, pooling = None, flags.same_fit / (len(inputs) + 2)
    if flags.same_fit:
        with share(0, pooling):
            pool = pool_for(inputs, flags, options, batch.settings)

    def restored(path: Path, image: ImageFile, stem: str, claim: ExitStack) -> InputOutcome:
        try:
            with claim, share(0, 1, f": {path.name}"):
                image, state, home = described(image, flags), DONE, image.home or path
                if not batch.is_done(home, image, stem):
                    image, own = options_for(image, flags, options)
                    if pool is not None:
                        own, reason = pool.options_for(image, own)
                        image = image.noting("not_of_the_pool", reason=reason) if reason else image
                    result = batch.restore(home, image, stem, own)
                    state = UNCHANGED if result.is_unchanged else RESTORED
            verdict, findings = batch.said_of(stem)
        except Exception as error:
            return _failure(path, image.series, error)
        return InputOutcome(path, image.series, state, findings, verdict=verdict)

    def work_on(path: Path, image: ImageFile) -> Callable[[], InputOutcome]:
        """Names are claimed now, so that they go to the inputs in their order."""
        claim = claims.enter_context(ExitStack())
        try:
            if image.refusal:
                raise ValueError(image.refusal)
            stem = claim.enter_context(batch.claim(image.home or path, image))
        except Exception as error:
            return partial(_failure, path, image.series, error)
        return partial(restored, path, image, stem, claim)

    def tasks() -> Iterator[Task[InputOutcome]]:
        covered: set[Path] = set()
        for each in inputs:
            if (path := each.path).resolve() in covered:
                yield Task(partial(InputOutcome, path, "", IN_A_SET), 1 / len(inputs))
                continue
            try:
                images = chosen_series(each.read(), flags.series)
            except ValueError as error:
                yield Task(partial(_failure, path, "", error), 1 / len(inputs))
                continue
            for image in images:
                covered |= image.parts
                held = budget.run_bytes(math.prod(image.data.shape), options)
                yield Task(work_on(path, image), 1 / len(inputs) / len(images), held)

    with ExitStack() as claims, share(pooling, 1):
        run_tasks(tasks(), tell, room_for_jobs())


def _failure(path: Path, series: str, error: Exception) -> InputOutcome:
    kind = (
        "" if isinstance(error, ValueError | TypeError | OSError) else f"{type(error).__name__}: "
    )
    return InputOutcome(path, series, FAILED, error=f"{kind}{error}")


def _settings(flags: argparse.Namespace) -> Settings:
    return Settings.of(
        {
            name: value
            for name, value in vars(flags).items()
            if name not in _NOT_SETTINGS and _ONLY_IF_CHANGED.get(name, ...) != value
        }
    )
