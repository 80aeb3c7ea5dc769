"""Restore every input of a batch, and tell how each fared."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_myopic.batch.outputs import OutputFolder
from napari_myopic.batch.same_fit import UNUSABLE, Pool, pool_for
from napari_myopic.batch.settings import RecordedSettings
from napari_myopic.batch.spot_tables import has_spots, save_spots, write_spot_tables
from napari_myopic.choices.to_options import Choices
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.inputs import Input, inputs_of
from napari_myopic.files.table import write_table
from napari_myopic.findings import Finding
from napari_myopic.judge.verdict import UNCHANGED
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.pipeline.run import run
from napari_myopic.pipeline.spot_finding import FALSE_SHARE, check_false_share
from napari_myopic.runtime.machine import room_for_jobs
from napari_myopic.runtime.progress import share
from napari_myopic.runtime.threads import Task, run_tasks

RESTORED, DONE, FAILED, IN_A_SET = "restored", "already done", "failed", "part of a set"
"""With the verdict's `UNCHANGED`, the states in which an input ends."""


@dataclass(frozen=True)
class InputOutcome:
    path: Path
    series: str
    state: str
    findings: Sequence[Finding] = ()
    error: str = ""
    verdict: str = ""


@dataclass(frozen=True)
class Batch:
    """Each field but `choices` and `lazy` is named as its flag is."""

    output: Path
    choices: Choices
    format: str = "tiff"
    bits: int = 32
    same_fit: bool = False
    stack: bool = False
    series: Sequence[int] | None = None
    overwrite: bool = False
    lazy: bool | None = None
    find_spots: bool = False
    false_share: float = FALSE_SHARE

    @property
    def is_pooled(self) -> bool:
        """Spots are counted to be compared, so they take one fit unless that cannot be."""
        return self.same_fit or (self.find_spots and self._can_be_pooled)

    @property
    def _can_be_pooled(self) -> bool:
        options = self.choices.shared_options
        return not (options.fit or options.fit_each_time or options.is_periodic)

    def write_tables(self) -> list[Path]:
        """Of all the results in the output folder."""
        estimates = write_table(self.output, self.overwrite)
        return [*filter(None, [estimates]), *write_spot_tables(self.output, self.overwrite)]

    def check(self) -> None:
        check_false_share(self.false_share)
        # In this order, since building the options is what checks the choices.
        if not self._can_be_pooled and self.same_fit:
            raise ValueError(
                "One fit for all files cannot go with a loaded fit, a fit for each time point, or "
                "periodic edges. Leave one out."
            )

    def restore(self, paths: list[Path], tell: Callable[[InputOutcome], Any]) -> None:
        """One bad file does not stop the rest."""
        self.check()
        inputs = inputs_of(paths, self.stack)
        own = {"format": self.format, "bits": self.bits, "same_fit": self.is_pooled}
        settings = RecordedSettings.of(self.choices, **own)
        kept = settings.files.union(map(Path.resolve, paths))
        folder = OutputFolder(self.output, self.format, self.bits, settings, self.overwrite, kept)
        pooling = self.is_pooled / (len(inputs) + 2)
        with share(0, pooling):
            pool = pool_for(self._usable(inputs), folder) if self.is_pooled else None

        def tasks(claims: ExitStack) -> Iterator[Task[InputOutcome]]:
            for path, found, part in self._images(inputs):
                if isinstance(found, InputOutcome):
                    yield Task(partial(replace, found), part)
                    continue
                claim = claims.enter_context(ExitStack())
                try:  # Names are claimed now, so that they go to the inputs in their order.
                    stem = claim.enter_context(folder.claim(found.home or path, found))
                except Exception as error:
                    yield Task(partial(_failure, path, found.series, error), part)
                    continue
                held = budget.run_bytes(math.prod(found.data.shape), self.choices.shared_options)
                work = partial(self._restore_one, folder, pool, path, found, stem, claim)
                yield Task(work, part, held)

        with ExitStack() as claims, share(pooling, 1):
            run_tasks(tasks(claims), tell, room_for_jobs())

    def _images(
        self, inputs: list[Input]
    ) -> Iterator[tuple[Path, ImageFile | InputOutcome, float]]:
        """Each chosen image, or why there is none, with its share of the work."""
        covered: set[Path] = set()
        for each in inputs:
            if (path := each.path).resolve() in covered:
                yield path, InputOutcome(path, "", IN_A_SET), 1 / len(inputs)
                continue
            try:
                images = self._chosen_series(each.read())
            except (OSError, ValueError) as error:
                yield path, _failure(path, "", error), 1 / len(inputs)
                continue
            for image in images:
                covered |= image.parts
                refused = InputOutcome(path, image.series, FAILED, error=image.refusal)
                yield path, refused if image.refusal else image, 1 / len(inputs) / len(images)

    def _chosen_series(self, images: list[ImageFile]) -> list[ImageFile]:
        if self.series is None:
            return images
        if not all(0 <= number < len(images) for number in self.series):
            raise ValueError(
                f"It has {len(images)} series. Give --series from 0 to {len(images) - 1}."
            )
        return [images[number] for number in dict.fromkeys(self.series)]

    def _usable(self, inputs: list[Input]) -> Iterator[tuple[ImageFile, Options]]:
        for _, found, _ in self._images(inputs):
            if isinstance(found, ImageFile) and not any(c.is_restored for c in found.channels):
                with suppress(*UNUSABLE):
                    image = self.choices.stated.of_file(found)
                    yield image, self.choices.options_for(image)[0]

    def _with_options(self, image: ImageFile, pool: Pool | None) -> tuple[ImageFile, Options]:
        options, notes = self.choices.options_for(image)
        image, options = replace(image, notes=notes), replace(options, lazy=self.lazy)
        if pool is not None:
            options, reason = pool.options_for(image, options)
            image = image.noting("not_of_the_pool", reason=reason) if reason else image
        return image, options

    def _restore_one(
        self,
        folder: OutputFolder,
        pool: Pool | None,
        path: Path,
        image: ImageFile,
        stem: str,
        claim: ExitStack,
    ) -> InputOutcome:
        try:
            with claim, share(0, 1, f": {path.name}"):
                image, state, home = self.choices.stated.of_file(image), DONE, image.home or path
                target, is_done = folder.destination(stem), folder.is_done(home, image, stem)
                if not is_done or (self.find_spots and not has_spots(target, self.false_share)):
                    image, options = self._with_options(image, pool)
                    with share(0, split := 0.7 if self.find_spots else 1):
                        if is_done:  # Only its fit is needed.
                            result = run(image.data, replace(options, lazy=True))
                        else:
                            result = folder.restore(home, image, stem, options)
                            state = UNCHANGED if result.is_unchanged else RESTORED
                    if self.find_spots:
                        with share(split, 1):
                            save_spots(target, image, result, self.false_share)
            verdict, findings = folder.said_of(stem)
        except Exception as error:
            return _failure(path, image.series, error)
        return InputOutcome(path, image.series, state, findings, verdict=verdict)


def _failure(path: Path, series: str, error: Exception) -> InputOutcome:
    kind = "" if isinstance(error, UNUSABLE) else f"{type(error).__name__}: "
    return InputOutcome(path, series, FAILED, error=f"{kind}{error}")
